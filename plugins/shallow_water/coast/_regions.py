"""The least and the greatest level of each cell, from the run's own and the user's regions.

As in GeoClaw, the finer region wins where two overlap, both in what it forces and what it allows.
A region forces and allows its levels in every cell that it touches, and caps those wholly in it.
No cap holds against the bed's structures, which need the level of their leaves.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Forest, Library, Region

from ._bed import Bed
from ._earth import Box, describe_box
from ._given_grid import GivenGrid

_library = Library(Path(__file__).with_name("regions.c"))
_NONE = _AS_FINE_AS_ALLOWED = -1
_FOR_EVER = 1e9  # s: what GeoClaw's users write for no end


class Regions:
    """The user's regions, with the run's own `levels`, which hold outside them.

    While there is a `given` grid, no cell is coarser than that.
    """

    given: GivenGrid | None = None

    def __init__(
        self,
        regions: Sequence[Region],
        levels: tuple[int, int],
        forest: Forest,
        lonlat: bool,
        bed: Bed,
    ) -> None:
        x0, x1, y0, y1 = box = forest.roots.box
        self._regions = [each for region in regions for each in _shifted_into(box, region, lonlat)]
        trees = [_edge_tree(region) for region in self._regions]
        self._edges, self._bed = np.vstack([np.zeros((0, 4)), *trees]), bed
        starts = np.cumsum([0, *map(len, trees)])
        self._trees = [(start, len(tree) // 2) for start, tree in zip(starts, trees, strict=False)]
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
        rows: list[list[Any]] = [[*box, _AS_FINE_AS_ALLOWED, _NONE, 0, 0] for box in moving]
        for region, tree in zip(self._regions, self._trees, strict=True):
            if region.start <= end and start <= region.end:
                has_cap = region.max_level is not None and region.start <= start
                cap = region.max_level if has_cap else _NONE
                rows.append([*region.box, region.min_level, cap, *tree])
        if not (rows or self.given or self._bed.structures):
            return None
        own = self._bounds(*forest.flat, rows) if rows else self.levels
        if self.given:
            own = self.given.bounds(forest, *own)
        floor = self.structure_levels(forest)
        return tuple(np.maximum(floor, each) for each in own)

    def structure_levels(self, forest: Forest) -> np.ndarray:
        """The level that each cell needs for the crests and walls in it, or 0."""
        levels = np.zeros(forest.num_cells, np.uint8)
        if self._bed.structures:
            cells = forest.num_cells, forest.root, forest.path, forest.level
            _library.call("look_up", *cells, self._bed.children, self._bed.needed_levels, levels)
        return levels

    def max_level_under(self, corners: np.ndarray) -> np.ndarray | int:
        """The greatest level that triangles (cells, 3, 2) can have at any time."""
        rows = []
        for region, tree in zip(self._regions, self._trees, strict=True):
            cap = _NONE if region.max_level is None else region.max_level
            lasts = region.start <= 0 and region.end >= _FOR_EVER
            rows.append([*region.box, max(region.min_level, cap), cap if lasts else _NONE, *tree])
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
            "bound_levels",
            *cells,
            *boxes,
            self._edges,
            *self.levels,
            self._tolerance,
            lowest,
            highest,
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
    return [
        replace(
            region,
            box=(x0 + 360 * turn, x1 + 360 * turn, y0, y1),
            rings=[[(x + 360 * turn, y) for x, y in ring] for ring in region.rings],
        )
        for turn in shifts
    ]


def _edge_tree(region: Region) -> np.ndarray:
    """The rows of an `EdgeTree` in regions.c; none for a plain box."""
    if not region.rings:
        return np.zeros((0, 4))
    ends = np.vstack([np.stack([ring, np.roll(ring, -1, axis=0)], axis=2) for ring in region.rings])
    spare = 2 ** math.ceil(math.log2(len(ends))) - len(ends)
    tiers = [np.vstack([ends, np.tile(ends[-1, :, :1], (spare, 1, 2))])]  # edges of no length
    while len(tiers[0]) > 1:
        pairs = tiers[0].reshape(-1, 2, 2, 2)
        tiers.insert(0, np.stack([pairs.min(axis=(1, 3)), pairs.max(axis=(1, 3))], axis=2))
    return np.vstack([tiers[0], *tiers]).reshape(-1, 4)
