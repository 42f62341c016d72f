"""Finds the leaves under fixed points while the forest changes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import MAX_LEVEL, Forest
from samoa_fd.forest._roots import Roots
from samoa_fd.forest._triangles import barycentric, paths_to

_TOLERANCE = 1e-9  # barycentric; a point given on the boundary may lie outside it by rounding


class Locator:
    """Finds the cells that contain fixed points, in any forest on the same roots.

    Each point's position on the curve is computed once, so that `locate` is a binary search. A
    point on an edge or a vertex belongs to exactly one cell, on one rank.

    Parameters
    ----------
    roots : Roots
        The roots, as `forest.roots`.
    points : numpy.ndarray
        (points, 2): the coordinates, the same on all ranks. They stay as the attribute `points`.
    names : sequence of str, default ()
        What an error calls each point, such as "the probe 'buoy'". By default it is "the point".

    Raises
    ------
    InputError
        If a point lies outside the domain.
    """

    def __init__(self, roots: Roots, points: np.ndarray, names: Sequence[str] = ()) -> None:
        self.points = points
        corners = roots.corners()
        low, high = corners.min(axis=1), corners.max(axis=1)
        low, high = low - 2 * _TOLERANCE * (high - low), high + 2 * _TOLERANCE * (high - low)
        self._root = np.empty(len(points), dtype=np.int32)
        for index, point in enumerate(points):
            near = np.flatnonzero(((low <= point) & (point <= high)).all(axis=1))
            inside = barycentric(corners[near], point).min(axis=-1)
            if not (inside >= -_TOLERANCE).any():
                name = names[index] if names else "the point"
                x0, x1, y0, y1 = roots.box
                raise InputError(
                    f"{name} at ({point[0]:.9g}, {point[1]:.9g}) lies outside the domain, which is "
                    f"within x {x0:.9g} to {x1:.9g} and y {y0:.9g} to {y1:.9g}; move or remove it"
                )
            self._root[index] = near[inside.argmax()]
        weights = np.maximum(barycentric(corners[self._root], points), 0.0)
        self._path = paths_to(weights, MAX_LEVEL + 1)

    def locate(self, forest: Forest) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Finds the points that lie in this rank's cells. It is not collective.

        Parameters
        ----------
        forest : Forest
            A forest on the locator's roots.

        Returns
        -------
        points : numpy.ndarray
            (found,): the indices of those points.
        cells : numpy.ndarray
            (found,): the cell that contains each.
        weights : numpy.ndarray
            (found, 3): each point's barycentric coordinates in its cell.
        """
        first, last = (np.searchsorted(forest.root, self._root, side) for side in ("left", "right"))
        found = []
        for point, (start, stop, path) in enumerate(zip(first, last, self._path, strict=True)):
            cell = start + np.searchsorted(forest.path[start:stop], path, "right") - 1
            if cell >= start and not int(path ^ forest.path[cell]) >> 64 - int(forest.level[cell]):
                found.append((point, cell))
        here, cells = np.array(found, dtype=np.intp).reshape(-1, 2).T
        return here, cells, barycentric(forest.corners(cells), self.points[here])
