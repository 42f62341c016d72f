"""The common refinement, forms on two grids, and carrying a problem along."""

import collections

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    distance,
    gathered,
    integrals_of,
    jittered_square,
    noise,
    square,
    unrelated_grids,
)

import samoa_fd as sfd
from samoa_fd.toolkit import forest_of

any_ranks = pytest.mark.parallel([1, 2, 3])


@pytest.fixture(scope="module")
def grids():
    return unrelated_grids(jittered_square(4), np.random.default_rng(2))


def leaves(grid):
    """The leaves, each as a string of its root's number and the binary digits of its path."""
    forest = forest_of(grid)
    keys = (gathered(grid, each).tolist() for each in (forest.root, forest.path, forest.level))
    return {
        f"{root}:{path:064b}"[: len(str(root)) + 1 + level]
        for root, path, level in zip(*keys, strict=True)
    }


@any_ranks
@pytest.mark.parametrize("seed", range(3))
def test_the_overlay_has_the_finer_of_any_two_overlapping_leaves(seed):
    a, b = unrelated_grids(jittered_square(3, seed), np.random.default_rng(seed), 5)
    both, either = sfd.overlay(a, b), leaves(a) | leaves(b)
    both.check()
    assert leaves(both) == either - {leaf[:k] for leaf in either for k in range(len(leaf))}
    assert both.checksum() == sfd.overlay(b, a).checksum() == sfd.overlay(both, a).checksum()
    assert both.num_cells > max(a.num_cells, b.num_cells)
    with pytest.raises(sfd.InputError, match="different roots"):
        sfd.overlay(a, square())


@any_ranks
def test_a_form_on_two_grids_is_the_form_on_one_where_both_hold_the_field(grids):
    def fields(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        return fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x * y + y**2), x

    def form(u, x):
        mesh = grids[1].mesh
        spaces = [
            fd.FunctionSpace(mesh, *each) for each in (("RT", 2), ("DG", 1), ("CG", 2), ("R", 0))
        ]
        w, q, v, r = fd.TestFunctions(fd.MixedFunctionSpace(spaces))
        n, h = fd.FacetNormal(mesh), fd.CellDiameter(mesh)
        inside = fd.dot(fd.grad(u), w + fd.grad(v)) + h * u**2 * q + x * u * r
        across = fd.avg(u) * fd.jump(q, n)[0] / fd.avg(h)
        return (
            inside * fd.dx(mesh) + across * fd.dS(mesh) + u * fd.dot(w, n) * fd.ds(2, domain=mesh)
        )

    old, new = (form(*fields(each.mesh)) for each in grids)
    assert distance(sfd.assemble_on_overlay(old), fd.assemble(new)) < 1e-12


@any_ranks
def test_a_functional_may_have_fields_of_three_grids(grids):
    third = grids[0].refined(1)
    u, v = (noise(fd.FunctionSpace(each.mesh, "DG", 1)) for each in grids)
    w = noise(fd.FunctionSpace(third.mesh, "CG", 1))
    p, q, r = sfd.migrate([u, v, w], sfd.overlay(third, grids[1]))
    expected = fd.assemble((p - q) ** 2 * r * fd.dx)
    assert sfd.assemble_on_overlay((u - v) ** 2 * w * fd.dx(third.mesh)) == pytest.approx(
        expected, rel=1e-13
    )


def test_forms_that_would_change_their_meaning_are_refused(grids):
    old, new = (fd.FunctionSpace(each.mesh, "CG", 1) for each in grids)
    v, mesh = fd.TestFunction(new), grids[1].mesh
    foreign = noise(fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 1))
    for cause, form in {
        "no trial function": fd.TrialFunction(old) * v * fd.dx(mesh),
        "FacetArea": noise(old) * fd.FacetArea(mesh) * v * fd.ds(mesh),
        "grid's own": foreign * v * fd.dx(mesh),
    }.items():
        with pytest.raises(sfd.InputError, match=cause):
            sfd.assemble_on_overlay(form)


def stokes(mesh):
    """A nonlinear problem whose data every grid holds exactly."""
    x, y = fd.SpatialCoordinate(mesh)
    mixed = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1, name="p")
    state, viscosity = fd.Function(mixed), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    lid = fd.Function(mixed.sub(0)).interpolate(fd.as_vector([x * (1 - x), 0]))
    speed = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2.0)
    viscosity.interpolate(1 + x + y)
    (u, p), (v, q) = fd.split(state), fd.TestFunctions(mixed)
    form = viscosity * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)
    form = (form + speed * fd.dot(fd.grad(u) * u, v)) * fd.dx(degree=5)
    form += fd.CellDiameter(mesh) * fd.dot(fd.FacetNormal(mesh), v) * y * fd.ds(2)
    bcs = [
        fd.DirichletBC(mixed.sub(0), lid, 4),
        fd.DirichletBC(mixed.sub(0), (0, 0), (1, 3)),
        fd.DirichletBC(mixed.sub(0).sub(1), speed * y * (1 - y), 2),
    ]
    problem = fd.NonlinearVariationalProblem(form, state, bcs)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-12})
    return {"solver": solver, "state": state, "speed": speed, "pressure": state.subfunctions[1]}


@any_ranks
def test_a_carried_solver_solves_the_problem_that_was_written_on_the_new_grid(grids):
    old, written = (stokes(each.mesh) for each in grids)
    old["solver"].solve()
    before = old["state"].copy(deepcopy=True)
    carried = sfd.carry(old, grids[1])
    assert distance(carried["pressure"], sfd.migrate(before, grids[1]).subfunctions[1]) < 1e-14
    assert integrals_of(carried["state"]) == pytest.approx(integrals_of(before), abs=1e-13)
    met = carried["state"].copy(deepcopy=True)
    for bc in carried["solver"]._problem.bcs:
        bc.apply(met)
    assert distance(met, carried["state"]) < 1e-14
    for each in (carried, written):
        each["speed"].assign(3)
        each["solver"].solve()
    assert distance(carried["state"], written["state"]) < 1e-9
    assert distance(carried["pressure"], written["pressure"]) < 1e-9
    assert carried["solver"].snes.getTolerances()[0] == 1e-12
    assert carried["state"].function_space().sub(1).name == "p"
    assert distance(old["state"], before) == 0 and float(old["speed"]) == 2


def test_linear_problems_null_spaces_and_equation_conditions_are_carried(grids):
    def problems(mesh):
        space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
        u, v, floating, constrained = (
            fd.TrialFunction(space),
            fd.TestFunction(space),
            *map(fd.Function, [space] * 2),
        )
        a, load = fd.dot(fd.grad(u), fd.grad(v)) * fd.dx, (x - y) * v * fd.dx
        null = fd.VectorSpaceBasis([fd.Function(space).assign(1)])
        null.orthonormalize()
        solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(a, load, floating, constant_jacobian=True),
            nullspace=null,
            solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13},
        )
        edge = fd.EquationBC(u * v * fd.ds(1) == fd.sin(y) * v * fd.ds(1), constrained, 1)
        zeroed = fd.DirichletBC(space, 7, 2)
        zeroed.homogenize()
        return solver, floating, a == load, constrained, [edge, zeroed], fd.dx(mesh), space

    answers = []
    for solver, floating, equation, constrained, bcs, dx, space in (
        sfd.carry(problems(grids[0].mesh), grids[1]),
        problems(grids[1].mesh),
    ):
        solver.solve()
        fd.solve(equation, constrained, bcs)
        assert fd.assemble(floating**2 * dx) > 1e-3 and space == constrained.function_space()
        answers.append((floating, constrained))
    assert max(map(distance, *answers)) < 1e-9


def test_given_successors_are_used_and_constants_stay_the_same_objects(grids):
    f, rate = noise(fd.FunctionSpace(grids[0].mesh, "DG", 1)), fd.Constant(1.0)
    successor = sfd.migrate(f, grids[1], "bounded")
    form, g, same = sfd.carry([rate * f**2 * fd.dx, f, rate], grids[1], given={f: successor})
    rate.assign(2)
    assert g is successor and same is rate
    assert fd.assemble(form) == pytest.approx(2 * fd.norm(successor) ** 2, rel=1e-13)
    assert sfd.carry(form, grids[1]).coefficients() == (successor,)


def test_what_cannot_be_carried_is_named(grids):
    space = fd.FunctionSpace(grids[0].mesh, "CG", 1)
    u, v = noise(space), fd.TestFunction(space)
    form = u * v * fd.dx
    problem = fd.NonlinearVariationalProblem(form, u)
    for cause, thing in {
        "assembled Cofunction": form - fd.assemble(form),
        "assembled Matrix": fd.assemble(fd.derivative(form, u)),
        "assembled LinearSolver": fd.LinearSolver(fd.assemble(fd.derivative(form, u))),
        "Interpolate over a subset": fd.interpolate(
            u, space, subset=fd.op2.Subset(space.mesh().cell_set, [0])
        ),
        "marking_callback": fd.NonlinearVariationalSolver(problem, marking_callback=print),
        "grid's own": 1 * fd.dx(fd.UnitSquareMesh(1, 1)),
    }.items():
        with pytest.raises(sfd.InputError, match=cause):
            sfd.carry(thing, grids[1])
    with pytest.raises(TypeError, match="cannot be carried"):
        sfd.carry(collections.deque([u]), grids[1])
    with pytest.raises(sfd.InputError, match="does not live on the new grid"):
        sfd.carry(form, grids[1], given={u: u})
