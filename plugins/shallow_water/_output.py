"""What users read from a state: fields, probe values and the records of a run."""

from __future__ import annotations

import math

import numpy as np

from .coast._earth import Box
from .kernels import BED_MIN, DRY_TOLERANCE, SURFACE
from .scheme._workspace import Workspace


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


def snapshot(work: Workspace) -> dict[str, np.ndarray]:
    """The `fields` at the cells' corners, but with water only where the surface is above the bed.

    On the shore, that depth does not integrate to the cell's volume. Degree 0 has only the means.
    """
    found = {name: each.T[:, :3] for name, each in fields(work).items()}
    if not work.degree:
        return found
    surface, depth, bed = found["surface"], found["depth"], found["bed"]
    is_wet, is_covered = work.state[0, : work.cells] > DRY_TOLERANCE, work.fully_wet() > 0
    shore = np.flatnonzero(is_wet & ~is_covered)
    # A coarse cell's bed may dip below the water where the survey is dry land.
    survey = work.bed.at_rest(corners := work.forest.corners(shore), unchecked=True)
    survey += work.bed.motion(corners, work.bed.time, True)
    lowest = work.cell_bed[BED_MIN, shore, None] + work.bed.datum
    is_misfit = (survey >= surface[shore]) & (bed[shore] < surface[shore])
    bed[shore] = np.where(is_misfit, survey, np.maximum(bed[shore], lowest))
    if work.degree > 1:  # a film or a troubled cell lies on the linear part of its bed
        bed[is_covered] = (surface - depth)[is_covered]
    depth[shore] = np.maximum(surface[shore] - bed[shore], 0)
    depth[~is_wet] = 0
    found["velocity"][depth == 0] = 0
    return found


def snapshot_means(work: Workspace) -> dict[str, np.ndarray]:
    """The cells' means of the fields whose corners `snapshot` changes on the shore."""
    own = slice(work.cells)
    bed, velocity = work.cell_bed[0, own] + work.bed.datum, work.mean_velocity().T
    return {"depth": work.state[0, own].copy(), "velocity": velocity.copy(), "bed": bed}


def level_at(work: Workspace, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The surface of some cells' water at barycentric coordinates, or -inf if they are dry."""
    water = work.state[: work.modes, cells]
    surface = sum(water[1:] * work.basis.at(weights).T[1:], work.derived[SURFACE, cells])
    return np.where(water[0] > DRY_TOLERANCE, surface + work.bed.datum, -np.inf)


def surface_at(
    work: Workspace, points: np.ndarray, cells: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The surface, or on dry ground the source's own bed, which no adaptation changes."""
    return np.maximum(level_at(work, cells, weights), work.bed.elevation(points))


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
