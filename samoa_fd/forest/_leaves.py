"""The arrays of one rank's leaves, and the compiled loops that write them."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd.forest._compiler import Library, Struct
from samoa_fd.forest._partition import Partition
from samoa_fd.forest._roots import Roots

Arrays = dict[str, np.ndarray]  # the pointers of `Leaves` in adapt.c

_library = Library(
    *map(Path(__file__).with_name, ("adapt.c", "rewrite.c", "connect.c", "border.c"))
)


class Plan:
    """Which edges one round of adaptation cuts, and which vertices stay."""

    def __init__(self, arrays: Arrays, marks: np.ndarray) -> None:
        self._old, self._marks = _as_struct(arrays), marks
        self.cut = np.zeros(self._old.edges, np.uint8)
        self.stays = np.zeros(self._old.vertices, np.uint8)
        self._counts = np.zeros(4, np.int64)
        _library.call("cut_marked", self._old, marks, self.cut, self._counts)

    def cut_too(self, edges: np.ndarray) -> None:
        """Cuts some edges of the border, and what conformity then needs."""
        _library.call("cut_listed", self._old, edges, len(edges), self.cut, self._counts)

    def find_staying(self) -> None:
        _library.call("find_staying", self._old, self._marks, self.cut, self.stays)

    def count(self) -> tuple[int, bool]:
        """The number of cells to come, and whether anything changes."""
        _library.call("count_merges", self._old, self.stays, self._counts)
        cuts, bisections, removed, merges = self._counts.tolist()
        return self._old.cells + bisections - merges, bool(cuts or removed)

    def rewrite(self) -> tuple[Arrays, np.ndarray]:
        """The new arrays, and the first old cell that each new cell overlaps."""
        old, (cuts, bisections, removed, merges) = self._old, self._counts.tolist()
        cells = old.cells + bisections - merges
        edges = old.edges + cuts + bisections - removed - merges
        arrays = _allocate(
            root=(np.int32, cells),
            path=(np.uint64, cells),
            level=(np.uint8, cells),
            cell_vertices=(np.int32, cells, 3),
            cell_edges=(np.int32, cells, 3),
            edge_sides=(np.int32, edges, 2),
            edge_root=(np.int32, edges),
            open_edges=(np.int32, 2 * edges - 3 * cells),
            points=(np.float64, old.vertices + cuts - removed, 2),
        )
        origin, numbers = _allocate(
            origin=(np.int32, cells), numbers=(np.int32, old.vertices + old.edges + 3 * cuts)
        ).values()
        numbers.fill(-1)
        _library.call("rewrite", old, self.cut, self.stays, numbers, _as_struct(arrays), origin)
        return arrays, origin


def connect(roots: Roots, root: np.ndarray, path: np.ndarray, level: np.ndarray) -> Arrays:
    """All arrays for leaves that follow each other on the curve without a gap."""
    cells, old_vertices, old_edges = len(root), len(roots.points), len(roots.edge_sides)
    bisections = cells + 128  # those above the stretch's two ends included
    vertices, edges = old_vertices + bisections, old_edges + 3 * bisections
    points, edge_root = np.empty((vertices, 2)), np.empty(edges, np.int32)
    points[:old_vertices], edge_root[:old_edges] = roots.points, np.arange(old_edges)
    trees = _library.struct(
        "Trees",
        vertices=old_vertices,
        edges=old_edges,
        root_vertices=roots.cell_vertices,
        root_edges=roots.cell_edges,
        points=points,
        edge_root=edge_root,
        middle=np.zeros(edges, np.int32),
        halves=np.empty(edges, np.int32),
    )
    arrays = {
        "root": root,
        "path": path,
        "level": level,
        "cell_vertices": np.empty((cells, 3), np.int32),
        "cell_edges": np.empty((cells, 3), np.int32),
        "edge_sides": np.full((3 * cells, 2), -1, np.int32),
        "edge_root": edge_root,
        "open_edges": edge_root[:0],
        "points": points,
    }
    leaves = _as_struct(arrays)
    vertex_names, edge_names = np.empty((2, 3 * cells + 1), np.int32)
    numbers = np.empty(vertices + edges, np.int32)
    _library.call("connect_leaves", trees, leaves, numbers, vertex_names, edge_names)
    sides = arrays["edge_sides"][: leaves.edges].copy()
    return arrays | {
        "edge_sides": sides,
        "edge_root": edge_root.take(edge_names[: leaves.edges]),
        "open_edges": np.flatnonzero(sides[:, 1] < 0).astype(np.int32),
        "points": points.take(vertex_names[: leaves.vertices], axis=0),
    }


def find_links(roots: Roots, arrays: Arrays, partition: Partition, rank: int) -> list[np.ndarray]:
    """Rows (other rank, number) for the shared edges and for the shared vertices.

    They are sorted by rank, and then in an order on which both ranks agree.
    """
    if len(partition.starts) < 2:
        return [np.empty((0, 2), np.int32)] * 2
    fan_starts, fans = roots.fans
    stretches = _library.struct(
        "Map",
        rank=rank,
        stretches=len(partition.starts),
        starts=partition.starts,
        root_vertices=roots.cell_vertices,
        root_edges=roots.cell_edges,
        root_sides=roots.edge_sides,
        fan_starts=fan_starts,
        fans=fans,
    )
    leaves, open_count = _as_struct(arrays), len(arrays["open_edges"])
    room, counts = 0, np.full(2, 2 * open_count + 1)
    while counts.max() > room:
        room = int(counts.max())
        links, seen = np.empty((2, room, 5), np.int64), np.zeros(leaves.vertices, np.uint8)
        _library.call("find_links", stretches, leaves, open_count, seen, room, *links, counts)
    return [each[:count, ::4].astype(np.int32) for each, count in zip(links, counts, strict=True)]


def _allocate(**layout: tuple[Any, ...]) -> Arrays:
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


def _as_struct(arrays: Arrays) -> Struct:
    cells, edges, vertices = (len(arrays[name]) for name in ("root", "edge_root", "points"))
    return _library.struct("Leaves", cells=cells, edges=edges, vertices=vertices, **arrays)
