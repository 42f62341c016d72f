"""A space-filling order of the roots that is continuous where the mesh allows."""

from __future__ import annotations

import numpy as np

from samoa_fd.forest._triangles import paths_to

# How far ahead in the queue a root may be and still be taken next, to keep the curve continuous.
# A larger value would avoid few more jumps, and would make the ranks' partitions less compact.
_MAX_LOOKAHEAD = 32


def curve_order(
    guide: np.ndarray, triangles: np.ndarray, edge_sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The triangles' order, and the ordered triangles with the curve entering at corner 0.

    `guide` has the vertices' positions in the unit square, and the triangles are queued in the
    order of that square's Sierpinski curve. From each triangle, the curve goes on to the earliest
    neighbour that it can enter at the vertex where it left, or else to the head of the queue.
    """
    corners = guide[triangles]
    centres = corners.mean(axis=1)
    early, late = (_position_on_curve(0.5 * (centres + corners[:, end])) for end in (0, 2))
    backwards = (early > late) | ((early == late) & (triangles[:, 0] > triangles[:, 2]))
    triangles = np.where(backwards[:, None], triangles[:, ::-1], triangles)
    queue = np.lexsort((*triangles.T, _position_on_curve(centres)))

    count = len(queue)
    inner = edge_sides[edge_sides[:, 1] >= 0]
    neighbours = np.full(3 * count, count)
    neighbours[inner] = np.argsort(queue)[inner[:, ::-1] // 3]
    walk, is_reversed = _walk(
        np.sort(neighbours.reshape(-1, 3)[queue], axis=1).tolist(),
        triangles[queue][:, ::2].tolist(),
    )
    ordered = triangles[queue[walk]]
    return queue[walk], np.where(np.array(is_reversed)[:, None], ordered[:, ::-1], ordered)


def _position_on_curve(points: np.ndarray) -> np.ndarray:
    """Positions along the Sierpinski curve of the unit square."""
    x, y = points.T
    upper = y > x
    x, y = np.where(upper, 1 - x, x), np.where(upper, 1 - y, y)
    within = paths_to(np.column_stack([1 - x, x - y, y]), levels=48)
    return (upper.astype(np.uint64) << np.uint64(63)) | (within >> np.uint64(1))


def _walk(neighbours: list[list[int]], ends: list[list[int]]) -> tuple[list[int], list[bool]]:
    """The order in which to visit the queue, and whether each triangle is entered at corner 2."""
    count = len(ends)
    visited = [False] * count + [True]  # the last entry stands for "no neighbour"
    walk: list[int] = []
    is_reversed: list[bool] = []
    candidates: list[int] = []
    head, vertex = 0, -1
    while head < count:
        onward = (n for n in candidates if not visited[n] and vertex in ends[n])
        cell = next((n for n in onward if n <= head + _MAX_LOOKAHEAD), head)
        backwards = ends[cell][1] == vertex
        visited[cell] = True
        walk.append(cell)
        is_reversed.append(backwards)
        vertex, candidates = ends[cell][0 if backwards else 1], neighbours[cell]
        while head < count and visited[head]:
            head += 1
    return walk, is_reversed
