"""A space-filling order of the roots that is continuous where the mesh allows."""

from __future__ import annotations

import numpy as np

from samoa_fd.forest._triangles import paths_to

# How many places a root may jump the queue to keep the curve continuous. More would buy few
# joints and make stretches of the curve less compact.
_REACH = 32


def curve_order(
    guide: np.ndarray, triangles: np.ndarray, edge_sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The triangles' order, and the ordered triangles with the curve entering at corner 0.

    Triangles queue up as the unit square's Sierpinski curve meets them in `guide`. From each,
    the curve goes on to the earliest neighbour that it can enter at the vertex where it left,
    and otherwise to the head of the queue.
    """
    corners = guide[triangles]
    centres = corners.mean(axis=1)
    early, late = (_place_on_curve(0.5 * (centres + corners[:, end])) for end in (0, 2))
    backwards = (early > late) | ((early == late) & (triangles[:, 0] > triangles[:, 2]))
    triangles = np.where(backwards[:, None], triangles[:, ::-1], triangles)
    queue = np.lexsort((*triangles.T, _place_on_curve(centres)))

    count = len(queue)
    inner = edge_sides[edge_sides[:, 1] >= 0]
    neighbours = np.full(3 * count, count)
    neighbours[inner] = np.argsort(queue)[inner[:, ::-1] // 3]
    walk, turned = _walk(
        np.sort(neighbours.reshape(-1, 3)[queue], axis=1).tolist(),
        triangles[queue][:, ::2].tolist(),
    )
    ordered = triangles[queue[walk]]
    return queue[walk], np.where(np.array(turned)[:, None], ordered[:, ::-1], ordered)


def _place_on_curve(points: np.ndarray) -> np.ndarray:
    """Positions along the Sierpinski curve of the unit square."""
    x, y = points.T
    upper = y > x
    x, y = np.where(upper, 1 - x, x), np.where(upper, 1 - y, y)
    within = paths_to(np.column_stack([1 - x, x - y, y]), levels=48)
    return (upper.astype(np.uint64) << np.uint64(63)) | (within >> np.uint64(1))


def _walk(neighbours: list[list[int]], ends: list[list[int]]) -> tuple[list[int], list[bool]]:
    """Visits every place of the queue; also says where a triangle is entered at its far end."""
    count = len(ends)
    visited = [False] * count + [True]  # the last entry stands for "no neighbour"
    walk: list[int] = []
    turned: list[bool] = []
    candidates: list[int] = []
    head, vertex = 0, -1
    while head < count:
        onward = (n for n in candidates if not visited[n] and vertex in ends[n])
        cell = next((n for n in onward if n <= head + _REACH), head)
        backwards = ends[cell][1] == vertex
        visited[cell] = True
        walk.append(cell)
        turned.append(backwards)
        vertex, candidates = ends[cell][0 if backwards else 1], neighbours[cell]
        while head < count and visited[head]:
            head += 1
    return walk, turned
