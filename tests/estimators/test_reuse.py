"""An indicator is derived once for a form, and is never that of another form, mesh or value."""

import gc
import weakref
from collections import Counter

import firedrake as fd
import irksome
import numpy as np
import pytest
from firedrake import avg, dot, dS, ds, dx, grad, jump
from helpers import jittered_square, long, noise, randomly_adapted
from irksome import Dt
from textbook import SOLVED, UNSOLVED, Setting, lagrange, relative_error

import samoa_fd as sfd
from samoa_fd.estimators import _compiled, _residual
from samoa_fd.grid.assembly import _compiled_form
from samoa_fd.grid.assembly._cache import CollectiveCache

pytestmark = UNSOLVED


@pytest.fixture
def calls(monkeypatch):
    """Counts derivations, compilations and assemblies, from an empty cache."""
    counts = Counter()

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: counts.update([name]) or original(*given))

    count(_residual, "StrongForm")
    count(_compiled_form, "compile_form")
    count(_compiled_form, "compile_global_kernel")
    count(_compiled_form, "_update_halos")
    monkeypatch.setattr(_compiled, "_cache", CollectiveCache(128))
    return counts


class Poisson(Setting):
    def __init__(self, mesh, source=1.0):
        super().__init__(lagrange(1), mesh)
        self.f, self.w = fd.Constant(source), noise(self.V, 1)
        self.F = self.form(self.u)

    def form(self, u):
        return (dot(grad(u), grad(self.v)) - (self.f + self.w) * self.v) * dx

    def expected(self, free=()):
        outward = dot(grad(self.u), self.n)
        return self.textbook(
            self.f + self.w, jump(grad(self.u), self.n), {free: outward} if free else {}
        )


def in_a_loop(calls, indicator, rng):
    """The calls for an indicator of a form that is carried twice, and then written anew."""
    grid = sfd.SierpinskiGrid(jittered_square(2)).refined(1)
    s = Poisson(grid.mesh)
    things = s.F, s.u, fd.DirichletBC(s.V, 0, "on_boundary")
    indicator(*things)
    assert calls["compile_form"]
    calls.clear()
    for _ in range(2):
        grid = randomly_adapted(grid, rng, 1)
        indicator(*(things := sfd.carry(things, grid)))
    s = Poisson(jittered_square(3), source=2.0)
    indicator(s.F, s.u, fd.DirichletBC(s.V, 1, "on_boundary"))
    return calls


@pytest.mark.parametrize(
    "indicator",
    [
        sfd.residual_indicator,
        lambda F, u, bc: sfd.kelly_indicator(u),
        *long(
            lambda F, u, bc: sfd.residual_indicator(F, u, bc, weights="robust"),
            lambda F, u, bc: sfd.residual_indicator(F + Dt(u) * F.arguments()[0] * dx, u, bc),
            lambda F, u, bc: sfd.ResidualEstimator(F, u, bc).indicator(flux_jump=0.25),
            lambda F, u, bc: sfd.recovery_indicator(u),
        ),
    ],
)
@pytest.mark.parallel([1, 2])
def test_nothing_is_derived_or_compiled_for_a_new_mesh(calls, indicator, rng):
    assert set(in_a_loop(calls, indicator, rng)) == {"_update_halos"}


@SOLVED
def test_checking_a_solution_takes_two_assemblies(calls):
    s = Poisson(jittered_square(3))
    fd.solve(s.F == 0, s.u, bc := fd.DirichletBC(s.V, 0, "on_boundary"))
    sfd.residual_indicator(s.F, s.u, bc)
    assert calls["_update_halos"] == 1 + 2


@pytest.mark.parallel([1, 2])
def test_values_coordinates_and_conditions_are_the_present_ones(rng):
    grid = randomly_adapted(sfd.SierpinskiGrid(jittered_square(2)), rng, 3)
    for mesh, source in ((jittered_square(3), 1.0), (grid.mesh, 5.0)):
        s = Poisson(mesh, source)
        for fixed, free in (("on_boundary", ()), ((1, 2), (3, 4)), ((3, 4), (1, 2))):
            s.f.assign(s.f + 1)
            s.w.dat.data[:] *= 2
            eta = sfd.residual_indicator(s.F, s.u, fd.DirichletBC(s.V, 0, fixed))
            assert relative_error(eta, s.expected(free)) < 1e-12
    s = Poisson(jittered_square(3))
    estimator = sfd.ResidualEstimator(s.F, s.u, fd.DirichletBC(s.V, 0, "on_boundary"))
    estimator.indicator()
    s.mesh.coordinates.dat.data[:] *= 3
    assert relative_error(estimator.indicator(), s.expected()) < 1e-12


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_what_differs_in_anything_gets_its_own_indicator(monkeypatch):
    s = Poisson(jittered_square(3))
    u, v, w, k = s.u, s.v, s.w, fd.Constant(2.0)
    trial, product = fd.TrialFunction(s.V), u * dot(grad(w), grad(v)) * dx
    Z = fd.VectorFunctionSpace(s.mesh, "CG", 1) * s.V
    z = noise(Z)
    mixed = fd.inner(grad(z), grad(fd.TestFunction(Z))) * dx
    cases = [
        (product, u, {"weights": "robust"}),
        (product, w, {}),
        (product, w, {"degree": 0}),
        (product, w, {"weights": "robust"}),
        *((s.F + k * v * ds(tag), u, {}) for tag in (1, 2)),
        *((s.F + dot(c, c) * v * dx, u, {}) for c in map(fd.Constant, ([1, 2], [1, 2, 3]))),
        *((k * trial * v * dx == c * v * dx, u, {}) for c in (k, s.f)),
        *(
            (mixed, z, {"bcs": fd.DirichletBC(part, 0, "on_boundary")})
            for part in (Z.sub(0), Z.sub(1), Z.sub(0).sub(0), Z.sub(0).sub(1))
        ),
    ]
    found = [sfd.residual_indicator(F, solution, **options) for F, solution, options in cases]
    assert len({fd.assemble(eta * dx) for eta in found}) == len(cases)
    for eta, (F, solution, options) in zip(found, cases, strict=True):
        monkeypatch.setattr(_compiled, "_cache", CollectiveCache(128))
        afresh = sfd.residual_indicator(F, solution, **options)
        assert np.array_equal(eta.dat.data_ro, afresh.dat.data_ro)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_subdomains_and_robust_weights_are_those_of_the_new_mesh(monkeypatch):
    def indicator(cells, edge, diffusion):
        mesh = fd.UnitSquareMesh(cells, cells)
        inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        inside.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] < edge, 1, 0))
        s = Poisson(fd.RelabeledMesh(mesh, [inside], [7]))
        F = s.F + fd.Constant(diffusion) * dot(grad(s.u), grad(s.v)) * dx(7)
        return sfd.residual_indicator(F, s.u, weights="robust").dat.data_ro

    indicator(2, 0.5, 10.0)
    found = indicator(4, 0.25, 1000.0)
    monkeypatch.setattr(_compiled, "_cache", CollectiveCache(128))
    assert np.array_equal(found, indicator(4, 0.25, 1000.0))


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_kellys_coefficient_and_field_may_change():
    s = Poisson(jittered_square(3))
    component = noise(fd.VectorFunctionSpace(s.mesh, "CG", 1)).sub(1)
    symbolic = fd.interpolate(s.w, s.V)
    cases = [(s.u, c, c) for c in (1, 2, s.f, fd.Constant(3.0), s.w, s.u)]
    for u, given, c in [*cases, (component, 1, 1), (s.u, symbolic, s.w)]:
        squares = s.e / 12 * jump(c * grad(u), s.n) ** 2 * avg(s.q) * dS
        assert relative_error(sfd.kelly_indicator(u, given), squares) < 1e-12
    assert not sfd.kelly_indicator(s.u, 0).dat.data_ro.any()


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_the_rate_follows_the_condition_that_irksome_imposes():
    """Irksome keeps to a condition's given expression, which of its methods only set_value sets."""
    s = Poisson(fd.UnitSquareMesh(3, 3))
    t, other, dt, (x, y) = fd.Constant(0.0), fd.Constant(0.0), fd.Constant(0.1), s.x
    F, data = Dt(s.u) * s.v * dx + s.F, x * t + 5 * y * other
    bc = fd.DirichletBC(s.V, data, "on_boundary")
    changes = [
        (t, lambda: None),
        (other, lambda: None),
        (t, bc.homogenize),
        (t, lambda: bc.set_value(7 * x * y * t)),
    ]
    for time, change in changes:
        change()
        s.u.interpolate(bc.reconstruct(V=s.V.collapse(), sub_domain=1).function_arg)
        old = s.u.copy(deepcopy=True)
        stepper = irksome.TimeStepper(F, irksome.RadauIIA(1), time, dt, s.u, bcs=bc)
        stepper.advance()
        time.assign(time + dt)
        expected = sfd.residual_indicator((s.u - old) / dt * s.v * dx + s.F, s.u, bc)
        eta = sfd.residual_indicator(F, s.u, bc, stepper=stepper)
        assert eta.dat.data_ro == pytest.approx(expected.dat.data_ro, rel=1e-6)


@pytest.mark.parametrize("is_everything", [False, *long(True)])
def test_no_mesh_and_no_function_is_kept(calls, is_everything):
    def used():
        s = Poisson(jittered_square(2))
        bc = fd.DirichletBC(s.V, 0, (1, 2))
        sfd.residual_indicator(s.F, s.u, bc)
        sfd.kelly_indicator(s.u)
        if is_everything:
            F = s.F + Dt(s.u) * s.v * dx + s.v * ds(3)
            sfd.residual_indicator(F, s.u, bc, weights="robust")
            sfd.recovery_indicator(s.u)
        return [weakref.ref(each) for each in (s.mesh, s.mesh.topology, s.u, s.w, s.f)]

    references = used()
    gc.collect()
    assert calls["StrongForm"] and [each() for each in references] == [None] * 5


def test_a_known_form_is_still_checked():
    s = Poisson(jittered_square(2))
    sfd.residual_indicator(s.F, s.u, fd.DirichletBC(s.V, 0, "on_boundary"))
    (integral,), elsewhere = s.F.integrals(), Poisson(jittered_square(2))
    part = integral.integrand() * dx(subdomain_data=s.mesh.cell_set)
    for F, u, cause in [
        (part, s.u, "subdomain_data"),
        (s.F, fd.Function(s.V), "does not depend on u"),
        (s.F, elsewhere.u, "not from the space of u"),
        (s.F + elsewhere.F, s.u, "not from the space of u"),
        (fd.replace(s.F, {s.w: elsewhere.w}), s.u, "another mesh"),
    ]:
        with pytest.raises(sfd.InputError, match=cause):
            sfd.residual_indicator(F, u, fd.DirichletBC(u.function_space(), 0, "on_boundary"))
