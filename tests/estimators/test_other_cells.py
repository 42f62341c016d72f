"""Indicators and marks on Firedrake's intervals, quadrilaterals and tetrahedra."""

import firedrake as fd
import pytest
from firedrake import avg, div, dot, ds, dx, grad, jump
from helpers import long, noise
from textbook import UNSOLVED, Setting, estimate, lagrange, relative_error

import samoa_fd as sfd
from samoa_fd import marking

MESHES = {
    "intervals": lambda n, **options: fd.UnitIntervalMesh(n**2, **options),
    "quadrilaterals": lambda n, **options: fd.UnitSquareMesh(n, n, quadrilateral=True, **options),
    "tetrahedra": lambda n, **options: fd.UnitCubeMesh(n, n, n, **options),
}


@UNSOLVED
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cells", long(*MESHES))
def test_the_residual_indicator_is_the_textbooks(cells):
    mesh = MESHES[cells](2)
    points = mesh.coordinates.dat.data
    points += 0.3 * points.prod(axis=-1, keepdims=True) if points.ndim > 1 else points**2
    s = Setting(lagrange(1), mesh)
    u, v, x = s.u, s.v, s.x[0]
    flux, held = (1 + x) * grad(u), [1, *range(3, 2 * len(s.n) + 1)]
    F = (dot(flux, grad(v)) - x * v) * dx - 3 * v * ds(2)
    expected = s.textbook(x + div(flux), jump(flux, s.n), {2: dot(flux, s.n) - 3})
    eta = sfd.residual_indicator(F, u, fd.DirichletBC(s.V, 0, held), degree=22)
    assert relative_error(eta, expected) < 1e-10


@pytest.mark.long
@pytest.mark.parametrize("cells", MESHES)
def test_robust_weights_and_the_indicators_without_a_form(cells):
    s = Setting(lagrange(1), MESHES[cells](8))
    u, v, exact = s.u, s.v, fd.sin(1 + s.x[0] ** 2) * fd.exp(s.x[len(s.n) - 1])
    F = 9 * (dot(grad(u), grad(v)) + div(grad(exact)) * v) * dx(degree=4)
    bc = fd.DirichletBC(s.V, exact, "on_boundary")
    fd.solve(F == 0, u, bc)
    plain, robust = (
        estimate(sfd.residual_indicator(F, u, bc, weights=each, degree=4))
        for each in ("plain", "robust")
    )
    assert robust == pytest.approx(plain / 3, rel=1e-10)
    rough = noise(s.V)
    kelly = s.inner_e / 12 * jump(grad(rough), s.n) ** 2 * avg(s.q) * fd.dS
    assert relative_error(sfd.kelly_indicator(rough), kelly) < 1e-10
    error = fd.assemble(grad(u - exact) ** 2 * dx(degree=4)) ** 0.5
    assert estimate(sfd.recovery_indicator(u)) == pytest.approx(error, rel=0.25)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cells", long(*MESHES))
def test_ties_are_broken_by_every_coordinate_on_any_ranks(cells):
    def marked(comm):
        mesh = MESHES[cells](4, comm=comm)
        eta = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
        count, x = eta.function_space().dim(), fd.SpatialCoordinate(mesh)
        seven = marking.fixed_number(eta, 7 / count)
        assert estimate(seven) ** 2 == pytest.approx(7)
        assert estimate(marking.doerfler(eta, 0.25)) ** 2 == pytest.approx(count / 4)
        for strategy in (marking.maximum, marking.threshold):
            assert estimate(strategy(eta, 0.5)) ** 2 == pytest.approx(count)
        wider = marking.threshold(seven, 0.5, smoothing=1)
        assert 7.5 < estimate(wider) ** 2 < count
        return [fd.assemble(each * dot(x, x) * dx) for each in (seven, wider)]

    assert marked(fd.COMM_WORLD) == pytest.approx(marked(fd.COMM_SELF), 1e-12)


@pytest.mark.long
def test_firedrakes_refinement_of_tetrahedra_stays_within_max_cells():
    mesh = MESHES["tetrahedra"](6)
    eta = fd.RandomGenerator(fd.PCG64(seed=0)).uniform(fd.FunctionSpace(mesh, "DG", 0))
    refined = mesh.refine_marked_elements(marking.doerfler(eta, 0.9, max_cells=2000))
    assert 1296 < fd.FunctionSpace(refined, "DG", 0).dim() <= 2000
