"""One try at a time step. It changes nothing that the solver keeps."""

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
from ._solving import Solving


class Level:
    """A grid with its forms and solvers, each made when it is first needed."""

    def __init__(
        self,
        method: Galerkin,
        solving: Solving,
        scheme: Callable[[Galerkin, Solving], Scheme],
        theta: float,
    ) -> None:
        self.method, self.terms, self.grid = method, method.terms, method.terms.grid
        self._solving, self._scheme, self._theta = solving, scheme, theta

    @cached_property
    def scheme(self) -> Scheme:
        return self._scheme(self.method, self._solving)

    @cached_property
    def indicators(self) -> StepIndicators:
        return StepIndicators(self.method, self._solving, self._theta)


class Trial:
    """From `u` on the level `old` to the `level` that is tried. Indicators are on the overlay."""

    def __init__(
        self, old: Level, u: fd.Function, level: Level, level_on: Callable[[SierpinskiGrid], Level]
    ) -> None:
        self.level = self.overlay = level
        if level is not old and (common := sfd.overlay(old.grid, level.grid)) is not level.grid:
            self.overlay = level_on(common)
        self._indicators = self.overlay.indicators
        self._indicators.old.assign(u if self.overlay is old else sfd.migrate(u, self.overlay.grid))
        self.start = self._indicators.old  # on the grid that is tried
        if self.overlay is not level:
            self.start = sfd.migrate(u, level.grid, level.scheme.migration)

    def solve(self, size: float, end: float) -> None:
        self.size, self.end = size, end
        finer = None if self.overlay is self.level else (self.overlay.terms, self._indicators.old)
        self.level.scheme.step(self.start, finer)

    def estimate_in_time(self) -> None:
        u = self.level.scheme.u
        self.overlay.terms.refresh()
        self._indicators.new.assign(
            u if self.overlay is self.level else sfd.migrate(u, self.overlay.grid)
        )
        self.temporal = self._indicators.temporal()

    @cached_property
    def squares(self) -> np.ndarray:
        """Of the spatial indicator, summed over the overlay's cells in each cell that is tried."""
        squares, fine, grid = self._indicators.spatial(), self.overlay.grid, self.level.grid
        if fine is grid:
            return squares
        density = function_on(fine, (squares / forest_of(fine).areas())[:, None], "density")
        return numbering_of(grid).read(sfd.migrate(density, grid))[:, 0] * forest_of(grid).areas()

    def error(self) -> np.ndarray:
        return self._indicators.error()
