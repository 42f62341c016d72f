"""What stands on the ground and may be thinner than a cell: crests, dikes and buildings.

A cell has one surface, so it cannot hold water back within itself. Each leaf of the bed that a
crest touches is therefore raised to the crest's height, and keeps a cell of its own. Water passes
between cells through their sides, and so cannot cross such a row of cells at any angle.
"""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from samoa_fd import AccuracyWarning, InputError
from samoa_fd.toolkit import Features, Field, Forest, read_features

from ._earth import Earth

BUILDING_HEIGHT = 10.0  # m, where the file gives none

_COARSEST_PIXEL = 100.0  # m: what is narrow in a coarser raster is a mountain range
_MOST_PIECES = 2**22  # of a finest cell's length, along all dikes or all walls

File = str | os.PathLike[str]


class Structures:
    """It is false while there is nothing. All ranks hold all of it."""

    def __init__(self, forest: Forest, earth: Earth, crs: str | None) -> None:
        self._domain, self._earth, self._crs = forest.roots.box, earth, crs
        corners = forest.roots.corners()
        sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        order = np.argsort(sides)
        areas = np.abs(forest.roots.signed_areas)[order].cumsum()
        self._root_side = float(sides[order][areas.searchsorted(areas[-1] / 2)])  # the median
        # Straight pieces (n, 2, 2) with their heights. Walls have -inf: they only need fine cells.
        self._pieces: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._roofs: Any = None

    def __bool__(self) -> bool:
        return bool(self._pieces)

    @property
    def has_raster_crests(self) -> bool:
        return "raster" in self._pieces

    def add_raster_crests(self, bed: Field, sign: float, levels: Iterable[int]) -> None:
        """Adds the embankments that the cells of any of some levels would smooth away."""
        coarsest, levels = _COARSEST_PIXEL / self._earth.metres, sorted(set(levels))
        found = [bed.crests(self._cell_side(level), coarsest, sign) for level in levels]
        x0, x1, y0, y1 = self._domain
        openings = [(x, y) for x, y in found[-1].openings if x0 <= x <= x1 and y0 <= y <= y1]
        if openings:
            _warn(
                f"{bed.name}: a crest has {len(openings)} gap(s) or channel(s) beside it that are "
                f"too narrow for the cells of level {levels[-1]}, the first near x = "
                f"{openings[0][0]:.9g}, y = {openings[0][1]:.9g}. So as not to dam them, the crest "
                "is smoothed there, and may leak; raise max_level, or give a finer region there"
            )
        ends, heights, _ = map(np.concatenate, zip(*found, strict=True))
        self._set("raster", ends, heights)

    def remove_raster_crests(self) -> None:
        self._set("raster", np.zeros((0, 2, 2)), np.zeros(0))

    def add_dikes(self, file: File, ground: Callable[..., np.ndarray], level: int) -> None:
        """Adds lines with a `crest`, or else a `height` above the `ground`, or else a z."""
        features = self._read(file, "line")
        ends, owner = self._cut(features, features.geometries, level)
        chosen = features.attribute.lower()
        is_relative = "height" in chosen
        crest = features.numbers([chosen] * (not is_relative) if chosen else ["crest"])[owner]
        height = _heights(features, [chosen] * is_relative if chosen else ["height"])[owner]
        below = np.fmax.reduce(ground(ends[..., :2], unchecked=True), axis=1)
        crest = np.where(np.isnan(crest), below + height, crest)
        crest = np.where(np.isnan(crest) & np.isnan(height), ends[..., 2].max(axis=1), crest)
        if (unknown := owner[np.isnan(crest) & np.isnan(height)]).size:
            raise InputError(
                f"{features.label(unknown[0])}: this dike has no `crest` (an elevation), no "
                "`height` (above the ground) and no z; give it one of them"
            )
        if (buried := np.setdiff1d(owner, owner[~(crest <= below)])).size:
            _warn(
                f"{features.label(buried[0])}: this dike's crest lies nowhere above the ground, so "
                "it does nothing; `crest` and z are elevations, and `height` is above the ground"
            )
        self._set("dikes", ends[~np.isnan(crest), :, :2], crest[~np.isnan(crest)])

    def add_buildings(self, file: File, level: int) -> None:
        """Adds polygons with a `height` above the ground."""
        import shapely

        features = self._read(file, "polygon")
        heights = _heights(features, [features.attribute or "height"])
        if np.isnan(heights).all() and (others := features.numeric_attributes()):
            _warn(
                f"{features.path} has no attribute `height`, so all buildings are "
                f"{BUILDING_HEIGHT:g} m high; to use another, give {features.path.name}:{others[0]}"
            )
        ends, owner = self._cut(features, shapely.boundary(features.geometries), level)
        self._roofs = features.as_stack(np.nan_to_num(heights, nan=BUILDING_HEIGHT), self._domain)
        self._set("walls", ends[..., :2], np.full(len(ends), -np.inf))
        present = np.unique(owner)
        footprints = features.geometries[present]
        # The centres of the cells in a strip this wide form an unbroken row.
        thin = present[shapely.is_empty(shapely.buffer(footprints, -self._cell_side(level) / 3))]
        if thin.size:
            _warn(
                f"{features.label(thin[0])}: this building and {thin.size - 1} more are narrower "
                f"than the cells of level {level}, so water may pass through them; raise "
                "max_level, or give thin walls as dikes"
            )

    def building_heights(self, points: np.ndarray) -> np.ndarray | float:
        """How far buildings raise the ground at points (..., 2), in m."""
        return np.nan_to_num(self._roofs.at(points[..., 0], points[..., 1])) if self._roofs else 0.0

    def are_near(self, corners: np.ndarray) -> np.ndarray:
        """Whether the box around each triangle (n, 3, 2) meets that of any piece."""
        import shapely

        boxes = shapely.box(*corners.min(axis=1).T, *corners.max(axis=1).T)
        return np.bincount(self._tree.query(boxes)[0], minlength=len(corners)) > 0

    def highest_in(self, corners: np.ndarray) -> np.ndarray:
        """The highest crest that touches each triangle: -inf for walls alone, NaN for nothing."""
        import shapely

        highest = np.full(len(corners), np.nan)
        triangle, piece = self._tree.query(shapely.polygons(corners), "intersects")
        np.fmax.at(highest, triangle, self._heights[piece])
        return highest

    def _set(self, kind: str, ends: np.ndarray, heights: np.ndarray) -> None:
        self._pieces.pop(kind, None)
        if len(ends):
            self._pieces[kind] = ends, heights
        if self._pieces:
            import shapely

            ends, self._heights = map(np.concatenate, zip(*self._pieces.values(), strict=True))
            self._tree = shapely.STRtree(shapely.linestrings(ends))

    def _cell_side(self, level: int) -> float:
        return self._root_side / math.sqrt(2**level)

    def _read(self, file: File, kind: str) -> Features:
        return read_features(file, kind).placed(self._domain, self._crs, self._earth.lonlat)

    def _cut(self, features: Features, lines: np.ndarray, level: int) -> tuple[np.ndarray, ...]:
        """Pieces (n, 2, 3) of the lines in the domain, shorter than cells, and their features."""
        import shapely

        parts, feature = shapely.get_parts(lines, return_index=True)
        parts, whole = shapely.get_parts(parts, return_index=True)  # collections may nest once
        points, part = shapely.get_coordinates(parts, include_z=True, return_index=True)
        first = np.flatnonzero(part[1:] == part[:-1])
        start, along = points[first], points[first + 1] - points[first]

        # Clipping by Liang and Barsky's method keeps the z, and a line along the boundary.
        side = self._cell_side(level)
        box = np.reshape(self._domain, (2, 2)) + [-side, side]
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = (box - start[:, :2, None]) / along[:, :2, None]
        enters = crossings.min(axis=2).max(axis=1).clip(0, 1)
        span = np.nan_to_num(crossings.max(axis=2).min(axis=1).clip(0, 1) - enters).clip(0)
        counts = np.ceil(2 * span * np.hypot(*along.T[:2]) / side)
        if counts.sum() > 2 * _MOST_PIECES:
            raise InputError(
                f"the lines of {features.path} pass {counts.sum() / 2:.3g} cells of level {level}, "
                f"past the limit of {_MOST_PIECES:,}; lower max_level, or leave some out"
            )
        edge = np.repeat(np.arange(len(counts)), counts.astype(int))
        steps = (np.arange(len(edge)) - edge.searchsorted(edge))[:, None] + [0, 1]
        shares = enters[edge, None] + span[edge, None] * steps / counts[edge, None]
        ends = start[edge, None] + shares[..., None] * along[edge, None]
        return ends, feature[whole[part[first[edge]]]]


def _heights(features: Features, names: list[str]) -> np.ndarray:
    heights = features.numbers(names)
    if (wrong := np.flatnonzero(heights < 0)).size:
        raise InputError(
            f"{features.label(wrong[0])}: its height is {heights[wrong[0]]:g}, but counts up from "
            "the ground; give 0 or more"
        )
    return heights


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=4)
