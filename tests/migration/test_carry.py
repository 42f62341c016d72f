"""What `carry` does with each kind of object, as the table in docs/migration.md lists them."""

import dataclasses
import functools
import types

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc
from helpers import distance, integrals_of, long, noise, randomly_adapted

import samoa_fd as sfd

any_ranks = pytest.mark.parallel([1, 2])


@pytest.fixture
def grids(rng):
    """From one to the other, some cells merge and others split."""
    roots = sfd.SierpinskiGrid.rectangle(2, 2, 1, 1)
    old = randomly_adapted(roots.refined(3), rng, 1)
    left = sfd.toolkit.forest_of(old).centres()[:, :1] < 0.5
    return old, old.adapted(sfd.toolkit.function_on(old, np.where(left, -2.0, 2.0), "marks"))


def linear(grid):
    return fd.FunctionSpace(grid.mesh, "CG", 1)


def sampled(space, formula, kind=fd.Function):
    return kind(space).interpolate(formula(*fd.SpatialCoordinate(space.mesh())))


def wavy(x, y):
    return fd.sin(3 * x + 1) * fd.exp(y)


def miss(u, *bcs):
    """By how much applying the conditions changes a Function."""
    met = u.copy(deepcopy=True)
    for bc in bcs:
        bc.apply(met)
    return distance(met, u)


def poisson(grid, load=1.0, **keywords):
    u, v = fd.Function(linear(grid)), fd.TestFunction(linear(grid))
    form = (inner(grad(u), grad(v)) - fd.Constant(load) * v) * dx
    restrict, bc = keywords.pop("restrict", False), fd.DirichletBC(linear(grid), 0, "on_boundary")
    problem = fd.NonlinearVariationalProblem(form, u, [bc], restrict=restrict)
    return fd.NonlinearVariationalSolver(problem, **keywords), u


def solved(grid, **keywords):
    solver, u = poisson(grid, **keywords)
    solver.solve()
    return u


# Functions and conditions


@pytest.mark.parametrize("method", ["mass", "bounded", "interpolate", *long("stiffness")])
@any_ranks
def test_a_function_meets_its_conditions_and_keeps_its_integral(method, grids):
    space, other = linear(grids[0]), noise(linear(grids[0]))
    u = sampled(space, wavy)
    bc = fd.DirichletBC(space, wavy(*fd.SpatialCoordinate(grids[0].mesh)), (1, 3))
    new, new_bc, new_other = sfd.carry((u, bc, other), grids[1], method)
    assert miss(sfd.migrate(u, grids[1], method), new_bc) > 1e-4
    assert miss(new, new_bc) < 1e-15
    assert distance(new, sampled(linear(grids[1]), wavy)) < 0.2
    if method != "interpolate":
        assert integrals_of(new) == pytest.approx(integrals_of(u), rel=1e-13)
    assert distance(new_other, sfd.migrate(other, grids[1], method)) == 0


@any_ranks
def test_conditions_on_parts_and_components_hold_where_they_clash_at_a_corner(grids):
    space = fd.VectorFunctionSpace(grids[0].mesh, "CG", 1) * linear(grids[0])
    z = noise(space)
    bcs = [
        fd.DirichletBC(space.sub(0), (1, 0), 4),
        fd.DirichletBC(space.sub(0), 0, 1),
        fd.DirichletBC(space.sub(0).sub(1), 3, 3),
        fd.DirichletBC(space.sub(1), 2, 1),
    ]
    for bc in bcs:
        bc.apply(z)
    z.dat.halo_valid = False  # PyOP2 marks a stale halo as valid when it makes a component's view
    new, listed_backwards = sfd.carry((z, bcs[::-1]), grids[1])
    assert miss(new, *listed_backwards[::-1]) < 1e-15
    assert integrals_of(new) == pytest.approx(integrals_of(z), rel=1e-13)


@any_ranks
def test_an_unknown_keeps_its_boundary_values_when_the_time_has_moved_on(grids):
    time, u, v = fd.Constant(1.0), noise(linear(grids[0])), fd.TestFunction(linear(grids[0]))
    bc = fd.DirichletBC(linear(grids[0]), time, 1)
    bc.apply(u)
    time.assign(5)
    problem, u = sfd.carry((fd.NonlinearVariationalProblem(u * v * dx, u, bc), u), grids[1])
    assert miss(u, fd.DirichletBC(linear(grids[1]), 1, 1)) < 1e-15 < miss(u, *problem.bcs)


@any_ranks
def test_a_condition_keeps_a_value_that_was_set_later_and_its_original(grids):
    bc, (x, _) = fd.DirichletBC(linear(grids[0]), 7, 3), fd.SpatialCoordinate(grids[0].mesh)
    bc.function_arg = 2 * x
    bc = sfd.carry(bc, grids[1])
    assert miss(sampled(linear(grids[1]), lambda x, y: 2 * x), bc) < 1e-15
    bc.restore()
    assert miss(fd.Function(linear(grids[1])).assign(7), bc) == 0


class Wall(fd.DirichletBC):
    def __init__(self, space, height):
        super().__init__(space, height, 1)
        self._height = height


class Pin(fd.DirichletBC):
    """Fixes the node at the origin."""

    def __init__(self, space, value):
        super().__init__(space, value, 0)
        points = sampled(space, lambda x, y: x + y).dat.data_ro_with_halos
        self.nodes = np.flatnonzero(points < 1e-9)


class CarriedPin(Pin):
    def __carry__(self, carry):
        return CarriedPin(carry(self.function_space()), self.function_arg)


@any_ranks
def test_subclasses_of_a_condition_are_carried_unless_they_choose_nodes_and_do_not_say_how(grids):
    space = linear(grids[0])
    u, wall, pin = noise(space), Wall(space, noise(space)), CarriedPin(space, 9.0)
    pin.apply(u)
    u, wall, pin = sfd.carry((u, wall, pin), grids[1])
    assert type(wall) is Wall and wall._height is wall.function_arg
    assert miss(u, pin) == 0 and u.comm.allreduce(len(pin.nodes)) >= 1
    with pytest.raises(sfd.InputError, match=r"Pin chooses its own nodes.*__carry__"):
        sfd.carry(Pin(space, 0), grids[1])


@any_ranks
def test_a_real_function_goes_on_driving_the_forms(grids):
    time = fd.Function(fd.FunctionSpace(grids[0].mesh, "R", 0))
    form = time * dx
    for step, grid in enumerate([grids[1], grids[0], grids[1]], 1):
        form = sfd.carry(form, grid)
        time.assign(step)
        assert fd.assemble(form) == pytest.approx(step)


@any_ranks
def test_an_interpolant_is_interpolated_anew_with_its_constants_as_they_were(grids):
    space, rate = linear(grids[0]), fd.Constant(1.0)
    f, changed = (sampled(space, lambda x, y: rate * wavy(x, y), sfd.Interpolant) for _ in "ab")
    changed.assign(noise(space))
    rate.assign(2)
    assert distance(sfd.migrate(f, grids[1]), sampled(linear(grids[1]), wavy)) < 1e-15
    assert distance(sfd.carry(changed, grids[1]), sfd.migrate(noise(space), grids[1])) < 1e-15
    on_overlay = sfd.assemble_on_overlay(f * dx(grids[1].mesh))
    assert on_overlay == pytest.approx(fd.assemble(f * dx), rel=1e-13)
    for grid in (grids[1], grids[0], grids[1].refined(1)):
        f = sfd.carry(f, grid)
        assert distance(f, sampled(linear(grid), wavy)) < 1e-15


@any_ranks
def test_a_function_keeps_its_class_attributes_and_shared_values(grids):
    class Field(fd.Function):
        def __init__(self, *arguments, unit=None, **keywords):
            super().__init__(*arguments, **keywords)
            self._unit = unit

    depth = Field(linear(grids[0]), name="depth", unit="m").assign(2)
    depth.mask, alias = noise(linear(grids[0])), fd.Function(linear(grids[0]), depth.dat)
    depth, alias = sfd.carry((depth, alias), grids[1])
    assert (type(depth), depth._unit, depth.name()) == (Field, "m", "depth")
    assert depth.mask.function_space() == linear(grids[1])
    depth.assign(3)
    assert alias.dat.data_ro == pytest.approx(3)


@any_ranks
def test_the_mesh_and_what_belongs_to_it_become_the_new_grids(grids):
    old, new = (each.mesh for each in grids)
    carried = sfd.carry((grids[0], old, old.coordinates, old.cell_sizes), grids[1])
    assert list(map(id, carried)) == list(map(id, (grids[1], new, new.coordinates, new.cell_sizes)))


@any_ranks
def test_moved_coordinates_and_a_label_that_the_new_grid_lacks_are_refused(grids):
    mesh, u = grids[0].mesh, noise(linear(grids[0]))
    mesh.mark_entities(
        sampled(fd.FunctionSpace(mesh, "DG", 0), lambda x, y: fd.conditional(x < 0.5, 1, 0)), 7
    )
    assert fd.assemble(sfd.carry(1 * dx(7, domain=mesh), grids[0].refined(1))) == pytest.approx(0.5)
    with pytest.raises(sfd.InputError, match="cell id 7"):
        sfd.carry(u * dx(7), grids[1])
    mesh.coordinates.dat.data[:, 0] *= 3
    for move in (sfd.carry, sfd.migrate, lambda u, grid: sfd.overlay(grids[0], grid)):
        with pytest.raises(sfd.InputError, match="coordinates"):
            move(u, grids[1])


# Solvers


@pytest.mark.parametrize("upper", [np.inf, PETSc.INFINITY])
@pytest.mark.parametrize("is_listed", [False, True])
@any_ranks
def test_a_solver_keeps_its_bounds(upper, is_listed, grids):
    def with_obstacle(grid):
        solver, u = poisson(grid, -10, solver_parameters={"snes_type": "vinewtonrsls"})
        bounds = [fd.Function(linear(grid)) for _ in "lu"]
        bounds[0].assign(-0.1)
        bounds[1].dat.data_wo[...] = upper
        solver.solve(bounds=bounds)
        return solver, u, bounds

    solver, u, bounds = with_obstacle(grids[0])
    solver, u, bounds = sfd.carry((solver, u, bounds * is_listed), grids[1])
    solver.solve()
    assert distance(u, with_obstacle(grids[1])[1]) < 1e-9
    if is_listed:  # the solver and the script still share them
        assert (bounds[1].dat.data_ro == upper).all()
        bounds[0].assign(-0.2)
        solver.solve()
        assert min(u.comm.allgather(u.dat.data_ro.min())) == pytest.approx(-0.2)


@any_ranks
def test_what_was_set_on_petscs_objects_is_kept(grids, shared_path):
    solver, u = poisson(grids[0])
    snes, ksp, calls = solver.snes, solver.snes.ksp, []
    snes.setTolerances(rtol=1e-9, max_it=77)
    snes.getLineSearch().setType("bt")
    snes.setMonitor(lambda snes, step, norm, name: calls.append(name), args=("snes",))
    ksp.setType("gmres")
    ksp.setGMRESRestart(7)
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-11)
    ksp.setMonitor(lambda *_: calls.append("ksp"))
    solver.solve()
    for grid in grids[::-1] + grids[1:]:
        solver, u = sfd.carry((solver, u), grid)
    calls.clear()
    solver.solve()
    snes, ksp = solver.snes, solver.snes.ksp
    assert snes.getTolerances()[::3] == (1e-9, 77) and snes.getLineSearch().getType() == "bt"
    assert (ksp.getType(), ksp.pc.getType(), ksp.getTolerances()[0]) == ("gmres", "jacobi", 1e-11)
    assert calls.count("snes") == snes.getIterationNumber() + 1
    assert calls.count("ksp") > ksp.getIterationNumber() > 7
    ksp.view(viewer := PETSc.Viewer().createASCII(str(shared_path / "ksp.txt")))
    viewer.destroy()
    u.comm.barrier()
    assert "restart=7" in (shared_path / "ksp.txt").read_text()
    assert distance(u, solved(grids[1])) < 1e-8


@any_ranks
def test_a_preconditioner_that_was_put_together_by_hand_is_refused(grids):
    solver, _ = poisson(grids[0])
    solver.snes.ksp.pc.setType("asm")
    with pytest.raises(sfd.InputError, match="set to asm"):
        sfd.carry(solver, grids[1])


@pytest.mark.parametrize("kind", ["additive", "schur"])
@any_ranks
def test_a_block_preconditioner_is_carried_unless_a_split_was_set_by_hand(kind, grids):
    z, v = fd.Function(space := linear(grids[0]) * linear(grids[0])), fd.TestFunction(space)
    problem = fd.NonlinearVariationalProblem(inner(z - fd.Constant([1, 2]), v) * dx, z)
    options = {"pc_type": "fieldsplit", "pc_fieldsplit_type": kind, "snes_rtol": 1e-11}
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
    for grid in (grids[1], grids[0]):  # before its first solve, and after one
        solver, z = sfd.carry((solver, z.assign(0)), grid)
        solver.solve()
        assert integrals_of(z) == pytest.approx([1, 2])
    solver.snes.ksp.pc.getFieldSplitSubKSP()[1].setTolerances(rtol=1e-3)
    with pytest.raises(sfd.InputError, match="inner solver fieldsplit_1"):
        sfd.carry(solver, grids[1])


@any_ranks
def test_an_appctx_holds_the_new_state_after_a_solve(grids):
    appctx = {"Re": fd.Constant(10), "viscosity": noise(linear(grids[0]))}
    solver, u = poisson(grids[0], appctx=appctx)
    solver.solve()
    solver, u, new = sfd.carry((solver, u, appctx), grids[1])
    assert new is solver._ctx.appctx and new["state"] is u and new["Re"] is appctx["Re"]
    assert new["viscosity"].function_space() == linear(grids[1])


def copy_to(target, log, state):
    log.append(state.getSize())
    with target.dat.vec_wo as values:
        state.copy(values)


@pytest.mark.parametrize("kind", ["closure", "default", "partial", "method"])
@any_ranks
def test_a_callback_works_on_the_successors(kind, grids):
    class Copier:
        def __init__(self, target):
            self.target = target

        def copy(self, state):
            copy_to(self.target, log, state)

        def __carry__(self, carry):
            return Copier(carry(self.target))

    def made(old):
        return {
            "closure": lambda state: copy_to(old, log, state),
            "default": lambda state, target=old: copy_to(target, log, state),
            "partial": functools.partial(copy_to, old, log),
            "method": Copier(old).copy,
        }[kind]

    log, seen = [], fd.Function(linear(grids[0]))
    solver, u = poisson(grids[0], pre_function_callback=made(seen))
    for grid in (grids[1], grids[0], grids[1]):
        solver, u, seen = sfd.carry((solver, u.assign(0), seen), grid)
        solver.solve()
        assert distance(seen, u) == 0 and log[-1] == linear(grid).dim()


@any_ranks
def test_a_callback_that_would_use_a_global_of_the_old_grid_is_refused(grids):
    script = {"seen": fd.Function(linear(grids[0]))}
    exec("def callback(value): seen.assign(value)", script)
    callback, seen = sfd.carry((script["callback"], script["seen"]), grids[1])
    with pytest.raises(sfd.InputError, match="uses 'seen', which still belongs to the old grid"):
        callback(4)
    script["seen"] = seen
    callback(4)
    assert seen.dat.data_ro == pytest.approx(4)


@any_ranks
def test_a_restricted_problem_stays_so(grids):
    solver, u = poisson(grids[0], restrict=True)
    solver.solve()
    solver, u = sfd.carry((solver, u), grids[1])
    assert miss(u, fd.DirichletBC(linear(grids[1]), 0, "on_boundary")) == 0 < fd.norm(u)
    solver.solve()
    assert solver.snes.getSolution().getSize() < linear(grids[1]).dim()
    assert distance(u, solved(grids[1])) < 1e-12


@pytest.mark.long
@pytest.mark.parametrize("restrict", [True, False])
@any_ranks
def test_an_eigensolver_finds_the_new_grids_eigenvalues(restrict, grids):
    pytest.importorskip("slepc4py", reason="this Firedrake has no SLEPc")

    def made(grid):
        u, v = fd.TrialFunction(linear(grid)), fd.TestFunction(linear(grid))
        bcs, form = [fd.DirichletBC(linear(grid), 0, "on_boundary")], inner(grad(u), grad(v)) * dx
        problem = fd.LinearEigenproblem(form, bcs=bcs, bc_shift=1e3, restrict=restrict)
        solver = fd.LinearEigensolver(problem, 1, solver_parameters={"st_type": "sinvert"})
        solver.es.setWhichEigenpairs(solver.es.Which.TARGET_MAGNITUDE)
        solver.es.setTarget(52)
        solver.solve()
        return solver

    solver = sfd.carry(made(grids[0]), grids[1])
    solver.solve()
    assert solver.eigenvalue(0) == pytest.approx(made(grids[1]).eigenvalue(0), rel=1e-9)
    assert solver.eigenvalue(0).real == pytest.approx(5 * np.pi**2, rel=0.3)
    assert solver.eigenfunction(0)[0].function_space() == linear(grids[1])


@pytest.mark.long
@any_ranks
def test_a_limiter_a_projector_and_a_symbolic_interpolation_work_on_the_new_grid(grids):
    def made(grid):
        broken = fd.FunctionSpace(grid.mesh, "DG", 1, variant="equispaced")
        u = sampled(linear(grid), lambda x, y: x - 2 * y)
        squared = fd.interpolate(u**2, linear(grid))
        return fd.VertexBasedLimiter(broken), fd.Projector(u**2, broken), squared, squared * dx

    results = []
    for limiter, projector, squared, form in (sfd.carry(made(grids[0]), grids[1]), made(grids[1])):
        limiter.apply(projected := projector.project())
        results.append((projected, fd.assemble(squared), fd.assemble(form)))
    carried, written = results
    assert max(map(distance, carried[:2], written[:2])) < 1e-10
    assert carried[2] == pytest.approx(written[2], rel=1e-12)


@any_ranks
def test_moves_are_refused_while_pyadjoint_records(grids):
    import pyadjoint

    u = noise(linear(grids[0]))
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            for move in (sfd.carry, sfd.migrate):
                with pytest.raises(sfd.InputError, match="pyadjoint is recording"):
                    move(u, grids[1])
        finally:
            pyadjoint.pause_annotation()


# Points


@pytest.mark.long
@pytest.mark.parametrize("outside", [[], [(2.0, 2.0)]])
@any_ranks
def test_points_are_found_again_with_their_data(outside, grids, rng):
    positions = np.array([*rng.random((9, 2)), *outside])
    points = fd.VertexOnlyMesh(grids[0].mesh, positions, missing_points_behaviour="ignore")
    space, u = fd.FunctionSpace(points, "DG", 0), sampled(linear(grids[0]), lambda x, y: x - 2 * y)
    data, in_order = (
        sampled(space, wavy),
        fd.Function(fd.FunctionSpace(points.input_ordering, "DG", 0)),
    )
    things = (
        points,
        data,
        fd.interpolate(u, space),
        in_order,
        fd.PointEvaluator(grids[0].mesh, positions[:9]),
        u,
    )
    points, data, at_points, in_order, evaluator, u = sfd.carry(things, grids[1])
    assert distance(data, sampled(data.function_space(), wavy)) < 1e-14
    in_order.interpolate(fd.assemble(at_points), allow_missing_dofs=True)
    expected = positions[:9] @ [1, -2]
    assert np.concatenate(u.comm.allgather(in_order.dat.data_ro))[:9] == pytest.approx(expected)
    assert evaluator.evaluate(u) == pytest.approx(expected)


# Anyone's objects


class Model:
    """Its solver refers back to it, as those of many packages do."""

    def __init__(self, grid):
        self.calls = 0
        self.solver, self.u = poisson(
            grid, appctx={"model": self}, pre_function_callback=self.count
        )

    def count(self, state):
        self.calls += 1


class CopiedModel(Model):
    def __carry__(self, carry):
        return carry(self)


class RebuiltModel(Model):
    def __carry__(self, carry):
        new = object.__new__(RebuiltModel)
        new.u, new.solver, new.calls = carry(self.u), carry(self.solver), self.calls
        return new


@pytest.mark.parametrize("kind", [CopiedModel, RebuiltModel])
@pytest.mark.parametrize("is_solver_first", [False, True])
@any_ranks
def test_a_class_says_how_it_is_carried(kind, is_solver_first, grids):
    old = model = kind(grids[0])
    old.solver.solve()
    calls = old.calls
    for grid in (grids[1], grids[0], grids[1]):
        if is_solver_first:
            solver, model = sfd.carry((model.solver, model), grid)
        else:
            model, solver = sfd.carry((model, model.solver), grid)
    assert miss(model.u, *solver._problem.bcs) == 0
    solver.solve()
    assert model.solver is solver and solver._ctx.appctx["model"] is model
    assert distance(model.u, solved(grids[1])) < 1e-12
    assert old.calls == calls < model.calls


@any_ranks
def test_a_class_that_does_not_say_how_is_refused_by_name(grids):
    with pytest.raises(TypeError, match=r"a Model cannot be carried.*__carry__"):
        sfd.carry(Model(grids[0]), grids[1])
    model = CopiedModel(grids[0])
    model.load = fd.assemble(fd.TestFunction(linear(grids[0])) * dx)
    with pytest.raises(sfd.InputError, match=r"assembled Cofunction.*CopiedModel\.load"):
        sfd.carry(model, grids[1])


@any_ranks
def test_containers_keep_their_kind_and_objects_without_a_mesh_stay(grids):
    @dataclasses.dataclass(frozen=True)
    class Fields:
        u: fd.Function

    u, plain = noise(linear(grids[0])), np.random.default_rng(0)
    things = Fields(u), types.SimpleNamespace(u=u), {u: plain}, {u}, np.array([u, 1], object), u
    fields, namespace, by_function, members, array, u = sfd.carry(things, grids[1])
    assert fields.u is namespace.u is array[0] is u and u.function_space() == linear(grids[1])
    assert members == {u} and by_function[u] is plain
