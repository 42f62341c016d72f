"""The arrays of one rank's leaves, and the compiled loops that write them."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd.forest._partition import Partition
from samoa_fd.forest._roots import Roots
from samoa_fd.parallel._compiler import Library, Struct

Arrays = dict[str, np.ndarray]  # the pointers of `Leaves` in adapt.c

_library = Library(
    *map(Path(__file__).with_name, ("adapt.c", "rewrite.c", "connect.c", "border.c"))
)


class AdaptationPlan:
    """Which edges one round of adaptation cuts in two, and which vertices it keeps."""

    def __init__(self, arrays: Arrays, marks: np.ndarray) -> None:
        self._old, self._marks = _as_struct(arrays), marks
        self.cut = np.zeros(self._old.edges, np.uint8)
        self.kept = np.zeros(self._old.vertices, np.uint8)
        self._counts = np.zeros(4, np.int64)
        _library.call("cut_marked", self._old, marks, self.cut, self._counts)

    def cut_shared_edges(self, edges: np.ndarray) -> None:
        """Cuts edges that a neighbouring rank has cut, and those that conformity then needs."""
        _library.call("cut_shared_edges", self._old, edges, len(edges), self.cut, self._counts)

    def find_kept_vertices(self) -> None:
        _library.call("find_kept_vertices", self._old, self._marks, self.cut, self.kept)

    def count(self) -> tuple[int, bool]:
        """The new number of cells, and whether anything changes. Call it before `rewrite`."""
        _library.call("count_merges", self._old, self.kept, self._counts)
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
        _library.call("rewrite", old, self.cut, self.kept, numbers, _as_struct(arrays), origin)
        return arrays, origin


def connect(roots: Roots, root: np.ndarray, path: np.ndarray, level: np.ndarray) -> Arrays:
    """Builds all arrays of a forest for leaves that follow each other on the curve."""
    cells, old_vertices, old_edges = len(root), len(roots.points), len(roots.edge_sides)
    bisections = cells + 128  # an upper bound, with up to 64 ancestors at each end of the segment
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
    vertex_ids, edge_ids = np.empty((2, 3 * cells + 1), np.int32)
    numbers = np.empty(vertices + edges, np.int32)
    _library.call("connect_leaves", trees, leaves, numbers, vertex_ids, edge_ids)
    sides = arrays["edge_sides"][: leaves.edges].copy()
    return arrays | {
        "edge_sides": sides,
        "edge_root": edge_root.take(edge_ids[: leaves.edges]),
        "open_edges": np.flatnonzero(sides[:, 1] < 0).astype(np.int32),
        "points": points.take(vertex_ids[: leaves.vertices], axis=0),
    }


def find_links(roots: Roots, arrays: Arrays, partition: Partition, rank: int) -> list[np.ndarray]:
    """Rows (other rank, number) for the shared edges and for the shared vertices.

    They are sorted by rank, and then in an order on which both ranks agree.
    """
    if len(partition.starts) < 2:
        return [np.empty((0, 2), np.int32)] * 2
    fan_starts, fans = roots.fans
    segments = _library.struct(
        "Partition",
        rank=rank,
        segments=len(partition.starts),
        starts=partition.starts,
        root_vertices=roots.cell_vertices,
        root_edges=roots.cell_edges,
        root_sides=roots.edge_sides,
        fan_starts=fan_starts,
        fans=fans,
    )
    leaves, open_count = _as_struct(arrays), len(arrays["open_edges"])
    capacity, counts = 0, np.full(2, 2 * open_count + 1)
    while counts.max() > capacity:
        capacity = int(counts.max())
        links, seen = np.empty((2, capacity, 5), np.int64), np.zeros(leaves.vertices, np.uint8)
        _library.call("find_links", segments, leaves, open_count, seen, capacity, *links, counts)
    return [each[:count, ::4].astype(np.int32) for each, count in zip(links, counts, strict=True)]


def _allocate(**layout: tuple[Any, ...]) -> Arrays:
    """Allocates arrays, given as `name=(dtype, *shape)`, in one block of memory.

    The block's size is rounded up to one of a few, so that the allocator can reuse the memory of a
    freed forest. Touching fresh pages would cost a tenth of an adaptation's time.
    """
    sizes = [np.dtype(dtype).itemsize * math.prod(shape) for dtype, *shape in layout.values()]
    starts = [0, *itertools.accumulate(size // 64 * 64 + 64 for size in sizes)]
    granularity = 2 ** (starts[-1].bit_length() - 3)
    block = np.empty((starts[-1] // granularity + 1) * granularity, np.uint8)
    return {
        name: np.ndarray(shape, dtype, block, start)
        for (name, (dtype, *shape)), start in zip(layout.items(), starts, strict=False)
    }


def _as_struct(arrays: Arrays) -> Struct:
    cells, edges, vertices = (len(arrays[name]) for name in ("root", "edge_root", "points"))
    return _library.struct("Leaves", cells=cells, edges=edges, vertices=vertices, **arrays)
