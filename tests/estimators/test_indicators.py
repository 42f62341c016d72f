"""Derived indicators against ones written from the textbook."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, conditional, div, dot, dS, ds, dx, grad, inner, jump
from helpers import long, mesh_from, noise
from textbook import UNSOLVED, Setting, lagrange, relative_error, square

import samoa_fd as sfd

pytestmark = UNSOLVED


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, *long(3)])
def test_poisson_with_three_kinds_of_boundary(degree, figure):
    s = Setting(lagrange(degree))
    u, v, (x, y) = s.u, s.v, s.x
    f, g = x * y**2, 1 + x
    F = (dot(grad(u), grad(v)) - f * v) * dx - g * v * ds(3) + (2 * u - y) * v * ds(2)
    normal = dot(grad(u), s.n)
    expected = s.textbook(
        f + div(grad(u)), jump(grad(u), s.n), {2: normal + 2 * u - y, 3: normal - g, 4: normal}
    )
    difference = relative_error(sfd.residual_indicator(F, u, fd.DirichletBC(s.V, 0, 1)), expected)
    figure(difference=difference)
    assert difference < 1e-10


@pytest.mark.parallel([1, 2])
def test_elasticity_with_a_sliding_side(figure):
    s = Setting(lambda mesh: fd.VectorFunctionSpace(mesh, "CG", 2))
    stress = 2 * fd.sym(grad(s.u)) + 5 * (1 + s.x[0]) * div(s.u) * fd.Identity(2)
    weight, load = fd.as_vector([0, -s.x[0]]), fd.Constant((1, 2))
    F = inner(stress, fd.sym(grad(s.v))) * dx - dot(weight, s.v) * dx - dot(load, s.v) * ds(2)
    bcs = [fd.DirichletBC(s.V, 0, 1), fd.DirichletBC(s.V.sub(1), 0, 3)]
    traction = stress * s.n
    expected = s.textbook(
        weight + div(stress), jump(stress, s.n), {2: traction - load, 3: traction[0], 4: traction}
    )
    difference = relative_error(sfd.residual_indicator(F == 0, s.u, bcs), expected)
    figure(difference=difference)
    assert difference < 1e-10


def test_nonlinear_diffusion_with_a_tensor(figure):
    s = Setting(lagrange(2))
    u, tensor = s.u, fd.as_matrix([[2, s.x[1]], [0, 1]])
    flux = (1 + u**2 + square(grad(u))) * tensor * grad(u)
    F = (dot(flux, grad(s.v)) + (u**3 + u * u.dx(0)) * s.v) * dx
    eta = sfd.residual_indicator(F, u, [fd.DirichletBC(s.V, 0, "on_boundary")])
    difference = relative_error(eta, s.textbook(div(flux) - u**3 - u * u.dx(0), jump(flux, s.n)))
    figure(difference=difference)
    assert difference < 1e-10


@pytest.mark.parametrize("pressure", [("CG", 1), ("DG", 0)])
@pytest.mark.long
def test_stokes_tests_its_constraint_in_l2_and_lets_the_pressure_jump(pressure):
    def space(mesh):
        velocity = fd.VectorFunctionSpace(mesh, "CG", 2)
        return velocity * fd.FunctionSpace(mesh, *pressure) * fd.FunctionSpace(mesh, "R", 0)

    s = Setting(space)
    (u, p, mean), (v, q, r) = fd.split(s.u), fd.split(s.v)
    F = (
        3 * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(s.x, v) + p * r + mean * q
    ) * dx
    stress, bc = 3 * grad(u) - p * fd.Identity(2), fd.DirichletBC(s.V.sub(0), 0, (1, 3, 4))
    momentum = s.textbook(s.x + div(stress), jump(stress, s.n), {2: stress * s.n})
    constraint = (div(u) - mean) ** 2 * s.q * dx
    assert relative_error(sfd.residual_indicator(F, s.u, bc), momentum + constraint) < 1e-10
    robust = sfd.residual_indicator(F, s.u, bc, weights="robust")
    assert relative_error(robust, (1 / 3) * momentum + 3 * constraint) < 1e-10


@pytest.mark.parallel([1, 2])
@pytest.mark.long
def test_subdomains_overlap_and_a_line_has_a_source():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    cells, facets = (fd.FunctionSpace(mesh, family, 0) for family in ("DG", "HDiv Trace"))
    left, low, line = (
        fd.Function(space).interpolate(conditional(test, 1, 0))
        for space, test in ((cells, x < 0.5), (cells, y < 0.5), (facets, abs(x - 0.5) < 0.01))
    )
    s = Setting(lagrange(2), fd.RelabeledMesh(mesh, [left, low, line], [7, 8, 9]))
    u, v, (x, y) = s.u, s.v, s.x
    left, low = (
        fd.Function(s.q.function_space()).interpolate(conditional(each < 0.5, 1, 0))
        for each in (x, y)
    )
    stiffness = dot(grad(u), grad(v))
    F = stiffness * dx + 4 * stiffness * dx((7, 8)) + fd.sqrt(0.6 - x) * v * dx(7)
    F -= y * v("+") * dS(9)
    flux, on_line = (1 + 4 * left + 4 * low) * grad(u), abs(jump(left))
    expected = s.textbook(div(flux) - left * fd.sqrt(abs(0.6 - x)), jump(flux, s.n) - on_line * y)
    outer = fd.DirichletBC(s.V, 0, "on_boundary")
    assert relative_error(sfd.residual_indicator(F, u, outer, degree=22), expected) < 1e-10
    held = s.textbook(div(flux) - left * fd.sqrt(abs(0.6 - x)), jump(flux, s.n) * (1 - on_line))
    bcs = [outer, fd.DirichletBC(s.V, 0, 9)]
    assert relative_error(sfd.residual_indicator(F, u, bcs, degree=22), held) < 1e-10


def test_a_coefficient_that_a_condition_switches_has_both_values_on_the_interface():
    s = Setting(lagrange(1), fd.UnitSquareMesh(4, 4))
    x = s.x[0]
    k = conditional(x < 0.5, 1, 10)
    s.u.interpolate(conditional(x < 0.5, 10 * x, 4.5 + x))
    F, bc = k * dot(grad(s.u), grad(s.v)) * dx, fd.DirichletBC(s.V, s.u, (1, 2))
    assert sfd.residual_indicator(F, s.u, bc).dat.data_ro.max() < 1e-12
    assert sfd.kelly_indicator(s.u, k).dat.data_ro.max() < 1e-12
    assert sfd.kelly_indicator(s.u).dat.data_ro.max() > 0.1


@pytest.mark.long
def test_interior_penalty_in_parts_from_a_linear_equation():
    s = Setting(lagrange(2, "DG"))
    u, v, n, w, g = s.u, s.v, s.n, fd.TrialFunction(s.V), s.x[1]
    a = dot(grad(w), grad(v)) * dx + 20 / s.e * jump(w) * jump(v) * dS
    a -= (dot(avg(grad(w)), jump(v, n)) + dot(avg(grad(v)), jump(w, n))) * dS
    a += (20 / s.e * w * v - dot(grad(w), n) * v - dot(grad(v), n) * w) * ds
    L = v * dx + g * (20 / s.e * v - dot(grad(v), n)) * ds
    estimator = sfd.ResidualEstimator(a == L, u)
    expected = {
        "cell": s.h**2 * (1 + div(grad(u))) ** 2 * s.q * dx,
        "flux_jump": s.e * jump(grad(u), n) ** 2 * avg(s.q) * dS,
        "solution_jump": jump(u) ** 2 / s.e * avg(s.q) * dS,
        "boundary": (20**2 + 1) / s.e * (u - g) ** 2 * s.q * ds,
    }
    for name, part in estimator.parts().items():
        assert part.dat.data_ro**2 == pytest.approx(fd.assemble(expected[name]).dat.data_ro, 1e-10)
    u.assign(3 * u)
    assert relative_error(estimator.indicator(), sum(expected.values())) < 1e-10


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.long
def test_robust_weights_take_the_greatest_of_diffusion_advection_and_reaction(sign):
    s = Setting(lagrange(1), fd.UnitSquareMesh(6, 6))
    u, (x, y), bc = s.u, s.x, fd.DirichletBC(s.V, 0, "on_boundary")
    k, c, r = (
        fd.Function(s.q.function_space()).interpolate(each)
        for each in (conditional(x < 0.5, 1e-4, 9), conditional(y < 0.3, 5, 0), 900 * (y - 0.5))
    )
    F = sign * (k * dot(grad(u), grad(s.v)) + (c * u.dx(1) + r * u) * s.v) * dx
    most, r_plus = fd.max_value, fd.max_value(r, 0)
    edge = most(most(k / s.e, c), fd.sqrt(k * r_plus))
    expected = (c * u.dx(1) + r * u) ** 2 / most(most(k / s.h**2, c / s.h), r_plus) * s.q * dx
    expected += jump(k * grad(u), s.n) ** 2 / most(edge("+"), edge("-")) * avg(s.q) * dS
    assert relative_error(sfd.residual_indicator(F, u, bc, weights="robust"), expected) < 1e-10


@pytest.mark.parametrize("regime", ["jump", *long("reaction", "advection")])
def test_the_robust_estimate_follows_the_error_over_six_decades(regime, figure):
    mesh, small = fd.UnitSquareMesh(16, 16), fd.Constant(1.0)
    s = Setting(lagrange(1), mesh)
    u, v, (x, y) = s.u, s.v, s.x
    k = conditional(x < 0.5, small, 1) if regime == "jump" else small
    exact = fd.sin(2 * np.pi * x) * fd.sin(np.pi * y) / (k if regime == "jump" else 1)
    c, r = fd.as_vector([0.8, 0.6]) * (regime == "advection"), int(regime == "reaction")
    delta = fd.min_value(s.h / 2, s.h**2 / (12 * k))

    def strong(w):
        return -div(k * grad(w)) + dot(c, grad(w)) + r * w

    F = (k * dot(grad(u), grad(v)) + (dot(c, grad(u)) + r * u - strong(exact)) * v) * dx(degree=6)
    F += delta * strong(u - exact) * dot(c, grad(v)) * dx(mesh, degree=6)
    bc, error, ratios = fd.DirichletBC(s.V, 0, "on_boundary"), u - exact, []
    energy = k * square(grad(error)) + r * error**2 + delta * dot(c, grad(error)) ** 2
    for value in (1, 1e-3, 1e-6):
        small.assign(value)
        fd.solve(F == 0, u, bc)
        eta = sfd.residual_indicator(F, u, bc, weights="robust", degree=6)
        ratios.append(np.linalg.norm(eta.dat.data_ro) / fd.assemble(energy * dx(degree=6)) ** 0.5)
    figure(ratios=np.array(ratios))
    assert all(0.9 < ratio < 10 for ratio in ratios)  # reaction alone gives the error itself


@pytest.mark.parallel([1, 2])
def test_kelly_and_recovery():
    s = Setting(lagrange(1), fd.UnitSquareMesh(32, 32, diagonal="crossed"))
    expected = s.e / 24 * jump(grad(s.u), s.n) ** 2 * 2 * avg(s.q) * dS
    assert relative_error(sfd.kelly_indicator(s.u), expected) < 1e-10
    exact = fd.sin(3 * s.x[0]) * fd.exp(s.x[1])
    eta = sfd.recovery_indicator(s.u.interpolate(exact))
    estimate = fd.assemble(eta**2 / fd.CellVolume(s.mesh) * dx) ** 0.5
    assert estimate == pytest.approx(fd.norm(grad(exact - s.u)), rel=0.05)
    steps = noise(s.q.function_space())
    assert (
        relative_error(sfd.kelly_indicator(steps), jump(steps) ** 2 / s.e * avg(s.q) * dS) < 1e-10
    )
    with pytest.raises(sfd.InputError, match="degree 0"):
        sfd.recovery_indicator(steps)


def test_a_projection_gives_its_own_error_and_no_function_changes():
    s = Setting(lagrange(1, "DG"))
    f, before = noise(s.V, seed=1), s.u.dat.data_ro.copy()
    eta = sfd.residual_indicator(s.u * s.v * dx - f * s.v * dx, s.u)
    assert (s.u.dat.data_ro == before).all()
    assert relative_error(eta, (s.u - f) ** 2 * s.q * dx) < 1e-10


def other_mesh(s):
    return noise(fd.FunctionSpace(mesh_from([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]), "CG", 1))


def quadrature_function(s):
    element = fd.FiniteElement("Quadrature", "triangle", 2, quad_scheme="default")
    return fd.Function(fd.FunctionSpace(s.mesh, element))


def time_derivative(s):
    from irksome import Dt

    return Dt(s.u, 3) * s.v * dx


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda s: (s.v + div(grad(s.u)) * div(grad(s.v))) * dx, r"\(\(div.*\*dx: .*second deriv"),
        (lambda s: s.u.dx(0) * s.v.dx(0) * ds(3), r"grad\(v_0\).*\*ds: .*along facets"),
        (lambda s: s.u * s.v**2 * dx, "not linear"),
        (lambda s: s.u * dx, "not linear"),
        (lambda s: s.u * s.v * fd.dP, "only dx, ds and dS"),
        (lambda s: s.u * fd.cell_avg(s.v) * dx, "CellAvg"),
        (lambda s: other_mesh(s) * s.v * dx(s.mesh), "another mesh"),
        (lambda s: quadrature_function(s) * s.u.dx(0) * s.v.dx(0) * dx, "no derivative"),
        (lambda s: fd.assemble(s.v * dx), "Cofunction"),
        (lambda s: fd.interpolate(s.u**2, s.V) * s.v * dx, "Interpolate"),
        (time_derivative, r"Dt\(u, 3\)"),
        (lambda s: s.u * s.v.dx(0, 0, 1) * dx, "order 3"),
    ],
)
def test_a_term_that_cannot_be_treated_is_named(term, cause):
    s = Setting(lagrange(2))
    with pytest.raises(sfd.InputError, match=cause):
        sfd.residual_indicator(dot(grad(s.u), grad(s.v)) * dx + term(s), s.u)


def test_other_bad_arguments_are_refused():
    s, edge = Setting(lagrange(1)), Setting(lagrange(1, "RT"))
    moment = Setting(lagrange(1, "HHJ"))
    F = dot(grad(s.u), grad(s.v)) * dx
    for arguments, cause in [
        ((F, s.u.copy(deepcopy=True)), "does not depend on u"),
        ((F, edge.u), "space of u"),
        ((F, s.u, fd.DirichletBC(edge.V, 0, 1)), "another space"),
        ((F, s.u, fd.EquationBC(s.u * s.v * ds(1) == 0, s.u, 1)), "EquationBC"),
        ((inner(moment.u, moment.v) * dx, moment.u), "HHJ"),
        ((dot(grad(div(edge.u)), grad(div(edge.v))) * dx, edge.u), r"second .* in H\(div\)"),
        ((F + fd.ln(-s.u) * s.v * dx, s.u), "NaN"),
    ]:
        with pytest.raises(sfd.InputError, match=cause):
            sfd.residual_indicator(*arguments)
    with pytest.raises(sfd.InputError, match="triangles"):
        sfd.kelly_indicator(fd.Function(fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(), "CG", 1)))
    with pytest.raises(sfd.InputError, match="plain or robust"):
        sfd.residual_indicator(F, s.u, weights="heavy")
