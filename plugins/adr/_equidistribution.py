"""Levels that spread the error evenly over the cells, for one solve or for several time steps.

For a smooth solution at degree p, a bisection divides a cell's squared indicator by 2**p, and
shares it between two cells. So each cell's level follows from its indicator at once, where marking
takes a solve for each level.
"""

from __future__ import annotations

import math

import numpy as np

from samoa_fd import SierpinskiGrid
from samoa_fd.toolkit import LevelRequest, forest_of, level_for, spread_over_rings

from ._refinement import MIN_COARSENING_GAIN, MIN_REDUCIBLE_FRACTION, Refinement

# The prediction holds only where the solution is smooth and roughly resolved, so one new grid
# stays within these limits.
_MAX_BISECTIONS, _MAX_MERGES, _MAX_GROWTH = 6, 3, 6
# No cell merges beyond the level of a uniform grid with this fraction, or this number, of cells.
# That would save little, and very coarse cells see data and arriving features badly.
_BACKGROUND_FRACTION, _BACKGROUND_CELLS = 0.125, 64
_MIN_IMPROVEMENT = 0.1  # of the squared estimate, for a grid that still misses the tolerance
_SEARCH_RANGE, _SEARCH_STEPS = 96.0, 11  # for log2 of the bound on a cell's squared indicator

# In units of a linear time step's cost for one node of one cell, from profiles of the demos. They
# are constants and not measured times, so that a run is the same on any machine.
_GRID_OVERHEAD, _GRID_COST_PER_NODE, _NONLINEAR_COST = 300_000, 12, 3


class Equidistribution:
    """Chooses a grid for the squared indicators `eta_squared`, and for any that `extend` adds.

    `allowed` and `negligible` are squared tolerances, as for `Refinement.refinement`.
    """

    def __init__(
        self,
        limits: Refinement,
        grid: SierpinskiGrid,
        degree: int,
        eta_squared: np.ndarray,
        allowed: float,
        negligible: float = 0.0,
    ) -> None:
        self._limits, self._forest, self._cells = limits, forest_of(grid), grid.num_cells
        self._degree, self._allowed, self._negligible = degree, allowed, negligible
        self._total, self._level = self._forest.team.total, self._forest.level.astype(np.int64)
        self._indicators, self._greatest = eta_squared[None], eta_squared
        self._cost_per_step = math.inf
        self._is_met = self._total(eta_squared) <= allowed
        self._steps = 0  # after the present one, for which the grid is meant

    def is_needed(self, saving: float = 1.0) -> bool:
        """Whether a new grid would lessen an excess of error, or save that fraction of cells."""
        if not self._is_met:
            present = self._indicators[0]
            predicted = self._total(present * self._factors(np.maximum(self._affordable(), 0)))
            if predicted <= max(self._allowed, (1 - _MIN_IMPROVEMENT) * self._total(present)):
                return True
        if self._total(self._is_negligible()) <= saving * self._cells:
            return False
        return self._count(self._changes()) <= (1 - saving) * self._cells

    def extend(self, eta_squared: np.ndarray, steps: int, is_linear: bool) -> bool:
        """Adds the indicators of `steps` further steps if that pays, and says whether it has.

        A grid that lasts longer has more cells, but its set-up is spread over more steps. Half of
        `max_cells` is left for what the present step turns out to need.
        """
        before = self._indicators, self._greatest
        self._indicators = np.vstack([self._indicators, eta_squared])
        self._greatest = np.maximum(self._greatest, eta_squared)
        cells = self._count(self._changes())
        nodes = math.comb(self._degree + 2, 2) * cells
        cost = nodes * (1 if is_linear else _NONLINEAR_COST)
        cost += (_GRID_OVERHEAD + _GRID_COST_PER_NODE * nodes) / (1 + self._steps + steps)
        if cost >= self._cost_per_step or 2 * cells > self._limits.max_cells:
            self._indicators, self._greatest = before
            return False
        self._cost_per_step, self._steps = cost, self._steps + steps
        return True

    def request(self) -> LevelRequest | None:
        """The levels, or None if the present grid will do."""
        changes = self._affordable()
        if self._is_met and not self._saves_cells(changes):
            return None
        return LevelRequest(self._level + changes)

    def _affordable(self) -> np.ndarray:
        """The changes whose conforming grid is within `max_cells`. They merge only if that pays."""
        budget = self._limits.max_cells
        while True:
            changes = self._with_layers(self._changes(budget))
            if not self._saves_cells(changes):
                changes = np.maximum(changes, 0)
            # Conforming closure multiplies the cells by far less than 4.
            count = self._count(changes)
            if 4 * count <= self._limits.max_cells or not self._total(changes > 0):
                break
            conforming = self._forest.with_levels(self._level + changes).offsets[-1]
            if conforming <= self._limits.max_cells:
                break
            budget = math.floor(0.98 * min(budget, count) * self._limits.max_cells / conforming)
        return changes

    def _changes(self, budget: int | None = None) -> np.ndarray:
        """The fewest bisections, by cell, that meet the aim or use up the `budget` of cells."""
        limits, team = self._limits, self._forest.team
        budget = min(limits.max_cells if budget is None else budget, _MAX_GROWTH * self._cells)
        background = max(_BACKGROUND_FRACTION * self._cells, _BACKGROUND_CELLS)
        floor = max(limits.min_level, level_for(self._forest, background))
        fewest = -np.clip(self._level - floor, 0, _MAX_MERGES) * self._is_negligible()
        most = np.maximum(limits.max_level - self._level, 0)
        logarithms = np.log2(np.maximum(self._greatest, 1e-300))

        def changes_for(bound: float) -> np.ndarray:
            wanted = np.ceil((logarithms - bound) / (self._degree + 1)).astype(np.int64)
            return np.clip(wanted, fewest, most)

        def meets_aim(changes: np.ndarray) -> bool:
            # As in marking, the error on the finest level is not made up for at any price.
            factors, at_limit = self._factors(changes), changes == most
            by_kind = np.array([factors * ~at_limit, factors * at_limit])
            reducible, irreducible = team.sum(by_kind @ self._indicators.T)
            left = np.maximum(self._allowed - irreducible, MIN_REDUCIBLE_FRACTION * irreducible)
            return bool((reducible <= limits.fraction * left).all())

        def limited(bound: float) -> np.ndarray:
            return np.minimum(changes_for(bound), _MAX_BISECTIONS)

        # The search begins at a bound that lets all cells merge.
        greatest = team.max(float(logarithms.max(initial=-np.inf)))
        high = greatest + _MAX_MERGES * (self._degree + 1)
        low = high - _SEARCH_RANGE
        for _ in range(_SEARCH_STEPS):
            middle = (low + high) / 2
            if self._count(limited(middle)) > budget or meets_aim(changes_for(middle)):
                low = middle
            else:
                high = middle
        return limited(low if self._count(limited(low)) <= budget else high)

    def _with_layers(self, changes: np.ndarray) -> np.ndarray:
        """Also bisects the `smoothing` layers of cells around those that are refined."""
        near = (changes > 0).astype(np.uint8)
        if self._limits.smoothing:
            spread_over_rings(self._forest, near, self._limits.smoothing)
        is_added = (near > 0) & (self._level < self._limits.max_level)
        return np.where(is_added, np.maximum(changes, 1), changes)

    def _is_negligible(self) -> np.ndarray:
        return self._greatest < self._negligible / self._cells

    def _factors(self, changes: np.ndarray) -> np.ndarray:
        """The factors by which the changes multiply the squared indicators."""
        return np.exp2(-self._degree * changes, dtype=float)

    def _count(self, changes: np.ndarray) -> float:
        """The number of cells after the changes, without conforming closure."""
        return float(self._forest.team.sum(np.exp2(changes, dtype=float).sum()))

    def _saves_cells(self, changes: np.ndarray) -> bool:
        kept = self._cells if self._is_met else self._count(np.maximum(changes, 0))
        return self._count(changes) <= (1 - MIN_COARSENING_GAIN) * kept
