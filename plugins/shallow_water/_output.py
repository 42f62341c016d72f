"""What users read from a state: fields, probe values and the records of a run."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Picture

from . import _planes
from ._layout import FRACTION, SLOPED, SURFACE, THIN
from ._workspace import Workspace

_DRAWN_DEPTH = 1e-3  # of the greatest depth: thinner films are drawn as ground


def fields(work: Workspace) -> dict[str, np.ndarray]:
    """Corner values for degree 1, and means for degree 0."""
    column, _, u, v = work.corner_values()
    wetness = work.wetness[:, : work.cells]
    water = work.planes(work.state)[0]
    bed = _planes.at_corners(work.ground[: work.modes, : work.cells])
    surface = _planes.at_corners(np.vstack([wetness[SURFACE], water[1:]]))
    depth = np.where(wetness[SLOPED] > 0, column, water[0])
    return {
        "surface": np.where(water[0] > THIN, surface, bed).T + work.bed.datum,
        "depth": depth.T,
        "velocity": np.stack([u, v]).T,
        "bed": bed.T + work.bed.datum,
    }


def surface_at(
    work: Workspace, points: np.ndarray, cells: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The surface, or on dry ground the source's own bed, which no adaptation changes."""
    water = work.state[: work.modes, cells]
    corners = _planes.at_corners(np.vstack([work.wetness[SURFACE, cells], water[1:]]))
    surface = (corners.T * weights).sum(axis=1) if work.degree else corners[0]
    flooded = np.where(water[0] > THIN, surface + work.bed.datum, -np.inf)
    return np.maximum(flooded, work.bed.elevation(points))


def picture(work: Workspace, label: str) -> Picture:
    """The surface, with the bed where it is mostly dry."""
    wetness, datum = work.wetness[:, : work.cells], work.bed.datum
    deep = work.state[0, : work.cells] > max(THIN, _DRAWN_DEPTH * work.report.greatest_depth)
    surface = np.where(deep & (wetness[FRACTION] > 0.5), wetness[SURFACE] + datum, np.nan)
    return Picture(label, surface, ground=work.ground[0, : work.cells] + datum)


class Records:
    """Extremes over all steps."""

    def __init__(self, box: Sequence[float] | None, runup_depth: float) -> None:
        self._box = None if box is None else np.array(box, dtype=np.float64)
        if self._box is not None and not (
            self._box.shape == (4,) and (self._box[::2] < self._box[1::2]).all()
        ):
            raise InputError(f"runup_box must be (x0, x1, y0, y1), x0 < x1, y0 < y1, not {box}")
        self._runup_depth = runup_depth
        self.min_depth, self.max_speed = math.inf, 0.0
        self.runup: float | None = None

    def attach(self, work: Workspace) -> None:
        if self._box is not None:
            cells = np.empty(work.cells + 1, np.int32)
            self._cells = cells[: work.call("find_cells_within", self._box, cells)]

    def update(self, work: Workspace) -> None:
        self.min_depth = min(self.min_depth, work.report.least_depth)
        self.max_speed = max(self.max_speed, work.report.speed)
        if self._box is None:
            return
        cells = self._cells
        highest = work.call("highest_wet_bed", work.state, cells, len(cells), self._runup_depth)
        if (highest := work.forest.team.max(highest)) > -math.inf:
            self.runup = max(
                highest + work.bed.datum, -math.inf if self.runup is None else self.runup
            )
