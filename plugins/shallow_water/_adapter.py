"""Takes the grid, and all that lives on it, through rounds of adaptation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Forest, Round

from ._boundaries import Boundaries
from ._hazard import Hazard
from ._indicator import Indicator, Limits
from ._initial import InitialWater
from ._memory import require_memory
from ._regions import Regions
from ._stepping import Stepper
from ._workspace import Workspace

_UNEVEN = 0.1  # the imbalance that is put up with while the first grid grows
_FORESIGHT = 2  # for regions and a moving bed, since steps lengthen as the grid coarsens


class Adapter:
    """`every` is the number of steps between adaptations. `on_forest` hears of each new one."""

    hazard: Hazard | None = None

    def __init__(
        self,
        work: Workspace,
        stepper: Stepper,
        boundaries: Boundaries,
        regions: Regions,
        indicator: Indicator,
        every: int,
        on_forest: Callable[[Forest], None],
    ) -> None:
        self._on_forest = on_forest
        self._work, self._stepper, self._boundaries = work, stepper, boundaries
        self._regions, self._indicator, self._every = regions, indicator, max(every, 1)
        self.span = regions.deepest - regions.shallowest  # of levels

    def fit_to(self, initial: InitialWater) -> None:
        """Refines, going back to the initial data each time, and then coarsens."""
        work = self._work
        for remaining in range(self.span, -1, -1):
            initial.pour(work)
            if work.report.faults:
                raise InputError("the initial depth or velocity is too large to compute with")
            self._boundaries.attach(work)
            self._indicator.note(max(work.report.amplitude, self._boundaries.series_range()))
            self._indicator.note_uneven_surface(self._waves(0.0))
            if not remaining:
                break
            marks = np.maximum(self._wanted(0.0)[0], 0)
            work.shed()
            if not (change := work.forest.adaptation(marks)):
                break
            forest, change = change.forest, None
            work.start_on(forest.balanced(threshold=_UNEVEN))
            del forest
        for _ in range(2 * self.span):
            if not self._round(np.minimum(self._wanted(0.0)[0], 0)):
                break

    def follow_flow(self, time: float) -> None:
        """Only the first round coarsens. Rounds go on until every forced level is reached."""
        for done in range(self.span):
            marks, is_short = self._wanted(time)
            if not self._round(np.maximum(marks, 0) if done else marks):
                break
            if done + 1 >= self._indicator.rounds and not is_short:
                break

    def follow_marks(self, target: np.ndarray, time: float) -> None:
        """Goes to the `target` levels, but for shore cells that hold water back."""

        def follow(change: Round) -> None:
            nonlocal target
            carried = self._work.forest.carried(target, change.source)
            target = np.maximum.reduceat(carried, change.origin)

        while True:
            level, held = (
                self._work.forest.level,
                self._indicator.holds_water_back(self._waves(time)),
            )
            kept = np.minimum(level, self._regions.deepest)
            target = np.where(held, np.maximum(target, kept), target)
            if not self._round((target - level).astype(np.int8), follow):
                return

    def _horizon(self) -> float:
        return self._every * self._stepper.stable_step()

    def _waves(self, time: float) -> np.ndarray:
        return self._boundaries.waves(time, time + self._horizon())

    def _wanted(self, time: float) -> tuple[np.ndarray, bool]:
        """The marks, and whether a cell will still be short of its forced level after them."""
        forest, limits = self._work.forest, self._limits(time)
        marks = self._indicator.marks(self._waves(time), limits)
        return marks, bool(limits and forest.team.any((limits[0] > forest.level + 1).any()))

    def _limits(self, time: float) -> Limits | None:
        work, end = self._work, time + _FORESIGHT * self._horizon()
        coming = work.bed.motion.coming(time, end)
        for _, swing in coming:
            self._indicator.note(swing)
        limits = self._regions.bounds(work.forest, time, end, [box for box, _ in coming])
        for river in self._boundaries.rivers:  # so that no channel is missed
            lowest, highest = limits = limits or tuple(
                np.full(work.cells, level, np.uint8) for level in self._regions.levels
            )
            lowest[river.cells] = highest[river.cells]
        return limits

    def _round(self, marks: np.ndarray, follow: Callable[[Round], None] | None = None) -> bool:
        """Adapts once, and says whether that changed anything."""
        work = self._work
        work.shed()
        if not (change := work.forest.adaptation(marks)):
            return False
        require_memory(work.forest.team, int(change.forest.offsets[-1]), work.degree)
        if follow:
            follow(change)
        if self.hazard:
            self.hazard.follow(change)
        old_levels = work.move_to(change)
        del change  # the old forest goes before the transfer needs its memory
        self._on_forest(work.forest)
        work.transfer(old_levels)
        self._boundaries.attach(work)
        return True
