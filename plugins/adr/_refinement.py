"""Which grid to try next, from the squares of the spatial indicators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import samoa_fd as sfd
from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.toolkit import (
    MAX_LEVEL,
    forest_of,
    function_on,
    level_for,
    numbering_of,
    whole,
    with_forest,
)

MARKINGS = {"fixed_number": 0.15, "doerfler": 0.5, "maximum": 0.5}  # with their usual fractions

# A new grid costs several steps, so coarsening alone must save this share of the cells.
_WORTH_COARSENING = 0.2
# Where the finest cells alone miss the tolerance, the others stop at this share of their error.
_BESIDE_FINEST = 0.05


@dataclass(frozen=True, kw_only=True)
class Refinement:
    min_level: int
    max_level: int
    max_cells: int
    marking: str
    fraction: float
    smoothing: int

    def __post_init__(self) -> None:
        whole("`max_level`", self.max_level, self.min_level, MAX_LEVEL)
        whole("max_cells", self.max_cells, 1)
        whole("smoothing", self.smoothing, 0, 1000)
        if not 0 < self.fraction <= 1:
            raise InputError(f"`fraction` must be above 0 and at most 1, not {self.fraction!r}")

    def first_grid(self, grid: SierpinskiGrid, cells: int) -> SierpinskiGrid:
        """The grid within the levels, and as far as they allow as fine as one of so many cells."""
        forest = forest_of(grid)
        level = level_for(forest, min(cells, self.max_cells // 4))
        level = min(max(level, self.min_level), self.max_level)
        return with_forest(grid, forest.with_levels(np.clip(forest.level, level, self.max_level)))

    def refined(
        self, grid: SierpinskiGrid, squares: np.ndarray, allowed: float, negligible: float = 0.0
    ) -> SierpinskiGrid | None:
        """None if the sum is within what is `allowed`, or no cell that may be refined would help.

        Cells whose even share of `negligible` covers their square are coarsened on the way.
        """
        forest = forest_of(grid)
        open_squares = np.where(forest.level < self.max_level, squares, 0)
        total, reducible = (forest.team.total(each) for each in (squares, open_squares))
        stuck = total - reducible
        if total <= allowed or reducible <= _BESIDE_FINEST * stuck:
            return None
        strategy: Callable[..., Any] = getattr(sfd.marking, self.marking)
        eta = function_on(grid, np.sqrt(open_squares)[:, None], "eta")
        # Closure and smoothing multiply the cells by far less than this.
        budget = self.max_cells if 8 * grid.num_cells > self.max_cells else None
        marks = strategy(eta, self.fraction, smoothing=self.smoothing, max_cells=budget)
        refine = (numbering_of(grid).read(marks)[:, 0] > 0) & (forest.level < self.max_level)
        if not forest.team.any(refine.any()):
            return None
        return self._changed(grid, np.where(refine, 1, -1 * self._small(grid, squares, negligible)))

    def coarsened(
        self, grid: SierpinskiGrid, squares: np.ndarray, negligible: float
    ) -> SierpinskiGrid:
        small, team = self._small(grid, squares, negligible), forest_of(grid).team
        if team.sum(int(small.sum())) < _WORTH_COARSENING * grid.num_cells:
            return grid
        new = self._changed(grid, -1 * small)
        return new if new.num_cells <= (1 - _WORTH_COARSENING) * grid.num_cells else grid

    def _small(self, grid: SierpinskiGrid, squares: np.ndarray, negligible: float) -> np.ndarray:
        return (squares < negligible / grid.num_cells) & (forest_of(grid).level > self.min_level)

    def _changed(self, grid: SierpinskiGrid, steps: np.ndarray) -> SierpinskiGrid:
        forest = forest_of(grid)
        return with_forest(grid, forest.with_levels(forest.level + steps))
