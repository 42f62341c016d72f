"""Fine cells wherever a wave can come before the next adaptation."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from samoa_fd.toolkit import Forest

_DETOUR = 1.1  # a way along edges is longer than the straight one


def with_margin(
    forest: Forest, levels: np.ndarray, speeds: np.ndarray, horizon: float
) -> np.ndarray:
    """Each cell's level, or that of a finer one from which a wave arrives within `horizon`."""
    team, graph = forest.team, _crossings(forest, speeds * horizon * _DETOUR)
    lowest = team.min(int(levels.min(initial=127)))
    times, result = np.full(len(forest.points), np.inf), levels
    for level in range(team.max(int(levels.max(initial=0))), lowest, -1):
        times[forest.cell_vertices[levels == level]] = 0
        times = _arrivals(forest, graph, times)
        first, second, third = np.isfinite(times)[forest.cell_vertices.T]
        result = np.maximum(result, level * (first | second | third))
    return result


def _crossings(forest: Forest, reaches: np.ndarray) -> csr_array:
    """The time along each edge, in horizons. A last vertex, without edges, is for the start."""
    corners, count = forest.corners(), len(forest.points) + 1
    sides = corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]]
    times = np.full(len(forest.edge_root), np.inf)
    by_side = np.hypot(sides[..., 0], sides[..., 1]) / reaches[:, None]
    np.minimum.at(times, forest.cell_edges.ravel(), by_side.ravel())
    ends = forest.edge_vertices().T
    return csr_array((np.tile(times, 2), (ends.ravel(), ends[::-1].ravel())), (count, count))


def _arrivals(forest: Forest, graph: csr_array, times: np.ndarray) -> np.ndarray:
    """The earliest at each vertex from those given, and infinite past one horizon."""
    while True:
        starts = np.flatnonzero(np.isfinite(times)).astype(graph.indices.dtype)
        rows = graph.indptr.copy()
        rows[-1] += len(starts)
        links = np.append(graph.data, times[starts]), np.append(graph.indices, starts), rows
        own = dijkstra(csr_array(links, graph.shape), indices=len(times), limit=1)[:-1]
        negated = -own
        forest.shared_vertices.maximise(negated)
        times = -negated
        if not forest.team.any((times < own).any()):
            return times
