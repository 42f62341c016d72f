"""What a cycle of adaptation may not do again on each mesh, and that its short cuts are right."""

import gc
import importlib
import weakref

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
import ufl
from firedrake import dot, dx, grad
from firedrake.assemble import BaseFormAssembler
from helpers import (
    centres,
    gathered,
    integrals_of,
    marks_on,
    mesh_from,
    noise,
    square,
    unrelated_grids,
)
from pyop2.parloop import Parloop

import samoa_fd as sfd
from samoa_fd.grid import _garbage
from samoa_fd.grid.discretisation import _forms, _kernels
from samoa_fd.migration import _mass
from samoa_fd.toolkit import numbering_of


def heat(grid):
    """A solver, its solution, the solution before, and a conductivity in DG0."""
    space = fd.FunctionSpace(grid.mesh, "CG", 1)
    u, old, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    k, x = fd.Function(fd.FunctionSpace(grid.mesh, "DG", 0)), fd.SpatialCoordinate(grid.mesh)
    k.dat.data_wo[...] = 1
    form = ((u - old - x[0]) * v + (1 + u**2) * dot(grad(k * u), grad(v))) * dx
    problem = fd.NonlinearVariationalProblem(form, u, fd.DirichletBC(space, 0, 1))
    solver = fd.NonlinearVariationalSolver(problem)
    solver.solve()
    return solver, u, old, k


def cycle(grid, things, number):
    grid = grid.adapted(marks_on(grid, (-1) ** (number + 1)))
    things = sfd.carry(things, grid)
    things[0].solve()
    return grid, things


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


@pytest.mark.parallel([1, 2])
def test_fields_of_one_space_share_a_matrix_and_assemble_no_form(monkeypatch, rng):
    old, new = unrelated_grids(fd.UnitSquareMesh(2, 2), rng)
    spaces = [fd.FunctionSpace(old.mesh, *each) for each in (("CG", 2), ("RT", 2), ("N1curl", 1))]
    spaces.append(fd.VectorFunctionSpace(old.mesh, "CG", 2))
    fields = [noise(space, seed) for space in spaces for seed in range(2)]
    matrices = counted(monkeypatch, _mass, "matrix_of_cells")
    loops = counted(monkeypatch, Parloop, "__call__")
    sfd.carry((fields, fd.DirichletBC(spaces[0], fields[0], "on_boundary")), new)
    assert (len(matrices), len(loops)) == (3, 0)
    sfd.carry(fields, old.refined(1))
    assert len(matrices) == 3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", [("CG", 1), ("RT", 1)])
def test_each_island_keeps_its_integral_after_a_rough_solve(element):
    points = [(0, 0), (1, 0), (0, 1), (3, 0), (5, 0), (3, 1)]
    old = sfd.SierpinskiGrid(mesh_from(points, [(0, 1, 2), (3, 4, 5)])).refined(6)
    f = noise(fd.FunctionSpace(old.mesh, *element))
    g = sfd.migrate(f, old.adapted(marks_on(old, -2)), solver_parameters={"ksp_rtol": 0.5})
    for is_west in (0, 1):
        before, after = (
            integrals_of(fd.conditional(x < 2, is_west, 1 - is_west) * each)
            for each in (f, g)
            for x in [fd.SpatialCoordinate(each.function_space().mesh())[0]]
        )
        assert np.abs(after - before).max() < 1e-14


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("has_condition", [False, True])
def test_values_far_from_merged_cells_keep_their_bits(has_condition):
    grid = sfd.SierpinskiGrid.rectangle(60, 1, 60, 1).refined(3)
    f = noise(space := fd.FunctionSpace(grid.mesh, "CG", 1))
    f.dat.data[grid.mesh.coordinates.dat.data_ro[:, 0] > 50] = 0
    marks = marks_on(grid, np.where(np.arange(grid.num_cells) < 16, -1, 0))
    coarser = grid.adapted(marks)
    g, _ = sfd.carry((f, [fd.DirichletBC(space, 0, 2)] * has_condition), coarser)
    assert coarser.num_cells < grid.num_cells
    before, after = (
        gathered(each, numbering_of(each).coefficients(field)[centres(each)[0] > 40])
        for each, field in ((grid, f), (coarser, g))
    )
    assert len(before) == 320 and np.array_equal(before, after)


@pytest.mark.parallel([1, 2])
def test_what_is_on_the_grid_already_comes_back_as_it_is():
    grid = square().refined(3)
    things = [*heat(grid), grid]
    assert grid.adapted(marks_on(grid, 0)) is grid and sfd.carry(things, grid) is things
    finer = grid.refined(1)
    mixed = sfd.carry([things[1], fd.Function(fd.FunctionSpace(finer.mesh, "CG", 1))], finer)
    assert {each.function_space().mesh() for each in mixed} == {finer.mesh}
    assert sfd.carry([grid, finer.mesh], finer) == [finer, finer.mesh]


def test_a_carried_solver_derives_nothing_anew(monkeypatch):
    grid = square().refined(3)
    grid, things = cycle(grid, heat(grid), 0)
    firedrake_kernels = importlib.import_module("firedrake.assemble")._make_global_kernel
    assert firedrake_kernels is _kernels._global_kernel
    sizes = len(_kernels._kernels), len(_kernels._firedrake_kernel.cache)
    calls = [
        counted(monkeypatch, _forms, "_firedrake_expand"),
        counted(monkeypatch, ufl.Form, "_compute_signature"),
    ]
    for number in (1, 2):
        grid, things = cycle(grid, things, number)
    assert calls == [[], []]
    assert sizes == (len(_kernels._kernels), len(_kernels._firedrake_kernel.cache))


@pytest.mark.parametrize("change", ["none", "order", "element", "merged"])
def test_a_carried_form_has_the_signature_and_the_expansion_that_ufl_would_find(change):
    grid = square().refined(2)
    (solver, u, old, k), finer = heat(grid), grid.refined(1)
    linear, constant = (fd.FunctionSpace(finer.mesh, *each) for each in (("CG", 1), ("DG", 0)))
    given = {
        "none": {},
        "order": {k: noise(constant)},
        "element": {u: noise(linear), old: noise(linear), k: noise(linear)},
        "merged": dict.fromkeys((u, old), noise(linear)),
    }[change]
    problem = solver._problem
    residual, jacobian = sfd.carry((problem.F, problem.J), finer, given=given)
    expanded = BaseFormAssembler.expand_derivatives_form(jacobian, None)
    for form in (residual, jacobian, expanded):
        assert form.signature() == ufl.Form(form.integrals()).signature()
    anew = _forms._firedrake_expand(ufl.Form(jacobian.integrals()), None)
    assert expanded.signature() == anew.signature()


@pytest.mark.long
def test_a_carried_solver_can_be_taped_and_differentiated():
    importlib.import_module("firedrake.adjoint")
    grid = square().refined(3)
    solver, u, old, _ = sfd.carry(heat(grid), grid.refined(1))
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            control = pyadjoint.Control(old)
            solver.solve()
            goal = pyadjoint.ReducedFunctional(fd.assemble(u**2 * dx), control)
        finally:
            pyadjoint.pause_annotation()
        assert pyadjoint.taylor_test(goal, old, noise(old.function_space())) > 1.9


@pytest.mark.parallel([1, 2])
def test_old_meshes_are_freed_without_visiting_the_libraries_and_nothing_piles_up(monkeypatch):
    monkeypatch.setattr(_garbage, "_MESHES_PER_CLEANUP", 4)
    grid = square().refined(3)
    things, meshes, visited = heat(grid), [], []
    gc.collect()
    everything = len(gc.get_objects())

    def note(phase, details):
        if phase == "stop" and details["generation"] == 2:
            visited.append(len(gc.get_objects()))

    gc.callbacks.append(note)
    try:
        for number in range(32):
            grid, things = cycle(grid, things, number)
            meshes.append(weakref.ref(grid.mesh))
    finally:
        gc.callbacks.remove(note)
    assert sum(each() is not None for each in meshes) <= 6
    assert len(visited) >= 7 and max(visited) < everything / 10
    assert visited[-1] <= visited[2] + 20


def test_a_collection_that_a_script_asks_for_frees_what_was_frozen():
    gc.collect()
    first = weakref.ref(square().mesh)
    u = fd.Function(fd.FunctionSpace(first(), "DG", 0))
    holder = [u]
    gc.collect()
    assert square().mesh is not first() and gc.get_freeze_count() > 100_000
    assert any(each is holder for each in _garbage.referrers_of(u))
    assert square().mesh is not first() and gc.get_freeze_count() > 100_000
    del u, holder
    gc.collect()
    assert first() is None and gc.get_freeze_count() < 10_000
