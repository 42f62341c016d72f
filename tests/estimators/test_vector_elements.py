"""Indicators in H(div) and H(curl), against a textbook's and against the error."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, curl, div, dot, dS, ds, dx, grad, inner, jump
from helpers import long
from textbook import SOLVED, UNSOLVED, Setting, estimate, lagrange, relative_error, square

import samoa_fd as sfd

pytestmark = UNSOLVED


def across(vector, n):
    """The tangential part of a vector, turned about the normal."""
    return fd.cross(vector, n) if len(n) == 3 else vector[0] * n[1] - vector[1] * n[0]


def both(value):
    return value("+") + value("-")


MESHES = {
    "triangles": lambda: None,
    "quadrilaterals": lambda: fd.UnitSquareMesh(3, 2, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 1, 1),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("cells", "family"),
    long(("triangles", "RT"), ("quadrilaterals", "RTCF"), ("tetrahedra", "RT")),
)
def test_darcy_flow_with_a_given_pressure_and_a_wall(cells, family):
    s = Setting(lambda mesh: lagrange(1, family)(mesh) * lagrange(0, "DG")(mesh), MESHES[cells]())
    (sigma, p), (tau, q), n, x, y = fd.split(s.u), fd.split(s.v), s.n, s.x[0], s.x[1]
    drag, given = (1 + x * y) * sigma, x + y**2
    F = (dot(drag, tau) - p * div(tau) + (div(sigma) - x) * q) * dx + given * dot(tau, n) * ds(2)
    walls = [tag for tag in range(1, 2 * len(n) + 1) if tag not in (2, 3)]
    open_sides = {2: (p - given, across(drag + grad(given), n)), 3: (p, across(drag, n))}
    expected = s.textbook(drag, jump(p), {tag: each[0] for tag, each in open_sides.items()})
    expected += s.textbook(
        curl(drag), both(across(drag, n)), {tag: each[1] for tag, each in open_sides.items()}
    )
    expected += (div(sigma) - x) ** 2 * s.q * dx
    eta = sfd.residual_indicator(F, s.u, fd.DirichletBC(s.V.sub(0), 0, walls))
    assert relative_error(eta, expected) < 1e-10


@pytest.mark.long
@pytest.mark.parametrize("cells", ["triangles", "tetrahedra"])
def test_curl_curl_with_a_multiplier_and_a_surface_current(cells):
    s = Setting(lambda mesh: lagrange(1, "N1curl")(mesh) * lagrange(1)(mesh), MESHES[cells]())
    (u, p), (v, q), n, x, y = fd.split(s.u), fd.split(s.v), s.n, s.x[0], s.x[1]
    field, source = (1 + x) * curl(u), 3 * u + grad(p) - x * s.x
    current = fd.as_vector([0, y**2, 0][: len(n)])
    F = (inner(field, curl(v)) + dot(source, v) + dot(u, grad(q))) * dx + dot(current, v) * ds(2)
    walls = [tag for tag in range(1, 2 * len(n) + 1) if tag != 2]
    bcs = [fd.DirichletBC(s.V.sub(0), 0, walls), fd.DirichletBC(s.V.sub(1), 0, "on_boundary")]
    traction = fd.cross(field, n) if len(n) == 3 else field * fd.perp(n)
    expected = s.textbook(source + curl(field), both(traction), {2: traction + current})
    expected += s.textbook(div(source), jump(source, n), {2: dot(source, n) - 2 * y})
    expected += s.textbook(div(u), jump(u, n))
    assert relative_error(sfd.residual_indicator(F, s.u, bcs), expected) < 1e-10


@pytest.mark.long
def test_a_viscous_term_makes_an_element_in_h_div_a_broken_one():
    s = Setting(lagrange(1, "BDM"))
    u, v, n = s.u, s.v, s.n
    F = (inner(grad(u), grad(v)) + dot(u, v)) * dx
    expected = s.textbook(u, jump(grad(u), n), {"everywhere": across(grad(u) * n, n)})
    expected += square(jump(u)) / s.e * avg(s.q) * dS
    eta = sfd.residual_indicator(F, u, fd.DirichletBC(s.V, 0, "on_boundary"))
    assert relative_error(eta, expected) < 1e-10


@pytest.mark.long
def test_each_row_of_a_stress_is_a_vector_in_h_div():
    s = Setting(lambda mesh: fd.VectorFunctionSpace(mesh, "BDM", 1))
    F = (inner(s.u, s.v) + dot(div(s.u), div(s.v))) * dx
    rows = [s.u[k, :] for k in (0, 1)]
    expected = sum(
        s.textbook(row, jump(div(row))) + s.textbook(curl(row), both(across(row, s.n)))
        for row in rows
    )
    eta = sfd.residual_indicator(F, s.u, fd.DirichletBC(s.V, 0, "on_boundary"))
    assert relative_error(eta, expected) < 1e-10


@SOLVED
@pytest.mark.long
@pytest.mark.parametrize("problem", ["darcy", "maxwell"])
def test_the_robust_estimate_follows_the_error_over_eight_decades(problem, figure):
    mesh, k, ratios = fd.UnitSquareMesh(12, 12), fd.Constant(1.0), []
    x, y = fd.SpatialCoordinate(mesh)
    wave = fd.sin(2 * np.pi * x) * fd.sin(np.pi * y)
    if problem == "darcy":
        space = lagrange(1, "RT")(mesh) * lagrange(0, "DG")(mesh)
        w, bc, drag = fd.Function(space), None, fd.conditional(x < 0.5, k, 1)
        (u, p), (v, q), exact = fd.split(w), fd.TestFunctions(space), -grad(wave)
        F = (drag * dot(u, v) - p * div(v) + div(u - exact) * q) * dx(degree=6)
        energy = drag * (square(u - exact) + div(u - exact) ** 2) + (p - drag * wave) ** 2 / drag
    else:
        space = lagrange(1, "N1curl")(mesh)
        w, v, exact = fd.Function(space), fd.TestFunction(space), fd.as_vector([wave, x * wave])
        F = (curl(w) * curl(v) + dot(k * (w - exact) - curl(curl(exact)), v)) * dx(degree=10)
        bc = fd.DirichletBC(space, 0, "on_boundary")
        energy = curl(w - exact) ** 2 + k * square(w - exact)
    for value in (1e-4, 1, 1e4):
        k.assign(value)
        fd.solve(F == 0, w, bc)
        eta = sfd.residual_indicator(F, w, bc, weights="robust", degree=6)
        ratios.append(estimate(eta) / fd.assemble(energy * dx(degree=6)) ** 0.5)
    figure(ratios=np.array(ratios))
    assert all(0.5 < ratio < 10 for ratio in ratios)


@SOLVED
@pytest.mark.long
def test_with_nitsches_method_the_estimate_falls_as_the_error():
    def ratio(cells):
        s = Setting(lagrange(1, "N2curl"), fd.UnitSquareMesh(cells, cells))
        u, v, t = s.u, s.v, fd.perp(s.n)
        exact = fd.as_vector([fd.sin(s.x[0] + 2 * s.x[1]), fd.exp(s.x[1] - s.x[0])])
        F = (curl(u) * curl(v) + dot(u - exact - curl(curl(exact)), v)) * dx(degree=6)
        gap = dot(u - exact, t)
        F += ((10 / s.e * gap - curl(u)) * dot(v, t) - curl(v) * gap) * ds(degree=6)
        fd.solve(F == 0, u)
        eta = sfd.residual_indicator(F, u, degree=6)
        return estimate(eta) / fd.norm(u - exact, "Hcurl")

    assert ratio(32) < 1.1 * ratio(8) < 3 * ratio(32)
