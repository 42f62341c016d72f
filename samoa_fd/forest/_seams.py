"""Periodic meshes, as a mesh that is cut open and the seams that close it.

Seams have the shape (count, 2, 2): two boundary edges that are one, by their matching ends.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from samoa_fd._errors import InputError
from samoa_fd.forest._triangles import side_vertices

NO_SEAMS = np.empty((0, 2, 2), np.int32)

_SAME_PLACE = 1e-9  # of the mesh's extent
_SAME_SHIFT = 1e-6  # of an edge's length
_TOO_NARROW = "cells of the periodic mesh wrap onto each other; make it three cells wide or more"


def cut_open(
    corners: np.ndarray, triangles: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, triangles and seams, from each cell's own corners and its vertices and edges."""
    places = corners.reshape(-1, 2)
    _, first, vertex = np.unique(triangles.ravel(), return_index=True, return_inverse=True)
    shifts = np.rint((places - places[first[vertex]]) / (_SAME_PLACE * np.ptp(places, 0).max()))
    copy = np.unique(np.column_stack([vertex, shifts + 0.0]), axis=0, return_inverse=True)[1]
    points = np.full((copy.max() + 1, 2), np.inf)
    np.minimum.at(points, copy.ravel(), places)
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


def in_order(seams: np.ndarray) -> np.ndarray:
    """The same seams in a form that depends on the vertices' numbers alone."""
    turned = [seams, seams[:, ::-1], seams[..., ::-1], seams[:, ::-1, ::-1]]
    rows = np.stack(turned, axis=1).reshape(-1, 4, 4)
    least = np.lexsort(rows.transpose(2, 0, 1)[::-1], axis=-1)[:, 0]
    return np.unique(rows[np.arange(len(rows)), least], axis=0).reshape(-1, 2, 2).astype(np.int32)


def joined_vertices(points: np.ndarray, triangles: np.ndarray, seams: np.ndarray) -> np.ndarray:
    """For each point, its vertex in the closed mesh."""
    vertex = components(len(points), seams[:, 0].ravel(), seams[:, 1].ravel())
    if (np.diff(np.sort(vertex[triangles], axis=1), axis=1) == 0).any():
        raise InputError(_TOO_NARROW)
    first, second = (points[seams[:, k, 1]] - points[seams[:, k, 0]] for k in (0, 1))
    if (np.hypot(*(first - second).T) > _SAME_SHIFT * np.hypot(*first.T)).any():
        raise InputError(
            "the mesh's periodic sides are turned or mirrored; they must be shifted copies"
        )
    return vertex


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each of `count` things, the number of its group, where each a is linked to its b."""
    links = scipy.sparse.coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(links, directed=False)[1]
