"""Time-dependent problems, by the adaptive algorithm of Kramer and Kozarevska (2006).

The comments refer to its five parts by the numbers that the docstring of `ADR` gives them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd import InputError, SierpinskiGrid, SimulationError
from samoa_fd.toolkit import (
    Forest,
    LevelRequest,
    Record,
    State,
    forest_of,
    level_for,
    one_of,
    with_forest,
    within,
)

from ._base import DEFAULT_TOLERANCE, ADRBase
from ._equidistribution import Equidistribution
from ._problem import Problem
from ._refinement import EQUIDISTRIBUTION
from ._runge_kutta import TABLEAUX, RungeKutta, tableau_of
from ._schemes import Strang, Theta
from ._solvers import SolveFailed
from ._step_size import StepSize
from ._trial_step import Discretisation, Forecast, TrialStep

SCHEMES = ("theta", "strang", *TABLEAUX)

_FIRST_CELLS = 2**11  # the size of the first grid
_FINEST_CELLS = 2**22  # the size of a uniform grid at the default `max_level`


class ADR(ADRBase):
    """Solves a time-dependent advection-diffusion-reaction problem, adaptively in space and time.

    The equation is that of `Problem`::

        u_t - div a(x, u, grad u) + b(x, u, grad u) = source

    Each step's grid and size follow from Verfürth's residual error indicators, by the algorithm of
    Kramer and Kozarevska (2006):

    1. Solve on the last grid with the last step size.
    2. While the temporal indicator is too large, or the solve fails, shorten the step.
    3. While the spatial indicator is too large, refine and go back to 2. By default, a few long
       steps first forecast the indicator, so that the new grid lasts for tens of steps.
    4. Coarsen where the spatial indicator is negligible, if that saves enough cells.
    5. If the temporal indicator is small, lengthen the next step.

    The tolerances are absolute, in the norm of L²(0, end_time; H¹), and are spread evenly over
    time: at each step an indicator may reach its tolerance over √end_time. The indicators are not
    divided by the diffusivity D, so the true error is about tol_space / (C D), where C is near 5,
    12 and 20 at degrees 1, 2 and 3.

    Parameters
    ----------
    grid : SierpinskiGrid
        The domain. It is refined to about 2,000 cells, and then fitted to a first trial step.
    problem : Problem
        The equation and its data.
    end_time : float
        The time in s at which `solve` stops, and over which the tolerances are spread.
    tol_space : float, optional
        The bound on the spatial part of `estimate`. The default is `tol_time`, or else 0.1.
    tol_time : float, optional
        The bound on the temporal part of `estimate`. The default is `tol_space`.
    tol_coarsen : float, optional
        A cell may be coarsened if its indicator is below an equal share of this tolerance, which is
        at most `tol_space`. The default is 0.25 `tol_space`.
    tol_grow : float, optional
        The step grows while the temporal indicator meets this tolerance, which is at most
        `tol_time`. The default is 0.37 `tol_time`.
    scheme : str or Butcher tableau, default "theta"
        The time scheme: "theta"; "strang", which splits the reaction from theta steps of transport;
        or a Runge-Kutta method by Irksome. Those are "gauss1" to "gauss3", "radau2", "radau3",
        "lobatto2", "lobatto3", "ssprk2" and "ssprk3", by their number of stages, and any tableau of
        Irksome's that is explicit or has an invertible matrix. Irksome requires that this plugin be
        imported before any form is assembled.
    theta : float, optional
        The weight of the new time in "theta" and "strang": 0 is explicit Euler, 0.5 Crank-Nicolson
        and 1 implicit Euler. The default is 0.5, or 1 with the method "upwind".
    time_step : float, optional
        A fixed step in s, which overrules the next three. By default `tol_time` chooses the steps.
        Either way, an explicit scheme or a theta below 0.5 shortens them to stay stable.
    first_step : float, optional
        The first step to try, in s. The default is `end_time` / 128.
    min_step : float, optional
        The smallest step to which a rejected one is shortened, in s. The default is
        `end_time` / 16384, or `first_step` or `max_step` if that is smaller.
    max_step : float, optional
        The largest step, in s. A source that acts for less time may be missed. The default is
        `end_time` / 32, or `first_step` or `min_step` if that is larger.
    shrink : float, default 0.5
        The factor that shortens a rejected step, between 0 and 1.
    grow : float, default 2.0
        The factor by which the step grows, above 1.
    **keywords
        Any of the other parameters below.

    Other Parameters
    ----------------
    degree : int, default 1
        The polynomial degree of the elements, from 1 to 10.
    method : str, default "galerkin"
        The method in space. "galerkin", "supg" (streamline upwind Petrov-Galerkin) and "upwind"
        (upwind quadrature with lumped mass, for degree 1 only) have continuous elements. "sipg",
        "iipg" and "nipg" are symmetric, incomplete and non-symmetric interior penalty DG, with
        upwind advection.
    penalty : float, default 1.0
        A factor on the penalty of the DG methods. Any above 1/2 makes them coercive.
    picard : bool, default False
        Whether to solve nonlinear problems by Picard's iteration in place of Newton's method.
    solver_parameters : mapping, optional
        PETSc's options, as for a Firedrake solver. By default, nonlinear iterations reduce the
        residual by 1e-9 and linear systems are solved by LU; with another "pc_type", by GMRES to
        1e-10. Options that begin with "aux_" are for the auxiliary Poisson problem of the
        temporal indicator.
    options_prefix : str, optional
        The prefix under which PETSc's command-line options reach the solver. By default Firedrake
        makes up a new one for each solver.
    adapt_every : int, default 1
        The grid may change at every so many steps. With 0 it is fitted to the first step only; if
        only one of the levels is given, it then stands for both.
    min_level : int, optional
        The fewest bisections below a root cell. The default is 0. Raise it if the data have
        features that the first grid would miss.
    max_level : int, optional
        The most bisections below a root cell. The default is the level at which a uniform grid has
        about 4 million cells.
    max_cells : int, default 500_000
        Refinement stops at this many cells.
    marking : str, optional
        The strategy: "equidistribution", which predicts each cell's level from its indicator, or
        one of `samoa_fd.marking`, which refine by one level at a time: "fixed_number", "doerfler"
        or "maximum". The default is "equidistribution", or "fixed_number" if `fraction` or
        `smoothing` is given.
    fraction : float, optional
        That strategy's parameter, above 0 and at most 1. In the order above, it is a fraction of
        the squared tolerance at which a new grid aims (default 0.6), of the cells (0.15), of the
        squared estimate (0.5), or of the greatest indicator (0.5).
    smoothing : int, optional
        The layers of cells that are refined around the marked ones. The default is 1 for
        "fixed_number", else 0.

    Attributes
    ----------
    u : firedrake.Function
        The solution at `time` on `grid.mesh`, a new Function after each step.
    history : list of list of float
        A row for each step, with the `columns` time and step (in s), cells, unknowns, rejected (the
        number of trial steps before it), estimate_space, estimate_time, error and norm. The last
        two are the H¹ norms of the error and of the exact solution, as root mean squares over the
        step, or NaN without an exact solution.
    warnings : list of str
        The text of each warning so far.
    end_time, tol_space, tol_time, tol_coarsen, tol_grow, theta, degree, method
        As given, or their defaults.

    Raises
    ------
    InputError
        If a parameter or a datum is not valid.

    Warns
    -----
    AccuracyWarning
        Once for each tolerance that `max_level`, `max_cells` or `min_step` keeps out of reach. The
        run goes on.

    Examples
    --------
    >>> grid = SierpinskiGrid.rectangle(1, 1, 1, 1)
    >>> problem = Problem(velocity=(1, 0), initial="exp(-60*((x - 0.3)**2 + (y - 0.5)**2))")
    >>> solver = ADR(grid, problem, end_time=0.1, tol_space=0.1)
    >>> u = solver.solve()  # or step(), or advance(time)
    """

    columns = (
        *("time", "step", "cells", "unknowns", "rejected"),
        *("estimate_space", "estimate_time", "error", "norm"),
    )
    _default_markings = EQUIDISTRIBUTION, "fixed_number"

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
        space = _or_default(tol_space, _or_default(tol_time, DEFAULT_TOLERANCE))
        self.tol_space = within("tol_space", space, 0, open=True)
        self.tol_time = within("tol_time", _or_default(tol_time, space), 0, open=True)
        self.tol_coarsen = within("tol_coarsen", _or_default(tol_coarsen, 0.25 * space), 0, space)
        grow_below = _or_default(tol_grow, 0.37 * self.tol_time)
        self.tol_grow = within("tol_grow", grow_below, 0, self.tol_time)
        self._step_size = StepSize(
            end_time, time_step, first_step, min_step, max_step, shrink, grow
        )
        self._choose_scheme(scheme, theta)
        self._forecast = Forecast(self.end_time)

        self._discretisation = self._discretise(self._first_grid(_FIRST_CELLS))
        self._discretisation.terms.check(fd.Function(self._discretisation.method.space))
        self._start_on(self._discretisation)
        try:
            # A trial step, whose solution is discarded, fits the grid to the initial data.
            fitted = self._adaptive_step(self._discretisation, end_time, adapts=True, is_start=True)
        except SimulationError:
            return  # the first real step fails alike, but by then the initial state can be written
        self._start_on(fitted.new)
        self._eta_squared = fitted.eta_squared

    def solve(self) -> fd.Function:
        """Takes steps up to `end_time`.

        Returns
        -------
        firedrake.Function
            The solution `u`, on the final `grid.mesh`.

        Raises
        ------
        SimulationError
            If a solve fails even with the smallest step.
        """
        self.advance(self.end_time)
        return self.u

    def take_step(self, until: float) -> None:
        adapts = bool(self.adapt_every) and not self.steps % self.adapt_every
        trial = self._adaptive_step(self._discretisation, until, adapts)
        errors = trial.error() if self._data.exact else np.full(2, math.nan)
        self.inflow += trial.new.scheme.inflow()
        self._discretisation, self.time = trial.new, trial.end
        self._set_solution(trial.new.grid, trial.new.scheme.u, trial.eta_squared)
        spatial = self._team.total(trial.eta_squared)
        counts = [self.time, trial.size, self.grid.num_cells, self.unknowns, self._rejected]
        self.history.append(counts + np.sqrt([spatial, trial.temporal, *errors]).tolist())

        refinement = self._refinement
        excess = math.sqrt(spatial / self._allowed_square(self.tol_space))
        if adapts and excess > 1 and refinement.min_level < refinement.max_level:
            self._warn_spatial_tolerance(excess, f" from t = {self.time:.6g} s")
        excess = math.sqrt(trial.temporal / self._allowed_square(self.tol_time))
        if excess > 1 and not self._step_size.is_fixed:
            self._warn(
                "the temporal tolerance is missed",
                f" from t = {self.time:.6g} s: the estimate is {excess:.3g} times what it allows, "
                f"even at the smallest step of {self._step_size.min_step:.3g} s; raise the "
                "tolerance, or allow a smaller step",
            )
        if trial.temporal < self._allowed_square(self.tol_grow):  # part 5
            self._step_size.lengthen(trial.size)

    @property
    def estimate(self) -> float:
        """The estimate of the error so far, in L²(0, time; H¹), from both indicators."""
        return math.hypot(self._l2_in_time("estimate_space"), self._l2_in_time("estimate_time"))

    @property
    def error(self) -> float | None:
        """The true error so far, in L²(0, time; H¹), or None without an exact solution."""
        return self._l2_in_time("error") if self._data.exact else None

    def summary(self) -> dict[str, Any]:
        """The entries for `summary.json`.

        Returns
        -------
        dict
            "estimate" and its parts "estimate_space" and "estimate_time"; with an exact solution,
            the "error" and that solution's "norm", all in L²(0, time; H¹). Further the number of
            "rejected" trial steps; "unknowns_final"; "unknown_updates", the sum of the unknowns
            over the steps; and "warnings".
        """
        names = self.columns[5 : None if self._data.exact else -2]
        return {
            "estimate": self.estimate,
            **{name: self._l2_in_time(name) for name in names},
            "rejected": int(sum(row[4] for row in self.history)),
            **super().summary(),
        }

    def records(self) -> Mapping[str, Record]:
        """The table "history", for `history.csv` and `history.png`."""
        count = len(self.columns) - 2 * (not self._data.exact)
        panels = {"H¹ norm": self.columns[5:count][:3], "step (s)": ["step"], "cells": ["cells"]}
        rows = [row[:count] for row in self.history]
        return {"history": Record(self.columns[:count], rows, panels, logarithmic=True)}

    def export_state(self) -> State:
        state = super().export_state()
        own = {"step": self._step_size.size, "forecast": self._forecast.state}
        return State(state.arrays, {**state.scalars, **own})

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        super().import_state(grid, state)
        self._discretisation = self._discretise(grid)
        self._forecast = Forecast(self.end_time, *state.scalars.get("forecast", ()))
        self._step_size.size = min(
            max(state.scalars["step"], self._step_size.min_step), self._step_size.max_step
        )

    def _adaptive_step(
        self, discretisation: Discretisation, until: float, adapts: bool, is_start: bool = False
    ) -> TrialStep:
        """Parts 1 to 4: tries the step on one grid after another, and returns the accepted trial.

        Only the first new grid may be coarser anywhere. With `is_start`, the initial data are
        interpolated anew on each grid.
        """
        self._rejected = -1  # each trial adds 1, and the last is accepted
        allowed, negligible = map(self._allowed_square, (self.tol_space, self.tol_coarsen))
        trial, refinement = self._control_step_size(discretisation, until), self._refinement
        is_overwritten = False  # whether a forecast has used the trial's Functions

        def request() -> LevelRequest | None:
            nonlocal is_overwritten
            grid, eta_squared = trial.new.grid, trial.eta_squared
            if refinement.marking != EQUIDISTRIBUTION:
                finer = refinement.refinement(grid, eta_squared, allowed, negligible)
                return finer or refinement.coarsening(grid, eta_squared, negligible)
            plan = Equidistribution(refinement, grid, self.degree, eta_squared, allowed, negligible)
            if not plan.is_needed(self._forecast.least_saving(self.time, trial.end)):
                return None
            self._forecast.extend(plan, trial, self.steps)
            is_overwritten = True
            return plan.request()

        def try_again(forest: Forest) -> None:
            nonlocal trial, negligible, is_overwritten
            with self.adapting():
                refined, negligible = self._discretise(with_forest(trial.new.grid, forest)), 0.0
            if is_start:
                self._start_on(refined)
            trial, is_overwritten = self._control_step_size(refined, until), False

        if adapts:
            self._controller(lambda: trial.new.grid).fit(request, try_again)
        if is_overwritten:
            trial = self._control_step_size(trial.new, until)
        with self.adapting():
            trial.eta_squared  # noqa: B018  (cached for `history`, also on a fixed grid)
        return trial

    def _control_step_size(self, discretisation: Discretisation, until: float) -> TrialStep:
        """Part 2: shortens the step until the solve succeeds and meets the temporal tolerance."""
        step_size, allowed = self._step_size, self._allowed_square(self.tol_time)
        with self.adapting():
            trial = TrialStep(self._discretisation, self.u, discretisation, self._discretise)
        previous, wanted = math.inf, step_size.size
        while True:
            self._rejected += 1
            self._span.set(self.time, min(step_size.size, until - self.time))
            stable = discretisation.scheme.stable_step(trial.start)
            size, end = step_size.next_step(self.time, until, stable)
            self._span.set(self.time, size, end)
            try:
                trial.solve(size, end)
                with self.adapting():
                    trial.estimate_temporal_error()
            except SolveFailed as failure:
                if not step_size.shorten(size):
                    raise SimulationError(
                        f"the step of {size:.3g} s from t = {self.time:.9g} s failed ({failure}), "
                        "and no shorter step is allowed; allow one, or check that the solution "
                        "does not blow up at that time"
                    ) from None
                continue
            if trial.temporal <= allowed:
                return trial
            if trial.overlay is not discretisation and trial.temporal > step_size.shrink * previous:
                # The indicator does not fall with the step: it takes the error of coarsening for
                # a change in time. So step on the overlay, which coarsens nothing.
                step_size.size = wanted
                return self._control_step_size(trial.overlay, until)
            if not step_size.shorten(size):
                return trial
            previous = trial.temporal

    def _choose_scheme(self, scheme: Any, theta: float | None) -> None:
        name = "tableau" if hasattr(scheme, "num_stages") else one_of("scheme", scheme, SCHEMES)
        if name in ("theta", "strang"):
            self.theta = within(
                "theta", _or_default(theta, 1 if self.method == "upwind" else 0.5), 0, 1
            )
            kind = Theta if name == "theta" else Strang
            self._scheme: Any = lambda method, options, theta=self.theta: kind(
                method, options, theta
            )
        elif theta is not None:
            raise InputError(
                f"`theta` is for the schemes theta and strang, but the scheme is {name}; leave it "
                "out, or choose one of those"
            )
        else:
            # The indicators treat a Runge-Kutta step as one of Crank-Nicolson.
            self.theta, tableau = 0.5, tableau_of(scheme)
            self._scheme = lambda method, options: RungeKutta(method, options, tableau)

    def _discretise(self, grid: SierpinskiGrid) -> Discretisation:
        current = getattr(self, "_discretisation", None)
        if current and current.grid is grid:
            return current
        return Discretisation(self._method_on(grid), self._solver_options, self._scheme, self.theta)

    def _start_on(self, discretisation: Discretisation) -> None:
        """Interpolates the initial data, and makes them the solution."""
        self._span.set(0.0, self._step_size.size)
        discretisation.terms.refresh()
        u = fd.Function(discretisation.method.space)
        u.interpolate(discretisation.terms.scalar(self._data.initial, self._span.start))
        if self._team.any(not np.isfinite(u.dat.data_ro).all()):
            raise InputError(
                f"{self._data.initial.name}: it is infinite or NaN at some nodes of the grid; give "
                "initial data that are finite everywhere, also on the boundary"
            )
        self._discretisation = discretisation
        self._set_solution(
            discretisation.grid, u, np.zeros(forest_of(discretisation.grid).num_cells)
        )

    def _allowed_square(self, tolerance: float) -> float:
        """The bound on a squared indicator that spreads `tolerance` evenly up to `end_time`."""
        return tolerance**2 / self.end_time

    def _l2_in_time(self, column: str) -> float:
        """The L² norm in time of a column of `history`, which is constant over each step."""
        index = self.columns.index(column)
        return math.sqrt(math.fsum(row[1] * row[index] ** 2 for row in self.history))


def _or_default(given: float | None, default: float) -> float:
    return default if given is None else given
