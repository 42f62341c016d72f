"""Margins: fine cells wherever a wave or a front can come before the next adaptation."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._rings import spread_over_rings

_DETOUR = 1.1  # a way along edges is longer than the straight one


def with_margin(
    forest: Forest, levels: np.ndarray, rings: int, reach: np.ndarray | None
) -> np.ndarray:
    """Each cell's level, raised to the greatest within `rings` cells or the distance `reach`."""
    if rings:
        if levels.dtype != np.uint8:
            levels = np.clip(levels, 0, 127).astype(np.uint8)
        spread_over_rings(forest, levels, rings)
    return levels if reach is None else _within_reach(forest, levels.astype(np.int64), reach)


def _within_reach(forest: Forest, levels: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Finds the shortest travel times from each level's cells, from the finest level down."""
    team, graph = forest.team, _crossing_times(forest, reach * _DETOUR)
    lowest = team.min(int(levels.min(initial=127)))
    times, result = np.full(len(forest.points), np.inf), levels
    for level in range(team.max(int(levels.max(initial=0))), lowest, -1):
        times[forest.cell_vertices[levels == level]] = 0
        times = _arrival_times(forest, graph, times)
        first, second, third = np.isfinite(times)[forest.cell_vertices.T]
        result = np.maximum(result, level * (first | second | third))
    return result


def _crossing_times(forest: Forest, reaches: np.ndarray) -> csr_array:
    """The graph of the edges, each weighted by its length over the reach.

    So a path of weight 1 takes the time until the next adaptation. The graph has one vertex more
    than the grid, from which `_arrival_times` starts its search.
    """
    corners, count = forest.corners(), len(forest.points) + 1
    sides = corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]]
    times = np.full(len(forest.edge_root), np.inf)
    by_side = np.hypot(sides[..., 0], sides[..., 1]) / reaches[:, None]
    np.minimum.at(times, forest.cell_edges.ravel(), by_side.ravel())
    ends = forest.edge_vertices().T
    return csr_array((np.tile(times, 2), (ends.ravel(), ends[::-1].ravel())), (count, count))


def _arrival_times(forest: Forest, graph: csr_array, times: np.ndarray) -> np.ndarray:
    """The earliest arrival at each vertex from the given `times`, and infinite past time 1."""
    from scipy.sparse.csgraph import dijkstra  # here, since most runs never need to load it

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
