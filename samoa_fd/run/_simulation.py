"""The one time loop, and what a plugin must supply to it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from samoa_fd._errors import InputError
from samoa_fd.forest._locate import Locator
from samoa_fd.grid._sierpinski import SierpinskiGrid, forest_of
from samoa_fd.io._pictures import Picture
from samoa_fd.run._options import Option, Settings


class Clock:
    """Seconds spent in each phase of a run. `-log_view` shows the phases as events."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("setup", "step", "adapt", "output"), 0.0)
        self._events = {phase: PETSc.Log.Event(f"Samoa{phase.title()}") for phase in self.seconds}

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        start = perf_counter()
        try:
            with self._events[phase]:
                yield
        finally:
            self.seconds[phase] += perf_counter() - start


class Simulation(ABC):
    """A solution that moves through time on a grid that follows it.

    Subclasses supply the abstract methods; scripts call `step`, `advance` and `probe`.
    """

    main_field = "u"  # what the probes record, as plots label it

    def __init__(self, grid: SierpinskiGrid, adapt_every: int) -> None:
        self.grid = grid
        self.adapt_every = adapt_every
        self.time = 0.0
        self.steps = 0
        self.cell_updates = 0
        self.cells_max = 0
        self.inflow = 0.0  # the mass that has come in through boundaries and sources
        self._clock = Clock()
        self._locator: Locator | None = None

    @abstractmethod
    def take_step(self, until: float) -> None:
        """Moves the solution and `time` on by one step, to exactly `until` if that is in reach."""

    @abstractmethod
    def adapt(self) -> None:
        """Replaces `grid` by one that suits the solution, and moves the solution to it."""

    @abstractmethod
    def mass(self) -> float:
        """The integral of the conserved quantity."""

    @abstractmethod
    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The main field at points, which lie in `cells` at the barycentric `weights`."""

    @abstractmethod
    def snapshot(self) -> Mapping[str, np.ndarray]:
        """Fields for ParaView, main field first, as (cells, 1 or 3 corners[, 2])."""

    def picture(self) -> Picture:
        """What the picture of the last state shows."""
        return Picture(self.main_field, next(iter(self.snapshot().values())).mean(axis=1))

    def summary(self) -> dict[str, Any]:
        """The plugin's own entries in `summary.json`."""
        return {}

    def step(self, until: float = math.inf) -> None:
        """Adapts if that is due, then takes one step that does not pass the time `until`."""
        if not until > self.time:
            raise InputError(f"cannot step until time {until}: it is {self.time} already")
        if self.adapt_every and self.steps and self.steps % self.adapt_every == 0:
            with self._clock.timing("adapt"):
                self.adapt()
        with self._clock.timing("step"):
            self.take_step(float(until))
        self.steps += 1
        self.cell_updates += self.grid.num_cells
        self.cells_max = max(self.cells_max, self.grid.num_cells)

    def advance(self, until: float) -> None:
        """Steps to exactly the time `until`."""
        if not self.time <= until < math.inf:
            raise InputError(f"cannot advance to time {until} from {self.time}")
        while self.time < until:
            self.step(until)

    def probe(self, points: Sequence[Sequence[float]] | np.ndarray) -> np.ndarray:
        """The main field at each of the points `[(x, y), ...]`."""
        positions = np.array(points, dtype=np.float64, ndmin=2)
        if positions.shape[1:] != (2,):
            raise InputError(f"points must be pairs (x, y), not of shape {positions.shape}")
        forest = forest_of(self.grid)
        if self._locator is None or not np.array_equal(self._locator.points, positions):
            self._locator = Locator(forest.roots, positions)
        return self.values_at(positions, *self._locator.locate(forest))


@dataclass(frozen=True, kw_only=True)
class Plugin:
    """What an entry point in the group `samoa_fd.plugins` names."""

    description: str
    options: Sequence[Option]
    build: Callable[[Settings], Simulation]
