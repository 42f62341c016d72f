"""Margins: fine cells wherever a wave or a front can come before the next adaptation."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._rings import spread_over_rings
from samoa_fd.parallel._compiler import Library, Struct

_library = Library(Path(__file__).with_name("margins.c"))
_DETOUR = 1.1  # a way along edges is longer than the straight one


def with_margin(
    forest: Forest, levels: np.ndarray, rings: int, reach: np.ndarray | None
) -> np.ndarray:
    """Each cell's level, raised to the greatest within `rings` cells or the distance `reach`."""
    if not rings and reach is None:
        return levels
    if levels.dtype != np.uint8:
        levels = np.clip(levels, 0, 127).astype(np.uint8)
    if rings:
        spread_over_rings(forest, levels, rings)
    return levels if reach is None else _within_reach(forest, levels, reach)


def _within_reach(forest: Forest, levels: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Finds the shortest travel times from each level's cells, from the finest level down."""
    team, graph = forest.team, _crossing_times(forest, reach * _DETOUR)
    lowest = team.min(int(levels.min(initial=127)))
    asked = spread_over_rings(forest, levels.copy(), 1)  # by vertex
    times, reached = np.full(len(asked), np.inf), np.full(len(asked), lowest, np.uint8)
    for level in range(team.max(int(levels.max(initial=0))), lowest, -1):
        starts = np.flatnonzero(asked == level)
        times[starts] = 0
        _spread_times(forest, graph, starts, times)
        reached += times <= 1  # a vertex that one level reaches is reached by all lower ones
    first, second, third = reached.take(forest.cell_vertices).T
    return np.maximum(np.maximum(first, second), third).astype(np.int64)


def _crossing_times(forest: Forest, reaches: np.ndarray) -> Struct:
    """The graph of the edges, each weighted by its length over the reach."""
    vertices, edges, (points, cell_points) = len(forest.points), len(forest.edge_root), forest.flat
    graph = _library.struct(
        "Graph",
        vertices=vertices,
        starts=np.zeros(vertices + 2, np.int32),
        neighbours=np.empty(2 * edges, np.int32),
        crossings=np.empty(2 * edges),
    )
    reaches = np.ascontiguousarray(np.broadcast_to(reaches, forest.num_cells), np.float64)
    cells = forest.cell_vertices, cell_points, points, reaches
    _library.call("link_vertices", graph, edges, forest.edge_sides, *cells)
    return graph


def _spread_times(forest: Forest, graph: Struct, starts: np.ndarray, times: np.ndarray) -> None:
    """Lowers the vertices' `times`, in place, to the arrivals from `starts` on any rank."""
    shared = forest.shared_vertices
    queue, is_queued = np.empty(len(times), np.int32), np.zeros(len(times), np.uint8)
    while forest.team.any(len(starts)):
        queue[: len(starts)] = starts
        _library.call("spread_times", graph, len(starts), queue, is_queued, times)
        own = times[shared.numbers]
        theirs = shared.swap(own)
        np.minimum.at(times, shared.numbers, theirs)
        starts = np.unique(shared.numbers[theirs < own])
