"""Writes probe rows, snapshots, frames and checkpoints when due, and pictures at the end."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from samoa_fd.grid._sierpinski import forest_of
from samoa_fd.output._animation import Animation
from samoa_fd.output._maps import draw_map_picture, write_map
from samoa_fd.output._paraview import ParaViewSeries
from samoa_fd.output._pictures import draw_field, draw_series, render_frame
from samoa_fd.output._probes import Probes, ProbeSeries
from samoa_fd.output._records import draw_record, write_record
from samoa_fd.run import _folder
from samoa_fd.run._options import Settings
from samoa_fd.run._restart import History, write_run_checkpoint
from samoa_fd.run._simulation import Simulation


class _Schedule:
    """Output times: the multiples of an interval from `start` on, or every step if it is 0."""

    def __init__(self, interval: float, start: float) -> None:
        self._interval = interval
        self._count = max(0, math.floor(start / interval) - 1) if interval else 0
        while self.next < start:
            self._count += 1

    @property
    def next(self) -> float:
        # Rounded, so that three times 0.1 is the 0.3 that an end time would be.
        return float(f"{self._count * self._interval:.15g}") if self._interval else math.inf

    def is_due(self, time: float) -> bool:
        """Whether `time` has reached the next output time. If so, the schedule moves on by one."""
        if self._interval and time < self.next:
            return False
        self._count += 1
        return True


def write_tables_and_maps(folder: Path, simulation: Simulation) -> None:
    """Writes the plugin's own tables as CSV, and its rasters as GeoTIFF."""
    team, records, maps = forest_of(simulation.grid).team, simulation.records(), simulation.maps()
    with team.together():
        for name, raster in maps.items() if team.rank == 0 else ():
            write_map(folder / f"{name}.tif", raster)
        for name, record in records.items() if team.rank == 0 else ():
            write_record(folder / f"{name}.csv", record)


class Recorder:
    """Writes a run's results, continuing its `history`. All ranks call each method."""

    def __init__(
        self,
        simulation: Simulation,
        settings: Settings,
        probes: Probes | None,
        folder: Path,
        history: History,
    ) -> None:
        self._simulation, self._settings, self._folder = simulation, settings, folder
        self._team, self._probes, self._history = forest_of(simulation.grid).team, probes, history
        self._series = None
        with self._team.together():
            if probes and self._team.rank == 0:
                self._series = ProbeSeries(folder / _folder.PROBES, probes.names, history.rows)
        self._snapshots = ParaViewSeries(folder / _folder.SNAPSHOTS, self._team, history.snapshots)
        self._snapshot_interval = settings["samoa_output_interval"]
        self._checkpoint_interval = settings["samoa_checkpoint_interval"]
        self._animation_interval = settings["samoa_animation_interval"]
        self._animation = self._open_animation() if self._animation_interval else None
        self._schedules = [
            _Schedule(interval or 0, simulation.time)
            for interval in (
                probes and settings["samoa_probe_interval"],
                self._snapshot_interval,
                self._animation_interval,
                self._checkpoint_interval,
            )
        ]

    @property
    def next_time(self) -> float:
        """The next time at which any output is due, which a step must not pass."""
        return min(schedule.next for schedule in self._schedules)

    def record(self, last: bool, stopping: bool) -> None:
        """Writes the output that is due at the simulation's time.

        At the `last` time of a run, that includes a probe row, a snapshot and a checkpoint. A run
        that is `stopping` on a signal adds only a checkpoint and the plugin's tables and maps.
        """
        simulation, time, snapshots = self._simulation, self._simulation.time, self._snapshots
        probe, snapshot, frame, checkpoint = (each.is_due(time) for each in self._schedules)
        if probe:
            self._add_probe_row()
        scheduled = snapshot and self._snapshot_interval
        if (scheduled or (last and self._snapshot_interval != 0)) and snapshots.last_time != time:
            snapshots.write(time, forest_of(simulation.grid), simulation.snapshot())
        if frame and self._animation_interval and self._history.animation[0] != time:
            self._add_frame()
        scheduled = checkpoint and self._checkpoint_interval
        if (scheduled or last or stopping) and simulation._exports_state():
            self._history.snapshots = snapshots.entries
            write_run_checkpoint(self._folder, simulation, self._settings, self._history)
        if scheduled or last or stopping:
            write_tables_and_maps(self._folder, simulation)
        if last:  # not in the checkpoint, since a longer run would have no row at this time
            self._add_probe_row()

    def draw(self) -> None:
        """Draws the pictures of the final state, the maps, the tables and the probe series."""
        simulation, folder = self._simulation, self._folder
        if self._snapshot_interval == 0:
            return
        forest = forest_of(simulation.grid)
        pictures = {f"{name}.png": each for name, each in simulation.pictures().items()}
        for name, picture in ({_folder.FIELD_PICTURE: simulation.picture()} | pictures).items():
            draw_field(folder / name, simulation.moment(), forest, picture)
        records, maps = simulation.records(), simulation.maps()
        with self._team.together():
            for name, raster in maps.items() if self._team.rank == 0 else ():
                draw_map_picture(folder / f"{name}.png", f"up to {simulation.moment()}", raster)
            for name, record in records.items() if self._team.rank == 0 else ():
                draw_record(folder / f"{name}.png", record)
            if self._probes and self._series:
                rows, names = np.array(self._history.rows), self._probes.names
                draw_series(folder / _folder.PROBES_PICTURE, simulation.main_field, names, rows)

    def close(self) -> None:
        """Closes probes.csv. It is not collective, so a rank that fails alone may call it."""
        if self._series:
            self._series.close()

    def _open_animation(self) -> Animation | None:
        """The animation on rank 0, without any frames after the checkpoint; None elsewhere."""
        animation, restart = None, self._settings["samoa_restart"]
        with self._team.together():
            if self._team.rank == 0:
                earlier, size = restart and restart / _folder.ANIMATION, self._history.animation[1]
                animation = Animation(self._folder / _folder.ANIMATION, earlier, size)
        if not self._team.any(bool(animation and animation.size)):
            self._history.animation = None, 0
        return animation

    def _add_frame(self) -> None:
        simulation, animation = self._simulation, self._animation
        low, high = self._settings["samoa_min_level"] or 0, self._settings["samoa_max_level"]
        levels = (low, high) if high is not None and low < high else None
        forest = forest_of(simulation.grid)
        pixels = render_frame(simulation.moment(), forest, simulation.picture(), levels)
        with self._team.together():
            if animation and pixels is not None:
                animation.add(pixels)
        self._history.animation = (
            simulation.time,
            self._team.max(animation.size if animation else 0),
        )

    def _add_probe_row(self) -> None:
        rows, time = self._history.rows, self._simulation.time
        if not self._probes or (rows and rows[-1][0] == time):
            return
        rows.append([time, *self._simulation.probe(self._probes.points).tolist()])
        if self._team.rank:
            del rows[:-1]
        with self._team.together():
            if self._series:
                self._series.append(rows[-1])
