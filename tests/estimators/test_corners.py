"""Adaptivity at singular points, with the derived indicator."""

import runpy

import firedrake as fd
import numpy as np
import pytest
from firedrake import curl, div, dot, dS, ds, dx, grad, inner
from helpers import CHECKOUT, mesh_from, square
from textbook import SOLVED, estimate

import samoa_fd as sfd

pytestmark = SOLVED

DEGREES = [pytest.param(1, marks=pytest.mark.long), 2, pytest.param(3, marks=pytest.mark.long)]


@pytest.fixture
def max_unknowns(request):
    return 20_000 if request.config.getoption("--long") else 4000


@pytest.fixture
def convergence(figure):
    def rate_and_spread(rows):
        """The error's rate in the unknowns, and the largest effectivity index over the smallest.

        Each row starts with the unknowns and ends in the estimate and the error. Only rows with
        over 500 unknowns count.
        """
        unknowns, *_, estimate, error = np.array([row for row in rows if row[0] > 500]).T
        rate, ratio = -np.polyfit(np.log(unknowns), np.log(error), 1)[0], estimate / error
        figure(rate=np.array([rate]), ratio=np.array([ratio.min(), ratio.max()]))
        return rate, ratio.max() / ratio.min()

    return rate_and_spread


def adaptive_history(grid, solution, degree, fixed, max_unknowns, weights="plain"):
    """Unknowns, estimate and energy error for div(k grad u) = 0. `solution` gives u and k."""
    unknowns = 0
    while unknowns < max_unknowns:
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
def test_the_l_shape(degree, max_unknowns, convergence):
    history = runpy.run_path(str(CHECKOUT / "demos" / "l_shape.py"))["history"]
    rate, spread = convergence(history(degree, max_unknowns))
    assert rate == pytest.approx(degree / 2, rel=0.1) and spread < 2


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_where_dirichlet_meets_neumann_on_a_straight_side(degree, max_unknowns, convergence):
    mesh = fd.RectangleMesh(2, 1, 1, 1, originX=-1)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    fixed = fd.Function(space)
    fd.DirichletBC(space, fd.conditional(fd.And(x < 0, y < 1e-9), 0, 1), "on_boundary").apply(fixed)
    grid = sfd.SierpinskiGrid(fd.RelabeledMesh(mesh, [fixed], [5]))

    def solution(x, y):
        return (x**2 + y**2) ** (1 / 4) * fd.sin(fd.atan2(abs(y), x) / 2), 1

    rate, spread = convergence(adaptive_history(grid, solution, degree, 5, max_unknowns))
    assert rate == pytest.approx(degree / 2, rel=0.1) and spread < 2


@pytest.mark.long
@pytest.mark.parametrize("weights", ["plain", "robust"])
def test_kelloggs_checkerboard(weights, max_unknowns, convergence):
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
    assert (
        convergence(adaptive_history(grid, solution, 1, "on_boundary", max_unknowns, weights))[0]
        >= 0.4
    )


def history_on_the_l_shape(solved, max_unknowns, weights="plain"):
    """`solved` gives the form, the solution, the conditions and the error's square on a mesh."""
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    roots = mesh_from(np.array(points, float), [(0, k, k + 1) for k in range(1, 7)])
    grid, unknowns = sfd.SierpinskiGrid(roots).refined(2), 0
    while unknowns < max_unknowns:
        x, y = fd.SpatialCoordinate(grid.mesh)
        angle = fd.atan2(-x - y, y - x) + 3 * np.pi / 4
        F, u, bcs, error = solved(grid.mesh, x**2 + y**2, angle)
        eta = sfd.residual_indicator(F, u, bcs, weights=weights, degree=8)
        unknowns = u.function_space().dim()
        yield unknowns, estimate(eta), fd.assemble(error * dx(degree=8)) ** 0.5
        grid = grid.adapted(sfd.marking.doerfler(eta, 0.5))


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
def test_mixed_poisson_on_the_l_shape(degree, max_unknowns, convergence):
    """The error is that in H(div) and L². Uniform grids give the rate 1/3."""

    def solved(mesh, squared_radius, angle):
        exact = squared_radius ** (1 / 3) * fd.sin(2 * angle / 3)
        space = fd.FunctionSpace(mesh, "RT", degree) * fd.FunctionSpace(mesh, "DG", degree - 1)
        w = fd.Function(space)
        (sigma, u), (tau, v) = fd.split(w), fd.TestFunctions(space)
        F = (dot(sigma, tau) + u * div(tau) + div(sigma) * v) * dx
        F -= exact * dot(tau, fd.FacetNormal(mesh)) * ds(degree=8)
        fd.solve(F == 0, w)
        return F, w, None, (sigma - grad(exact)) ** 2 + div(sigma) ** 2 + (u - exact) ** 2

    rate, spread = convergence(history_on_the_l_shape(solved, max_unknowns))
    assert rate == pytest.approx(degree / 2, rel=0.1) and spread < 2


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
def test_curl_curl_on_the_l_shape(degree, max_unknowns, convergence):
    """The singular part is a gradient, which only the divergence terms see."""

    def solved(mesh, squared_radius, angle):
        x, y = fd.SpatialCoordinate(mesh)
        smooth = fd.as_vector([fd.sin(np.pi * y), fd.sin(np.pi * x)]) / 10
        exact = grad(squared_radius ** (1 / 3) * fd.sin(2 * angle / 3)) + smooth
        space = fd.FunctionSpace(mesh, "N1curl", degree)
        u, v = fd.Function(space), fd.TestFunction(space)
        F = (curl(u) * curl(v) + dot(u - exact - np.pi**2 * smooth, v)) * dx(degree=8)
        bc = fd.DirichletBC(space, exact, "on_boundary")
        fd.solve(F == 0, u, bc)
        return F, u, bc, (u - exact) ** 2 + curl(u - smooth) ** 2

    rate, spread = convergence(history_on_the_l_shape(solved, max_unknowns))
    assert rate == pytest.approx(degree / 2, rel=0.1) and spread < 2


def clamped_corner(squared_radius, angle):
    """The biharmonic function r^(1 + a) g(angle) that is clamped at both sides of the corner."""
    a = 0.544483736782464  # sin(3 pi a / 2) = a

    def sines(angle):
        return fd.sin((a - 1) * angle) / (a - 1) - fd.sin((a + 1) * angle) / (a + 1)

    def cosines(angle):
        return fd.cos((a - 1) * angle) - fd.cos((a + 1) * angle)

    shape = sines(1.5 * np.pi) * cosines(angle) - cosines(1.5 * np.pi) * sines(angle)
    return squared_radius ** ((1 + a) / 2) * shape


@pytest.mark.long
@pytest.mark.parametrize(("family", "degree"), [("CG", 2), ("CG", 3), ("Morley", 2), ("HCT", 3)])
def test_the_biharmonic_equation_on_the_l_shape(family, degree, max_unknowns, convergence):
    """The error is that in the broken H² seminorm. Uniform grids give the rate 0.27."""

    def solved(mesh, squared_radius, angle):
        exact = clamped_corner(squared_radius, angle)
        space = fd.FunctionSpace(mesh, family, degree)
        u, v = fd.Function(space), fd.TestFunction(space)
        n, h, gap = fd.FacetNormal(mesh), fd.FacetArea(mesh), u - exact
        penalty = 5 * degree**2

        def moment(w):
            return dot(grad(grad(w)), n)

        def shear(w):
            return dot(grad(div(grad(w))), n)

        F = inner(grad(grad(u)), grad(grad(v))) * dx
        if family == "CG":
            bc, slope, bend = (
                fd.DirichletBC(space, exact, "on_boundary"),
                dot(grad(gap), n),
                dot(moment(v), n),
            )
            F += ((penalty / h * slope - dot(moment(u), n)) * dot(grad(v), n) - bend * slope) * ds(
                degree=8
            )
            kink_u, kink_v = (fd.jump(grad(w), n) for w in (u, v))
            bend_u, bend_v = (fd.avg(dot(moment(w), n)) for w in (u, v))
            F += ((penalty / h * kink_u - bend_u) * kink_v - bend_v * kink_u) * dS
        else:
            bc = None
            F += (
                dot(penalty / h * grad(gap) - moment(u), grad(v))
                - dot(moment(v), grad(gap))
                + (penalty**2 / h**3 * gap + shear(u)) * v
                + shear(v) * gap
            ) * ds(degree=8)
        fd.solve(F == 0, u, bc, solver_parameters={"snes_type": "ksponly"})
        return F, u, bc, grad(grad(gap)) ** 2

    rate, spread = convergence(history_on_the_l_shape(solved, max_unknowns))
    assert rate == pytest.approx((degree - 1) / 2, rel=0.1)
    assert spread < (2 if family == "CG" else 4)
