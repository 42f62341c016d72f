"""The bed's slope across the boundary, which gives rivers and outflows their normal depth."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from samoa_fd.toolkit import Field

from ..kernels import BED_FALL, STEEPNESS

if TYPE_CHECKING:
    from ..scheme._workspace import Workspace

_REACH = 0.02  # of the domain's diagonal: surveys are rough, so slopes are means over so far
_SMOOTHEST = 1e-12  # s/m^(1/3)


def set_slopes(work: Workspace, rows: np.ndarray, manning: Field, is_outflow: bool) -> None:
    """Fills in some rows of `boundary_data` from the slope in the direction of the flow.

    Where the bed does not fall that way, or there is no friction, no normal depth exists.
    """
    forest, bed = work.forest, work.bed
    edges = forest.boundary_edges[rows]
    cells, sides = np.divmod(forest.edge_sides[edges, 0], 3)
    corners, each = forest.corners(cells), np.arange(len(rows))
    middles, along = forest.edge_middles(edges), corners[each, sides - 1] - corners[each, sides - 2]
    inwards = along[:, ::-1] * [-1, 1] / np.hypot(*along.T)[:, None]
    # To the cell's centre, along the normal.
    distance = ((corners.mean(axis=1) - middles) * inwards).sum(axis=1)
    inwards, distance = inwards * np.sign(distance)[:, None], np.abs(distance)
    x0, x1, y0, y1 = forest.roots.box
    reach = np.maximum(_REACH * math.hypot(x1 - x0, y1 - y0), distance)
    # The nearest point is inside the cell, since rasters may end before their last pixel does.
    near = (middles + corners.mean(axis=1)) / 2
    rise = bed.at_rest(near + reach[:, None] * inwards, unchecked=True) - bed.at_rest(near)
    gradient = np.fmax(rise if is_outflow else -rise, 0) / reach  # per unit of the coordinates
    if work.earth.lonlat:
        inwards[:, 0] *= np.cos(np.radians(middles[:, 1]))
    slope, squared = gradient / (work.earth.metres * np.hypot(*inwards.T)), manning(near) ** 2
    has_friction = squared > _SMOOTHEST**2
    work.boundary_data[rows[has_friction], STEEPNESS] = slope[has_friction] / squared[has_friction]
    if is_outflow and not work.degree:  # whose cells have no slope of their own
        work.boundary_data[rows, BED_FALL] = 2 * distance * gradient
