"""The warning that `u` does not solve the form, and the solutions that must not get it."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, dx, grad, inner
from helpers import long
from textbook import SOLVED, Setting, lagrange

import samoa_fd as sfd

pytestmark = SOLVED


class Heat(Setting):
    """One implicit step, which is solved."""

    def __init__(self, cells=8, dt=0.01, offset=0.0, degree=1, **parameters):
        super().__init__(lagrange(degree), fd.UnitSquareMesh(cells, cells))
        (x, y), u, v = self.x, self.u.zero(), self.v
        self.old, self.source = fd.Function(self.V, name="old"), fd.Constant(0.0)
        self.old.interpolate(fd.Constant(offset) + fd.sin(np.pi * x) * fd.sin(np.pi * y))
        self.F = (((u - self.old) / fd.Constant(dt) - self.source) * v + dot(grad(u), grad(v))) * dx
        self.bc = fd.DirichletBC(self.V, offset, "on_boundary")
        fd.solve(self.F == 0, u, self.bc, solver_parameters=parameters or None)

    def indicator(self):
        return sfd.residual_indicator(self.F, self.u, self.bc)


@pytest.mark.parametrize("case", [{}, *long({"cells": 200}, {"dt": 1e-5}, {"offset": 300.0})])
@pytest.mark.parallel([1, 2])
def test_an_assignment_before_the_indicator_is_named(case):
    s = Heat(**case)
    estimator = sfd.ResidualEstimator(s.F, s.u, s.bc)
    estimator.indicator()
    s.old.assign(s.u)
    for call in (s.indicator, estimator.indicator, estimator.parts):
        with pytest.warns(sfd.AccuracyWarning, match="coefficient old has the values") as caught:
            call()
        assert [each.filename for each in caught if "solve" in str(each.message)] == [__file__]
    estimator.indicator(flux_jump=0.25)


@pytest.mark.parametrize("degree", [1, *long(2)])
@pytest.mark.parallel([1, 2])
def test_changed_data_and_a_forgotten_solve(degree):
    s = Heat(degree=degree)
    s.source.assign(20)
    with pytest.warns(sfd.AccuracyWarning, match="nothing in F has changed"):
        s.indicator()
    s.u.zero()
    with pytest.warns(sfd.AccuracyWarning, match="does not solve"):
        s.indicator()


@pytest.mark.long
@pytest.mark.parametrize("pc", ["jacobi", "gamg"])
@pytest.mark.parametrize("case", [{}, {"dt": 1e3}, {"offset": 300.0}])
@pytest.mark.parallel([1, 2])
def test_an_inexact_solve_is_a_solution(pc, case):
    Heat(64, **case, snes_type="ksponly", ksp_type="gmres", pc_type=pc, ksp_rtol=1e-5).indicator()


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("load", [-10, -300])
@pytest.mark.parallel([1, 2])
def test_a_membrane_on_an_obstacle_is_a_solution(degree, load):
    s = Setting(lagrange(degree), fd.UnitSquareMesh(24, 24))
    old = fd.Function(s.V)
    F = (dot(grad(s.u), grad(s.v)) + (s.u - old - fd.Constant(load)) * s.v) * dx
    bc = fd.DirichletBC(s.V, 0, "on_boundary")
    lower, upper = (fd.Function(s.V).assign(each) for each in (-0.3 - 0.5 * (load < -10), 1e9))
    problem = fd.NonlinearVariationalProblem(F, s.u.zero(), bc)
    parameters = {"snes_type": "vinewtonrsls", "snes_max_it": 100, "snes_atol": 1e-11}
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=parameters)
    for _ in range(12):  # until it is at rest, and so equals `old`
        old.assign(s.u)
        solver.solve(bounds=(lower, upper))
        sfd.residual_indicator(F, s.u, bc)
    assert fd.norm(fd.assemble(F, bcs=bc).riesz_representation()) > 1
    assert fd.errornorm(old, s.u) < 1e-13


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_a_front_between_flat_regions_is_no_obstacle():
    s = Heat(64, dt=1e-5)
    s.bc = None
    s.old.interpolate(fd.tanh(60 * (s.x[0] - 0.5)))
    fd.solve(s.F == 0, s.u)
    s.indicator()
    s.old.assign(s.u)
    with pytest.warns(sfd.AccuracyWarning, match="coefficient old"):
        s.indicator()


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_data_in_a_null_space_and_a_restricted_space_give_no_warning():
    s = Setting(lagrange(1), fd.UnitSquareMesh(12, 12))
    F = (dot(grad(s.u), grad(s.v)) - s.x[0] * s.v) * dx
    constants = fd.VectorSpaceBasis(constant=True, comm=s.mesh.comm)
    parameters = {"snes_type": "ksponly", "ksp_type": "cg", "pc_type": "jacobi"}
    spaces = {"nullspace": constants, "transpose_nullspace": constants}
    fd.solve(F == 0, s.u, solver_parameters=parameters, **spaces)
    sfd.residual_indicator(F, s.u)
    s = Setting(lambda mesh: fd.RestrictedFunctionSpace(lagrange(1)(mesh), [1]))
    F = (dot(grad(s.u), grad(s.v)) - s.x[0] * s.v) * dx
    fd.solve(F == 0, s.u, fd.DirichletBC(s.V, 0, 1))
    sfd.residual_indicator(F, s.u)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_a_mixed_problem_with_a_copy_of_one_field():
    s = Setting(lambda mesh: fd.VectorFunctionSpace(mesh, "CG", 2) * lagrange(1)(mesh))
    (u, p), (v, q), old = fd.split(s.u), fd.split(s.v), fd.Function(s.V[0].collapse(), name="old")
    F = (dot(u - old, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = [fd.DirichletBC(s.V.sub(0), 0, (1, 3)), fd.DirichletBC(s.V.sub(0).sub(0), 1, 4)]
    fd.solve(F == 0, s.u, bcs)
    sfd.residual_indicator(F, s.u, bcs)
    old.assign(s.u.subfunctions[0])
    with pytest.warns(sfd.AccuracyWarning, match="coefficient old"):
        sfd.residual_indicator(F, s.u, bcs)
