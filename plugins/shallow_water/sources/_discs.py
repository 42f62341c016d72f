"""The cells and the edges that a disc covers."""

from __future__ import annotations

import math

import numpy as np

from samoa_fd.toolkit import Forest

from ..coast._earth import Earth

_ROUNDING = 1e-12  # of the disc's area


class Disc:
    """A disc with a radius in m. On the sphere it lies in the plane that touches its centre."""

    def __init__(self, centre: np.ndarray, radius: float, earth: Earth) -> None:
        shrinking = math.cos(math.radians(centre[1])) if earth.lonlat else 1.0
        self._centre, self._scale = centre, np.array([shrinking, 1]) * earth.metres / radius

    def overlaps(self, corners: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triangles that overlap it, and by what share of it. `boxes` is their `boxes_of`."""
        (x0, y0), (x1, y1) = self._centre - 1 / self._scale, self._centre + 1 / self._scale
        near = np.flatnonzero((boxes[0] < x1) & (boxes[2] > x0) & (boxes[1] < y1) & (boxes[3] > y0))
        starts = self._local(corners[near])
        ends = np.roll(starts, -1, axis=1)
        # Each side spans a sector up to the circle, a triangle within it, and another sector.
        middle, squared = _nearest(starts, ends)
        half = np.sqrt(np.maximum(1 - squared, 0)) / np.abs(ends - starts)
        enters, leaves = (
            starts + np.clip(middle + s * half, 0, 1) * (ends - starts) for s in (-1, 1)
        )
        leaves = np.where(middle + half >= 1, ends, leaves)
        twice = _sector(starts, enters) + (enters.conj() * leaves).imag + _sector(leaves, ends)
        shares = np.abs(twice.sum(axis=1)) / (2 * np.pi)
        return near[shares > _ROUNDING], shares[shares > _ROUNDING]

    def distances(self, ends: np.ndarray) -> np.ndarray:
        """How far segments (n, 2, 2) are from the centre, in radii."""
        first, last = self._local(ends).T
        return np.abs(first + np.clip(_nearest(first, last)[0], 0, 1) * (last - first))

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether points (n, 2) lie in it."""
        return np.abs(self._local(points)) < 1

    def _local(self, points: np.ndarray) -> np.ndarray:
        """As complex numbers, in which the disc is the unit disc."""
        scaled = (points - self._centre) * self._scale
        return scaled[..., 0] + 1j * scaled[..., 1]


def boxes_of(corners: np.ndarray) -> np.ndarray:
    """The least x and y and the greatest x and y (4, cells) of triangles."""
    a, b, c = corners.transpose(1, 2, 0)
    return np.vstack([np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)])


def ends_of(corners: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The ends (n, 2, 2) of one side of each of some triangles."""
    return corners[np.arange(len(sides))[:, None], (sides[:, None] + [1, 2]) % 3]


def boundary_of(forest: Forest) -> np.ndarray:
    """The ends (edges, 2, 2) of a forest's boundary edges."""
    cells, sides = np.divmod(forest.edge_sides[forest.boundary_edges, 0], 3)
    return ends_of(forest.corners(cells), sides)


def _nearest(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far along from start to end each line is nearest to 0, and its squared distance."""
    along = ends - starts
    fraction = -(starts.real * along.real + starts.imag * along.imag) / np.abs(along) ** 2
    return fraction, np.abs(starts + fraction * along) ** 2


def _sector(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.where(starts == ends, 0, np.angle(starts.conj() * ends))
