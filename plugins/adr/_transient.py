"""Time-dependent problems, by the five-step algorithm of Kramer and Kozarevska (2006)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd import InputError, SierpinskiGrid, SimulationError
from samoa_fd.toolkit import Record, State, forest_of, level_for, one_of, within

from ._problem import Problem
from ._runge_kutta import TABLEAUX, RungeKutta, tableau_of
from ._schemes import Strang, Theta
from ._solution import DEFAULT_TOLERANCE, Solution
from ._solving import SolveFailed
from ._step_size import StepSize
from ._trial import Level, Trial

SCHEMES = ("theta", "strang", *TABLEAUX)

_FIRST_CELLS, _FINEST_CELLS = 2**11, 2**22  # of uniform grids at the first and the finest level


class ADR(Solution):
    """Solves u_t - div a + b = 0, choosing each step's grid and size.

    `tol_space` and `tol_time` bound the two parts of the estimate in L²(0, end_time; H¹), and are
    spread evenly over that time; one that is left out equals the other. docs/adr.md lists all
    keywords. `u` is the solution, a new Function after each step.
    """

    columns = (
        *("time", "step", "cells", "unknowns", "rejected"),
        *("estimate_space", "estimate_time", "error", "norm"),
    )
    _default_marking = "fixed_number"

    def __init__(
        self,
        grid: SierpinskiGrid,
        problem: Problem,
        *,
        end_time: float,
        tol_space: float | None = None,
        tol_time: float | None = None,
        tol_coarsen: float | None = None,
        tol_grow: float | None = None,
        scheme: Any = "theta",
        theta: float | None = None,
        time_step: float | None = None,
        first_step: float | None = None,
        min_step: float | None = None,
        max_step: float | None = None,
        shrink: float = 0.5,
        grow: float = 2.0,
        **keywords: Any,
    ) -> None:
        super().__init__(grid, problem, level_for(forest_of(grid), _FINEST_CELLS), **keywords)
        self.end_time = within("end_time", end_time, 0, open=True)
        space = _either(tol_space, _either(tol_time, DEFAULT_TOLERANCE))
        self.tol_space = within("tol_space", space, 0, open=True)
        self.tol_time = within("tol_time", _either(tol_time, space), 0, open=True)
        self.tol_coarsen = within("tol_coarsen", _either(tol_coarsen, 0.25 * space), 0, space)
        grow_below = _either(tol_grow, 0.37 * self.tol_time)
        self.tol_grow = within("tol_grow", grow_below, 0, self.tol_time)
        self._sizes = StepSize(end_time, time_step, first_step, min_step, max_step, shrink, grow)
        self._choose_scheme(scheme, theta)

        self._level = self._level_on(self._first_grid(_FIRST_CELLS))
        self._level.terms.check(fd.Function(self._level.method.space))
        self._start_on(self._level)
        try:
            # A first step, which is thrown away, fits the grid to the initial data.
            fitted = self._search(self._level, end_time, adapts=True, is_start=True)
        except SimulationError:
            return  # the first real step will say so, and leave the initial state as output
        self._start_on(fitted.level)
        self._squares = fitted.squares

    def solve(self) -> fd.Function:
        """Steps to `end_time`, and returns `u`."""
        self.advance(self.end_time)
        return self.u

    def take_step(self, until: float) -> None:
        adapts, level = bool(self.adapt_every) and not self.steps % self.adapt_every, self._level
        if adapts and self.steps:  # step 4, for the step before
            with self.adapting():
                negligible = self._per_time(self.tol_coarsen)
                level = self._level_on(
                    self._refinement.coarsened(self.grid, self._squares, negligible)
                )
        trial = self._search(level, until, adapts)
        errors = trial.error() if self._data.exact else np.full(2, math.nan)
        self.inflow += trial.level.scheme.inflow()
        self._level, self.time = trial.level, trial.end
        self._hold(trial.level.grid, trial.level.scheme.u, trial.squares)
        spatial = self._team.total(trial.squares)
        counts = [self.time, trial.size, self.grid.num_cells, self.unknowns, self._rejected]
        self.history.append(counts + np.sqrt([spatial, trial.temporal, *errors]).tolist())

        refinement, excess = self._refinement, math.sqrt(spatial / self._per_time(self.tol_space))
        if adapts and excess > 1 and refinement.min_level < refinement.max_level:
            self._warn_of_space(excess, f" from t = {self.time:.6g}")
        excess = math.sqrt(trial.temporal / self._per_time(self.tol_time))
        if excess > 1 and not self._sizes.is_fixed:
            self._warn(
                "the temporal tolerance is missed",
                f" from t = {self.time:.6g}: the estimate is {excess:.3g} times too great at the "
                f"smallest step, {self._sizes.least:.3g}; raise the tolerance, or lower that step",
            )
        if trial.temporal < self._per_time(self.tol_grow):  # step 5
            self._sizes.lengthen(trial.size)

    @property
    def estimate(self) -> float:
        """So far, in L²(0, time; H¹)."""
        return math.hypot(self._over_time("estimate_space"), self._over_time("estimate_time"))

    @property
    def error(self) -> float | None:
        """So far, in the same norm, if the problem has an exact solution."""
        return self._over_time("error") if self._data.exact else None

    def summary(self) -> dict[str, Any]:
        names = self.columns[5 : None if self._data.exact else -2]
        return {
            "estimate": self.estimate,
            **{name: self._over_time(name) for name in names},
            "rejected": int(sum(row[4] for row in self.history)),
            **super().summary(),
        }

    def records(self) -> Mapping[str, Record]:
        count = len(self.columns) - 2 * (not self._data.exact)
        panels = {"H¹ norm": self.columns[5:count][:3], "step (s)": ["step"], "cells": ["cells"]}
        rows = [row[:count] for row in self.history]
        return {"history": Record(self.columns[:count], rows, panels, logarithmic=True)}

    def export_state(self) -> State:
        state = super().export_state()
        return State(state.arrays, {**state.scalars, "step": self._sizes.size})

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        super().import_state(grid, state)
        self._level = self._level_on(grid)
        self._sizes.size = min(max(state.scalars["step"], self._sizes.least), self._sizes.greatest)

    def _search(self, level: Level, until: float, adapts: bool, is_start: bool = False) -> Trial:
        """Steps 1 to 3. Only the first refinement also coarsens, so the loop ends."""
        self._rejected = -1
        negligible = self._per_time(self.tol_coarsen) if level is self._level else 0.0
        while True:
            trial = self._in_time(level, until)
            with self.adapting():
                allowed, grid = self._per_time(self.tol_space), trial.level.grid
                squares = trial.squares
                finer = adapts and self._refinement.refined(grid, squares, allowed, negligible)
                if not finer:
                    return trial
                level, negligible = self._level_on(finer), 0.0
            if is_start:
                self._start_on(level)

    def _in_time(self, level: Level, until: float) -> Trial:
        """Step 2. A solve that fails counts as a step that is too long."""
        sizes, allowed = self._sizes, self._per_time(self.tol_time)
        with self.adapting():
            trial = Trial(self._level, self.u, level, self._level_on)
        before, wanted = math.inf, sizes.size
        while True:
            self._rejected += 1
            self._span.set(self.time, min(sizes.size, until - self.time))
            size, end = sizes.towards(self.time, until, level.scheme.stable_step(trial.start))
            self._span.set(self.time, size, end)
            try:
                trial.solve(size, end)
                with self.adapting():
                    trial.estimate_in_time()
            except SolveFailed as failure:
                if not sizes.shorten(size):
                    raise SimulationError(
                        f"the step of {size:.3g} s from t = {self.time:.9g} s failed ({failure}), "
                        "and none shorter is allowed; check that the solution exists there"
                    ) from None
                continue
            if trial.temporal <= allowed:
                return trial
            if trial.overlay is not level and trial.temporal > sizes.shrink * before:
                # What coarsening changed looks like a change in time, and no step is short enough.
                sizes.size = wanted
                return self._in_time(trial.overlay, until)
            if not sizes.shorten(size):
                return trial
            before = trial.temporal

    def _choose_scheme(self, scheme: Any, theta: float | None) -> None:
        name = "tableau" if hasattr(scheme, "num_stages") else one_of("scheme", scheme, SCHEMES)
        if name in ("theta", "strang"):
            self.theta = within(
                "theta", _either(theta, 1 if self.method == "upwind" else 0.5), 0, 1
            )
            kind = Theta if name == "theta" else Strang
            self._scheme: Any = lambda method, solving, theta=self.theta: kind(
                method, solving, theta
            )
        elif theta is not None:
            raise InputError("`theta` is for the schemes theta and strang; leave it out")
        else:
            self.theta, tableau = 0.5, tableau_of(scheme)
            self._scheme = lambda method, solving: RungeKutta(method, solving, tableau)

    def _level_on(self, grid: SierpinskiGrid) -> Level:
        if (level := getattr(self, "_level", None)) and level.grid is grid:
            return level
        return Level(self._method_on(grid), self._solving, self._scheme, self.theta)

    def _start_on(self, level: Level) -> None:
        self._span.set(0.0, self._sizes.size)
        level.terms.refresh()
        u = fd.Function(level.method.space)
        u.interpolate(level.terms.scalar(self._data.initial, self._span.start))
        if self._team.any(not np.isfinite(u.dat.data_ro).all()):
            raise InputError(f"{self._data.initial.name}: it is not finite at all nodes")
        self._level = level
        self._hold(level.grid, u, np.zeros(forest_of(level.grid).num_cells))

    def _per_time(self, tolerance: float) -> float:
        """The square that an indicator may reach at every time."""
        return tolerance**2 / self.end_time

    def _over_time(self, column: str) -> float:
        index = self.columns.index(column)
        return math.sqrt(math.fsum(row[1] * row[index] ** 2 for row in self.history))


def _either(given: float | None, default: float) -> float:
    return default if given is None else given
