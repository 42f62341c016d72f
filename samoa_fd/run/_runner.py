"""One run of a plugin: set-up, the steps between outputs, and the summary."""

from __future__ import annotations

import json
import math
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_WORLD

from samoa_fd._errors import InputError, SimulationError
from samoa_fd.forest._locate import Locator
from samoa_fd.grid._sierpinski import forest_of
from samoa_fd.io._paraview import ParaViewSeries
from samoa_fd.io._pictures import draw_field, draw_series
from samoa_fd.io._probes import Probes, ProbeSeries, read_probes
from samoa_fd.io._text import write_whole
from samoa_fd.run import _folder
from samoa_fd.run._options import Settings
from samoa_fd.run._progress import Progress
from samoa_fd.run._simulation import Clock, Plugin, Simulation

MAX_OUTPUT_TIMES = 10**7


class _Schedule:
    """Time 0 and the multiples of an interval; every step if the interval is 0."""

    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._count = 0
        self.next = 0.0

    def is_due(self, time: float) -> bool:
        """Whether `time` is the next on the schedule, which then moves on."""
        if self._interval and time < self.next:
            return False
        self._count += 1
        # Rounded, so that three times 0.1 is the 0.3 that an end time would be.
        self.next = float(f"{self._count * self._interval:.15g}") if self._interval else math.inf
        return True


class _Recorder:
    """Writes probe rows and snapshots when they are due, and pictures at the end."""

    def __init__(
        self, simulation: Simulation, settings: Settings, probes: Probes | None, folder: Path
    ) -> None:
        self._simulation, self._folder, self._probes = simulation, folder, probes
        self._series = probes and ProbeSeries(folder / _folder.PROBES, probes.names)
        self._snapshots = ParaViewSeries(folder / _folder.SNAPSHOTS)
        self._snapshot_interval = settings["samoa_output_interval"]
        self._probe_times = _Schedule((probes and settings["samoa_probe_interval"]) or 0)
        self._snapshot_times = _Schedule(self._snapshot_interval or 0)

    @property
    def next_time(self) -> float:
        return min(self._probe_times.next, self._snapshot_times.next)

    def record(self, last: bool) -> None:
        simulation, time = self._simulation, self._simulation.time
        if (self._probe_times.is_due(time) or last) and self._probes and self._series:
            self._series.append(time, simulation.probe(self._probes.points))
        scheduled = self._snapshot_times.is_due(time) and self._snapshot_interval
        if scheduled or (last and self._snapshot_interval != 0):
            self._snapshots.write(time, forest_of(simulation.grid), simulation.snapshot())

    def draw(self) -> None:
        simulation, folder = self._simulation, self._folder
        if self._snapshot_interval == 0:
            return
        forest = forest_of(simulation.grid)
        draw_field(folder / _folder.FIELD_PICTURE, simulation.time, forest, simulation.picture())
        if self._probes and self._series:
            rows, names = np.array(self._series.rows), self._probes.names
            draw_series(folder / _folder.PROBES_PICTURE, simulation.main_field, names, rows)

    def close(self) -> None:
        if self._series:
            self._series.close()


def run(name: str, plugin: Plugin, settings: Settings) -> None:
    """Runs a plugin to its end. A run that fails on the way still leaves its summary."""
    clock = Clock()
    with clock.timing("setup"):
        _folder.check_folder(settings)
        probes = _read_probes(settings)
        simulation = plugin.build(settings)
        _check_inside(probes, simulation, settings)
        end_time, max_steps = _limits(settings)
        initial_mass = simulation.mass()
        folder = _folder.claim_folder(settings)
    simulation._clock = clock

    recorder = _Recorder(simulation, settings, probes, folder)
    progress = Progress(simulation, end_time, max_steps)
    finished = False
    try:
        while not finished:
            last = simulation.time >= end_time or simulation.steps >= max_steps
            with clock.timing("output"):
                recorder.record(last)
                if last:
                    recorder.draw()
            if not (finished := last):
                simulation.step(min(end_time, recorder.next_time))
                progress.update()
    except InputError as error:  # a formula that has ceased to be finite, for one
        raise SimulationError(f"the run stopped at t = {simulation.time:.9g} s: {error}") from error
    finally:
        progress.close()
        recorder.close()
        summary = {"plugin": name, "finished": finished}
        summary |= _summary(simulation, settings, initial_mass)
        write_whole(folder / _folder.SUMMARY, json.dumps(summary, indent=2))
    print(
        f"Reached t = {simulation.time:.6g} s in {simulation.steps:,} steps and "
        f"{sum(clock.seconds.values()):.1f} s. The results are in {folder}"
    )


def _limits(settings: Settings) -> tuple[float, float]:
    end_time, max_steps = settings["samoa_end_time"], settings["samoa_max_steps"]
    if end_time is None and max_steps is None:
        raise InputError("the run has no end; give -samoa_end_time or -samoa_max_steps")
    for name in ("samoa_probe_interval", "samoa_output_interval"):
        if max_steps is None and settings[name] and end_time / settings[name] > MAX_OUTPUT_TIMES:
            raise settings.error(name, f"it gives over {MAX_OUTPUT_TIMES:,} outputs; lengthen it")
    return (
        math.inf if end_time is None else end_time,
        math.inf if max_steps is None else max_steps,
    )


def _read_probes(settings: Settings) -> Probes | None:
    with settings.blaming("samoa_probes"):
        return read_probes(settings["samoa_probes"]) if settings["samoa_probes"] else None


def _check_inside(probes: Probes | None, simulation: Simulation, settings: Settings) -> None:
    if probes is None:
        return
    names = [
        f"{settings['samoa_probes']}, line {line}: the probe '{name}'"
        for name, line in zip(probes.names, probes.lines, strict=True)
    ]
    with settings.blaming("samoa_probes"):
        Locator(forest_of(simulation.grid).roots, probes.points, names)


def _summary(simulation: Simulation, settings: Settings, initial_mass: float) -> dict[str, Any]:
    packages = ("samoa-fd", "firedrake", "petsc4py", "numpy")
    return {
        "options": settings.record(),
        "versions": {name: version(name) for name in packages}
        | {"python": platform.python_version()},
        "ranks": COMM_WORLD.size,
        "steps": simulation.steps,
        "end_time": simulation.time,
        "cells_final": simulation.grid.num_cells,
        "cells_max": max(simulation.cells_max, simulation.grid.num_cells),
        "cell_updates": simulation.cell_updates,
        "grid_checksum": simulation.grid.checksum(),
        "seconds": simulation._clock.seconds,
        "mass": {"initial": initial_mass, "final": simulation.mass(), "inflow": simulation.inflow},
        **simulation.summary(),
    }
