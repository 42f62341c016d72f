"""The levels of `grid.hierarchy()`: their sizes, their labels, and how long they live."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from helpers import centres, gathered, long, marks_on, noise, square

import samoa_fd as sfd
from samoa_fd.grid.multigrid import _hierarchy

WITH_MESHES = {"snes_type": "ksponly", "ksp_type": "cg", "pc_type": "mg", "pc_mg_cycle_type": "v"}


def sizes(hierarchy):
    return [mesh.comm.allreduce(mesh.cell_set.size) for mesh in hierarchy]


def refined_near(grid, point, times):
    for _ in range(times):
        distance = gathered(grid, np.hypot(*(centres(grid).T - point).T))
        grid = grid.adapted(marks_on(grid, distance <= 1.0001 * distance.min()))
    return grid


def solve_on(mesh, parameters, boundary="on_boundary"):
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    form = (fd.dot(fd.grad(u), fd.grad(v)) - v) * fd.dx
    problem = fd.NonlinearVariationalProblem(form, u, fd.DirichletBC(space, 0, boundary))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=parameters)
    solver.solve()
    return solver.snes.ksp


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("bisections", "expected"), [(0, [2, 2]), (1, [2, 4]), (6, [2, 8, 32, 128])]
)
def test_the_levels_lead_from_the_roots_to_the_mesh(bisections, expected):
    grid = square().refined(bisections)
    hierarchy = grid.hierarchy()
    assert isinstance(hierarchy, fd.HierarchyBase) and hierarchy is grid.hierarchy()
    assert sizes(hierarchy) == expected and hierarchy[-1] is grid.mesh
    levels = [tuple(fd.mg.utils.get_level(mesh)) for mesh in hierarchy]
    assert levels == [(hierarchy, index) for index in range(len(expected))]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("blocks", "bisections"), [(1, 0), *long((1, 8), (4, 2), (20, 0))])
def test_all_levels_of_a_deep_corner_have_few_more_cells_than_the_finest(blocks, bisections):
    grid = sfd.SierpinskiGrid.rectangle(blocks, blocks, 1, 1).refined(bisections)
    grid = refined_near(grid, (0, 0), 40 - bisections)
    cells = sizes(grid.hierarchy())
    assert grid.statistics().max_level >= 40
    assert cells[0] == 2 * blocks**2 and cells == sorted(set(cells))
    assert sum(cells) <= 3 * grid.num_cells


@pytest.mark.parallel([1, 2])
def test_levels_that_survive_an_adaptation_are_reused_and_old_ones_are_freed():
    grid, finest = square().refined(8), []
    first = grid.hierarchy()[:3]
    for point in ((0.2, 0.3), (0.7, 0.6), (0.5, 0.1)):
        finest.append(weakref.ref(grid.mesh))
        solve_on(grid.mesh, WITH_MESHES)
        grid = refined_near(grid.adapted(marks_on(grid, -2), min_level=8), point, 2)
        assert all(old is new for old, new in zip(first, grid.hierarchy()[:3], strict=True))
    finest.append(weakref.ref(grid.mesh))
    grid = grid.refined(1)
    for _ in range(3):  # PETSc's objects hold Python's, and the other way round
        gc.collect()
        fd.PETSc.garbage_cleanup(fd.COMM_WORLD)
    assert [mesh() for mesh in finest] == [None] * 4


@pytest.mark.parallel([1, 2])
def test_two_grids_that_share_levels_can_be_used_in_turn():
    old = square().refined(4)
    new = old.refined(2)
    assert old.hierarchy()[1] is new.hierarchy()[1]
    for grid in (old, new, old):
        ksp = solve_on(grid.mesh, WITH_MESHES)
        assert ksp.pc.getMGLevels() == len(grid.hierarchy()) and ksp.its < 8


def test_those_who_do_not_ask_build_no_level(monkeypatch):
    monkeypatch.delattr(_hierarchy, "_build_levels")
    mesh = square().refined(4).mesh
    assert (fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0)).dm
    for kind in ("lu", "gamg", "mg"):
        assert solve_on(mesh, {"snes_type": "ksponly", "pc_type": kind}).is_converged
    assert not fd.mg.utils.has_level(mesh)


@pytest.mark.parallel([1, 2])
def test_every_level_has_the_labels_and_the_overlap():
    overlap = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 2)}
    grid = sfd.SierpinskiGrid.rectangle(1, 1, 1, 1, distribution_parameters=overlap).refined(6)
    assert sizes(grid.hierarchy())[0] == 2
    grid.mesh.mark_entities(marks_on(grid, gathered(grid, centres(grid)[0]) < 0.25), 7)
    for mesh in (*grid.hierarchy(), *grid.refined(1).hierarchy()):
        assert fd.assemble(1 * fd.dx(7, domain=mesh)) == pytest.approx(0.25)
        assert mesh._distribution_parameters["overlap_type"] == overlap["overlap_type"]


@pytest.mark.parallel([1, 2])
def test_the_levels_follow_moved_coordinates_and_are_then_not_reused():
    grid = square().refined(4)
    other = grid.refined(2)
    grid.mesh.coordinates.dat.data[:] *= 3
    for each, area in ((grid, 9), (other, 1)):
        areas = [fd.assemble(1 * fd.dx(domain=mesh)) for mesh in each.hierarchy()]
        assert areas == pytest.approx([area] * len(areas))


def test_another_geometry_on_the_cells_is_refused_by_name():
    mesh = fd.Mesh(square().refined(4).mesh.coordinates.copy(deepcopy=True))
    with pytest.raises(fd.PETSc.Error) as caught:
        solve_on(mesh, WITH_MESHES)
    assert "no levels for a Mesh(coordinates)" in str(caught.value.__cause__)


def test_a_mixed_space_with_a_submesh_can_be_made_but_has_no_levels():
    grid = square().refined(4)
    grid.mesh.mark_entities(marks_on(grid, centres(grid)[0] < 0.5), 7)
    meshes = grid.hierarchy()[-1], fd.Submesh(grid.mesh, 2, 7)
    space = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 1) for mesh in meshes])
    with pytest.raises(fd.PETSc.Error) as caught:
        space.dm.coarsen()
    assert "a mixed space on several meshes" in str(caught.value.__cause__)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("refinements_per_level", [1, *long(2)])
def test_a_mesh_hierarchy_is_kept_below_the_roots(refinements_per_level):
    coarsest = fd.RectangleMesh(1, 2, 1, 3, diagonal="crossed")
    given = fd.MeshHierarchy(coarsest, 2, refinements_per_level=refinements_per_level)
    grid = sfd.SierpinskiGrid(given[-1]).refined(2)
    hierarchy = grid.hierarchy()
    assert sizes(hierarchy) == [*sizes(given), grid.num_cells]
    assert all(fd.mg.utils.get_level(mesh)[0] is given for mesh in given)
    for family in ("CG", "RT"):
        coarse, fine = (fd.FunctionSpace(hierarchy[index], family, 2) for index in (0, -1))
        u = noise(coarse)
        prolonged = fd.prolong(u, fd.Function(fine))
        assert fd.norm(prolonged) == pytest.approx(fd.norm(u))
        assert fd.inject(prolonged, fd.Function(coarse)).dat.data_ro == pytest.approx(u.dat.data_ro)


@pytest.mark.parallel([1, 2])
def test_levels_below_the_roots_that_cannot_follow_are_named(shared_path):
    grid = sfd.SierpinskiGrid(fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)[-1]).refined(2)
    sfd.save(shared_path / "grid.h5", grid)
    grid.mesh.mark_entities(marks_on(grid, gathered(grid, centres(grid)[0]) < 0.25), 7)
    for each in (grid, sfd.load(shared_path / "grid.h5")[0]):
        with pytest.warns(UserWarning, match="stops at the grid's roots"):
            assert sizes(each.hierarchy())[0] == 32


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_firedrakes_own_hierarchy_may_stand_on_a_grid():
    hierarchy = fd.MeshHierarchy(square().refined(4).mesh, 2)
    ksp = solve_on(hierarchy[-1], WITH_MESHES)
    assert ksp.pc.getMGLevels() == 3 and ksp.its < 8
