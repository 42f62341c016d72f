"""Time steps on one grid: the theta scheme, and Strang's splitting."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

import samoa_fd as sfd

from ._continuous import Galerkin
from ._solving import BY_CELL, SolveFailed, Solver, Solving, attempt, linearised
from ._stability import stable_step
from ._terms import Terms
from ._watch import Watch

_STEPS_PER_BOUND = 10  # where the stable step depends on the solution or the time


class Scheme:
    """Steps `u` over the span, from a solution that `step` is given."""

    tableau: tuple[np.ndarray, np.ndarray] | None = None  # if its steps have a stable size

    def __init__(self, method: Galerkin) -> None:
        self.method, self.terms, self.span = method, method.terms, method.terms.span
        self.u, self.test = fd.Function(method.space, name="u"), fd.TestFunction(method.space)
        self.migration = "mass" if method.spans_grids else "bounded"  # of `old`, to a coarser grid
        self.bcs = method.bcs(self.span.end)
        self._state, self._time = fd.Function(method.space), fd.Constant(0.0)
        self._forms = (
            method.mass(self._state, self.test, self.terms),
            self._operator(self._state, self._time, self.terms),
        )
        self._assemblers: list[Any] = [
            None if form.empty() else get_assembler(form) for form in self._forms
        ]
        self._is_free = np.ones(len(self.u.dat.data_ro), bool)
        for bc in self.bcs:
            self._is_free[bc.nodes[bc.nodes < len(self._is_free)]] = False
        self._stiffness: tuple[ufl.Form, Watch] | None = None
        self._bound, self._age = math.inf, _STEPS_PER_BOUND

    def step(self, old: fd.Function, finer: tuple[Terms, fd.Function] | None) -> None:
        """`old` is on this grid. If it lost detail on the way, `finer` has it on the overlay."""
        raise NotImplementedError

    def inflow(self) -> float:
        """What sources and boundaries added in the last step."""
        raise NotImplementedError

    def stable_step(self, u: fd.Function) -> float:
        if self.tableau is None:
            return math.inf
        if self._stiffness is None:
            form = linearised(self._forms[1], self._state)[0]
            self._stiffness = form, Watch(self.method.team, form)
        self._age += 1
        if self._age > _STEPS_PER_BOUND:
            self.method.prepare(u)
            self._state.assign(u)
            self._time.assign(self.span.start)
            if self._stiffness[1].changed():
                mass = linearised(self._forms[0], self._state)[0]
                self._bound = stable_step(*self.tableau, mass, self._stiffness[0], self.bcs)
            self._age = 1
        return self._bound

    def _operator(self, u: Any, t: Any, terms: Terms) -> ufl.Form:
        return self.method.operator(u, self.test, t, terms)

    def _mass_of(self, u: Any) -> np.ndarray:
        self._state.assign(u)
        return np.array(self._assemblers[0].assemble().dat.data_ro)

    def _operator_of(self, u: Any, time: float) -> np.ndarray:
        self._state.assign(u)
        self._time.assign(time)
        self.terms.refresh()
        if self._assemblers[1] is None:
            return np.zeros(len(self._is_free))
        return np.array(self._assemblers[1].assemble().dat.data_ro)

    def _balance(self, mass_change: np.ndarray, operator: np.ndarray) -> float:
        """The operator's integral over the step, and the flux that holds the Dirichlet nodes."""
        return self.method.team.total(np.where(self._is_free, -operator, mass_change))


class Theta(Scheme):
    """mass(u - old) + step (theta operator(u) + (1 - theta) operator(old)) = 0.

    The old solution is integrated against the new test functions, and is not migrated first.
    """

    def __init__(self, method: Galerkin, solving: Solving, theta: float) -> None:
        super().__init__(method)
        self.theta, span = theta, self.span
        if method.spans_grids:
            self.migration = "interpolate"  # it is only the first guess
        if theta < 0.5:
            self.tableau = np.array([[0, 0], [1 - theta, theta]]), np.array([1 - theta, theta])
        form = method.mass(self.u, self.test, self.terms)
        if theta:
            form += theta * span.size * self._operator(self.u, span.end, self.terms)
        by_cell = {"matrix": BY_CELL} if method.family == "DG" and not theta else {}
        self._solver = Solver(solving, form, self.u, self.bcs, **by_cell)
        self._known = fd.Cofunction(method.space.dual())

    def step(self, old: fd.Function, finer: tuple[Terms, fd.Function] | None) -> None:
        span, share = self.span, (1 - self.theta) * float(self.span.size)
        self.method.prepare(old)
        if finer and self.method.spans_grids:
            terms, whole = finer
            terms.refresh()
            mass = _on_overlay(self.method.mass(whole, self.test, terms))
            operator = _on_overlay(self._operator(whole, span.start, terms)) if share else 0
        else:
            mass = self._mass_of(old)
            operator = self._operator_of(old, float(span.start)) if share else 0
        self._old: tuple[Any, Any] = mass, share * operator
        self._known.dat.data_wo[...] = mass - share * operator
        self.u.assign(old)
        self._solver.solve(self._known)

    def inflow(self) -> float:
        (mass, operator), share = self._old, self.theta * float(self.span.size)
        if share:
            operator = operator + share * self._operator_of(self.u, float(self.span.end))
        return self._balance(self._mass_of(self.u) - mass, operator)


class Strang(Theta):
    """Half a step of transport, a whole one of reaction at each node, and half a step again.

    The reaction is b(u, 0) - b(0, 0). It takes Alexander's L-stable method of two stages.
    """

    _DIAGONAL = 1 - math.sqrt(0.5)

    def __init__(self, method: Galerkin, solving: Solving, theta: float) -> None:
        super().__init__(method, solving, theta)
        self._base, self._change, self._weight = *(self.u.copy(True) for _ in "ab"), fd.Constant(0)
        value = ufl.variable(self.u)
        defect = value - self._base + self._weight * _reaction(self.terms, value, self._time)
        newton = expand_derivatives(defect / ufl.diff(defect, value))
        self._newton = fd.get_interpolator(fd.interpolate(newton, method.space))

    def step(self, old: fd.Function, finer: tuple[Terms, fd.Function] | None) -> None:
        span, team = self.span, self.method.team
        start, size, end = float(span.start), float(span.size), float(span.end)
        try:
            span.set(start, size / 2)
            super().step(old, finer)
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
        reaction = self.method.mass(_reaction(terms, u, t), self.test, terms)
        return super()._operator(u, t, terms) - reaction

    def _react(self, start: float, size: float) -> None:
        self._base.assign(self.u)
        self._weight.assign(self._DIAGONAL * size)
        for time in (start + self._DIAGONAL * size, start + size):
            self._time.assign(time)
            attempt(self._solve_stage, self.u, self.method.team)
            self._base.assign(self._base + (1 / self._DIAGONAL - 1) * (self.u - self._base))

    def _solve_stage(self) -> None:
        for _ in range(40):
            self._newton.assemble(tensor=self._change)
            self.u -= self._change
            sizes = [abs(each.dat.data_ro).max(initial=0) for each in (self._change, self.u)]
            change, size = self.method.team.max(np.nan_to_num(sizes, nan=np.inf))
            if change <= 1e-12 * size:
                return
        raise SolveFailed("Newton's method did not converge for the reaction")


def _reaction(terms: Terms, u: Any, t: Any) -> Any:
    return terms.lower_order(u, ufl.zero(2), t) - terms.lower_order(ufl.zero(), ufl.zero(2), t)


def _on_overlay(form: ufl.Form) -> Any:
    return 0 if form.empty() else sfd.assemble_on_overlay(form).dat.data_ro
