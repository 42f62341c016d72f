"""The leaves of a forest of bisection trees, in curve order."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._compiler import Library, Struct
from samoa_fd.forest._roots import Roots

MAX_LEVEL = 60  # closure adds at most one, and a path has 64 bits
MAX_CELLS = 2**28  # keeps every index that is derived from a cell's within 32 bits

_library = Library(Path(__file__).with_name("adapt.c"))


@dataclass(frozen=True, eq=False)
class Forest:
    """A conforming grid as read-only arrays.

    Cells are sorted by `(root, path)`, which is the order of the curve. The curve enters a cell
    at corner 0 and leaves at corner 2. Side k lies opposite corner k; a bisection cuts side 1.
    """

    roots: Roots
    root: np.ndarray  # (cells,)
    path: np.ndarray  # (cells,): bit 63 - k says which child was taken at level k
    level: np.ndarray  # (cells,)
    cell_vertices: np.ndarray  # (cells, 3)
    cell_edges: np.ndarray  # (cells, 3)
    edge_sides: np.ndarray  # (edges, 2): 3 * cell + side, earlier cell first; -1 outside
    edge_root: np.ndarray  # (edges,): the roots' edge on which an edge lies, or -1
    boundary_edges: np.ndarray  # ascending
    points: np.ndarray  # (vertices, 2)

    def __post_init__(self) -> None:
        for array in self._arrays().values():
            array.flags.writeable = False

    @classmethod
    def of_roots(cls, roots: Roots) -> Forest:
        """The forest in which every root is a leaf."""
        cells = len(roots.cell_vertices)
        return cls(
            roots,
            root=np.arange(cells, dtype=np.int32),
            path=np.zeros(cells, dtype=np.uint64),
            level=np.zeros(cells, dtype=np.uint8),
            cell_vertices=roots.cell_vertices,
            cell_edges=roots.cell_edges,
            edge_sides=roots.edge_sides,
            edge_root=np.arange(len(roots.edge_sides), dtype=np.int32),
            boundary_edges=np.flatnonzero(roots.edge_sides[:, 1] < 0).astype(np.int32),
            points=roots.points,
        )

    @property
    def num_cells(self) -> int:
        return len(self.root)

    def areas(self) -> np.ndarray:
        """Cell areas, with each child's exactly half its parent's."""
        return np.ldexp(np.abs(self.roots.signed_areas)[self.root], -self.level.astype(np.int32))

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Corner coordinates, of shape (cells, 3, 2)."""
        return self.points[self.cell_vertices[cells]]

    def anticlockwise(self) -> np.ndarray:
        """Whether each cell's corners run anticlockwise. A bisection reverses them."""
        return (self.roots.signed_areas[self.root] > 0) ^ (self.level % 2 == 1)

    def turned_anticlockwise(self, by_corner: np.ndarray) -> np.ndarray:
        """An array (cells, 3), reversed for the cells that run clockwise."""
        return np.where(self.anticlockwise()[:, None], by_corner, by_corner[:, ::-1])

    def edge_vertices(self, edges: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The ends of edges, of shape (edges, 2)."""
        cell, side = np.divmod(self.edge_sides[edges, :1], 3)
        return self.cell_vertices[cell, (side + [1, 2]) % 3]

    def tagged_cells(self, tag: int) -> np.ndarray:
        return np.flatnonzero(np.isin(self.root, self.roots.cell_tags[tag]))

    def tagged_edges(self, tag: int) -> np.ndarray:
        return np.flatnonzero(np.isin(self.edge_root, self.roots.edge_tags[tag]))

    def adapted_once(self, marks: np.ndarray) -> tuple[Forest, np.ndarray] | None:
        """Bisects cells with positive marks, and merges patches whose marks are all negative.

        Closure may bisect a cell twice. Returns the new forest with the first old cell that
        each new cell overlaps, or None if nothing changes.
        """
        if marks.shape != self.root.shape:
            raise ValueError(f"{marks.shape} marks for {self.num_cells} cells")
        edges, vertices = len(self.edge_root), len(self.points)
        cut, stays = np.empty(edges, np.uint8), np.empty(vertices, np.uint8)
        counts = np.empty(4, np.int64)
        old = _as_struct(self._arrays())
        _library.call("plan", old, marks, cut, stays, counts)
        cuts, bisections, removed, merges = counts.tolist()
        if not cuts and not removed:
            return None

        cells = self.num_cells + bisections - merges
        _check_size(cells)
        new_edges = edges + cuts + bisections - removed - merges
        arrays = _allocate(
            root=(np.int32, cells),
            path=(np.uint64, cells),
            level=(np.uint8, cells),
            cell_vertices=(np.int32, cells, 3),
            cell_edges=(np.int32, cells, 3),
            edge_sides=(np.int32, new_edges, 2),
            edge_root=(np.int32, new_edges),
            boundary_edges=(np.int32, 2 * new_edges - 3 * cells),
            points=(np.float64, vertices + cuts - removed, 2),
        )
        origin, *scratch = _allocate(
            origin=(np.int32, cells),
            numbers=(np.int32, vertices + 3 * edges + bisections),
            names=(np.int32, len(arrays["points"]) + new_edges + 2),
        ).values()
        _library.call("rewrite", old, cut, stays, bisections, *scratch, _as_struct(arrays), origin)
        return Forest(self.roots, **arrays), origin

    def with_levels(self, target: np.ndarray) -> Forest:
        """The coarsest conforming forest that has level `target[c]` or more all over cell c."""
        gain = np.maximum(target - self.level, 0)
        if target[gain > 0].max(initial=0) > MAX_LEVEL:
            raise InputError(f"level {target.max()} is past the limit of {MAX_LEVEL} bisections")
        _check_size(np.exp2(gain).sum())
        forest, target = self, target.astype(np.int8)
        while change := forest.adapted_once(target - forest.level.view(np.int8)):
            forest, origin = change
            target = np.maximum.reduceat(target, origin)
        return forest

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "roots"}


def _allocate(**layout: tuple[Any, ...]) -> dict[str, np.ndarray]:
    """Arrays `name=(dtype, *shape)` in one block.

    Blocks come in few sizes, so the allocator hands a dead forest's memory to the next. Fresh
    pages would cost a tenth of an adaptation.
    """
    sizes = [np.dtype(dtype).itemsize * math.prod(shape) for dtype, *shape in layout.values()]
    starts = [0, *itertools.accumulate(size // 64 * 64 + 64 for size in sizes)]
    grain = 2 ** (starts[-1].bit_length() - 3)
    block = np.empty((starts[-1] // grain + 1) * grain, np.uint8)
    return {
        name: np.ndarray(shape, dtype, block, start)
        for (name, (dtype, *shape)), start in zip(layout.items(), starts, strict=False)
    }


def _as_struct(arrays: dict[str, np.ndarray]) -> Struct:
    cells, edges, vertices = (len(arrays[name]) for name in ("root", "edge_root", "points"))
    return _library.struct("Leaves", cells=cells, edges=edges, vertices=vertices, **arrays)


def _check_size(cells: float) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"the grid would have {cells:.3g} cells, and the limit is {MAX_CELLS:,}; "
            "ask for fewer levels"
        )
