"""Decides where the grid should be fine. indicator.c defines a cell's activity."""

from __future__ import annotations

import math

import numpy as np

from ._layout import HIGH, SURFACE, THIN
from ._workspace import Workspace

# The tolerance, over amplitude and over the square root of the finest cell's size relative to
# the domain. With that root, a smooth wave takes about as many cells as a bore at the finest
# level does, and results converge as the finest level rises.
_TOLERANCE = (0.35, 3.0, 6.0, 9.0)
_LOOSEST = 0.2  # on very coarse grids, more would let a whole wave pass unseen
_MEMORY = 0.25  # the amplitude does not fall below this share of its peak
_FILM = 0.02  # of the tolerance: shallower water is not worth following

Limits = tuple[np.ndarray, ...]  # each cell's least and greatest level


class Indicator:
    """Marks cells by their activity, relative to the amplitude of the waves in the run."""

    def __init__(
        self, work: Workspace, levels: tuple[int, int], factor: float, rings: float
    ) -> None:
        """`rings` is how many rings of cells a wave crosses between adaptations."""
        self._work, self._levels = work, levels
        finest = (len(work.forest.roots.cell_vertices) * 2.0 ** levels[1]) ** -0.5
        self._relative = factor * min(_TOLERANCE[work.degree] * math.sqrt(finest), _LOOSEST)
        # Activity itself reaches one ring beyond a front.
        self._rings = min(max(1, math.floor(rings)), 1000)
        self.rounds = max(1, math.ceil(rings))
        self.peak = 0.0  # the greatest amplitude so far

    def note(self, amplitude: float) -> None:
        """Remembers an amplitude that the waves have reached, or will."""
        self.peak = max(self.peak, amplitude)

    def note_uneven_surface(self, waves: np.ndarray) -> None:
        """Takes the range of the surface, where it is not level, for the waves it will make."""
        work = self._work
        active = self._activity(waves, THIN) > self._noise()
        surface = work.wetness[SURFACE, : work.cells]
        wet = active & (work.state[0, : work.cells] > THIN)
        extremes = [surface[wet].max(initial=-np.inf), -surface[active].min(initial=np.inf)]
        self.note(min(float(work.forest.team.max(extremes).sum()), work.report.greatest_depth))

    def marks(self, waves: np.ndarray, limits: Limits | None) -> np.ndarray:
        """Marks for one round of adaptation. `waves` is as `Boundaries.waves` gives it.

        Without `limits`, the run's own levels hold everywhere.
        """
        work, tolerance = self._work, self._tolerance()
        activity = self._activity(waves, _FILM * tolerance)
        wanted = np.empty(work.cells, np.uint8)
        highest = limits[1] if limits else np.full(work.cells, self._levels[1], np.uint8)
        work.call(
            "want_levels", activity, tolerance, 0 if limits else self._levels[0], highest, wanted
        )
        work.spread(wanted, self._rings)
        level = work.forest.level
        if limits:
            wanted = np.clip(wanted, *limits)
            capped = np.flatnonzero((level > highest) & (activity > tolerance))
            held = capped[self._has_emerged(capped)]
            wanted[held] = level[held]
        return (wanted - level).view(np.int8)

    def holds_water_back(self, waves: np.ndarray) -> np.ndarray:
        """The shore cells that must not merge.

        A cell has one surface, so merging these would pour water over a dam or a bank.
        """
        tolerance, cells = self._tolerance(), slice(self._work.cells)
        return self._has_emerged(cells) & (self._activity(waves, _FILM * tolerance) > tolerance)

    def _has_emerged(self, cells: np.ndarray | slice) -> np.ndarray:
        depth, ground = self._work.state[0, cells], self._work.ground
        return (depth <= THIN) | (depth + ground[0, cells] < ground[HIGH, cells])

    def _noise(self) -> float:
        """Well above what rounding does to a level surface."""
        return 10 * THIN + 1e-10 * (self._work.report.greatest_depth + abs(self._work.bed.datum))

    def _tolerance(self) -> float:
        amplitude = max(self._work.report.amplitude, _MEMORY * self.peak)
        return max(self._relative * amplitude, self._noise())

    def _activity(self, waves: np.ndarray, film: float) -> np.ndarray:
        work, activity = self._work, np.empty(self._work.cells)
        work.call("survey_vertices", work.state, waves, max(film, THIN))
        work.merge_vertices()
        work.call("survey_cells", work.state, activity)
        return activity
