"""Transfers by one matrix for each way in which a piece lies in its old and its new cell.

Spaces that are not nested cannot go one bisection at a time, since no space in between holds the
field. A piece is a cell of the two grids' common refinement.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import FIAT
import numpy as np

from samoa_fd.forest._overlap import KINDS, Overlap, Step
from samoa_fd.migration._basis import CORNERS, TRIANGLE, child_corners

Triangle = tuple[tuple[float, float], ...]
WHOLE: Triangle = tuple(map(tuple, CORNERS.tolist()))
CACHED_MATRICES = 512  # far more than the placements of grids that are two levels apart


class Placement(NamedTuple):
    """A piece's corners in the reference triangles of its cells. One of the two is `WHOLE`."""

    in_old: Triangle
    in_new: Triangle


class Pieces:
    """The pieces on this rank, grouped by their placement."""

    def __init__(self, overlap: Overlap) -> None:
        self._overlap, count = overlap, len(overlap.old_cell)
        both = [_corners(count, each) for each in (overlap.steps_from_old, overlap.steps_from_new)]
        corners = np.stack(both, axis=1)
        same = (corners == CORNERS).all(axis=(1, 2, 3))
        self.unchanged = same[overlap.first_pieces]  # for each new cell
        changed = np.flatnonzero(~same)
        distinct, group = np.unique(corners[changed].reshape(-1, 12), axis=0, return_inverse=True)
        members = np.split(changed[group.argsort()], np.cumsum(np.bincount(group)))
        self._groups = {Placement(WHOLE, WHOLE): np.flatnonzero(same)} | {
            Placement(*map(as_triangle, each.reshape(2, 3, 2))): which
            for each, which in zip(distinct, members, strict=False)
        }

    def summed(self, matrix_of: Callable[[Placement], np.ndarray], old: np.ndarray) -> np.ndarray:
        """From values (old cells, m, k) to (new cells, n, k), by matrices (n, m). It is collective.

        Each new cell gets the sum over its pieces. An unchanged cell keeps its first n values.
        """
        overlap, whole = self._overlap, Placement(WHOLE, WHOLE)
        fetched = overlap.fetched(old)
        parts = fetched[overlap.old_cell, : len(matrix_of(whole))]
        for placement, which in self._groups.items():
            if placement != whole:
                values = fetched[overlap.old_cell[which]]
                parts[which] = np.einsum("ij,cjk->cik", matrix_of(placement), values)
        return np.add.reduceat(parts, overlap.first_pieces)


class Samples:
    """Quadrature points that determine a polynomial of a `degree` on each subcell of a split."""

    def __init__(self, split: tuple[Triangle, ...], degree: int) -> None:
        self._split, self._degree = split, degree
        points, weights = mean_rule(2 * degree)
        self.points = np.concatenate([from_reference(each, points) for each in split])
        self.weights = np.concatenate([area(each) * weights for each in split])
        self._modes = modes(degree, points)
        self._fit = self._modes.T * weights

    def projected(self, pieces: Pieces, values: np.ndarray) -> np.ndarray:
        """The L² projection to the new cells, of values (cells, points, k). It is collective."""
        count, split, degree = values.shape[2], self._split, self._degree
        old = self._fit @ values.reshape(-1, len(split), len(self._modes), count)
        new = pieces.summed(
            lambda placement: _projection(split, degree, placement),
            old.reshape(-1, len(split) * len(self._fit), count),
        )
        new = self._modes @ new.reshape(-1, len(split), len(self._fit), count)
        return new.reshape(-1, len(self.points), count)


@lru_cache(CACHED_MATRICES)
def _projection(split: tuple[Triangle, ...], degree: int, placement: Placement) -> np.ndarray:
    """A piece's contribution to the new subcells' modes, from those of the old subcells.

    The two splits need not nest, so the integrals run over the subcells' intersections.
    """
    points, weights = mean_rule(2 * degree)
    size = (degree + 1) * (degree + 2) // 2
    matrix = np.zeros((len(split), size, len(split), size))
    # The corners of the piece, as each subcell's own reference triangle sees them.
    olds, news = ([to_reference(each, np.array(side)) for each in split] for side in placement)
    parts = []
    for i, new in enumerate(news):
        in_new = _clipped(list(CORNERS), new)
        for j, old in enumerate(olds):
            polygon = _clipped(in_new, old)
            fan = (np.array([polygon[0], *polygon[k : k + 2]]) for k in range(1, len(polygon) - 1))
            parts += [(i, j, each) for each in fan if area(each) > 1e-15]
    at = [(i, j, from_reference(each, points)) for i, j, each in parts]
    new_modes = modes(degree, np.array([from_reference(news[i], x) for i, _, x in at]))
    old_modes = modes(degree, np.array([from_reference(olds[j], x) for _, j, x in at]))
    for (i, j, each), test, trial in zip(parts, new_modes, old_modes, strict=True):
        matrix[i, :, j] += 4 * area(each) * area(news[i]) * (test.T * weights) @ trial
    return matrix.reshape(len(split) * size, -1)


def _clipped(polygon: list[np.ndarray], corners: np.ndarray) -> list[np.ndarray]:
    """The part of a polygon that `from_reference(corners, ...)` maps into the reference cell."""
    for at_corners in barycentric(corners).T:
        heights = [at_corners[0] + point @ (at_corners[1:] - at_corners[0]) for point in polygon]
        kept = []
        for k, (point, height) in enumerate(zip(polygon, heights, strict=True)):
            if height * heights[k - 1] < 0:
                kept.append(point + height / (height - heights[k - 1]) * (polygon[k - 1] - point))
            if height >= 0:
                kept.append(point)
        polygon = kept
    return polygon


def modes(degree: int, points: np.ndarray) -> np.ndarray:
    """Orthogonal polynomials with a mean square of 1, at points (..., 2), as (..., modes)."""
    table = FIAT.expansions.ExpansionSet(TRIANGLE).tabulate(degree, points.reshape(-1, 2))
    return (table.T / table[0, :, None]).reshape(*points.shape[:-1], len(table))


@lru_cache
def mean_rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that give a polynomial's mean over the reference triangle."""
    rule = FIAT.create_quadrature(TRIANGLE, degree)
    return np.asarray(rule.get_points()), 2 * np.asarray(rule.get_weights())


def from_reference(triangle: Triangle | np.ndarray, points: np.ndarray) -> np.ndarray:
    corners = np.asarray(triangle)
    return corners[0] + points @ (corners[1:] - corners[0])


def to_reference(triangle: Triangle | np.ndarray, points: np.ndarray) -> np.ndarray:
    corners = np.asarray(triangle)
    (a, b), (c, d) = corners[1:] - corners[0]
    return (points - corners[0]) @ np.array([[d, -b], [-c, a]]) / (a * d - b * c)


def barycentric(points: np.ndarray) -> np.ndarray:
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def edges_along(triangle: Triangle) -> list[tuple[int, int]]:
    """Each edge of a piece that lies on an edge of its cell, and that edge.

    An edge has the number of the opposite corner. The corners are binary fractions, and so exact.
    """
    on = barycentric(np.array(triangle)) == 0
    return [(e, f) for e in range(3) for f in range(3) if np.delete(on[:, f], e).all()]


def as_triangle(corners: np.ndarray) -> Triangle:
    return tuple(map(tuple, corners.tolist()))


def area(triangle: Triangle | np.ndarray) -> float:
    (a, b), (c, d) = np.subtract(triangle[1:], triangle[0])
    return float(abs(a * d - b * c) / 2)


def _corners(count: int, steps: list[Step]) -> np.ndarray:
    corners = np.tile(CORNERS, (count, 1, 1))
    for kind, which in steps:
        corners[which] = barycentric(child_corners(KINDS[kind])) @ corners[which]
    return corners
