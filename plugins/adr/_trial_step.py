"""A trial time step, which may be rejected: it changes nothing that the solver keeps."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

import samoa_fd as sfd
from samoa_fd import SierpinskiGrid
from samoa_fd.toolkit import forest_of, function_on, numbering_of

from ._continuous import Galerkin
from ._indicators import StepIndicators
from ._schemes import Scheme
from ._solvers import SolverOptions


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
        self._indicators.old.assign(u if self.overlay is old else sfd.migrate(u, self.overlay.grid))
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

    def estimate_temporal_error(self) -> None:
        """Sets `temporal`, the square of the temporal indicator of the step just solved."""
        u = self.new.scheme.u
        self.overlay.terms.refresh()
        self._indicators.new.assign(
            u if self.overlay is self.new else sfd.migrate(u, self.overlay.grid)
        )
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
