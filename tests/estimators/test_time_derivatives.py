"""Forms with Irksome's `Dt`, against the steady form that has the exact rate of change."""

import firedrake as fd
import irksome
import numpy as np
import pytest
import ufl
from firedrake import div, dot, dx, grad, inner
from helpers import long
from irksome import Dt
from textbook import UNSOLVED, Setting, estimate, lagrange

import samoa_fd as sfd

pytestmark = UNSOLVED


def difference(eta, expected):
    """Between two indicators, relative to the second."""
    return estimate(fd.Function(eta).assign(eta - expected)) / estimate(expected)


def stepper_of(family, F, t, dt, u, bc):
    if family == "multistep":
        start = {"tableau": irksome.RadauIIA(1)}
        stepper = irksome.TimeStepper(F, irksome.BDF(2), t, dt, u, bcs=bc, startup_parameters=start)
        stepper.startup()
        t.assign(t + dt)
        return stepper
    method, options = {
        "derivative": (irksome.RadauIIA(1), {}),
        "Gauss": (irksome.GaussLegendre(2), {}),
        "value": (irksome.RadauIIA(2), {"stage_type": "value"}),
        "DIRK": (irksome.Alexander(), {"stage_type": "dirk"}),
        "explicit": (irksome.PEPRK(4, 2, 5), {"stage_type": "explicit"}),
        "CPG": (irksome.ContinuousPetrovGalerkinScheme(1), {}),
        "DG": (irksome.DiscontinuousGalerkinScheme(1), {}),
        "IMEX": (irksome.ARS_DIRK_IMEX(2, 2, 2), {"stage_type": "dirkimex"}),
    }[family]
    if family == "IMEX":
        explicit = u * F.arguments()[0] * dx
        F, options = F - explicit, options | {"Fexp": explicit}
    return irksome.TimeStepper(F, method, t, dt, u, bcs=bc, **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "family",
    long("derivative", "Gauss", "value", "DIRK", "explicit", "IMEX", "multistep", "CPG", "DG"),
)
def test_after_a_step_with_a_source_and_a_condition_that_vary(family):
    s = Setting(lagrange(2), fd.UnitSquareMesh(4, 4))
    u, v, (x, y) = s.u, s.v, s.x
    t, dt, speed = fd.Constant(0.0), fd.Constant(2e-4), fd.Constant(9.0)
    exact = fd.sin(2 * x + y - speed * t)
    rate, bc = -speed * fd.cos(2 * x + y - speed * t), fd.DirichletBC(s.V, exact, "on_boundary")
    steady = (dot(grad(u), grad(v)) - 5 * exact * v) * dx
    F = Dt(u) * v * dx + steady - (rate if family == "multistep" else Dt(exact)) * v * dx
    fd.solve(steady == 0, u, bc)
    stepper = stepper_of(family, F, t, dt, u, bc)
    for _ in range(3):
        stepper.advance()
        t.assign(t + dt)
    eta = sfd.residual_indicator(F, u, bc, degree=6)
    assert difference(eta, sfd.residual_indicator(steady, u, bc, degree=6)) < 0.05


@pytest.mark.parallel([1, 2])
def test_the_rate_is_the_difference_quotient_of_an_implicit_euler_step():
    s = Setting(lagrange(1))
    u, v, old, bc = s.u, s.v, s.u.copy(deepcopy=True), fd.DirichletBC(s.V, 0, 1)
    bc.apply(old)
    F, by_hand = ((rate * v + dot(grad(u), grad(v))) * dx for rate in (Dt(u), (u - old) / 0.1))
    estimator = sfd.ResidualEstimator(F, u, bc)
    for _ in range(2):
        fd.solve(by_hand == 0, u, bc)
        assert difference(estimator.indicator(), sfd.residual_indicator(by_hand, u, bc)) < 1e-8
        old.assign(u)


def mixed_with_a_constraint(s, rate):
    (u, p), (v, q) = fd.split(s.u), fd.split(s.v)
    F = (dot(rate(lambda w: fd.split(w)[0]), v) + inner(grad(u), grad(v))) * dx
    return F - (p * div(v) + q * div(u)) * dx


def mixed_with_crossed_tests(s, rate):
    (c, mu), (v, q) = fd.split(s.u), fd.split(s.v)
    F = (rate(lambda w: fd.split(w)[0]) * q + dot(grad(mu), grad(q))) * dx
    return F + (mu * v - dot(grad(c), grad(v))) * dx


def in_a_part_and_under_a_gradient(s, rate):
    u, v = s.u, s.v
    inertia = rate(lambda w: 2 * w) * v + dot(rate(grad), grad(v))
    return (fd.conditional(s.x[0] < 0.5, 1, 0) * inertia + dot(grad(u), grad(v)) - v) * dx


def eddy_currents(s, rate):
    return (dot(rate(lambda w: w), s.v) + fd.curl(s.u) * fd.curl(s.v)) * dx


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("form", "space"),
    [
        (mixed_with_a_constraint, lambda m: fd.VectorFunctionSpace(m, "CG", 2) * lagrange(1)(m)),
        (mixed_with_crossed_tests, lambda m: lagrange(1)(m) * lagrange(1)(m)),
        (in_a_part_and_under_a_gradient, lagrange(1)),
        (eddy_currents, lagrange(1, "N1curl")),
    ],
    ids=["constraint", "crossed", "part", "curl"],
)
def test_other_forms_agree_with_their_implicit_euler_step(form, space):
    s = Setting(space, fd.UnitSquareMesh(4, 4))
    old = s.u.copy(deepcopy=True)
    bcs = [] if form is mixed_with_crossed_tests else [fd.DirichletBC(s.V[0], 0, 1)]
    for bc in bcs:
        bc.apply(old)
    by_hand = form(s, lambda of: (of(s.u) - of(old)) / 0.01)
    fd.solve(by_hand == 0, s.u, bcs)
    eta = sfd.residual_indicator(form(s, lambda of: Dt(of(s.u))), s.u, bcs)
    assert difference(eta, sfd.residual_indicator(by_hand, s.u, bcs)) < 1e-7


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["StageDerivativeNystromTimeStepper", "DIRKNystromTimeStepper"])
def test_a_damped_wave_takes_its_velocity_from_the_stepper(name):
    s = Setting(lagrange(2), fd.UnitSquareMesh(4, 4))
    u, v, (x, y), clock = s.u, s.v, s.x, irksome.MeshConstant(s.mesh)
    t, dt, bc = clock.Constant(0.0), clock.Constant(0.01), fd.DirichletBC(s.V, 0, "on_boundary")
    u.interpolate(fd.sin(np.pi * x) * fd.sin(np.pi * y))
    velocity = fd.Function(s.V)

    def form(acceleration, velocity):
        return (acceleration * v + dot(grad(u + velocity), grad(v))) * dx

    F = form(Dt(u, 2), Dt(u))
    with pytest.raises(sfd.InputError, match=r"velocity Dt\(u\).*stepper="):
        sfd.residual_indicator(F, u, bc)
    stepper = getattr(irksome, name)(F, irksome.RadauIIA(1), t, dt, u, velocity, bcs=[bc])
    stepper.advance()
    expected = sfd.residual_indicator(form(velocity / dt, velocity), u, bc)
    for given in (None, stepper):
        assert difference(sfd.residual_indicator(F, u, bc, stepper=given), expected) < 1e-7


@pytest.mark.parallel([1, 2])
def test_what_is_missing_is_named():
    s = Setting(lagrange(1))
    u, v, t = s.u, s.v, fd.Constant(0.0)
    with pytest.raises(sfd.InputError, match=r"is the time.*stepper="):
        sfd.residual_indicator(Dt(u) * v * dx, u, fd.DirichletBC(s.V, ufl.sin(t), 1))
    with pytest.raises(sfd.InputError, match="not linear in Dt"):
        sfd.residual_indicator(Dt(u) ** 3 * v * dx, u)
    with pytest.raises(sfd.InputError, match="does not advance u"):
        sfd.residual_indicator(Dt(u) * v * dx, u, stepper=t)
