"""A run's checkpoints in its folder, and going on from the newest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._team import Team
from samoa_fd.grid._sierpinski import forest_of
from samoa_fd.io._checkpoint import open_checkpoint
from samoa_fd.io._probes import Probes
from samoa_fd.run import _folder
from samoa_fd.run._arguments import Argument
from samoa_fd.run._options import SOLVER_PREFIXES, Settings, is_for_petsc
from samoa_fd.run._simulation import Simulation

_KEPT = 2  # checkpoints in a folder: the newest, and one to fall back on
_OPTION = "samoa_restart"
_OF_ONE_START = (_OPTION, "samoa_output_dir", "samoa_overwrite")
_LIMITS = ("samoa_end_time", "samoa_max_steps")


@dataclass
class History:
    """What a run has done, besides the state of its simulation."""

    plugin: str
    initial_mass: float
    probes: list[list[Any]]  # name, x, y
    rows: list[list[float]] = field(default_factory=list)  # all of them on rank 0 only
    snapshots: list[tuple[float, str]] = field(default_factory=list)
    animation: tuple[float | None, int] = (None, 0)  # the last frame's time, and the file's size


def probe_table(probes: Probes | None) -> list[list[Any]]:
    rows = zip(probes.names, probes.points.tolist(), strict=True) if probes else ()
    return [[name, *point] for name, point in rows]


def write_run(folder: Path, simulation: Simulation, settings: Settings, history: History) -> None:
    """Adds a checkpoint, and only then removes old ones."""
    run = {
        "plugin": history.plugin,
        "options": settings.record(),
        "seconds": simulation._clock.seconds,
        "initial_mass": history.initial_mass,
        "probes": history.probes,
        "snapshots": history.snapshots,
        "animation": history.animation,
    }
    rows = np.array(history.rows).reshape(-1, 1 + len(history.probes))
    simulation._write(_folder.checkpoint_at(folder, simulation.steps), run, {"run/probes": rows})
    team = forest_of(simulation.grid).team
    with team.together():
        for old in _folder.checkpoints_in(folder)[:-_KEPT] if team.rank == 0 else ():
            old.unlink()


class Restart:
    """The newest checkpoint in the folder that `-samoa_restart` names."""

    def __init__(self, plugin: str, settings: Settings, team: Team) -> None:
        self._team, self.folder = team, settings[_OPTION]
        with settings.blaming(_OPTION):
            with team.together():
                newest = _newest(self.folder) if team.rank == 0 else None
            self.path: Path = team.comm.bcast(newest)
            with open_checkpoint(self.path, team) as checkpoint:
                self._run: dict[str, Any] = checkpoint.header.get("run") or {}
            if not self._run:
                raise InputError(f"{self.path} was saved by a script; only a script can load it")
            if (writer := self._run["plugin"]) != plugin:
                raise InputError(f"{self.path} is from the plugin {writer}; restart with that")

    def arguments(self, given: Sequence[Argument]) -> list[Argument]:
        """The earlier options, to stand wherever the `given` ones are silent."""
        has_limit = any(argument.name in _LIMITS for argument in given)
        earlier = (
            Argument(name, str(value), place=f"from {self.path}")
            for name, value in self._run["options"].items()
            if value is not None and name not in (*_OF_ONE_START, *_LIMITS * has_limit)
        )
        return [
            each
            for each in earlier
            if each.name.startswith(SOLVER_PREFIXES) or not is_for_petsc(each)
        ]

    def is_in_place(self, settings: Settings) -> bool:
        """Whether the results go on in the checkpoint's own folder."""
        output = settings["samoa_output_dir"]
        return bool(output is None or output.resolve() == self.folder.resolve())

    def resume(self, simulation: Simulation, settings: Settings, probes: Probes | None) -> History:
        """Puts the simulation back to where it was."""
        run, in_place = self._run, self.is_in_place(settings)
        with settings.blaming(_OPTION), open_checkpoint(self.path, self._team) as checkpoint:
            simulation._read(checkpoint)
            rows = checkpoint.file.whole("run/probes").tolist()
        for name, reached in zip(_LIMITS, (simulation.time, simulation.steps), strict=True):
            if settings[name] is not None and settings[name] < reached:
                raise settings.error(
                    name, f"{self.path} has reached {reached:.9g} already; raise it"
                )
        if probe_table(probes) != run["probes"]:
            if in_place and run["probes"]:
                raise settings.error(
                    "samoa_probes",
                    f"the series in {self.folder} is of other probes; keep those, or give another "
                    "-samoa_output_dir",
                )
            rows = []
        for phase, seconds in run["seconds"].items():
            simulation._clock.seconds[phase] += seconds
        snapshots = [(time, name) for time, name in run["snapshots"] if in_place]
        history = History(run["plugin"], run["initial_mass"], probe_table(probes), rows, snapshots)
        history.animation = tuple(run.get("animation", history.animation))  # older files lack it
        return history


def _newest(folder: Path) -> Path:
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}; give the output folder of an earlier run")
    try:
        return _folder.checkpoints_in(folder)[-1]
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}") from None
    except IndexError:
        raise InputError(
            f"{folder} holds no checkpoint; start the run anew, with -samoa_checkpoint_interval"
        ) from None
