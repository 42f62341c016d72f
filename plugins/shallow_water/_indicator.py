"""Decides where the grid should be fine. kernels/indicator.c computes each cell's indicator."""

from __future__ import annotations

import math

import numpy as np

from samoa_fd.toolkit import LevelRequest

from .kernels import BED_MAX, DRY_TOLERANCE, SURFACE
from .scheme._workspace import Workspace

# By degree, the C in: tolerance = C * amplitude * sqrt(finest cell's size / domain's size). With
# that root, a smooth wave takes about as many cells as a bore at the finest level does, and
# results converge as the finest level rises.
_TOLERANCE = (0.35, 3.0, 6.0, 9.0)
_MAX_TOLERANCE = 0.2  # of the amplitude: on very coarse grids, more would miss a whole wave
_PEAK_SHARE = 0.25  # the amplitude does not fall below this share of its peak
_FILM_SHARE = 0.02  # of the tolerance: shallower water is not worth following

Limits = tuple[np.ndarray, ...]  # each cell's least and greatest level


class Indicator:
    """Asks for levels by each cell's indicator, relative to the amplitude of the run's waves."""

    def __init__(
        self, work: Workspace, levels: tuple[int, int], factor: float, rings: float
    ) -> None:
        """`factor` is the user's `tolerance`. A wave crosses `rings` cells between adaptations."""
        self._work, self._levels = work, levels
        finest = (len(work.forest.roots.cell_vertices) * 2.0 ** levels[1]) ** -0.5
        self._relative = factor * min(_TOLERANCE[work.degree] * math.sqrt(finest), _MAX_TOLERANCE)
        self._film_relative = factor * math.sqrt(finest)  # of a film's own depth
        # The indicator itself reaches one ring beyond a front.
        self._rings = min(max(1, math.floor(rings)), 1000)
        self.rounds = max(1, math.ceil(rings))
        self.peak = 0.0  # the greatest amplitude so far

    def record_amplitude(self, amplitude: float) -> None:
        """Remembers an amplitude that the waves have reached, or will."""
        self.peak = max(self.peak, amplitude)

    def record_surface_range(self, waves: np.ndarray) -> None:
        """Records the range of the initial surface, where it is not level, as an amplitude.

        It is an estimate of the waves that this surface will make.
        """
        work = self._work
        active = self._values(waves, DRY_TOLERANCE) > self._rounding_level()
        surface = work.derived[SURFACE, : work.cells]
        wet = active & (work.state[0, : work.cells] > DRY_TOLERANCE)
        extremes = [surface[wet].max(initial=-np.inf), -surface[active].min(initial=np.inf)]
        self.record_amplitude(
            min(float(work.forest.team.max(extremes).sum()), work.report.greatest_depth)
        )

    def request(self, waves: np.ndarray, limits: Limits | None) -> LevelRequest:
        """The levels for one round of adaptation. `waves` is as `Boundaries.waves` gives it.

        Without `limits`, the run's own levels hold everywhere.
        """
        work, tolerance = self._work, self._tolerance()
        indicator = self._values(waves, _FILM_SHARE * tolerance)
        if work.roughest:
            work.call(
                "lower_film_indicators", work.state, self._film_relative, tolerance, indicator
            )
        wanted = np.empty(work.cells, np.uint8)
        highest = limits[1] if limits else np.full(work.cells, self._levels[1], np.uint8)
        least = 0 if limits else self._levels[0]
        work.call("request_levels", indicator, tolerance, least, highest, wanted)
        if not limits:
            return LevelRequest(wanted, self._rings)
        level, lowest = work.forest.level, limits[0]
        capped = np.flatnonzero((level > highest) & (indicator > tolerance))
        retaining = capped[self._is_partly_dry(capped)]  # see `retains_water`
        lowest[retaining] = highest[retaining] = level[retaining]
        return LevelRequest(wanted, self._rings, bounds=(lowest, highest))

    def retains_water(self, waves: np.ndarray) -> np.ndarray:
        """A mask of the shore cells that hold water back, as at a dam, and so must not merge.

        A cell has one surface, so merging these would let water over the dam or bank.
        """
        tolerance = self._tolerance()
        is_active = self._values(waves, _FILM_SHARE * tolerance) > tolerance
        return self._is_partly_dry(slice(self._work.cells)) & is_active

    def _is_partly_dry(self, cells: np.ndarray | slice) -> np.ndarray:
        """Whether each of some cells is dry, or has bed above its surface."""
        depth, cell_bed = self._work.state[0, cells], self._work.cell_bed
        return (depth <= DRY_TOLERANCE) | (depth + cell_bed[0, cells] < cell_bed[BED_MAX, cells])

    def _rounding_level(self) -> float:
        """A height in m that is well above the rounding errors of a level surface."""
        scale = self._work.report.greatest_depth + abs(self._work.bed.datum)
        return 10 * DRY_TOLERANCE + 1e-10 * scale

    def _tolerance(self) -> float:
        amplitude = max(self._work.report.amplitude, _PEAK_SHARE * self.peak)
        return max(self._relative * amplitude, self._rounding_level())

    def _values(self, waves: np.ndarray, film_depth: float) -> np.ndarray:
        """Each cell's indicator in m. Water up to `film_depth` counts as dry."""
        work, indicator = self._work, np.empty(self._work.cells)
        work.call("find_indicator_ranges", work.state, waves, max(film_depth, DRY_TOLERANCE))
        work.merge_vertices()
        work.call("compute_indicator", work.state, indicator)
        return indicator
