"""One run of a plugin: set-up, the steps between outputs, and the summary."""

from __future__ import annotations

import contextlib
import json
import math
import platform
import signal
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from samoa_fd._errors import InputError, SimulationError
from samoa_fd._requirements import require
from samoa_fd.forest._locate import Locator
from samoa_fd.grid._sierpinski import forest_of
from samoa_fd.output._probes import Probes, read_probes
from samoa_fd.parallel._team import Team
from samoa_fd.run import _folder
from samoa_fd.run._balancing import cell_loads
from samoa_fd.run._common import chosen_balancing
from samoa_fd.run._options import Settings
from samoa_fd.run._progress import Progress
from samoa_fd.run._recorder import Recorder, write_tables_and_maps
from samoa_fd.run._restart import History, Restart
from samoa_fd.run._series import Rows, probe_series_names, series_of
from samoa_fd.run._signals import Stopped, deferred_signals
from samoa_fd.run._simulation import Clock, Plugin, Simulation
from samoa_fd.tables._text import write_atomically

MAX_OUTPUT_TIMES = 10**7


def run(
    name: str, plugin: Plugin, settings: Settings, restart: Restart | None, team: Team
) -> Simulation:
    """Runs a plugin to its end. A run that fails on the way still leaves its summary."""
    clock, in_place = Clock(), restart is not None and restart.is_in_place(settings)
    with clock.timing("setup"):
        with team.together():
            if team.rank == 0 and not in_place:
                _folder.check_folder(settings)
            probes = _read_probes(settings)
        simulation = _build(name, plugin, settings, probes)
        simulation._clock = clock
        limits = _limits(settings, simulation)
        maps, series = list(simulation.maps()), series_of(simulation, probes)
        _require_writers(settings, bool(maps))
        tables = [*simulation.records(), *simulation.series(), *probe_series_names(simulation)]
        plugin_files = [f"{name}.png" for name in (*simulation.pictures(), *tables, *maps)]
        plugin_files += [f"{name}.csv" for name in tables] + [f"{name}.tif" for name in maps]
        if restart:
            history = restart.resume(simulation, settings, series)
        else:
            rows = {file: Rows.of(each) for file, each in series.items()}
            history = History(name, simulation.mass(), rows)
        folder = None
        with team.together():
            if team.rank == 0 and in_place:
                folder = _folder.reopen_folder(settings["samoa_restart"], len(history.snapshots))
            elif team.rank == 0:
                folder = _folder.prepare_folder(settings, plugin_files)
        folder = settings["samoa_output_dir"] = team.comm.bcast(folder)

    with deferred_signals(team) as signalled:
        try:
            recorder = Recorder(simulation, settings, series, folder, history)
            with contextlib.closing(recorder):
                stop = _step_to_end(simulation, limits, recorder, signalled)
        except BaseException:
            if team.all_arrive():
                with contextlib.suppress(OSError):  # it must not hide the error that ended the run
                    _write_summary(folder, simulation, settings, history, finished=False)
                    write_tables_and_maps(folder, simulation)
            raise
        _write_summary(folder, simulation, settings, history, finished=not stop)
    where = simulation.moment()
    if stop:
        advice = f"; continue with -samoa_restart {folder}" if simulation._exports_state() else ""
        raise Stopped(stop, f"stopped by {signal.Signals(stop).name} at {where}{advice}")
    if team.rank == 0:
        print(
            f"Reached {where} in {simulation.steps:,} steps and "
            f"{sum(clock.seconds.values()):.1f} s. The results are in {folder}"
        )
    return simulation


def _build(name: str, plugin: Plugin, settings: Settings, probes: Probes | None) -> Simulation:
    simulation = plugin.build(settings)
    _check_probes_inside(probes, simulation, settings)
    if settings["samoa_checkpoint_interval"] and not simulation._exports_state():
        raise settings.error(
            "samoa_checkpoint_interval",
            f"the plugin {name} cannot write checkpoints, since its simulation has no export_state "
            "method; leave this option out",
        )
    if plugin.parallel:
        simulation.balancing = chosen_balancing(settings, simulation.grid)
        # Evaluated once now, so that bad weights are refused before anything is written.
        cell_loads(simulation.balancing, forest_of(simulation.grid), 0.0, None)
    return simulation


def _step_to_end(
    simulation: Simulation,
    limits: tuple[float, float],
    recorder: Recorder,
    signalled: Callable[[], int],
) -> int:
    """Steps and records up to a limit. Returns the signal that stopped the run early, or 0."""
    end_time, max_steps = limits
    with contextlib.closing(Progress(simulation, end_time, max_steps)) as progress:
        try:
            while True:
                last = simulation.time >= end_time or simulation.steps >= max_steps
                last = last or bool(simulation.finished)
                stop = 0 if last else signalled()
                with simulation._clock.timing("output"):
                    recorder.record(last, bool(stop))
                    if last:
                        recorder.draw()
                if last or stop:
                    return stop
                simulation.step(min(end_time, recorder.next_time))
                progress.update()
        except InputError as error:  # such as a formula whose value is no longer finite
            message = f"the run stopped at t = {simulation.time:.9g} s: {error}"
            raise SimulationError(message) from error


def _limits(settings: Settings, simulation: Simulation) -> tuple[float, float]:
    """The end time and the greatest number of steps, each infinite if it is not given."""
    end_time, max_steps = settings["samoa_end_time"], settings["samoa_max_steps"]
    if end_time is None and max_steps is None and simulation.finished is None:
        raise InputError("the run has no end; give -samoa_end_time or -samoa_max_steps")
    for output in ("probe", "output", "checkpoint", "animation"):
        name = f"samoa_{output}_interval"
        outputs = (end_time or 0) / (settings[name] or math.inf)
        if max_steps is None and outputs > MAX_OUTPUT_TIMES:
            raise settings.error(
                name,
                f"{settings[name]:g} s gives {outputs:.3g} outputs up to the end time, but at most "
                f"{MAX_OUTPUT_TIMES:,} are allowed; lengthen it",
            )
    return (
        math.inf if end_time is None else end_time,
        math.inf if max_steps is None else max_steps,
    )


def _require_writers(settings: Settings, has_maps: bool) -> None:
    """Asks for missing output packages before the run, and not when its results are due."""
    if settings["samoa_output_interval"] != 0:
        require("meshio", "matplotlib")
    if settings["samoa_animation_interval"]:
        require("matplotlib", "PIL")
    if has_maps:
        require("rasterio")


def _read_probes(settings: Settings) -> Probes | None:
    with settings.blaming("samoa_probes"):
        return read_probes(settings["samoa_probes"]) if settings["samoa_probes"] else None


def _check_probes_inside(probes: Probes | None, simulation: Simulation, settings: Settings) -> None:
    if probes is None:
        return
    names = [
        f"{settings['samoa_probes']}, line {line}: the probe '{name}'"
        for name, line in zip(probes.names, probes.lines, strict=True)
    ]
    with settings.blaming("samoa_probes"):
        Locator(forest_of(simulation.grid).roots, simulation.placed(probes.points), names)


def _write_summary(
    folder: Path, simulation: Simulation, settings: Settings, history: History, finished: bool
) -> None:
    team = forest_of(simulation.grid).team
    summary = {"plugin": history.plugin, "finished": finished}
    summary |= _summary(simulation, settings, history.initial_mass)
    with team.together():
        if team.rank == 0:
            write_atomically(folder / _folder.SUMMARY, json.dumps(summary, indent=2))


def _summary(simulation: Simulation, settings: Settings, initial_mass: float) -> dict[str, Any]:
    packages = ("samoa-fd", "firedrake", "petsc4py", "numpy")
    return {
        "options": settings.record(),
        "versions": {name: version(name) for name in packages}
        | {"python": platform.python_version()},
        "ranks": forest_of(simulation.grid).team.size,
        "steps": simulation.steps,
        "end_time": simulation.time,
        "cells_final": simulation.grid.num_cells,
        "cells_max": max(simulation.cells_max, simulation.grid.num_cells),
        "cell_updates": simulation.cell_updates,
        "grid_checksum": simulation.grid.checksum(),
        "balancing": simulation._balances,
        "seconds": simulation._clock.seconds,
        "mass": {"initial": initial_mass, "final": simulation.mass(), "inflow": simulation.inflow},
        **simulation.summary(),
    }
