"""Writes a run's checkpoints into its folder, and restarts from the newest."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.grid._sierpinski import forest_of
from samoa_fd.output._checkpoint import open_checkpoint
from samoa_fd.output._series import Series
from samoa_fd.parallel._team import Team
from samoa_fd.run import _folder
from samoa_fd.run._options import SOLVER_PREFIXES, Argument, Settings, is_for_petsc
from samoa_fd.run._series import PROBES, Rows
from samoa_fd.run._simulation import Simulation

_CHECKPOINTS_KEPT = 2  # the newest, and one to fall back on
_OPTION = "samoa_restart"
# Options that a restart does not take over from the earlier run.
_NOT_INHERITED = (_OPTION, "samoa_output_dir", "samoa_overwrite")
_LIMITS = ("samoa_end_time", "samoa_max_steps")


@dataclass
class History:
    """What a restart needs to continue a run's output, besides the simulation's state."""

    plugin: str
    initial_mass: float
    rows: dict[str, Rows]  # of each series
    snapshots: list[tuple[float, str]] = field(default_factory=list)  # times and file names
    animation: tuple[float | None, int] = (None, 0)  # the last frame's time, and `Animation.size`


def write_run_checkpoint(
    folder: Path, simulation: Simulation, settings: Settings, history: History
) -> None:
    """Adds a checkpoint to the folder, and only then removes the older ones beyond those kept."""
    others = dict(history.rows)
    probes = others.pop(PROBES, Rows([]))
    run = {
        "plugin": history.plugin,
        "options": settings.record(),
        "seconds": simulation._clock.seconds,
        "initial_mass": history.initial_mass,
        "probes": probes.places,
        "series": {name: rows.places for name, rows in others.items()},
        "snapshots": history.snapshots,
        "animation": history.animation,
    }
    arrays = {
        key: np.array(rows.values).reshape(-1, 1 + len(rows.places))
        for key, rows in zip(_row_keys(run), (probes, *others.values()), strict=True)
    }
    simulation._write_checkpoint(_folder.checkpoint_at(folder, simulation.steps), run, arrays)
    team = forest_of(simulation.grid).team
    with team.together():
        for old in _folder.checkpoints_in(folder)[:-_CHECKPOINTS_KEPT] if team.rank == 0 else ():
            old.unlink()


def _row_keys(run: Mapping[str, Any]) -> list[str]:
    """Where a checkpoint holds the rows of the probes, and of each of its other series."""
    return ["run/probes", *(f"run/series_{k}" for k in range(len(run.get("series", ()))))]


class Restart:
    """The newest checkpoint in the folder that `-samoa_restart` names."""

    def __init__(self, plugin: str, settings: Settings, team: Team) -> None:
        self._team, self.folder = team, settings[_OPTION]
        with settings.blaming(_OPTION):
            with team.together():
                newest = _newest_checkpoint(self.folder) if team.rank == 0 else None
            self.path: Path = team.comm.bcast(newest)
            with open_checkpoint(self.path, team) as checkpoint:
                self._run: dict[str, Any] = checkpoint.header.get("run") or {}
            if not self._run:
                raise InputError(
                    f"{self.path} was saved by a script, and holds no options of a run; load it "
                    "in a script, with load_checkpoint or samoa_fd.load"
                )
            if (writer := self._run["plugin"]) != plugin:
                raise InputError(
                    f"{self.path} was written by the plugin {writer}, not {plugin}; restart it "
                    f"with `samoa-fd {writer}`"
                )

    def arguments(self, given: Sequence[Argument]) -> list[Argument]:
        """The earlier run's options, which the `given` ones are to override.

        If an end time or a number of steps is given, neither of the earlier limits is kept. Of
        PETSc's own options, only those of solvers are kept.
        """
        has_limit = any(argument.name in _LIMITS for argument in given)
        earlier = (
            Argument(name, str(value), place=f"from {self.path}")
            for name, value in self._run["options"].items()
            if value is not None and name not in (*_NOT_INHERITED, *_LIMITS * has_limit)
        )
        return [
            each
            for each in earlier
            if each.name.startswith(SOLVER_PREFIXES) or not is_for_petsc(each)
        ]

    def is_in_place(self, settings: Settings) -> bool:
        """Whether the restarted run writes into the folder that holds the checkpoint."""
        output = settings["samoa_output_dir"]
        return bool(output is None or output.resolve() == self.folder.resolve())

    def resume(
        self, simulation: Simulation, settings: Settings, series: Mapping[str, Series]
    ) -> History:
        """Loads the checkpoint into the simulation, and returns the history of the earlier run."""
        run, in_place = self._run, self.is_in_place(settings)
        with settings.blaming(_OPTION), open_checkpoint(self.path, self._team) as checkpoint:
            simulation._read_checkpoint(checkpoint)
            places = {PROBES: run["probes"]} | run.get("series", {})  # older files lack those
            saved = {
                name: Rows(places[name], checkpoint.file.read_replicated(key).tolist())
                for name, key in zip(places, _row_keys(run), strict=True)
            }
        for name, reached in zip(_LIMITS, (simulation.time, simulation.steps), strict=True):
            if settings[name] is not None and settings[name] < reached:
                raise settings.error(
                    name,
                    f"it is {settings[name]:.9g}, but {self.path} has reached {reached:.9g} "
                    "already; give at least that",
                )
        rows = self._continued(saved, series, settings)
        for phase, seconds in run["seconds"].items():
            simulation._clock.seconds[phase] += seconds
        snapshots = [(time, name) for time, name in run["snapshots"] if in_place]
        history = History(run["plugin"], run["initial_mass"], rows, snapshots)
        history.animation = tuple(run.get("animation", history.animation))  # older files lack it
        return history

    def _continued(
        self, saved: Mapping[str, Rows], series: Mapping[str, Series], settings: Settings
    ) -> dict[str, Rows]:
        """The rows so far. A series that is new has NaN in the rows that the probes have had."""
        rows = {name: Rows.of(each) for name, each in series.items()}
        for name, earlier in saved.items():
            if name in rows and rows[name].places == earlier.places:
                rows[name] = earlier
            elif earlier.places and self.is_in_place(settings):
                raise settings.error(
                    "samoa_probes" if name == PROBES else _OPTION,
                    f"the series in {self.folder} is of other {name} (names or positions) than "
                    "those given; use the earlier ones, or give another -samoa_output_dir",
                )
        times = [row[0] for row in rows[PROBES].values] if PROBES in rows else []
        for each in rows.values():
            each.values = each.values or [[time] + [math.nan] * len(each.places) for time in times]
        return rows


def _newest_checkpoint(folder: Path) -> Path:
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}; give the output folder of an earlier run")
    try:
        return _folder.checkpoints_in(folder)[-1]
    except OSError as error:
        raise InputError(
            f"{folder} cannot be read ({error.strerror}); check its permissions"
        ) from None
    except IndexError:
        raise InputError(
            f"{folder} holds no checkpoint; start the run anew, with -samoa_checkpoint_interval"
        ) from None
