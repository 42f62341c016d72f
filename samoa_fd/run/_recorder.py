"""Writes rows of series, snapshots, frames and checkpoints when due, and pictures at the end."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from samoa_fd.grid._sierpinski import forest_of
from samoa_fd.output._animation import Animation
from samoa_fd.output._maps import draw_map_picture, write_map
from samoa_fd.output._paraview import ParaViewSeries
from samoa_fd.output._pictures import draw_field, draw_series, render_frame
from samoa_fd.output._records import draw_record, write_record
from samoa_fd.output._series import Series, SeriesFile
from samoa_fd.run import _folder
from samoa_fd.run._options import Settings
from samoa_fd.run._restart import History, write_run_checkpoint
from samoa_fd.run._series import probe_series_names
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
        series: Mapping[str, Series],
        folder: Path,
        history: History,
    ) -> None:
        self._simulation, self._settings, self._folder = simulation, settings, folder
        self._team, self._series, self._history = forest_of(simulation.grid).team, series, history
        self._files: dict[str, SeriesFile] = {}
        with self._team.together():
            for name, each in series.items() if self._team.rank == 0 else ():
                rows = history.rows[name].values
                self._files[name] = SeriesFile(folder / f"{name}.csv", list(each.places), rows)
        self._snapshots = ParaViewSeries(folder / _folder.SNAPSHOTS, self._team, history.snapshots)
        self._snapshot_interval = settings["samoa_output_interval"]
        self._checkpoint_interval = settings["samoa_checkpoint_interval"]
        self._animation_interval = settings["samoa_animation_interval"]
        self._animation = self._open_animation() if self._animation_interval else None
        self._schedules = [
            _Schedule(interval or 0, simulation.time)
            for interval in (
                series and settings["samoa_probe_interval"],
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
            self._add_rows()
        scheduled = snapshot and self._snapshot_interval
        if (scheduled or (last and self._snapshot_interval != 0)) and snapshots.last_time != time:
            fields = simulation.snapshot(), simulation.snapshot_means()
            snapshots.write(time, forest_of(simulation.grid), *fields)
        if frame and self._animation_interval and self._history.animation[0] != time:
            self._add_frame()
        scheduled = checkpoint and self._checkpoint_interval
        if (scheduled or last or stopping) and simulation._exports_state():
            self._history.snapshots = snapshots.entries
            write_run_checkpoint(self._folder, simulation, self._settings, self._history)
        if scheduled or last or stopping:
            write_tables_and_maps(self._folder, simulation)
        if last:  # not in the checkpoint, since a longer run would have no row at this time
            self._add_rows()

    def draw(self) -> None:
        """Draws the pictures of the final state, the maps, the tables and the series."""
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
            for name in self._files.keys() - probe_series_names(simulation)[1:]:
                series, rows = self._series[name], np.array(self._history.rows[name].values)
                draw_series(folder / f"{name}.png", series.label, list(series.places), rows)

    def close(self) -> None:
        """Closes the series. It is not collective, so a rank that fails alone may call it."""
        for file in self._files.values():
            file.close()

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

    def _add_rows(self) -> None:
        """Adds the present values to each series that does not have them yet."""
        time, added = self._simulation.time, {}
        for name, series in self._series.items():
            rows = self._history.rows[name].values
            if not rows or rows[-1][0] != time:
                added[name] = [time, *np.asarray(series.read(), float).tolist()]
                rows.append(added[name])
                if self._team.rank:
                    del rows[:-1]
        if added:
            with self._team.together():
                for name, row in added.items() if self._team.rank == 0 else ():
                    self._files[name].append(row)
