"""Scattered samples, linear on their Delaunay triangulation."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._triangles import signed_areas
from samoa_fd.rasters._layers import Triangles
from samoa_fd.rasters._raster import box_around, relief_of

MAX_POINTS = 2**22


class Scattered:
    """Values at distinct points, with the attributes of a `Raster`.

    What lies outside their convex hull is a gap. Their `pixel` is a square with the mean area
    per point.
    """

    crs = None
    says_which_way_is_up = False

    def __init__(
        self, path: Path, x: np.ndarray, y: np.ndarray, z: np.ndarray, says_degrees: bool | None
    ) -> None:
        from scipy.spatial import ConvexHull, QhullError

        if len(z) > MAX_POINTS:
            raise InputError(
                f"{path} has {len(z):,} points that form no lattice, past the limit of "
                f"{MAX_POINTS:,}; thin them or grid them"
            )
        self.path, self.says_degrees, self.relief = path, says_degrees, relief_of(z)
        self.extent = self.sampled_box = box_around(x, y)
        self._points, self._values = np.column_stack([x, y]), z
        # Qhull's tolerances grow with the coordinates, which are large in a map projection.
        self._centre = self._points.mean(axis=0)
        try:
            self._hull = ConvexHull(self._points - self._centre)
        except (QhullError, ValueError):
            raise InputError(
                f"{path}: its {len(z):,} point(s) lie on one line; give points that span an area"
            ) from None
        self.pixel = (math.sqrt(self._hull.volume / len(z)),) * 2

    def triangles(self, shift: float) -> Triangles:
        """The triangulation, moved by `shift` along x, and padded to the extent with NaN."""
        from scipy.spatial import Delaunay, KDTree

        vertices = Delaunay(self._points - self._centre).simplices
        corners = np.concatenate([self._points[vertices], self._beyond_hull()])
        values = np.full(corners.shape[:2], np.nan)
        values[: len(vertices)] = self._values[vertices]
        areas = signed_areas(corners)
        corners[areas < 0], values[areas < 0] = corners[areas < 0, ::-1], values[areas < 0, ::-1]
        kept = np.flatnonzero(np.abs(areas) > 1e-12 * np.ptp(corners, axis=1).max(axis=1) ** 2)
        kept = kept[KDTree(corners[kept].mean(axis=1), leafsize=2).indices]
        tolerance = 1e-14 * np.abs(self._points).max() + 1e-9 * self.pixel[0]
        return Triangles(corners[kept] + [shift, 0], values[kept], float(tolerance))

    def _beyond_hull(self) -> np.ndarray:
        """Two triangles outside each edge of the hull, between the rays from the centre."""
        x0, x1, y0, y1 = self.extent
        box = np.array([[x0, y0], [x0, y1], [x1, y0], [x1, y1]]) - self._centre
        normals, distances = self._hull.equations[:, :2], -self._hull.equations[:, 2]
        stretch = (normals[:, None] * box).sum(axis=2).max(axis=1) / distances
        near = self._points[self._hull.simplices]
        far = self._centre + stretch[:, None, None] * (near - self._centre)
        return np.concatenate([near, far], axis=1)[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3, 2)
