"""Finds the leaves under fixed points while the forest changes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import MAX_LEVEL, Forest
from samoa_fd.forest._roots import Roots
from samoa_fd.forest._triangles import barycentric, paths_to

_SLACK = 1e-9  # in barycentric weight: a point typed on the boundary may round to outside it


class Locator:
    """Points with their places on the curve, which hold for every forest on the same roots."""

    def __init__(self, roots: Roots, points: np.ndarray, names: Sequence[str] = ()) -> None:
        self.points = points
        corners = roots.corners()
        low, high = corners.min(axis=1), corners.max(axis=1)
        low, high = low - 2 * _SLACK * (high - low), high + 2 * _SLACK * (high - low)
        self._root = np.empty(len(points), dtype=np.int32)
        for index, point in enumerate(points):
            near = np.flatnonzero(((low <= point) & (point <= high)).all(axis=1))
            inside = barycentric(corners[near], point).min(axis=-1)
            if not (inside >= -_SLACK).any():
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
        """Which points lie in this rank's stretch, their cells, and their weights in those."""
        first, last = (np.searchsorted(forest.root, self._root, side) for side in ("left", "right"))
        found = []
        for point, (start, stop, path) in enumerate(zip(first, last, self._path, strict=True)):
            cell = start + np.searchsorted(forest.path[start:stop], path, "right") - 1
            if cell >= start and not int(path ^ forest.path[cell]) >> 64 - int(forest.level[cell]):
                found.append((point, cell))
        here, cells = np.array(found, dtype=np.intp).reshape(-1, 2).T
        return here, cells, barycentric(forest.corners(cells), self.points[here])
