"""Local coordinates in metres, along a bearing and to the left of it, on a plane or a sphere."""

from __future__ import annotations

import math

import numpy as np

Pair = tuple[np.ndarray, np.ndarray]


class Frame:
    """A frame with its origin at (x, y), and its bearing in degrees clockwise from north.

    Given a `radius`, x and y are longitude and latitude, and the map is stereographic. That keeps
    angles, stretches a distance of 500 km by 0.05 %, and has no seam but at the antipode.
    """

    def __init__(self, x: float, y: float, bearing: float, radius: float | None) -> None:
        self._x, self._y, self._radius = x, y, radius
        self._sin, self._cos = math.sin(math.radians(bearing)), math.cos(math.radians(bearing))
        self._sin_y, self._cos_y = math.sin(math.radians(y)), math.cos(math.radians(y))

    def local(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """The distances (m) of points along the bearing, and to the left of it."""
        east, north = x - self._x, y - self._y
        if self._radius:
            longitude, latitude = np.radians(east), np.radians(y)
            axial, parallel = np.sin(latitude), np.cos(latitude)
            outward = parallel * np.cos(longitude)
            up = self._sin_y * axial + self._cos_y * outward
            scale = 2 * self._radius / np.maximum(1 + up, 1e-12)
            east = scale * parallel * np.sin(longitude)
            north = scale * (self._cos_y * axial - self._sin_y * outward)
            north = np.where(1 + up < 1e-12, scale, north)  # the antipode is far, not at 0
        return east * self._sin + north * self._cos, north * self._sin - east * self._cos

    def position(self, along: np.ndarray, across: np.ndarray) -> Pair:
        """The inverse of `local`."""
        east, north = along * self._sin - across * self._cos, along * self._cos + across * self._sin
        if not self._radius:
            return self._x + east, self._y + north
        east, north = east / self._radius, north / self._radius
        up = 1 - (east**2 + north**2) / 4
        outward = self._cos_y * up - self._sin_y * north
        axial = self._sin_y * up + self._cos_y * north
        return (
            self._x + np.degrees(np.arctan2(east, outward)),
            np.degrees(np.arctan2(axial, np.hypot(east, outward))),
        )
