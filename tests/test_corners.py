"""Adaptivity at singular points, with the derived indicator."""

import runpy

import firedrake as fd
import numpy as np
import pytest
from helpers import CHECKOUT, square

import samoa_fd as sfd

DEGREES = [pytest.param(1, marks=pytest.mark.long), 2, pytest.param(3, marks=pytest.mark.long)]


@pytest.fixture
def most(request):
    return 20_000 if request.config.getoption("--long") else 4000


@pytest.fixture
def judge(figure):
    def rate_and_spread(rows):
        """From rows that end in the estimate and the error, past 500 unknowns."""
        unknowns, *_, estimate, error = np.array([row for row in rows if row[0] > 500]).T
        rate, ratio = -np.polyfit(np.log(unknowns), np.log(error), 1)[0], estimate / error
        figure(rate=np.array([rate]), ratio=np.array([ratio.min(), ratio.max()]))
        return rate, ratio.max() / ratio.min()

    return rate_and_spread


def refining(grid, solution, degree, fixed, most, weights="plain"):
    """Unknowns, estimate and energy error for div(k grad u) = 0. `solution` gives u and k."""
    unknowns = 0
    while unknowns < most:
        space = fd.FunctionSpace(grid.mesh, "CG", degree)
        (exact, k), u = solution(*fd.SpatialCoordinate(grid.mesh)), fd.Function(space)
        F = k * fd.dot(fd.grad(u), fd.grad(fd.TestFunction(space))) * fd.dx
        bc = fd.DirichletBC(space, exact, fixed)
        fd.solve(F == 0, u, bc)
        eta, unknowns = sfd.residual_indicator(F, u, bc, weights=weights), space.dim()
        error = fd.assemble(k * fd.grad(u - exact) ** 2 * fd.dx(degree=10)) ** 0.5
        yield unknowns, np.linalg.norm(eta.dat.data_ro), error
        grid = grid.adapted(sfd.marking.doerfler(eta, 0.5))


@pytest.mark.parametrize("degree", DEGREES)
def test_the_l_shape(degree, most, judge):
    history = runpy.run_path(str(CHECKOUT / "demos" / "l_shape.py"))["history"]
    rate, spread = judge(history(degree, most))
    assert rate == pytest.approx(degree / 2, rel=0.1) and spread < 2


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_where_dirichlet_meets_neumann_on_a_straight_side(degree, most, judge):
    mesh = fd.RectangleMesh(2, 1, 1, 1, originX=-1)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    fixed = fd.Function(space)
    fd.DirichletBC(space, fd.conditional(fd.And(x < 0, y < 1e-9), 0, 1), "on_boundary").apply(fixed)
    grid = sfd.SierpinskiGrid(fd.RelabeledMesh(mesh, [fixed], [5]))

    def solution(x, y):
        return (x**2 + y**2) ** (1 / 4) * fd.sin(fd.atan2(abs(y), x) / 2), 1

    rate, spread = judge(refining(grid, solution, degree, 5, most))
    assert rate == pytest.approx(degree / 2, rel=0.1) and spread < 2


@pytest.mark.long
@pytest.mark.parametrize("weights", ["plain", "robust"])
def test_kelloggs_checkerboard(weights, most, judge):
    """With the solution as Morin, Nochetto and Siebert (2002) write it, for the exponent 1/4."""
    ratio, rho, sigma, pi = 25.27414236908818, np.pi / 4, -5.49778714378214, np.pi

    def solution(x, y):
        angle = fd.atan2(-y, -x) + pi
        first, second, third, fourth = (
            np.cos(size / 4) * fd.cos((angle - shift) / 4)
            for size, shift in [
                (pi / 2 - sigma, pi / 2 - rho),
                (rho, pi - sigma),
                (sigma, pi + rho),
                (pi / 2 - rho, 3 * pi / 2 + sigma),
            ]
        )
        lower, upper = (
            fd.conditional(angle < at, a, b)
            for at, a, b in [(3 * pi / 2, third, fourth), (pi / 2, first, second)]
        )
        exact = (x**2 + y**2) ** (1 / 8) * fd.conditional(angle < pi, upper, lower)
        return exact, fd.conditional(x * y > 0, ratio, 1)

    grid = square(2, centred=True).refined(3)
    assert judge(refining(grid, solution, 1, "on_boundary", most, weights))[0] >= 0.4
