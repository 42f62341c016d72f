"""Marking: the levels to try next, from the squared spatial indicators of the cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import samoa_fd as sfd
from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.toolkit import (
    LevelRequest,
    forest_of,
    function_on,
    numbering_of,
    whole,
)

EQUIDISTRIBUTION = "equidistribution"
# The strategies, with their default fractions.
MARKINGS = {EQUIDISTRIBUTION: 0.6, "fixed_number": 0.15, "doerfler": 0.5, "maximum": 0.5}

# A new grid costs as much as many time steps, and more if it is coarser anywhere, which needs the
# overlay too. So coarsening must save this fraction of the cells.
MIN_COARSENING_GAIN = 0.2
# Cells on the finest level cannot be refined. Once the squared indicators of all other cells add up
# to this fraction of theirs or less, refinement stops, since it would hardly lower the estimate.
MIN_REDUCIBLE_FRACTION = 0.05


@dataclass(frozen=True, kw_only=True)
class Refinement:
    """The marking strategy and the limits of the grid, with the meanings that `ADR` gives them."""

    min_level: int
    max_level: int
    max_cells: int
    marking: str
    fraction: float
    smoothing: int

    def __post_init__(self) -> None:
        whole("max_cells", self.max_cells, 1)
        whole("smoothing", self.smoothing, 0, 1000)
        if not 0 < self.fraction <= 1:
            raise InputError(f"`fraction` must be above 0 and at most 1, not {self.fraction!r}")

    def refinement(
        self, grid: SierpinskiGrid, eta_squared: np.ndarray, allowed: float, negligible: float = 0.0
    ) -> LevelRequest | None:
        """One level more for the marked cells, and one less for those of negligible error.

        `allowed` and `negligible` are squared tolerances for the sum of `eta_squared`. The result
        is None if that sum is within `allowed`, or no cell that may be refined would help.
        """
        forest = forest_of(grid)
        refinable = np.where(forest.level < self.max_level, eta_squared, 0)
        total, reducible = (forest.team.total(each) for each in (eta_squared, refinable))
        irreducible = total - reducible
        if total <= allowed or reducible <= MIN_REDUCIBLE_FRACTION * irreducible:
            return None
        strategy: Callable[..., Any] = getattr(sfd.marking, self.marking)
        eta = function_on(grid, np.sqrt(refinable)[:, None], "eta")
        # Conforming closure and smoothing multiply the cells by far less than 8, so a smaller grid
        # needs no count of the cells that its marks would give.
        budget = self.max_cells if 8 * grid.num_cells > self.max_cells else None
        marks = strategy(eta, self.fraction, smoothing=self.smoothing, max_cells=budget)
        refine = (numbering_of(grid).read(marks)[:, 0] > 0) & (forest.level < self.max_level)
        if not forest.team.any(refine.any()):
            return None
        coarsen = self._coarsenable(grid, eta_squared, negligible)
        return LevelRequest(forest.level + np.where(refine, 1, -1 * coarsen))

    def coarsening(
        self, grid: SierpinskiGrid, eta_squared: np.ndarray, negligible: float
    ) -> LevelRequest | None:
        """One level less for cells of negligible error, or None if that saves too few."""
        coarsen, forest = self._coarsenable(grid, eta_squared, negligible), forest_of(grid)
        if forest.team.sum(int(coarsen.sum())) < MIN_COARSENING_GAIN * grid.num_cells:
            return None
        levels = forest.level - coarsen.astype(np.int64)
        cells = forest.with_levels(levels).offsets[-1]
        return LevelRequest(levels) if cells <= (1 - MIN_COARSENING_GAIN) * grid.num_cells else None

    def _coarsenable(
        self, grid: SierpinskiGrid, eta_squared: np.ndarray, negligible: float
    ) -> np.ndarray:
        """Marks the cells above the least level that are below an equal share of `negligible`."""
        return (eta_squared < negligible / grid.num_cells) & (
            forest_of(grid).level > self.min_level
        )
