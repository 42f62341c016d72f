"""Trial time steps, which change nothing that the solver keeps."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

import samoa_fd as sfd
from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.toolkit import forest_of, function_on, numbering_of

from ._assembly import copy_values
from ._continuous import Galerkin
from ._equidistribution import Equidistribution
from ._indicators import StepIndicators
from ._refinement import MIN_COARSENING_GAIN
from ._schemes import Scheme
from ._solvers import SolveFailed, SolverOptions

_MAX_STRIDES = 8  # the long steps of one forecast
_MIN_STRIDE, _FIRST_STRIDE, _MAX_STRIDE = 2, 4, 64  # the length of each, in time steps
_STRIDES_PER_GRID = 5  # so many strides are as long as the last grid has lasted
# While the tolerance is met, a forecast is made only if the present step could do without this
# fraction of the cells. Some of them will turn out to be needed.
_SAVING_WORTH_A_FORECAST = 0.5


class Discretisation:
    """A grid with its time scheme and indicators, each made when it is first needed."""

    def __init__(
        self,
        method: Galerkin,
        solver_options: SolverOptions,
        scheme: Callable[[Galerkin, SolverOptions], Scheme],
        theta: float,
    ) -> None:
        self.method, self.terms, self.grid = method, method.terms, method.terms.grid
        self._solver_options, self._scheme, self._theta = solver_options, scheme, theta

    @cached_property
    def scheme(self) -> Scheme:
        return self._scheme(self.method, self._solver_options)

    @cached_property
    def indicators(self) -> StepIndicators:
        return StepIndicators(self.method, self._solver_options, self._theta)


class TrialStep:
    """A step from the solution `u` of the discretisation `old` to one of `new`.

    The indicators are computed on `overlay`, the coarsest common refinement of both grids. That is
    `new` itself unless some cells were coarsened.
    """

    def __init__(
        self,
        old: Discretisation,
        u: fd.Function,
        new: Discretisation,
        discretise: Callable[[SierpinskiGrid], Discretisation],
    ) -> None:
        self.new = self.overlay = new
        if new is not old and (common := sfd.overlay(old.grid, new.grid)) is not new.grid:
            self.overlay = discretise(common)
        self._indicators = self.overlay.indicators
        on_overlay = u if self.overlay is old else sfd.migrate(u, self.overlay.grid)
        copy_values(on_overlay, self._indicators.old)
        self.start = self._indicators.old  # the old solution, on the new grid
        if self.overlay is not new:
            self.start = sfd.migrate(u, new.grid, new.scheme.migration)

    def solve(self, size: float, end: float) -> None:
        """Takes a step of `size` that ends at the time `end`. The result is `new.scheme.u`."""
        self.size, self.end = size, end
        on_overlay = (
            None if self.overlay is self.new else (self.overlay.terms, self._indicators.old)
        )
        self.new.scheme.step(self.start, on_overlay)
        u = self.new.scheme.u
        self.overlay.terms.refresh()
        u = u if self.overlay is self.new else sfd.migrate(u, self.overlay.grid)
        copy_values(u, self._indicators.new)

    def estimate_temporal_error(self) -> None:
        """Sets `temporal`, the square of the temporal indicator of the step just solved."""
        self.temporal = self._indicators.temporal()

    @cached_property
    def eta_squared(self) -> np.ndarray:
        """The squared spatial indicator of each new cell: the sum over its cells in the overlay."""
        eta_squared, fine, grid = self._indicators.spatial(), self.overlay.grid, self.new.grid
        if fine is grid:
            return eta_squared
        density = function_on(fine, (eta_squared / forest_of(fine).areas())[:, None], "density")
        return numbering_of(grid).read(sfd.migrate(density, grid))[:, 0] * forest_of(grid).areas()

    def error(self) -> np.ndarray:
        """The squared H¹ norms of the error and of the exact solution, as means over the step."""
        return self._indicators.error()


class Forecast:
    """Takes a few long steps beyond a trial, to see where the next grid will need its cells.

    A new grid costs as much as tens of steps, so it should last that long. A wrong forecast costs
    only time, since each real step is held to the tolerances.
    """

    def __init__(
        self, end_time: float, made_at: int = 0, expiry: float = 0.0, stride: int = _FIRST_STRIDE
    ) -> None:
        self._end_time, self._made_at, self._stride = end_time, made_at, stride
        self._expiry = expiry  # the time in s at which the last forecast ends

    @property
    def state(self) -> list[float]:
        """The arguments after `end_time` with which a restart goes on alike."""
        return [self._made_at, self._expiry, self._stride]

    def least_saving(self, start: float, end: float) -> float:
        """The fraction of the cells that must be spare in a step, for coarsening alone to be tried.

        The first step keeps the first grid, which is there to show what is in the data. Until the
        last forecast expires, spare cells may be waiting for a feature. In the step to the end time
        none are, and the result should have the grid that it needs.
        """
        if not start:
            return 1.0
        if start < self._end_time <= end:
            return MIN_COARSENING_GAIN
        return _SAVING_WORTH_A_FORECAST if start >= self._expiry else 1.0

    def extend(self, plan: Equidistribution, trial: TrialStep, steps_taken: int) -> None:
        """Extends the `plan` as far as that pays. The trial's solution is overwritten."""
        if lasted := steps_taken - self._made_at:
            self._stride = min(max(round(lasted / _STRIDES_PER_GRID), _MIN_STRIDE), _MAX_STRIDE)
        new, time = trial.new, trial.end
        # A run may go on past the end time, but until then nothing beyond it is needed.
        end = self._end_time if time <= self._end_time else math.inf
        for _ in range(_MAX_STRIDES):
            if time + trial.size > end:
                break
            ahead = TrialStep(new, new.scheme.u, new, lambda grid: new)
            try:
                size = min(self._stride * trial.size, new.scheme.stable_step(ahead.start))
                new.terms.span.set(time, size)
                ahead.solve(size, time + size)
                eta_squared = ahead.eta_squared
            except (SolveFailed, InputError):  # the real steps report it, if they meet it too
                break
            if not plan.extend(eta_squared, max(round(size / trial.size), 1), new.scheme.is_linear):
                break
            time += size
        self._made_at, self._expiry = steps_taken, time
