"""Gives the controller the water's indicator, and transfers all that lives on the grid."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Controller, Forest, LevelRequest, Round

from ._indicator import Indicator, Limits
from .coast._hazard import Hazard
from .coast._regions import Regions
from .scheme._boundaries import Boundaries
from .scheme._initial import InitialWater
from .scheme._memory import BYTES_PER_CELL
from .scheme._stepping import Stepper
from .scheme._workspace import Workspace
from .sources._sources import Sources

# Regions, rain and a moving bed are looked for this many intervals between adaptations ahead. One
# would not be enough, since steps lengthen as the grid coarsens.
_LOOKAHEAD = 2


class Adapter:
    """Adapts the workspace's grid, with the water, the boundaries and the hazard maps on it.

    `every` is the number of steps between adaptations. `on_forest` is called with each new forest.
    """

    hazard: Hazard | None = None

    def __init__(
        self,
        work: Workspace,
        stepper: Stepper,
        boundaries: Boundaries,
        sources: Sources,
        regions: Regions,
        indicator: Indicator,
        every: int,
        on_forest: Callable[[Forest], None],
    ) -> None:
        self._on_forest, self._sources = on_forest, sources
        self._work, self._stepper, self._boundaries = work, stepper, boundaries
        self._regions, self._indicator, self._every = regions, indicator, max(every, 1)
        self.level_span = regions.deepest - regions.shallowest
        self._controller = Controller(
            lambda: work.forest,
            (regions.shallowest, regions.deepest),
            bytes_per_cell=BYTES_PER_CELL[work.degree],
        )

    def fit_to(self, initial: InitialWater) -> None:
        """Sets the initial state, on a grid that is fitted to it."""

        def start(forest: Forest) -> None:
            self._work.start_on(forest)
            self._set_initial_state(initial)

        self._set_initial_state(initial)
        self._controller.fit_by_rounds(partial(self._request, 0.0), start, self._transfer)

    def follow_flow(self, time: float) -> None:
        """Adapts to the indicator, the regions and the bed's motion at `time`."""
        request = partial(self._request, time)
        self._controller.adapt_by_rounds(request, self._transfer, self._indicator.rounds)

    def follow_marks(self, target: np.ndarray, time: float) -> None:
        """Goes to the `target` levels, except that shore cells that retain water do not merge."""

        def floor() -> np.ndarray:
            retaining = self._indicator.retains_water(self._waves(time))
            self._work.release_scratch()
            kept = retaining * np.minimum(self._work.forest.level, self._regions.deepest)
            return np.maximum(kept, self._regions.structure_levels(self._work.forest))

        self._controller.reach_by_rounds(target, self._transfer, floor)

    def _set_initial_state(self, initial: InitialWater) -> None:
        work = self._work
        initial.set_state(work)
        if work.report.invalid:
            means = np.abs(work.coefficients(work.state)[:, 0])
            largest = work.forest.team.max(np.where(np.isnan(means), np.inf, means).max(initial=0))
            raise InputError(
                f"the initial depth or discharge reaches {largest:.3g}, which is too large to "
                "compute with; check `bed`, `surface`, `velocity_x` and `velocity_y`"
            )
        self._indicator.record_amplitude(
            max(work.report.amplitude, self._boundaries.series_range())
        )
        self._indicator.record_surface_range(self._waves(0.0))

    def _horizon(self) -> float:
        """The expected time until the next adaptation, in s."""
        return self._every * self._stepper.stable_step()

    def _waves(self, time: float) -> np.ndarray:
        return self._boundaries.waves(time, time + self._horizon())

    def _request(self, time: float) -> LevelRequest:
        limits = self._limits(time)
        request = self._indicator.request(self._waves(time), limits)
        self._work.release_scratch()  # to make room for the next forest
        return request

    def _limits(self, time: float) -> Limits | None:
        """Each cell's least and greatest level, or None if the run's own hold everywhere."""
        work, end = self._work, time + _LOOKAHEAD * self._horizon()
        upcoming = work.bed.motion.upcoming(time, end)
        for _, displacement in upcoming:
            self._indicator.record_amplitude(displacement)
        limits = self._regions.bounds(work.forest, time, end, [box for box, _ in upcoming])
        finest, kept = self._sources.fine_cells(work.forest, time, end)
        finest += [river.cells for river in self._boundaries.rivers]  # so no channel is missed
        if finest:
            lowest, highest = limits = limits or tuple(
                np.full(work.cells, level, np.uint8) for level in self._regions.levels
            )
            if kept is not None:
                np.maximum(lowest, kept * np.minimum(work.forest.level, highest), out=lowest)
            for cells in finest:
                lowest[cells] = highest[cells]
        return limits

    def _transfer(self, change: Round) -> Callable[[], None]:
        """Moves to the new forest, and returns the function that then transfers the water.

        The controller calls that function once it has freed the old forest's memory.
        """
        work = self._work
        if self.hazard:
            self.hazard.follow(change)
        old_levels = work.move_to(change)

        def move_water() -> None:
            self._on_forest(work.forest)
            work.transfer(old_levels)

        return move_water
