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
from types import MappingProxyType
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from samoa_fd._checks import within
from samoa_fd._errors import InputError
from samoa_fd.forest._locate import Locator
from samoa_fd.forest._partition import cells_moved, imbalance
from samoa_fd.grid._sierpinski import SierpinskiGrid, forest_of, with_forest
from samoa_fd.output._checkpoint import Checkpoint, open_checkpoint, write_checkpoint
from samoa_fd.output._maps import Map
from samoa_fd.output._pictures import Picture
from samoa_fd.output._records import Record
from samoa_fd.output._series import Series
from samoa_fd.parallel import _events
from samoa_fd.run._balancing import Balancing, cell_loads
from samoa_fd.run._options import Option, Settings

_COUNTERS = ("time", "steps", "cell_updates", "cells_max", "inflow")
# Measuring the ranks' loads costs a pass over the cells, so it is not done at every step. These are
# the fewest steps since the last measurement, for a step that adapts and for one that does not.
_LOAD_INTERVAL_ADAPTING, _LOAD_INTERVAL_FIXED = 4, 20


class Clock:
    """Wall-clock seconds spent in each phase of a run. `-log_view` shows the phases as events.

    The time of a nested phase is taken off the outer phase, so that none is counted twice. All
    that happens during the set-up counts as set-up.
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
    """All that a simulation needs to continue, on any number of ranks.

    Parameters
    ----------
    arrays : mapping of str to numpy.ndarray
        Arrays of shape (cells, ...), with a row for each of this rank's cells in curve order.
        Load balancing moves the rows between ranks with their cells.
    scalars : mapping of str to object
        The rest of the state. It must be the same on all ranks, and serialisable as JSON.
    """

    arrays: Mapping[str, np.ndarray]
    scalars: Mapping[str, Any]


class Simulation(ABC):
    """A time-dependent solution on a grid that adapts to it. It is the base class of plugins.

    A subclass supplies `take_step`, `adapt`, `mass`, `values_at` and `snapshot`. With
    `export_state` and `import_state` it also gets checkpoints, restarts and load balancing.
    A script calls `step`, `advance`, `probe` and `probe_fields`.

    On several MPI ranks, all ranks must call each method together (except `values_at` and
    `fields_at`), and the attributes are the same on all of them.

    Parameters
    ----------
    grid : SierpinskiGrid
        The initial grid.
    adapt_every : int
        The number of steps between adaptations. With 0, `step` never calls `adapt`.

    Attributes
    ----------
    grid : SierpinskiGrid
        The current grid. Adaptation and load balancing replace it by a new object.
    adapt_every : int
        As given.
    time : float
        The time of the solution, in s. It starts at 0.
    steps : int
        The number of steps taken.
    cell_updates : int
        The sum of `cells_updated` over those steps, as a measure of work.
    cells_max : int
        The greatest number of cells after any step.
    inflow : float
        The net mass that has entered through boundaries and sources, in the unit of `mass`. A
        conservative scheme keeps ``mass() - inflow`` constant.
    main_field : str
        The name of the field that `probe` evaluates, as plots label it.
    probe_labels : mapping of str to str
        The labels of the further fields that `fields_at` gives, by their names. A run writes
        those fields at its probes as `probes_NAME.csv`, and plots the first.
    balancing : Balancing
        When and by what weights the cells are redistributed among the ranks.
    finished : bool or None
        None if only a limit of time or steps ends the run. A simulation that ends by itself, as
        a steady solver does, holds False until it has ended, and then True.
    """

    main_field = "u"
    probe_labels: Mapping[str, str] = MappingProxyType({})
    balancing = Balancing()
    finished: bool | None = None

    def __init__(self, grid: SierpinskiGrid, adapt_every: int) -> None:
        self.grid = grid
        self.adapt_every = adapt_every
        self.time = 0.0
        self.steps = 0
        self.cell_updates = 0
        self.cells_max = 0
        self.inflow = 0.0
        self._clock = Clock()
        self._locator: Locator | None = None
        self._located_in: np.ndarray | None = None
        self._load_measured_at = -math.inf  # the value of `steps` then
        self._balances = {"count": 0, "cells_moved": 0, "imbalance_after": 0.0}

    @abstractmethod
    def take_step(self, until: float) -> None:
        """Advances the solution and `time` by one time step, and adds the step's `inflow`.

        Scripts call `step`, which also adapts, balances the load and counts the step.

        Parameters
        ----------
        until : float
            A time in s that the step must not pass; it may be infinite. A step that can reach it
            sets `time` to exactly this value.
        """

    @abstractmethod
    def adapt(self) -> None:
        """Replaces `grid` by one that suits the solution, and transfers the solution to it."""

    @abstractmethod
    def mass(self) -> float:
        """The integral of the conserved quantity over the whole domain, on all ranks."""

    @abstractmethod
    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The main field at points that have been located in this rank's cells.

        Scripts call `probe`, which locates the points. It calls this method only on the ranks
        that hold some of them, so the method must not communicate.

        Parameters
        ----------
        points : numpy.ndarray, shape (n, 2)
            The coordinates of the points, in the grid's units.
        cells : numpy.ndarray, shape (n,)
            The cell that holds each point, as an index into this rank's cells in curve order.
        weights : numpy.ndarray, shape (n, 3)
            The barycentric coordinates of each point, with respect to its cell's corners.

        Returns
        -------
        numpy.ndarray, shape (n,)
            The value at each point.
        """

    def fields_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The fields of `probe_labels` at located points. It must not communicate.

        Parameters
        ----------
        points, cells, weights : numpy.ndarray
            As for `values_at`.

        Returns
        -------
        numpy.ndarray, shape (fields, n)
            The value of each field at each point, in the order of `probe_labels`.
        """
        return np.empty((0, len(points)))

    @abstractmethod
    def snapshot(self) -> Mapping[str, np.ndarray]:
        """The fields that are written for ParaView, on this rank's cells in curve order.

        Returns
        -------
        mapping of str to numpy.ndarray
            The fields by name, with the main field first. A scalar has the shape (cells, 1) for
            one value in each cell, or (cells, 3) for one at each corner. A vector has a further
            axis of length 2.
        """

    def snapshot_means(self) -> Mapping[str, np.ndarray]:
        """The cells' means of those fields of `snapshot` whose corners do not average to them.

        A scalar has the shape (cells,), and a vector (cells, 2). They become ParaView's cell data.
        """
        return {}

    def picture(self) -> Picture:
        """The `Picture` that `solution.png` and the frames of `animation.gif` show."""
        return Picture(self.main_field, next(iter(self.snapshot().values())))

    def pictures(self) -> Mapping[str, Picture]:
        """Further `Picture`s by name, which a run draws at its end as `NAME.png`."""
        return {}

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Converts a user's points to the grid's coordinates.

        They stay as they are, unless the grid is in longitude and latitude: then a plugin may add
        a multiple of 360 degrees to each longitude.

        Parameters
        ----------
        points : numpy.ndarray, shape (n, 2)
            The points as the user gave them, in the grid's units.

        Returns
        -------
        numpy.ndarray, shape (n, 2)
            The same points in the grid's coordinates.
        """
        return points

    def moment(self) -> str:
        """How far the simulation has come, for messages and titles, such as "t = 2.5 s"."""
        return f"t = {self.time:.6g} s"

    def summary(self) -> dict[str, Any]:
        """The plugin's own entries in `summary.json`, as a dict that JSON can hold."""
        return {}

    def series(self) -> Mapping[str, Series]:
        """What the plugin measures at each row of `probes.csv`: `Series` by name."""
        return {}

    def records(self) -> Mapping[str, Record]:
        """The plugin's own tables: `Record`s by name, for `NAME.csv` and `NAME.png`."""
        return {}

    def maps(self) -> Mapping[str, Map]:
        """The plugin's own rasters: `Map`s by name, for `NAME.tif` and `NAME.png`."""
        return {}

    def export_state(self) -> State:
        """The state that `import_state` restores, for checkpoints and load balancing.

        `time`, `inflow` and the counters of steps and cells are saved apart from it.

        Returns
        -------
        State
            The arrays by cell, and the scalars.

        Raises
        ------
        InputError
            If the subclass does not define this method.
        """
        raise InputError(
            f"{type(self).__name__} cannot be saved, since it has no export_state method; define "
            "export_state and import_state"
        )

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        """Replaces the grid and the solution by those of an exported state.

        It is called when a checkpoint is loaded, and when load balancing has moved cells.

        Parameters
        ----------
        grid : SierpinskiGrid
            The grid of the state. Its cells may lie on other ranks than at the export.
        state : State
            What `export_state` returned, with the rows of the cells that this rank now holds.

        Raises
        ------
        InputError
            If the state does not suit this simulation, as one of another degree does not, or if
            the subclass does not define this method.
        """
        raise InputError(
            f"{type(self).__name__} cannot be loaded, since it has no import_state method; define "
            "export_state and import_state"
        )

    def export_arrays(self) -> Mapping[str, np.ndarray]:
        """Further arrays for checkpoints, by name, such as a table over time.

        Unlike those of `export_state`, they have any shape and are the same on all ranks.
        """
        return {}

    def import_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Restores the arrays of `export_arrays`, after `import_state` has accepted a checkpoint.

        Parameters
        ----------
        arrays : mapping of str to numpy.ndarray
            What `export_arrays` returned when the checkpoint was written.
        """

    def cells_updated(self) -> int:
        """The number of cell updates in the last step, summed over all ranks.

        It is the number of cells, unless local time stepping updates some more often than others.
        """
        return self.grid.num_cells

    def cell_costs(self) -> np.ndarray | None:
        """The relative computing time of each of this rank's cells, for load balancing.

        Returns
        -------
        numpy.ndarray of shape (cells,), or None
            The costs in curve order, in any unit that all ranks share. None means equal costs.
        """
        return None

    def adapting(self) -> AbstractContextManager[None]:
        """A context manager within which the run's time is counted as adaptation.

        A `take_step` that adapts the grid by itself uses it, so that `summary.json` and
        `-log_view` do not count that time as stepping.
        """
        return self._clock.timing("adapt")

    def step(self, until: float = math.inf) -> None:
        """Takes one time step, after adapting the grid and balancing the load if they are due.

        Parameters
        ----------
        until : float, default math.inf
            A time in s that the step must not pass. The step is shortened to end exactly there.

        Raises
        ------
        InputError
            If `until` is not later than `time`.
        SimulationError
            If the solution blows up, or the step fails in another way.
        """
        if not until > self.time:
            raise InputError(
                f"the simulation cannot step until time {until}, since it has reached {self.time} "
                "already; give a later time"
            )
        if adapts := self.adapt_every and self.steps and self.steps % self.adapt_every == 0:
            with self._clock.timing("adapt"):
                self.adapt()
        interval = _LOAD_INTERVAL_ADAPTING if adapts else _LOAD_INTERVAL_FIXED
        if forest_of(self.grid).team.size > 1 and self.steps >= self._load_measured_at + interval:
            with self._clock.timing("adapt"), _events.BALANCE:
                self._balance()
        with self._clock.timing("step"):
            self.take_step(float(until))
        self.steps += 1
        self.cell_updates += self.cells_updated()
        self.cells_max = max(self.cells_max, self.grid.num_cells)

    def advance(self, until: float) -> None:
        """Takes steps up to exactly the time `until`, or until the simulation is `finished`.

        Parameters
        ----------
        until : float
            The time to reach, in s.

        Raises
        ------
        InputError
            If `until` is not finite, or is earlier than `time`.
        SimulationError
            If the solution blows up, or a step fails in another way.
        """
        if not self.time <= until < math.inf:
            raise InputError(
                f"the simulation cannot advance to time {until} from {self.time}; give a finite "
                "time that is not earlier"
            )
        while self.time < until and not self.finished:
            self.step(until)

    def probe(self, points: Sequence[Sequence[float]] | np.ndarray) -> np.ndarray:
        """Evaluates the main field at points.

        Parameters
        ----------
        points : array_like, shape (n, 2)
            The points ``[(x, y), ...]`` in the grid's units, the same on all ranks.

        Returns
        -------
        numpy.ndarray, shape (n,)
            The value at each point, on all ranks.

        Raises
        ------
        InputError
            If the points are not pairs, or one lies outside the domain.
        """
        return self._evaluate_at_points(points, self.values_at, 1)[0]

    def probe_fields(self, points: Sequence[Sequence[float]] | np.ndarray) -> dict[str, np.ndarray]:
        """Evaluates the further fields that `probe_labels` names at points.

        Parameters
        ----------
        points : array_like, shape (n, 2)
            As for `probe`.

        Returns
        -------
        dict of str to numpy.ndarray
            Each field's value at each point, by the field's name, on all ranks.

        Raises
        ------
        InputError
            If the points are not pairs, or one lies outside the domain.
        """
        values = self._evaluate_at_points(points, self.fields_at, len(self.probe_labels))
        return dict(zip(self.probe_labels, values, strict=True))

    def _evaluate_at_points(
        self,
        points: Sequence[Sequence[float]] | np.ndarray,
        evaluate: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
        count: int,
    ) -> np.ndarray:
        """The values (count, points) of some fields, from the ranks that hold the points."""
        positions = np.array(points, dtype=np.float64, ndmin=2)
        if positions.shape[1:] != (2,):
            raise InputError(
                f"the points must be pairs (x, y), but have the shape {positions.shape}; give "
                "them as [(x, y), ...]"
            )
        forest, positions = forest_of(self.grid), self.placed(positions)
        if self._locator is None or not np.array_equal(self._locator.points, positions):
            self._locator = Locator(forest.roots, positions)
            self._located_in = None
        if self._located_in is not forest.level:  # which stands for the grid, without holding it
            self._located_in, self._located = forest.level, self._locator.locate(forest)
        here, cells, weights = self._located
        values = np.zeros((count, len(positions)))
        with forest.team.together():
            if len(here):
                values[:, here] = evaluate(positions[here], cells, weights)
        return forest.team.merged(values)

    def save_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Writes the grid, the state and the time to a checkpoint, for `load_checkpoint`.

        Parameters
        ----------
        path : str or path-like
            The HDF5 file to write. An existing file is replaced atomically.

        Raises
        ------
        OSError
            If the file cannot be written. An existing file then stays as it was.
        """
        self._write_checkpoint(Path(path), None, {})

    def load_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Replaces the grid, the state and the time by those in a checkpoint.

        This simulation must have been built like the saved one: on the same root cells, and with
        the same degree and data. The number of ranks may differ.

        Parameters
        ----------
        path : str or path-like
            A file that `save_checkpoint` or a run of the command line wrote.

        Raises
        ------
        InputError
            If the file cannot be read, is damaged, or does not suit this simulation. The
            simulation then stays as it was.
        """
        with open_checkpoint(Path(path), forest_of(self.grid).team) as checkpoint:
            self._read_checkpoint(checkpoint)

    def _exports_state(self) -> bool:
        return type(self).export_state is not Simulation.export_state

    def _balance(self) -> None:
        """Repartitions the cells if the loads are too uneven, and moves the state with them."""
        self._load_measured_at, old = self.steps, forest_of(self.grid)
        if not self._exports_state():
            return
        loads = cell_loads(self.balancing, old, self.time, self.cell_costs())
        if (new := old.balanced(loads, self.balancing.threshold)) is old:
            return
        state = self.export_state()
        arrays = {name: old.carried(values, new) for name, values in state.arrays.items()}
        self.import_state(with_forest(self.grid, new), State(arrays, state.scalars))
        remaining = imbalance(old.team.gather(old.carried(loads, new).sum(keepdims=True)))
        self._balances["count"] += 1
        self._balances["cells_moved"] += cells_moved(old.offsets, new.offsets)
        self._balances["imbalance_after"] = max(self._balances["imbalance_after"], remaining)

    def _write_checkpoint(
        self, path: Path, run: object, replicated: Mapping[str, np.ndarray]
    ) -> None:
        """`run` and the arrays `replicated` are what a run adds for its restart."""
        state, shared = self.export_state(), self.export_arrays()
        numbered = {f"shared/{index}": each for index, each in enumerate(shared.values())}
        header = {
            "arrays": list(state.arrays),
            "shared": list(shared),
            "scalars": dict(state.scalars),
            "counters": {name: getattr(self, name) for name in _COUNTERS},
            "balances": self._balances,
            "run": run,
        }
        by_cell = {f"arrays/{index}": each for index, each in enumerate(state.arrays.values())}
        write_checkpoint(path, forest_of(self.grid), header, {**replicated, **numbered}, by_cell)

    def _read_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Loads a checkpoint, or raises an InputError and leaves the simulation as it was."""
        file, header, grid, own = checkpoint.file, checkpoint.header, self.grid, self.export_state()
        if own.arrays.keys().isdisjoint(header.get("arrays", ())):
            raise InputError(
                f"{file.path} holds no state of a {type(self).__name__}: it has none of the arrays "
                f"{', '.join(own.arrays)}; load a checkpoint that such a simulation wrote"
            )
        forest = checkpoint.forest(forest_of(grid).roots)
        arrays = {
            name: file.read_distributed(f"arrays/{index}", forest.offsets)
            for index, name in enumerate(header["arrays"])
        }
        names = header.get("shared", ())
        shared = {name: file.read_replicated(f"shared/{index}") for index, name in enumerate(names)}
        backup = State({name: values.copy() for name, values in own.arrays.items()}, own.scalars)
        try:
            self.import_state(with_forest(grid, forest), State(arrays, header["scalars"]))
        except InputError as error:
            self.import_state(grid, backup)
            raise InputError(f"{file.path}: {error}") from None
        self.import_arrays(shared)
        for name in _COUNTERS:
            setattr(self, name, header["counters"][name])
        self._balances, self._load_measured_at = header["balances"], -math.inf


@dataclass(frozen=True, kw_only=True)
class Plugin:
    """A solver for the command line, which an entry point in `samoa_fd.plugins` names.

    Parameters
    ----------
    description : str
        What the plugin solves. `-help` shows all of it, and the list of plugins its first line.
    options : sequence of Option
        The plugin's own options. The shared `-samoa_` options are added to them.
    build : callable
        Takes the `Settings` of a run, and returns its `Simulation` at time 0.
    parallel : bool, default False
        Whether the simulation works on several MPI ranks. If not, such a run is refused.
    example : str, default ""
        The command-line options of a small, quick, adaptive run, which `samoa-fd check` makes.
    rank_tolerance : float, default 1e-8
        For `samoa-fd check`: how far a field may differ on another number of ranks or after a
        restart, relative to its greatest absolute value.
    conserved : mapping of str to float, default {}
        For `samoa-fd check`: the relative tolerance of each conserved quantity, by its key in
        `summary.json`. The check is::

            |final - initial - inflow| <= tolerance * max(|initial|, |final|, scale)

        The key "mass" is always there. Any other is an entry of `Simulation.summary` that holds
        `initial` and `final`, and may hold `inflow` and, if the quantity can be near 0, `scale`.

    Raises
    ------
    InputError
        If `description` or `example` is not text, or `conserved` or a tolerance is not valid.

    Examples
    --------
    A package that defines ``PLUGIN = Plugin(...)`` in its module `my_decay` makes it available as
    ``samoa-fd decay`` by these lines of its pyproject.toml::

        [project.entry-points."samoa_fd.plugins"]
        decay = "my_decay:PLUGIN"
    """

    description: str
    options: Sequence[Option]
    build: Callable[[Settings], Simulation]
    parallel: bool = False
    example: str = ""
    rank_tolerance: float = 1e-8
    conserved: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name, text in (("description", self.description), ("example", self.example)):
            if not isinstance(text, str):
                raise InputError(f"a plugin's `{name}` must be one string, not {text!r}")
        if not isinstance(self.conserved, Mapping):
            raise InputError(
                "a plugin's `conserved` must map names to tolerances, as in {'mass': 1e-12}, but "
                f"is {self.conserved!r}"
            )
        within("rank_tolerance", self.rank_tolerance, 0)
        for name, tolerance in self.conserved.items():
            within(f"conserved[{name!r}]", tolerance, 0)
