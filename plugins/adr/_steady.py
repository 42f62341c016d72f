"""Steady problems: solve, estimate, mark and refine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

import samoa_fd as sfd
from samoa_fd import InputError, SierpinskiGrid, SimulationError
from samoa_fd.toolkit import Record, State, forest_of, within

from ._indicators import Indicators
from ._problem import Problem
from ._solution import DEFAULT_TOLERANCE, Solution
from ._solving import SolveFailed, Solver

_FIRST_CELLS = 2**7
_FINEST_LEVEL = 50


class SteadyADR(Solution):
    """Solves -div a + b = 0, refining until the estimate of the H¹ error is within `tol_space`.

    A step is one solve, and `time` counts them. The problem's `initial` is Newton's first guess.
    The other keywords are those that `ADR` has for the method, the solver and the grid.
    """

    columns = ("cycle", "cells", "unknowns", "estimate", "error")
    _default_marking = "doerfler"

    def __init__(
        self,
        grid: SierpinskiGrid,
        problem: Problem,
        *,
        tol_space: float = DEFAULT_TOLERANCE,
        **keywords: Any,
    ) -> None:
        super().__init__(grid, problem, _FINEST_LEVEL, **keywords)
        self.tol_space, self.finished = within("tol_space", tol_space, 0, open=True), False
        self._span.set(-1.0, 1.0)  # the data are taken at its end
        grid = self._first_grid(_FIRST_CELLS)
        method = self._method_on(grid)
        terms, u = method.terms, fd.Function(method.space)
        terms.check(u)
        value = ufl.variable(u)
        self._check_anchored(terms.lower_order(value, ufl.grad(u), self._span.end), value)
        u.interpolate(terms.scalar(self._data.initial, self._span.end))
        self._hold(grid, u, np.zeros(forest_of(grid).num_cells))
        self._next: SierpinskiGrid | None = grid

    def solve(self) -> fd.Function:
        """Steps until the tolerance is met or cannot be, and returns `u`."""
        while not self.finished:
            self.step()
        return self.u

    def take_step(self, until: float) -> None:
        with self.adapting():
            grid = self._next or self.grid
            u, method = sfd.migrate(self.u, grid), self._method_on(grid)
        time, test = self._span.end, fd.TestFunction(method.space)
        form = method.operator(u, test, time, method.terms)
        solver = Solver(self._solving, form, u, method.bcs(time))
        try:
            # A stabilisation that depends on u must have seen a solution once.
            for _ in range(1 if self.history or solver.is_linear else 2):
                method.prepare(u)
                solver.solve()
        except SolveFailed as failure:
            raise SimulationError(
                f"the solve on {grid.num_cells:,} cells failed ({failure}); give a better first "
                "guess as the initial data, or other solver options"
            ) from None
        with self.adapting():
            indicators = Indicators(method)
            indicators.new.assign(u)
            self._hold(grid, u, indicators.spatial())
            self._plan()
        error = math.sqrt(indicators.error()[0]) if self._data.exact else math.nan
        self.time += 1
        self.history.append([self.time, grid.num_cells, self.unknowns, self.estimate, error])

    @property
    def estimate(self) -> float:
        return math.sqrt(self._team.total(self._squares))

    @property
    def error(self) -> float | None:
        """In H¹, if the problem has an exact solution."""
        return self.history[-1][-1] if self._data.exact and self.history else None

    def moment(self) -> str:
        return f"an estimate of {self.estimate:.3g}"

    def summary(self) -> dict[str, Any]:
        known = {"error": self.error} if self._data.exact else {}
        return {"estimate": self.estimate, **known, **super().summary()}

    def records(self) -> Mapping[str, Record]:
        count = len(self.columns) - (not self._data.exact)
        panels = {"H¹ norm": self.columns[3:count], "count": ("cells", "unknowns")}
        rows = [row[:count] for row in self.history]
        return {"history": Record(self.columns[:count], rows, panels, logarithmic=True)}

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        super().import_state(grid, state)
        self._next = grid
        if self.history:
            self._plan()

    def _plan(self) -> None:
        allowed = self.tol_space**2
        self._next = self._refinement.refined(self.grid, self._squares, allowed)
        self.finished = self._next is None or not self.adapt_every
        refinement = self._refinement
        is_uniform = refinement.min_level == refinement.max_level or not self.adapt_every
        if self.finished and self.estimate > self.tol_space and not is_uniform:
            self._warn_of_space(self.estimate / self.tol_space, "")

    def _check_anchored(self, lower_order: Any, u: Any) -> None:
        """Without a term in u itself, any constant could be added to a solution."""
        if self._data.dirichlet or self._data.robin:
            return
        if isinstance(expand_derivatives(ufl.diff(lower_order, u)), ufl.classes.Zero):
            raise InputError(
                "a steady problem needs a Dirichlet or a Robin boundary, or a reaction in u, "
                "to fix the level of u"
            )
