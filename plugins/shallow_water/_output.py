"""What users read from a state: fields, probe values and the records of a run."""

from __future__ import annotations

import math

import numpy as np

from samoa_fd.toolkit import Picture

from .coast._earth import Box
from .kernels import DRY_TOLERANCE, SURFACE, WET_FRACTION
from .scheme._workspace import Workspace

# Thinner films are drawn as ground. It is a share of the greatest depth, or in an ocean is in m.
_DRAWN_DEPTH = 1e-3


def fields(work: Workspace) -> dict[str, np.ndarray]:
    """Values (nodes, cells) at the basis's nodes; the velocity has its components first."""
    work.release_scratch()
    traces = work.traces()
    derived, water = work.derived[:, : work.cells], work.coefficients(work.state)[0]
    bed = work.basis.at_nodes(work.cell_bed[: work.modes, : work.cells])
    surface = work.basis.at_nodes(np.vstack([derived[SURFACE], water[1:]]))
    surface = np.where(water[0] > DRY_TOLERANCE, surface, bed)
    surface += work.bed.datum
    bed = bed + work.bed.datum
    depth = np.where(work.fully_wet() > 0, np.abs(traces[0]), water[0])
    return {"surface": surface, "depth": depth, "velocity": traces[2:].copy(), "bed": bed}


def surface_at(
    work: Workspace, points: np.ndarray, cells: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The surface, or on dry ground the source's own bed, which no adaptation changes."""
    water = work.state[: work.modes, cells]
    surface = sum(water[1:] * work.basis.at(weights).T[1:], work.derived[SURFACE, cells])
    flooded = np.where(water[0] > DRY_TOLERANCE, surface + work.bed.datum, -np.inf)
    return np.maximum(flooded, work.bed.elevation(points))


def picture(work: Workspace, label: str) -> Picture:
    """The surface, with the bed where it is mostly dry."""
    derived, datum = work.derived[:, : work.cells], work.bed.datum
    depth, ground = work.state[0, : work.cells], work.cell_bed[0, : work.cells] + datum
    is_ocean = work.earth.lonlat or bool(work.bed.motion.fields)
    deep = depth > max(
        DRY_TOLERANCE, _DRAWN_DEPTH * (1 if is_ocean else work.report.greatest_depth)
    )
    drawn = deep & (derived[WET_FRACTION] > 0.5)
    surface = np.where(drawn, derived[SURFACE] + datum, np.nan)
    if not is_ocean:
        return Picture(label, surface, ground)
    # The colours span 4 times the root mean square, since a tsunami's extremes lie on a few coasts.
    areas, total = work.areas()[drawn], work.forest.team.total
    half_range = 4 * math.sqrt(total(areas * derived[SURFACE, drawn] ** 2) / (total(areas) or 1))
    limits = datum - half_range, datum + half_range
    return Picture(label, surface, ground, limits, "coolwarm", work.earth.lonlat)


class Records:
    """The least depth, the greatest speed and the run-up, over all steps."""

    def __init__(self, box: Box | None, runup_depth: float) -> None:
        self._box = None if box is None else np.array(box, dtype=np.float64)
        self._runup_depth = runup_depth
        self.min_depth, self.max_speed = math.inf, 0.0
        self.runup: float | None = None

    def attach(self, work: Workspace) -> None:
        """Finds the cells of the workspace's present grid that lie in the run-up's box."""
        if self._box is not None:
            cells = np.empty(work.cells + 1, np.int32)
            self._cells = cells[: work.call("find_cells_within", self._box, cells)]

    def include(self, least_depth: float, speed: float) -> None:
        """Takes a depth (m) and a speed (m/s) into the extremes."""
        self.min_depth, self.max_speed = (
            min(self.min_depth, least_depth),
            max(self.max_speed, speed),
        )

    def update(self, work: Workspace) -> None:
        """Takes the workspace's present state into the records."""
        self.include(work.report.least_depth, work.report.speed)
        if self._box is None:
            return
        cells = self._cells
        highest = work.call("highest_wet_bed", work.state, cells, len(cells), self._runup_depth)
        if (highest := work.forest.team.max(highest)) > -math.inf:
            self.runup = max(
                highest + work.bed.datum, -math.inf if self.runup is None else self.runup
            )
