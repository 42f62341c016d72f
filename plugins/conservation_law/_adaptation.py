"""Adapts the grid to the jumps between cells, which estimate the error."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from samoa_fd.toolkit import Controller, Forest, LevelRequest, first_look

from ._stepping import COURANT
from ._workspace import Workspace

# By degree: the jump that is tolerated, as a fraction of the solution's amplitude, is this factor
# times the finest cells' size relative to the domain. So the error in smooth parts falls with the
# highest level at the same rate as the error at a shock.
_TOLERANCE = (3.0, 1.5, 0.6)
_MAX_TOLERANCE = 0.02  # of the amplitude, however coarse the finest cells are
_PEAK_FRACTION = 0.25  # a decaying amplitude counts as at least this fraction of its peak
_ROUNDING = 1e-10  # smaller jumps, relative to a component's magnitude, never refine
_RINGS_PER_COURANT = 0.3  # how many rings of cells a wave crosses in a step of Courant number 1


class Adapter:
    """The indicator and the transfer that the `Controller` needs.

    `factor` multiplies the tolerance. `courant_steps` is the time between adaptations, in units of
    the longest stable step, and sets the margin of fine cells.
    """

    def __init__(
        self, work: Workspace, levels: tuple[int, int], factor: float, courant_steps: float
    ) -> None:
        self._work, self._levels, self._factor = work, levels, factor
        self._controller = Controller(lambda: work.forest, levels)
        travel = courant_steps * COURANT[work.degree] * _RINGS_PER_COURANT
        self._rings = min(max(1, round(travel)), 1000)
        self.peaks = np.zeros(work.law.components)  # the greatest amplitudes so far

    def fit(self, forest: Forest, set_initial_state: Callable[[Forest], None]) -> None:
        """Sets the initial state, on a grid that is fitted to it."""

        def start(forest: Forest) -> None:
            set_initial_state(forest)
            self._set_tolerances(0.0)

        start(first_look(forest, self._levels))
        transfer = partial(self._work.transfer, time=0.0)
        self._controller.fit_by_rounds(partial(self._request, 0.0), start, transfer)

    def adapt(self, time: float) -> None:
        """Adapts the grid to the solution."""
        if self._levels[0] < self._levels[1]:
            self._set_tolerances(time)
            transfer = partial(self._work.transfer, time=time)
            self._controller.adapt_by_rounds(
                partial(self._request, time), transfer, self._rings + 1
            )

    def adapt_to_levels(self, target: np.ndarray, time: float) -> None:
        """Adapts the grid to the `target` level of each cell."""
        self._controller.reach_by_rounds(target, partial(self._work.transfer, time=time))

    def _set_tolerances(self, time: float) -> None:
        """Sets the jump that is tolerated in each component, from the range of its means.

        A component of a system may be constant now and yet about to change, as the momentum is
        before a dam breaks. So its amplitude is at least its flux's range over the wave speed.
        """
        work = self._work
        # By component, for u, f_x and f_y: the maximum and minus the minimum.
        extremes = np.full((work.law.components, 3, 2), -np.inf)
        speed = work.forest.team.max(work.call("find_extremes", work.state, time, extremes))
        extremes = work.forest.team.max(extremes)
        amplitudes, magnitudes = extremes[:, 0].sum(axis=1), extremes[:, 0].max(axis=1)
        if speed:
            amplitudes = np.maximum(amplitudes, extremes[:, 1:].sum(axis=2).max(axis=1) / speed)
            magnitudes = np.maximum(magnitudes, extremes[:, 1:].max(axis=(1, 2)) / speed)
        self.peaks = np.maximum(self.peaks, amplitudes)
        finest = (len(work.forest.roots.cell_vertices) * 2.0 ** self._levels[1]) ** -0.5
        relative = self._factor * min(_TOLERANCE[work.degree] * finest, _MAX_TOLERANCE)
        tolerances = relative * np.maximum(amplitudes, _PEAK_FRACTION * self.peaks)
        self._tolerances = np.maximum(tolerances, _ROUNDING * magnitudes + 1e-300)

    def _request(self, time: float) -> LevelRequest:
        work = self._work
        work.set_time(time)
        work.find_vertex_ranges(work.state, time)
        levels = np.empty(work.forest.num_cells, np.uint8)
        inverse, unsteady = 1 / self._tolerances, work.law.boundaries.unsteady_edges
        work.call("request_levels", work.state, time, inverse, unsteady, *self._levels, levels)
        return LevelRequest(levels, self._rings)
