"""The one time loop, and what a plugin must supply to it."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from samoa_fd._checks import within
from samoa_fd._errors import InputError
from samoa_fd.forest import _events
from samoa_fd.forest._locate import Locator
from samoa_fd.forest._partition import cells_moved, imbalance
from samoa_fd.grid._sierpinski import SierpinskiGrid, forest_of, with_forest
from samoa_fd.io._checkpoint import Checkpoint, open_checkpoint, write_checkpoint
from samoa_fd.io._maps import Map
from samoa_fd.io._pictures import Picture
from samoa_fd.io._records import Record
from samoa_fd.run._balancing import Balancing, cell_loads
from samoa_fd.run._options import Option, Settings

_COUNTERS = ("time", "steps", "cell_updates", "cells_max", "inflow")
# Weighing costs a pass over the cells. These are the steps from one time to the next, where the
# grid has adapted between them and where it has not.
_WEIGH_ADAPTED, _WEIGH_FIXED = 4, 20


class Clock:
    """Seconds spent in each phase of a run. `-log_view` shows the phases as events.

    A phase within another counts for itself alone, unless the other is the set-up.
    """

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("setup", "step", "adapt", "output"), 0.0)
        self._events = {phase: PETSc.Log.Event(f"Samoa{phase.title()}") for phase in self.seconds}
        self._outer: str | None = None

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        if (outer := self._outer) in ("setup", phase):
            yield
            return
        start, self._outer = perf_counter(), phase
        try:
            with self._events[phase]:
                yield
        finally:
            spent, self._outer = perf_counter() - start, outer
            self.seconds[phase] += spent
            if outer:
                self.seconds[outer] -= spent


@dataclass(frozen=True, eq=False)
class State:
    """All that a simulation needs to go on, on any ranks."""

    arrays: Mapping[str, np.ndarray]  # (cells, ...), for this rank's cells in curve order
    scalars: Mapping[str, Any]  # the same on all ranks, and such that JSON can hold them


class Simulation(ABC):
    """A solution that moves through time on a grid that follows it.

    Subclasses supply the abstract methods; scripts call `step`, `advance` and `probe`. On several
    ranks all methods are collective, and attributes are the same everywhere.
    """

    main_field = "u"  # what the probes record, as plots label it
    balancing = Balancing()
    finished: bool | None = None  # one that ends by itself, as a steady solver does, says if it has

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
        self._weighed_at = -math.inf  # in steps
        self._balances = {"count": 0, "cells_moved": 0, "imbalance_after": 0.0}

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
        """The main field at points in this rank's `cells`, at the barycentric `weights`."""

    @abstractmethod
    def snapshot(self) -> Mapping[str, np.ndarray]:
        """Fields for ParaView, main field first, as (cells, 1 or 3 corners[, 2])."""

    def picture(self) -> Picture:
        """What the picture of the last state shows."""
        return Picture(self.main_field, next(iter(self.snapshot().values())))

    def pictures(self) -> Mapping[str, Picture]:
        """Further ones, by the names of their files."""
        return {}

    def placed(self, points: np.ndarray) -> np.ndarray:
        """A user's points (n, 2) as the grid has them, which may differ by a turn of longitude."""
        return points

    def moment(self) -> str:
        """How far it has come, for messages and titles."""
        return f"t = {self.time:.6g} s"

    def summary(self) -> dict[str, Any]:
        """The plugin's own entries in `summary.json`."""
        return {}

    def records(self) -> Mapping[str, Record]:
        """The plugin's own tables, by the names of their files."""
        return {}

    def maps(self) -> Mapping[str, Map]:
        """The plugin's own rasters, by the names of their files."""
        return {}

    def export_state(self) -> State:
        """With `import_state`, this gives a plugin checkpoints and load balancing."""
        raise InputError(f"{type(self).__name__} cannot be saved: it has no export_state method")

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        """Takes up a grid and an exported state. Raises an InputError if they do not suit."""
        raise InputError(f"{type(self).__name__} cannot be loaded: it has no import_state method")

    def export_arrays(self) -> Mapping[str, np.ndarray]:
        """Arrays for checkpoints that are not by cell, and are the same on all ranks."""
        return {}

    def import_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Takes those up again, after `import_state` has accepted the checkpoint."""

    def cell_costs(self) -> np.ndarray | None:
        """The time that each of this rank's cells takes, in any unit, unless they are alike."""
        return None

    def adapting(self) -> AbstractContextManager[None]:
        """Within it, time counts as spent on adapting, for a `take_step` that adapts by itself."""
        return self._clock.timing("adapt")

    def step(self, until: float = math.inf) -> None:
        """Adapts and balances if due, then takes one step that does not pass the time `until`."""
        if not until > self.time:
            raise InputError(f"cannot step until time {until}: it is {self.time} already")
        if adapts := self.adapt_every and self.steps and self.steps % self.adapt_every == 0:
            with self._clock.timing("adapt"):
                self.adapt()
        pause = _WEIGH_ADAPTED if adapts else _WEIGH_FIXED
        if forest_of(self.grid).team.size > 1 and self.steps >= self._weighed_at + pause:
            with self._clock.timing("adapt"), _events.BALANCE:
                self._balance()
        with self._clock.timing("step"):
            self.take_step(float(until))
        self.steps += 1
        self.cell_updates += self.grid.num_cells
        self.cells_max = max(self.cells_max, self.grid.num_cells)

    def advance(self, until: float) -> None:
        """Steps to exactly the time `until`."""
        if not self.time <= until < math.inf:
            raise InputError(f"cannot advance to time {until} from {self.time}")
        while self.time < until and not self.finished:
            self.step(until)

    def probe(self, points: Sequence[Sequence[float]] | np.ndarray) -> np.ndarray:
        """The main field at each of the points `[(x, y), ...]`."""
        positions = np.array(points, dtype=np.float64, ndmin=2)
        if positions.shape[1:] != (2,):
            raise InputError(f"points must be pairs (x, y), not of shape {positions.shape}")
        forest, positions = forest_of(self.grid), self.placed(positions)
        if self._locator is None or not np.array_equal(self._locator.points, positions):
            self._locator = Locator(forest.roots, positions)
        here, cells, weights = self._locator.locate(forest)
        values = np.zeros(len(positions))
        with forest.team.together():
            if len(here):
                values[here] = self.values_at(positions[here], cells, weights)
        return forest.team.merged(values)

    def save_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Writes the grid, the state and the time, replacing any file of that name in one step."""
        self._write(Path(path), None, {})

    def load_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Goes on from a checkpoint of a simulation that was built alike, on any ranks."""
        with open_checkpoint(Path(path), forest_of(self.grid).team) as checkpoint:
            self._read(checkpoint)

    def _has_state(self) -> bool:
        return type(self).export_state is not Simulation.export_state

    def _balance(self) -> None:
        self._weighed_at, old = self.steps, forest_of(self.grid)
        if not self._has_state():
            return
        loads = cell_loads(self.balancing, old, self.time, self.cell_costs())
        if (new := old.balanced(loads, self.balancing.threshold)) is old:
            return
        state = self.export_state()
        arrays = {name: old.carried(values, new) for name, values in state.arrays.items()}
        self.import_state(with_forest(self.grid, new), State(arrays, state.scalars))
        left = imbalance(old.team.gather(old.carried(loads, new).sum(keepdims=True)))
        self._balances["count"] += 1
        self._balances["cells_moved"] += cells_moved(old.offsets, new.offsets)
        self._balances["imbalance_after"] = max(self._balances["imbalance_after"], left)

    def _write(self, path: Path, run: object, whole: Mapping[str, np.ndarray]) -> None:
        state, shared = self.export_state(), self.export_arrays()
        whole = {**whole, **{f"shared/{index}": each for index, each in enumerate(shared.values())}}
        header = {
            "arrays": list(state.arrays),
            "shared": list(shared),
            "scalars": dict(state.scalars),
            "counters": {name: getattr(self, name) for name in _COUNTERS},
            "balances": self._balances,
            "run": run,
        }
        by_cell = {f"arrays/{index}": each for index, each in enumerate(state.arrays.values())}
        write_checkpoint(path, forest_of(self.grid), header, whole, by_cell)

    def _read(self, checkpoint: Checkpoint) -> None:
        """If the checkpoint does not suit, nothing changes."""
        file, header, grid, own = checkpoint.file, checkpoint.header, self.grid, self.export_state()
        if own.arrays.keys().isdisjoint(header.get("arrays", ())):
            raise InputError(f"{file.path} holds no state of a {type(self).__name__}")
        forest = checkpoint.forest(forest_of(grid).roots)
        arrays = {
            name: file.spread(f"arrays/{index}", forest.offsets)
            for index, name in enumerate(header["arrays"])
        }
        names = header.get("shared", ())
        shared = {name: file.whole(f"shared/{index}") for index, name in enumerate(names)}
        own = State({name: values.copy() for name, values in own.arrays.items()}, own.scalars)
        try:
            self.import_state(with_forest(grid, forest), State(arrays, header["scalars"]))
        except InputError as error:
            self.import_state(grid, own)
            raise InputError(f"{file.path}: {error}") from None
        self.import_arrays(shared)
        for name in _COUNTERS:
            setattr(self, name, header["counters"][name])
        self._balances, self._weighed_at = header["balances"], -math.inf


@dataclass(frozen=True, kw_only=True)
class Plugin:
    """What an entry point in the group `samoa_fd.plugins` names.

    `parallel` says that its simulation works on several ranks; otherwise they are refused.

    The rest is for `samoa-fd check`. `example` holds the command-line options of a small, quick,
    adaptive run. `rank_tolerance` is how far its fields may differ on other ranks or after a
    restart, over their greatest value. `conserved` gives the relative tolerance of each balance,
    by its key in the summary: "mass", or an entry of `Simulation.summary` that holds `initial`,
    `final`, any `inflow`, and a `scale` if the quantity may be near 0.
    """

    description: str
    options: Sequence[Option]
    build: Callable[[Settings], Simulation]
    parallel: bool = False
    example: str = ""
    rank_tolerance: float = 1e-8
    conserved: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.description, str) and isinstance(self.example, str)):
            raise InputError("a plugin's `description` and `example` must be text")
        if not isinstance(self.conserved, Mapping):
            raise InputError("`conserved` must give names and tolerances, as in {'mass': 1e-12}")
        within("rank_tolerance", self.rank_tolerance, 0)
        for name, tolerance in self.conserved.items():
            within(f"conserved[{name!r}]", tolerance, 0)
