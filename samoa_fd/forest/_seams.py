"""A periodic mesh as an ordinary mesh in the plane, and the seams that identify its sides.

A seam is a pair of boundary edges that are the same edge of the periodic mesh. An array of seams
has the shape (seams, 2 edges, 2 vertices), with the two edges' vertices in matching order.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from samoa_fd._errors import InputError
from samoa_fd.forest._triangles import side_vertices

NO_SEAMS = np.empty((0, 2, 2), np.int32)

_POSITION_TOLERANCE = 1e-9  # positions are equal within this fraction of the mesh's extent
_EDGE_TOLERANCE = 1e-6  # a seam's two edges are equal vectors within this fraction of their length
_TOO_NARROW = "cells of the periodic mesh wrap onto each other; make it three cells wide or more"


def cut_open(
    corners: np.ndarray, triangles: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unfolds a periodic mesh into points, triangles and seams.

    It takes each cell's corner coordinates, and the periodic mesh's numbers of its vertices and
    edges. A vertex gets one point, or copy, for each position at which its cells have it.
    """
    positions = corners.reshape(-1, 2)
    _, first, vertex = np.unique(triangles.ravel(), return_index=True, return_inverse=True)
    shifts = np.rint(
        (positions - positions[first[vertex]]) / (_POSITION_TOLERANCE * np.ptp(positions, 0).max())
    )
    copy = np.unique(np.column_stack([vertex, shifts + 0.0]), axis=0, return_inverse=True)[1]
    points = np.full((copy.max() + 1, 2), np.inf)
    np.minimum.at(points, copy.ravel(), positions)
    # Copies are numbered by their vertex first, so sorting an edge's ends matches them.
    ends = np.sort(side_vertices(copy.reshape(-1, 3)).reshape(-1, 2), axis=1)
    if len(np.unique(ends, axis=0)) < len(
        np.unique(np.column_stack([ends, edges.ravel()]), axis=0)
    ):
        raise InputError(_TOO_NARROW)  # Firedrake folds such a mesh onto itself
    order = np.argsort(edges.ravel(), kind="stable")
    twice = np.flatnonzero(np.diff(edges.ravel()[order]) == 0)
    pairs = np.stack([ends[order[twice]], ends[order[twice + 1]]], axis=1)
    return points, copy.reshape(-1, 3), pairs[(pairs[:, 0] != pairs[:, 1]).any(axis=1)]


def canonical(seams: np.ndarray) -> np.ndarray:
    """The same seams, sorted and oriented in a way that depends only on the vertices' numbers."""
    variants = [seams, seams[:, ::-1], seams[..., ::-1], seams[:, ::-1, ::-1]]
    rows = np.stack(variants, axis=1).reshape(-1, 4, 4)
    least = np.lexsort(rows.transpose(2, 0, 1)[::-1], axis=-1)[:, 0]
    return np.unique(rows[np.arange(len(rows)), least], axis=0).reshape(-1, 2, 2).astype(np.int32)


def joined_vertices(points: np.ndarray, triangles: np.ndarray, seams: np.ndarray) -> np.ndarray:
    """For each point of the unfolded mesh, its vertex in the periodic mesh."""
    vertex = components(len(points), seams[:, 0].ravel(), seams[:, 1].ravel())
    if (np.diff(np.sort(vertex[triangles], axis=1), axis=1) == 0).any():
        raise InputError(_TOO_NARROW)
    first, second = (points[seams[:, k, 1]] - points[seams[:, k, 0]] for k in (0, 1))
    if (np.hypot(*(first - second).T) > _EDGE_TOLERANCE * np.hypot(*first.T)).any():
        raise InputError(
            "the mesh's periodic sides are rotated or mirrored; make them shifted copies of each "
            "other"
        )
    return vertex


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The connected component of each of `count` nodes, in the graph with edges (a[i], b[i])."""
    links = scipy.sparse.coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(links, directed=False)[1]
