"""Periodic meshes as roots."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    distance,
    imbalance,
    integrals_of,
    marks_on,
    noise,
    randomly_adapted,
    unrelated_grids,
)

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import ShallowWater

any_ranks = pytest.mark.parallel([1, 2, 3])


def torus(n=3, comm=fd.COMM_WORLD, **options):
    return fd.PeriodicRectangleMesh(n, n, 0.7, 1.3, comm=comm, **options)


def measures(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    n = fd.FacetNormal(mesh)
    seams = fd.assemble(abs(fd.jump(fd.as_vector([x, y]), n)) * fd.dS)
    return [fd.assemble(x * y**2 * fd.dx), fd.assemble((1 + x + y) * fd.ds), seams]


@any_ranks
@pytest.mark.parametrize(
    "options",
    [{}, {"direction": "x", "n": 4}, {"direction": "y", "diagonal": "crossed"}],
    ids=str,
)
def test_a_periodic_grid_keeps_its_shape_and_seams_and_coarsens_to_its_roots(options, rng):
    alone = sfd.SierpinskiGrid(torus(comm=fd.COMM_SELF, **options))
    roots = sfd.SierpinskiGrid(mesh := torus(**options))
    grid = randomly_adapted(roots.refined(1), rng, 6)
    grid.check()
    assert measures(grid.mesh) == pytest.approx(measures(mesh), rel=1e-12)
    counts = grid.statistics()
    # Euler's formula for an annulus or a torus.
    assert 2 * counts.vertices == counts.cells + counts.boundary_edges
    assert grid.adapted(marks_on(grid, -99)).checksum() == roots.checksum() == alone.checksum()


@any_ranks
def test_a_solve_on_a_torus_converges_to_the_periodic_solution(rng):
    def error(grid):
        space, (x, y) = fd.FunctionSpace(grid.mesh, "CG", 2), fd.SpatialCoordinate(grid.mesh)
        exact = fd.sin(2 * np.pi * (x / 0.7 + y / 1.3) + 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        load = exact - fd.div(fd.grad(exact))
        fd.solve((fd.dot(fd.grad(u), fd.grad(v)) + (u - load) * v) * fd.dx == 0, u)
        return fd.errornorm(exact, u)

    grid = randomly_adapted(sfd.SierpinskiGrid(torus()).refined(3), rng, 2)
    assert 6 < error(grid) / error(grid.refined(2)) < 18


@any_ranks
@pytest.mark.long
def test_fields_migrate_and_are_saved_across_gmshs_seam(data, rng, shared_path):
    mesh = fd.Mesh(str(data / "gmsh_meshes/p2d.msh"))
    a, b = unrelated_grids(mesh, rng)
    assert measures(b.mesh) == pytest.approx(measures(mesh), rel=1e-12) and measures(mesh)[2] > 0.1
    f = noise(fd.FunctionSpace(a.mesh, "CG", 1) * fd.FunctionSpace(a.mesh, "RT", 1))
    assert np.abs(integrals_of(sfd.migrate(f, b)) - integrals_of(f)).max() < 1e-13 * fd.norm(f)
    bounded = sfd.migrate(f.sub(0), b, "bounded")
    assert integrals_of(bounded) == pytest.approx(integrals_of(f[0]), rel=1e-13)
    sfd.save(shared_path / "ring.h5", a, f=f)
    loaded, fields = sfd.load(shared_path / "ring.h5")
    assert loaded.checksum() == a.checksum() and distance(sfd.migrate(fields["f"], a), f) == 0
    assert measures(sfd.SierpinskiGrid(loaded.mesh).mesh) == pytest.approx(
        measures(mesh), rel=1e-12
    )


def test_firedrake_refines_a_periodic_grids_mesh(rng):
    grid = randomly_adapted(sfd.SierpinskiGrid(torus()), rng, 2)
    assert measures(fd.MeshHierarchy(grid.mesh, 1)[1]) == pytest.approx(measures(grid.mesh))


def test_broken_coordinates_without_a_seam_give_a_plain_grid():
    mesh = fd.UnitSquareMesh(3, 3)
    broken = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1)).interpolate(mesh.coordinates)
    grid = sfd.SierpinskiGrid(fd.Mesh(broken)).refined(2)
    assert grid.mesh.coordinates.ufl_element() == mesh.coordinates.ufl_element()


def test_sides_that_are_joined_at_an_angle_are_refused():
    mesh = torus(direction="x")
    x, y = fd.SpatialCoordinate(mesh)
    sector = fd.Function(mesh.coordinates.function_space())
    sector.interpolate((1 + y) * fd.as_vector([fd.cos(x), fd.sin(x)]))
    with pytest.raises(sfd.InputError, match="shifted copies"):
        sfd.SierpinskiGrid(fd.Mesh(sector))


@any_ranks
@pytest.mark.parametrize("degree", [0, 1])
def test_a_wave_crosses_the_seam_as_it_crosses_any_edge(degree):
    def probes(centre):
        grid = sfd.SierpinskiGrid(fd.PeriodicUnitSquareMesh(4, 4, diagonal="crossed"))
        hump = f"0.1*exp(-40*(sin(pi*(x - {centre}))**2 + sin(pi*(y - {centre}))**2)/4)"
        water = ShallowWater(grid, bed=-1, surface=hump, degree=degree, min_level=1, max_level=4)
        mass = water.mass()
        water.advance(0.1)
        assert imbalance(water, mass) < 1e-13
        return water.probe((centre + np.array([(-0.31, 0.02), (0.07, -0.29), (0.21, 0.22)])) % 1)

    assert np.abs(inside := probes(0.5)).min() > 1e-3
    assert probes(0.0) == pytest.approx(inside, rel=1e-3)
