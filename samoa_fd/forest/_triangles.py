"""The corner convention, and the geometry that follows from it.

The curve enters a cell at corner 0 and leaves it at corner 2. Corner 1 is the newest vertex.
Side k lies opposite corner k, so side 1 is the one that a bisection cuts, at its middle m.
The children are (corner 0, m, corner 1) and (corner 1, m, corner 2), in curve order.
"""

from __future__ import annotations

import numpy as np


def side_vertices(cell_vertices: np.ndarray) -> np.ndarray:
    """The two ends of each side, of shape (cells, 3, 2)."""
    return cell_vertices[:, [[1, 2], [2, 0], [0, 1]]]


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """Areas of triangles of shape (..., 3, 2), positive where they run anticlockwise."""
    a, b = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    return 0.5 * (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of points in triangles.

    Parameters
    ----------
    corners : numpy.ndarray
        (..., 3, 2): the triangles' corners.
    points : numpy.ndarray
        (..., 2): the points. The leading axes broadcast against those of `corners`.

    Returns
    -------
    numpy.ndarray
        (..., 3): weights that add up to 1, and with which the corners add up to the point. One is
        negative if the point lies outside its triangle.
    """
    relative = corners - points[..., None, :]
    a, b = np.roll(relative, -1, axis=-2), np.roll(relative, -2, axis=-2)
    parts = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    return parts / (2 * signed_areas(corners)[..., None])


def bisect(corners: np.ndarray) -> np.ndarray:
    """Bisects triangles as a forest does, at the midpoint m of the side from corner 0 to 2.

    Parameters
    ----------
    corners : numpy.ndarray
        (cells, 3, 2): the triangles' corners, as from `Forest.corners`.

    Returns
    -------
    numpy.ndarray
        (2 * cells, 3, 2): each triangle's two children in curve order, which are
        (corner 0, m, corner 1) and (corner 1, m, corner 2).
    """
    entry, apex, leave = corners[:, 0], corners[:, 1], corners[:, 2]
    middle = 0.5 * (entry + leave)
    return np.stack([entry, middle, apex, apex, middle, leave], axis=1).reshape(-1, 3, 2)


def paths_to(weights: np.ndarray, levels: int) -> np.ndarray:
    """The paths, as in `Forest.path`, to the cells at depth `levels` that contain the points.

    `weights` (points, 3) are the points' barycentric coordinates in their roots.
    """
    entry, apex, leave = weights.T
    paths = np.zeros(len(weights), dtype=np.uint64)
    for level in range(levels):
        second = leave > entry
        paths |= second.astype(np.uint64) << np.uint64(63 - level)
        excess = np.abs(entry - leave)
        entry, apex, leave = (
            np.where(second, apex, excess),
            2 * np.minimum(entry, leave),
            np.where(second, excess, apex),
        )
    return paths
