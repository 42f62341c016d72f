"""Makes the grid follow the jumps between cells, which measure the error."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from samoa_fd import toolkit
from samoa_fd.toolkit import Forest, Round

from ._stepping import COURANT
from ._workspace import Workspace

# By degree: the tolerance, over the amplitude and over the finest cells' size relative to the
# domain. So the error in smooth parts falls with the highest level as a shock's does.
_TOLERANCE = (3.0, 1.5, 0.6)
_LOOSEST = 0.02
_MEMORY = 0.25  # an amplitude does not fall below this share of its peak
_NOISE = 1e-10  # of a component's size
_RINGS_PER_COURANT = 0.3  # how many rings of cells a wave crosses in a step of Courant number 1
_UNEVEN = 0.1  # the imbalance that is put up with while the first grid grows


class Adapter:
    def __init__(
        self, work: Workspace, levels: tuple[int, int], factor: float, courant_steps: float
    ) -> None:
        """`courant_steps` is the time between adaptations, in longest stable steps."""
        self._work, self._levels, self._factor = work, levels, factor
        self._span = levels[1] - levels[0]
        travel = courant_steps * COURANT[work.degree] * _RINGS_PER_COURANT
        self._rings = min(max(1, round(travel)), 1000)
        self.peaks = np.zeros(work.law.components)  # the greatest amplitudes so far

    def fit(self, forest: Forest, pour: Callable[[Forest], None]) -> None:
        """Refines, going back to the initial data each time, and then coarsens."""
        work = self._work
        pour(toolkit.first_look(forest, self._levels))
        for _ in range(self._span):
            marks = self._marks(0.0, self._tolerances(0.0))
            if not (change := work.forest.adaptation(np.maximum(marks, 0))):
                break
            pour(change.forest.balanced(threshold=_UNEVEN))
        tolerances = self._tolerances(0.0)
        for _ in range(2 * self._span):
            if not self._round(np.minimum(self._marks(0.0, tolerances), 0), 0.0):
                break

    def follow(self, time: float) -> None:
        """Only the first round coarsens."""
        if self._span:
            tolerances = self._tolerances(time)
            for done in range(min(self._rings + 1, self._span)):
                marks = self._marks(time, tolerances)
                if not self._round(np.maximum(marks, 0) if done else marks, time):
                    break

    def follow_marks(self, target: np.ndarray, time: float) -> None:
        """Goes to the `target` levels."""
        forest = self._work.forest
        while change := self._round((target - forest.level).astype(np.int8), time):
            target = np.maximum.reduceat(forest.carried(target, change.source), change.origin)
            forest = change.forest

    def _tolerances(self, time: float) -> np.ndarray:
        """For each component. One that is at rest takes the amplitude that its flux would give."""
        work = self._work
        seen = np.full((work.law.components, 3, 2), -np.inf)
        speed = work.forest.team.max(work.call("find_extremes", work.state, time, seen))
        seen = work.forest.team.max(seen)
        amplitudes, sizes = seen[:, 0].sum(axis=1), seen[:, 0].max(axis=1)
        if speed:
            amplitudes = np.maximum(amplitudes, seen[:, 1:].sum(axis=2).max(axis=1) / speed)
            sizes = np.maximum(sizes, seen[:, 1:].max(axis=(1, 2)) / speed)
        self.peaks = np.maximum(self.peaks, amplitudes)
        finest = (len(work.forest.roots.cell_vertices) * 2.0 ** self._levels[1]) ** -0.5
        relative = self._factor * min(_TOLERANCE[work.degree] * finest, _LOOSEST)
        tolerances = relative * np.maximum(amplitudes, _MEMORY * self.peaks)
        return np.maximum(tolerances, _NOISE * sizes + 1e-300)

    def _marks(self, time: float, tolerances: np.ndarray) -> np.ndarray:
        work, forest = self._work, self._work.forest
        work.set_time(time)
        work.survey(work.state, time)
        wanted, spread = (
            np.empty(forest.num_cells, np.uint8),
            np.zeros(len(forest.points), np.uint8),
        )
        changes = work.law.boundaries.changes
        work.call("want_levels", work.state, time, 1 / tolerances, changes, *self._levels, wanted)
        for _ in range(self._rings):
            work.call("levels_to_vertices", wanted, spread)
            forest.shared_vertices.maximise(spread)
            work.call("levels_from_vertices", spread, wanted)
        return (wanted - forest.level).view(np.int8)

    def _round(self, marks: np.ndarray, time: float) -> Round | None:
        if change := self._work.forest.adaptation(marks):
            self._work.move_to(change, time)
        return change
