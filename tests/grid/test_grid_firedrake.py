import gc
import resource
import weakref
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import centres, jittered_square, marks_on, mesh_from, randomly_adapted, square
from pyop2.configuration import configuration

from samoa_fd import InputError, SierpinskiGrid, carry
from samoa_fd.grid._mesh_files import read_grid

VALID = [
    "north_sea",
    "headland",
    "L_domain",
    "stokes-control",
    "annulus",
    "circle_in_square",
    "square_with_embedded_line",
    "square_binary",
]


def tag_measures(mesh):
    """The size and first moment of every tagged part, from a few kernels for all meshes."""
    x, y = fd.SpatialCoordinate(mesh)
    plex, found = mesh.topology_dm, {}
    for label, measures in (("Cell Sets", [fd.dx]), ("Face Sets", [fd.ds, fd.dS])):
        here = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
        for tag in sorted(set(mesh.comm.allreduce(here))):
            for measure in measures:
                for name, weight in (("size", 1), ("moment", x * x + 2 * y * y)):
                    key = measure.integral_type(), tag, name
                    found[key] = fd.assemble(weight * measure(tag, domain=mesh))
    return found


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", VALID)
def test_gmsh_meshes_keep_their_tags_and_return_to_their_roots(name, data, rng):
    mesh = fd.Mesh(str(data / "gmsh_meshes" / f"{name}.msh"))
    expected = tag_measures(mesh)
    start = grid = SierpinskiGrid(mesh)
    for _ in range(2):
        grid = randomly_adapted(grid.refined(1) if grid.num_cells < 50 else grid, rng, 2)
        grid = grid.balanced(marks_on(grid, np.arange(grid.num_cells)))
        grid.check()
        assert tag_measures(grid.mesh) == pytest.approx(expected, rel=1e-11)
    assert grid.num_cells > start.num_cells
    assert grid.adapted(marks_on(grid, -99)).checksum() == start.checksum()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("broken_rogue_point", "stray"),
        ("mixed_cell_unit_square", "quadrilaterals"),
    ],
)
def test_faulty_gmsh_meshes_are_refused(name, cause, data):
    with pytest.raises(InputError, match=f"{name}.msh.*{cause}"):
        read_grid(data / "gmsh_meshes" / f"{name}.msh")


@pytest.mark.parametrize(
    "content", ["", "hello", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0"]
)
def test_damaged_mesh_files_are_refused(content, tmp_path):
    (tmp_path / "cut.msh").write_text(content)
    with pytest.raises(InputError, match=r"cut\.msh: it cannot be read as a mesh"):
        read_grid(tmp_path / "cut.msh")


@pytest.mark.parametrize(
    ("name", "encoding"), [("A.MSH", "utf-8"), ("a.msh", "utf-8-sig"), ("é b.txt", "utf-16")]
)
def test_gmsh_files_are_recognised_by_their_content(name, encoding, data, tmp_path):
    original = data / "gmsh_meshes" / "annulus.msh"
    (tmp_path / name).write_text(original.read_text(), encoding, newline="\r\n")
    assert read_grid(tmp_path / name).checksum() == read_grid(original).checksum()


@pytest.mark.parallel([1, 2, 3])
def test_facets_and_cells_with_two_tags_keep_both(rng):
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    facets, cells = fd.FunctionSpace(mesh, "HDiv Trace", 0), fd.FunctionSpace(mesh, "DG", 0)
    parts = [(facets, x < 0.01), (facets, abs(y - 0.5) < 0.01), (cells, x < 0.5), (cells, y < 0.75)]
    indicators = [fd.Function(V).interpolate(fd.conditional(part, 1, 0)) for V, part in parts]
    mesh = fd.RelabeledMesh(mesh, indicators, [11, 12, 21, 22])
    grid = randomly_adapted(SierpinskiGrid(mesh), rng, 5)
    found = tag_measures(grid.balanced(marks_on(grid, np.arange(grid.num_cells))).mesh)
    assert found == pytest.approx(tag_measures(mesh), rel=1e-12)
    assert found["exterior_facet", 1, "size"] == pytest.approx(1)
    assert found["exterior_facet", 11, "size"] == pytest.approx(1)
    assert found["interior_facet", 12, "size"] == pytest.approx(1)


def test_rectangle_has_the_ids_of_rectangle_mesh():
    grid = SierpinskiGrid.rectangle(3, 2, 6.0, 5.0).refined(3)
    assert grid.num_cells == 12 * 8
    assert tag_measures(grid.mesh) == pytest.approx(tag_measures(fd.RectangleMesh(3, 2, 6, 5)))


def test_mesh_has_its_cells_in_curve_order_and_levels_match_areas(rng):
    grid = randomly_adapted(square().refined(3), rng, 4)
    position = fd.Function(fd.VectorFunctionSpace(grid.mesh, "DG", 0))
    position.interpolate(fd.SpatialCoordinate(grid.mesh))
    assert position.dat.data_ro == pytest.approx(centres(grid).T)
    assert (
        fd.errornorm(
            fd.CellVolume(grid.mesh),
            fd.Function(grid.levels()).interpolate(0.5 ** (grid.levels() + 1)),
        )
        < 1e-14
    )


def poisson(mesh):
    space = fd.FunctionSpace(mesh, "CG", 2)
    x, y = fd.SpatialCoordinate(mesh)
    exact, u, v = x * x + 2 * y * y, fd.Function(space), fd.TestFunction(space)
    form = (fd.inner(fd.grad(u), fd.grad(v)) + 6 * v) * fd.dx - 2 * v * fd.ds(2)
    problem = fd.NonlinearVariationalProblem(form, u, fd.DirichletBC(space, exact, [1, 3, 4]))
    return (
        fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "ksponly"}),
        u,
        exact,
    )


def poisson_error(mesh):
    solver, u, exact = poisson(mesh)
    solver.solve()
    return fd.errornorm(exact, u)


def test_a_quadratic_is_solved_exactly_on_an_adapted_mesh(rng):
    assert poisson_error(randomly_adapted(SierpinskiGrid(jittered_square(3)), rng, 4).mesh) < 1e-12


@pytest.mark.long
def test_300_adapt_and_solve_cycles_hold_no_old_meshes_and_compile_nothing():
    grid, meshes, resident, compiled = square().refined(7), [], [], []
    grid = grid.adapted(marks_on(grid, 2 * (centres(grid)[0] > 0.8)))  # so that cycles are alike
    solver, u, exact = poisson(grid.mesh)
    for cycle in range(300):
        x, _ = centres(grid)
        near = abs(x - cycle % 10 / 10) < 0.1
        grid = grid.adapted(marks_on(grid, np.where(near, 2, -2)), min_level=7, max_level=9)
        solver, u, exact = carry((solver, u, exact), grid)
        solver.solve()
        assert fd.errornorm(exact, u) < 1e-11
        meshes.append(weakref.ref(grid.mesh))
        if cycle in (1, 99, 299):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            resident.append(pages * resource.getpagesize())
            loaded = Path("/proc/self/maps").read_text().splitlines()
            compiled.append(
                {line.split()[-1] for line in loaded if configuration["cache_dir"] in line}
            )
    assert sum(mesh() is not None for mesh in meshes) <= 25
    assert resident[2] - resident[1] < 20e6
    assert compiled[0] and compiled[2] <= compiled[0]
    gc.collect()


def curved():
    mesh = fd.UnitSquareMesh(2, 2)
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    return fd.Mesh(fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)))


@pytest.mark.parametrize(
    ("mesh", "cause"),
    [
        (lambda: fd.UnitSquareMesh(2, 2, quadrilateral=True), "quadrilaterals"),
        (lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2), "quadrilaterals"),
        (lambda: fd.UnitCubeMesh(1, 1, 1), "3-D"),
        (lambda: fd.UnitIntervalMesh(3), "1-D"),
        (lambda: fd.UnitIcosahedralSphereMesh(0), "surface in 3-D"),
        (lambda: fd.PeriodicUnitSquareMesh(2, 2), "three cells wide"),
        (curved, "curved"),
        (lambda: mesh_from([(0, 0), (1, 0), (2, 0), (1, 1)], [(0, 1, 2), (0, 1, 3)]), "zero area"),
        (lambda: mesh_from([(0, 0), (1, 0), (np.nan, 1)], [(0, 1, 2)]), "NaN"),
    ],
)
def test_unsuitable_meshes_are_refused(mesh, cause):
    with pytest.raises(InputError, match=cause):
        SierpinskiGrid(mesh())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda g: g.adapted(marks_on(g, np.nan)), "NaN"),
        (lambda g: g.adapted(marks_on(g, 0.5)), "whole numbers"),
        (lambda g: g.adapted(marks_on(g, 1e30)), "limit"),
        (lambda g: g.adapted(marks_on(square().refined(2), 1)), "another mesh"),
        (lambda g: g.adapted(fd.Function(fd.FunctionSpace(g.mesh, "CG", 1))), "DG0"),
        (lambda g: g.adapted(fd.Function(fd.VectorFunctionSpace(g.mesh, "DG", 0))), "scalar"),
        (lambda g: g.adapted(marks_on(g, 1), min_level=3, max_level=2), "max_level"),
        (lambda g: g.refined(-1), "whole number"),
        (lambda g: g.refined(40), "limit"),
        (lambda g: SierpinskiGrid.rectangle(0, 1, 1, 1), "nx"),
        (lambda g: SierpinskiGrid.rectangle(1, 1, 1, -1), "Ly"),
        (lambda g: SierpinskiGrid.rectangle(10**6, 10**6, 1, 1), "limit"),
    ],
)
def test_bad_arguments_are_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call(square().refined(2))
