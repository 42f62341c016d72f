"""The least and the greatest level of each cell, from the run's own and the user's regions.

As in GeoClaw, the finer region wins where two overlap, both in what it forces and what it allows.
A region forces and allows its levels in every cell that it touches, and caps those wholly in it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Forest, Library, Region

from ._earth import Box, describe_box

_library = Library(Path(__file__).with_name("regions.c"))
_NONE = _AS_FINE_AS_ALLOWED = -1
_FOR_EVER = 1e9  # s: what GeoClaw's users write for no end


class Regions:
    """The user's regions, with the run's own `levels`, which hold outside them."""

    def __init__(
        self, regions: Sequence[Region], levels: tuple[int, int], forest: Forest, lonlat: bool
    ) -> None:
        x0, x1, y0, y1 = box = forest.roots.box
        self._regions = [each for region in regions for each in _shifted_into(box, region, lonlat)]
        self.levels, self._tolerance = levels, 1e-14 * max(map(abs, (x0, x1, y0, y1)))
        caps = [region.max_level for region in regions if region.max_level is not None]
        self.shallowest = min([levels[0], *caps])
        self.deepest = max([levels[1], *caps, *(region.min_level for region in regions)])

    def bounds(
        self, forest: Forest, start: float, end: float, moving: Sequence[Box]
    ) -> tuple[np.ndarray, ...] | None:
        """Each cell's least and greatest level, for the time from `start` to `end`.

        It is None if the run's own levels hold everywhere. The `moving` boxes, in which the bed is
        about to move, are made as fine as is allowed.
        """
        rows: list[list[float | None]] = [[*box, _AS_FINE_AS_ALLOWED, _NONE] for box in moving]
        for region in self._regions:
            if region.start <= end and start <= region.end:
                has_cap = region.max_level is not None and region.start <= start
                rows.append([*region.box, region.min_level, region.max_level if has_cap else _NONE])
        return self._bounds(*forest.flat, rows) if rows else None

    def max_level_under(self, corners: np.ndarray) -> np.ndarray | int:
        """The greatest level that triangles (cells, 3, 2) can have at any time."""
        rows = []
        for region in self._regions:
            cap = _NONE if region.max_level is None else region.max_level
            lasts = region.start <= 0 and region.end >= _FOR_EVER
            rows.append([*region.box, max(region.min_level, cap), cap if lasts else _NONE])
        if not rows:
            return self.deepest
        numbers = np.arange(3 * len(corners), dtype=np.int32).reshape(-1, 3)
        return self._bounds(np.ascontiguousarray(corners), numbers, rows)[1]

    def _bounds(
        self, points: np.ndarray, cell_points: np.ndarray, rows: Sequence[Sequence[float | None]]
    ) -> tuple[np.ndarray, np.ndarray]:
        lowest, highest = np.empty((2, len(cell_points)), np.uint8)
        cells, boxes = (len(cell_points), cell_points, points), (np.array(rows, float), len(rows))
        _library.call(
            "bound_levels", *cells, *boxes, *self.levels, self._tolerance, lowest, highest
        )
        return lowest, highest


def _shifted_into(domain: Box, region: Region, lonlat: bool) -> list[Region]:
    """The copies of a region that overlap the domain, with longitudes shifted by whole turns."""
    x0, x1, y0, y1 = region.box
    turns = range(math.floor((domain[0] - x1) / 360) + 1, math.ceil((domain[1] - x0) / 360))
    shifts = turns[:3] if lonlat else [0] * (x0 < domain[1] and domain[0] < x1)
    if not shifts or y1 <= domain[2] or domain[3] <= y0:
        raise InputError(
            f"`regions`: the box {describe_box(region.box)} lies outside the domain, "
            f"{describe_box(domain)}; make it overlap the domain, or remove that region"
        )
    return [replace(region, box=(x0 + 360 * turn, x1 + 360 * turn, y0, y1)) for turn in shifts]
