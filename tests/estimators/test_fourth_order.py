"""Indicators of plates and beams, against a textbook's and against the error."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, div, dot, dS, ds, dx, grad, inner, jump
from helpers import long
from textbook import SOLVED, UNSOLVED, Setting, estimate, lagrange, relative_error

import samoa_fd as sfd

pytestmark = UNSOLVED


def hessian(w):
    return grad(grad(w))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("family", "degree"), long(("CG", 3), ("Morley", 2), ("HCT", 3)))
def test_a_plate_with_free_and_held_edges(family, degree):
    s = Setting(lagrange(degree, family))
    u, v, n, e, x = s.u, s.v, s.n, s.e, s.x[0]
    moments = (1 + x) * (0.7 * hessian(u) + 0.3 * div(grad(u)) * fd.Identity(2))
    F = (inner(moments, hessian(v)) - x * v) * dx - 2 * v * ds(2)
    t, bending = fd.perp(n), dot(n, moments * n)
    if family == "CG":
        F += (9 / e * jump(grad(u), n) - avg(bending)) * jump(grad(v), n) * dS
    shear = dot(div(moments), n) + dot(t, dot(grad(moments), t) * n)
    on_facets = e**3 * (shear("+") + shear("-")) ** 2 + e * jump(bending) ** 2
    on_facets += jump(grad(u), n) ** 2 / e + jump(u) ** 2 / e**3
    expected = s.h**4 * (div(div(moments)) - x) ** 2 * s.q * dx + on_facets * avg(s.q) * dS
    # A condition supports a Lagrange element, clamps an HCT element, and is refused for Morley's.
    bc = None if family == "Morley" else fd.DirichletBC(s.V, 0, 1)
    expected += e**3 * (shear + 2) ** 2 * s.q * ds(2)
    expected += e**3 * shear**2 * s.q * ds((3, 4) if bc else (1, 3, 4))
    expected += e * bending**2 * s.q * ds((2, 3, 4) if family == "HCT" else (1, 2, 3, 4))
    assert relative_error(sfd.residual_indicator(F, u, bc), expected) < 1e-9


def test_a_cantilever_beam():
    s = Setting(lagrange(3, "Hermite"), fd.UnitIntervalMesh(5))
    u, v, (x,), h = s.u, s.v, s.x, s.h
    moment = (1 + x**2) * u.dx(0, 0)
    F = (moment * v.dx(0, 0) - v) * dx
    expected = h**4 * (moment.dx(0, 0) - 1) ** 2 * s.q * dx
    expected += (avg(h) ** 3 * jump(moment.dx(0)) ** 2 + avg(h) * jump(moment) ** 2) * avg(s.q) * dS
    expected += h**3 * moment.dx(0) ** 2 * s.q * ds(2) + h * moment**2 * s.q * ds
    eta = sfd.residual_indicator(F, u, fd.DirichletBC(s.V, 0, 1))
    assert relative_error(eta, expected) < 1e-10


@SOLVED
@pytest.mark.long
def test_argyris_elements_with_nitsches_method_at_any_rigidity(figure):
    rigidity, ratios = fd.Constant(1.0), []
    for cells, value in ((4, 1), (8, 1), (8, 1e6)):
        s = Setting(lagrange(5, "Argyris"), fd.UnitSquareMesh(cells, cells))
        u, v, n, h, (x, y) = s.u, s.v, s.n, s.h, s.x
        exact, slope = (x * (1 - x) * y * (1 - y)) ** 2, lambda w, n=n: dot(grad(w), n)
        lap_u, lap_v, load = div(grad(u)), div(grad(v)), div(grad(div(grad(exact))))
        F = rigidity * (lap_u * lap_v - load * v) * dx
        F += rigidity * (slope(lap_u) * v + slope(lap_v) * u + 1e5 / h**3 * u * v) * ds
        F += rigidity * ((1e3 / h * slope(u) - lap_u) * slope(v) - lap_v * slope(u)) * ds
        rigidity.assign(value)
        fd.solve(F == 0, u, solver_parameters={"snes_type": "ksponly"})
        error = fd.assemble(rigidity * hessian(u - exact) ** 2 * dx) ** 0.5
        ratios.append(estimate(sfd.residual_indicator(F, u, weights="robust")) / error)
    figure(ratios=np.array(ratios))
    assert 0.5 < ratios[0] / ratios[1] < 2 and ratios[2] == pytest.approx(ratios[1], rel=1e-3)


@pytest.mark.long
def test_least_squares_stabilisation_leaves_a_form_of_second_order():
    s = Setting(lagrange(2))
    u, v = s.u, s.v
    F = (dot(grad(u), grad(v)) - v) * dx
    stabilised = F + 1e-9 * s.h**2 * (div(grad(u)) + 1) * div(grad(v)) * dx
    plain = sfd.residual_indicator(F, u)
    squares = plain**2 / fd.CellVolume(s.mesh) * s.q * dx
    assert relative_error(sfd.residual_indicator(stabilised, u), squares) < 1e-6
