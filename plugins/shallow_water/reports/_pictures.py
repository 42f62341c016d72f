"""The picture of a run: a flood's depth over the terrain, or the surface of a sea."""

from __future__ import annotations

import functools
import math

import numpy as np

from samoa_fd.toolkit import Picture

from .._output import snapshot
from ..kernels import BED_MIN, DRY_TOLERANCE, SURFACE, WET_FRACTION
from ..scheme._workspace import Workspace
from ._gauges import covers_of

# Thinner films are drawn as ground. It is a share of the greatest depth, or in an ocean is in m.
_DRAWN_DEPTH = 1e-3


def is_flood(work: Workspace, is_fed: bool) -> bool:
    """Whether a run that starts from this state is a flood on land, and not waves on a sea."""
    if work.bed.motion.fields:
        return False
    areas, total = work.areas(), work.forest.team.total
    wet = (work.state[0, : work.cells] > DRY_TOLERANCE) * work.derived[WET_FRACTION, : work.cells]
    return total(wet * areas) < total(areas) / 2 or (is_fed and not work.earth.lonlat)


def flood_picture(work: Workspace) -> Picture:
    """The depth, over the shaded terrain."""
    shown, greatest = snapshot(work), work.report.greatest_depth
    # Negative on a bank, so that the shoreline is drawn within its cell.
    depth = np.where(shown["depth"] > 0, shown["depth"], shown["surface"] - shown["bed"])
    # Level water is drawn over the terrain itself, since a quiet lake has coarse cells.
    wet = np.flatnonzero(work.state[0, : work.cells] > DRY_TOLERANCE)
    is_sheet, deepest = covers_of(work, wet)
    is_thin = deepest <= work.derived[SURFACE, wet] - work.cell_bed[BED_MIN, wet]
    level, ground = wet[~is_sheet & ~is_thin], np.full(depth.shape, np.nan)
    ground[level] = shown["bed"][level]
    depth[level] = shown["surface"][level] - ground[level]
    least = max(DRY_TOLERANCE, _DRAWN_DEPTH * greatest)
    limits = least, greatest if greatest > least else 1.0
    terrain = functools.partial(work.bed.at_rest, unchecked=True)
    return Picture("depth (m)", depth, ground, limits, None, work.earth.lonlat, terrain)


def sea_picture(work: Workspace, label: str) -> Picture:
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
