"""Time steps on one grid: the theta scheme, and Strang's splitting."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

import samoa_fd as sfd

from ._assembly import AssembledVector, ChangeDetector, copy_values
from ._continuous import Galerkin
from ._solvers import BLOCK_JACOBI, SolveFailed, Solver, SolverOptions, linearised, solve_checked
from ._stability import stable_step
from ._terms import Terms

# A stable step that depends on the solution or the time is estimated again after this many calls.
_CALLS_PER_ESTIMATE = 10
_MAX_NEWTON_ITERATIONS = 40  # for a stage of the reaction in Strang's splitting


class Scheme:
    """A time scheme on one grid. `step` computes `u` at the end of the time step `span`."""

    # Butcher's (A, b) of a scheme that is only conditionally stable, and None for any other.
    tableau: tuple[np.ndarray, np.ndarray] | None = None
    is_linear: bool  # whether a step solves only linear systems

    def __init__(self, method: Galerkin) -> None:
        self.method, self.terms, self.span = method, method.terms, method.terms.span
        self.u, self.test = fd.Function(method.space, name="u"), fd.TestFunction(method.space)
        # The method of `migrate` that takes the old solution to this grid, where it is coarser.
        self.migration = "mass" if method.works_on_overlay else "bounded"
        self.bcs = method.bcs(self.span.end)
        self._state, self._time = fd.Function(method.space), fd.Constant(0.0)
        self._forms = (
            method.mass(self._state, self.test, self.terms),
            self._operator(self._state, self._time, self.terms),
        )
        self._vectors = [AssembledVector(form, method.space, method.team) for form in self._forms]
        self._is_free = np.ones(len(self.u.dat.data_ro), bool)
        for bc in self.bcs:
            self._is_free[bc.nodes[bc.nodes < len(self._is_free)]] = False
        self._stiffness: tuple[ufl.Form, ChangeDetector] | None = None
        self._stable_step, self._calls_since_estimate = math.inf, _CALLS_PER_ESTIMATE

    def step(self, old: fd.Function, on_overlay: tuple[Terms, fd.Function] | None) -> None:
        """Takes the step from the solution `old`, which is on this grid.

        If coarsening has changed that solution, `on_overlay` holds the terms of the overlay of both
        grids, and the unchanged solution on it.
        """
        raise NotImplementedError

    def inflow(self) -> float:
        """The mass that sources, reactions and boundaries added in the last step."""
        raise NotImplementedError

    def stable_step(self, u: fd.Function) -> float:
        """The longest stable step in s, for the equation linearised about `u`; or infinity."""
        if self.tableau is None:
            return math.inf
        if self._stiffness is None:
            form = linearised(self._forms[1], self._state)[0]
            self._stiffness = form, ChangeDetector(self.method.team, form)
        self._calls_since_estimate += 1
        if self._calls_since_estimate > _CALLS_PER_ESTIMATE:
            self.method.prepare(u)
            self._state.assign(u)
            self._time.assign(self.span.start)
            if self._stiffness[1].changed():
                mass = linearised(self._forms[0], self._state)[0]
                self._stable_step = stable_step(*self.tableau, mass, self._stiffness[0], self.bcs)
            self._calls_since_estimate = 1
        return self._stable_step

    def _operator(self, u: Any, t: Any, terms: Terms) -> ufl.Form:
        return self.method.operator(u, self.test, t, terms)

    def _mass_of(self, u: Any) -> np.ndarray:
        self._set_state(u)
        return self._vectors[0].values()

    def _operator_of(self, u: Any, time: float) -> np.ndarray:
        self._set_state(u)
        self._time.assign(time)
        self.terms.refresh()
        return self._vectors[1].values()

    def _set_state(self, u: Any) -> None:
        """Writes only new values, so that a step reuses the vectors from the end of the last."""
        if not isinstance(u, fd.Function):
            self._state.assign(u)
        elif self.method.team.any(not np.array_equal(u.dat.data_ro, self._state.dat.data_ro)):
            copy_values(u, self._state)

    def _inflow_from(self, mass_change: np.ndarray, operator: np.ndarray) -> float:
        """A step's inflow, from the nodes' changes of mass and time integrals of the operator.

        A free node gains minus the operator's integral. At a Dirichlet node, the boundary's flux is
        whatever accounts for the change of mass.
        """
        return self.method.team.total(np.where(self._is_free, -operator, mass_change))


class Theta(Scheme):
    """The theta scheme: mass(u - old) + dt (theta operator(u) + (1 - theta) operator(old)) = 0.

    The old solution is integrated against the new test functions, and is not migrated first.
    """

    def __init__(self, method: Galerkin, solver_options: SolverOptions, theta: float) -> None:
        super().__init__(method)
        self.theta, span = theta, self.span
        if method.works_on_overlay:
            self.migration = "interpolate"  # the migrated solution is only the first guess
        if theta < 0.5:
            self.tableau = np.array([[0, 0], [1 - theta, theta]]), np.array([1 - theta, theta])
        form = method.mass(self.u, self.test, self.terms)
        if theta:
            form += theta * span.size * self._operator(self.u, span.end, self.terms)
        is_block_diagonal = method.family == "DG" and not theta
        linear = BLOCK_JACOBI if is_block_diagonal else solver_options.for_many_solves(method.space)
        self._solver = Solver(solver_options, form, self.u, self.bcs, linear)
        self.is_linear = self._solver.is_linear

    def step(self, old: fd.Function, on_overlay: tuple[Terms, fd.Function] | None) -> None:
        span, weight = self.span, (1 - self.theta) * float(self.span.size)
        self.method.prepare(old)
        if on_overlay and self.method.works_on_overlay:
            terms, unchanged = on_overlay
            terms.refresh()
            mass = _assemble_on_overlay(self.method.mass(unchanged, self.test, terms))
            operator = (
                _assemble_on_overlay(self._operator(unchanged, span.start, terms)) if weight else 0
            )
        else:
            mass = self._mass_of(old)
            operator = self._operator_of(old, float(span.start)) if weight else 0
        self._old_terms: tuple[Any, Any] = mass, weight * operator
        copy_values(old, self.u)
        self._solver.solve(np.where(self._is_free, mass - weight * operator, 0))

    def inflow(self) -> float:
        (mass, operator), weight = self._old_terms, self.theta * float(self.span.size)
        if weight:
            operator = operator + weight * self._operator_of(self.u, float(self.span.end))
        return self._inflow_from(self._mass_of(self.u) - mass, operator)


class Strang(Theta):
    """Strang's splitting: half a step of transport, a step of reaction, and half a step again.

    The reaction is b(u, 0) - b(0, 0). It is integrated at each node by Alexander's L-stable,
    diagonally implicit Runge-Kutta method of two stages.
    """

    _DIAGONAL = 1 - math.sqrt(0.5)  # of the method's Butcher matrix

    def __init__(self, method: Galerkin, solver_options: SolverOptions, theta: float) -> None:
        super().__init__(method, solver_options, theta)
        self._base, self._change, self._weight = *(self.u.copy(True) for _ in "ab"), fd.Constant(0)
        value = ufl.variable(self.u)
        residual = value - self._base + self._weight * _reaction(self.terms, value, self._time)
        newton = expand_derivatives(residual / ufl.diff(residual, value))
        self._newton = fd.get_interpolator(fd.interpolate(newton, method.space))

    def step(self, old: fd.Function, on_overlay: tuple[Terms, fd.Function] | None) -> None:
        span, team = self.span, self.method.team
        start, size, end = float(span.start), float(span.size), float(span.end)
        try:
            span.set(start, size / 2)
            super().step(old, on_overlay)
            self._inflow = super().inflow() - team.total(self._mass_of(self.u))
            span.set(start, size, end)
            self.terms.refresh()
            self._react(start, size)
            self._inflow += team.total(self._mass_of(self.u))
            span.set(start + size / 2, size / 2, end)
            super().step(self.u, None)
            self._inflow += super().inflow()
        finally:
            span.set(start, size, end)

    def inflow(self) -> float:
        return self._inflow

    def _operator(self, u: Any, t: Any, terms: Terms) -> ufl.Form:
        """The operator of transport alone, without the reaction."""
        reaction = self.method.mass(_reaction(terms, u, t), self.test, terms)
        return super()._operator(u, t, terms) - reaction

    def _react(self, start: float, size: float) -> None:
        self._base.assign(self.u)
        self._weight.assign(self._DIAGONAL * size)
        for time in (start + self._DIAGONAL * size, start + size):
            self._time.assign(time)
            solve_checked(self._solve_stage, self.u, self.method.team)
            self._base.assign(self._base + (1 / self._DIAGONAL - 1) * (self.u - self._base))

    def _solve_stage(self) -> None:
        """Solves u + weight reaction(u) = base at each node, by Newton's method."""
        for _ in range(_MAX_NEWTON_ITERATIONS):
            self._newton.assemble(tensor=self._change)
            self.u -= self._change
            sizes = [abs(each.dat.data_ro).max(initial=0) for each in (self._change, self.u)]
            change, size = self.method.team.max(np.nan_to_num(sizes, nan=np.inf))
            if change <= 1e-12 * size:
                return
        raise SolveFailed(
            f"Newton's method for the reaction did not converge in {_MAX_NEWTON_ITERATIONS} "
            "iterations"
        )


def _reaction(terms: Terms, u: Any, t: Any) -> Any:
    return terms.lower_order(u, ufl.zero(2), t) - terms.lower_order(ufl.zero(), ufl.zero(2), t)


def _assemble_on_overlay(form: ufl.Form) -> Any:
    return 0 if form.empty() else sfd.assemble_on_overlay(form).dat.data_ro
