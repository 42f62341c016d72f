"""Polynomials on triangles, for solvers that step on a forest's arrays."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import leggauss

Rule = tuple[np.ndarray, np.ndarray]  # barycentric points, and weights that add up to 1

_CHILDREN = np.array([[[2, 0, 0], [1, 0, 1], [0, 2, 0]], [[0, 2, 0], [1, 0, 1], [0, 0, 2]]]) / 2


def combine(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`weights @ values` over the first axis of the values.

    BLAS rounds an entry by its place in the array, and so by the partition. This does not.
    """
    total = np.multiply.outer(weights[..., 0], values[0])
    for index in range(1, len(values)):
        total += np.multiply.outer(weights[..., index], values[index])
    return total


class ModalBasis:
    """The modes of a degree, its nodes, and the rule by which data are sampled.

    A polynomial is its mean, two tilts, and bends. The tilts are what its linear part adds to the
    mean at corners 0 and 1; the bends are orthonormal, and orthogonal to what is linear.
    The nodes are the corners, then those within each side, and last the one in the middle.
    """

    def __init__(self, degree: int) -> None:
        self.degree, self.modes = degree, (degree + 1) * (degree + 2) // 2
        self._powers = np.array([(n - j, j) for n in range(degree + 1) for j in range(n + 1)])
        self.nodes = _nodes(degree)
        # The rule is part of what a checkpoint means, so it is not left to a library.
        self.points, self.weights = _six_point_rule() if degree < 2 else _product_rule(degree + 2)

        root = np.sqrt(self.weights)[:, None]
        triangle = np.linalg.qr(root * self._monomials(self.points)).R
        self._of_modes = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
        linear = np.array([[1, -1, -1], [0, 2, 1], [0, 1, 2]])[: self.modes, : self.modes]
        self._of_modes[:3, :3] = linear
        # A mode's coefficient is the mean of a function times the mode's dual.
        self._to_duals = np.eye(self.modes)
        if degree:
            self._to_duals[1:3, 1:3] = [[8, -4], [-4, 8]]
        self.projection = self.weights * self.duals(self.points).T

    def at(self, weights: np.ndarray) -> np.ndarray:
        """The modes (points, modes) at barycentric weights (points, 3)."""
        return combine(self._monomials(weights), self._of_modes)

    def duals(self, weights: np.ndarray) -> np.ndarray:
        """The same for the functions whose mean with a polynomial gives its coefficients."""
        return self.at(weights) @ self._to_duals

    def slopes(self, weights: np.ndarray) -> np.ndarray:
        """The modes' derivatives (2 * points, modes) by weight 0, and then by weight 1."""
        return np.vstack([self._monomials(weights, axis) @ self._of_modes for axis in (0, 1)])

    def dual_slopes(self, weights: np.ndarray) -> np.ndarray:
        return self.slopes(weights) @ self._to_duals

    def bernstein(self) -> np.ndarray:
        """The modes' Bernstein coefficients (nodes, modes), between which a polynomial lies."""
        at_nodes = (self.nodes[:, None] ** np.rint(self.nodes * self.degree)).prod(axis=2)
        at_nodes *= np.linalg.solve(at_nodes, np.ones(self.modes))  # so that they add up to 1
        return np.linalg.solve(at_nodes, self.at(self.nodes))

    def in_children(self) -> np.ndarray:
        """The modes (2, samples, modes) at the samples of the two children, in curve order."""
        return np.array([self.at(self.points @ child) for child in _CHILDREN])

    def side_nodes(self, side: int) -> np.ndarray:
        """The barycentric weights of the nodes along a side, with both its ends."""
        return _side(side, self.degree)

    def at_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        """Values (nodes, ...) of polynomials (modes, ...)."""
        return combine(self.at(self.nodes), coefficients)

    def sample_points(self, corners: np.ndarray) -> np.ndarray:
        """Where triangles (cells, 3, 2) are sampled: (samples, cells, 2)."""
        return combine(self.points, np.ascontiguousarray(corners.swapaxes(0, 1)))

    def mean(self, samples: np.ndarray) -> np.ndarray:
        """The mean over each cell of samples (samples, cells)."""
        return combine(self.weights, samples)

    def project(self, samples: np.ndarray) -> np.ndarray:
        """The L2 projection (modes, cells) of samples. A constant stays exact."""
        departures = samples - samples[0]
        shift = self.mean(departures)
        return np.vstack([samples[0] + shift, combine(self.projection[1:], departures - shift)])

    def _monomials(self, weights: np.ndarray, derivative: int | None = None) -> np.ndarray:
        """In the first two barycentric weights, or their derivatives by one of those."""
        powers, factors = self._powers.copy(), np.ones(self.modes)
        if derivative is not None:
            factors = self._powers[:, derivative]
            powers[:, derivative] = np.maximum(factors - 1, 0)
        return factors * (weights[:, None, :2] ** powers).prod(axis=2)


def _side(k: int, degree: int) -> np.ndarray:
    return np.linspace(np.eye(3)[(k + 1) % 3], np.eye(3)[(k + 2) % 3], degree + 1)


def _nodes(degree: int) -> np.ndarray:
    middle = np.full((1, 3), 1 / 3)
    if not degree:
        return middle
    return np.vstack(
        [np.eye(3), *(_side(k, degree)[1:-1] for k in range(3)), middle[: degree // 3]]
    )


def _six_point_rule() -> Rule:
    """The symmetric rule of degree 4 (Strang and Fix 1973)."""
    signs = np.array([1, -1])
    offsets = (8 - np.sqrt(10) + signs * np.sqrt(38 - 44 * np.sqrt(0.4))) / 18
    weights = (620 + signs * np.sqrt(213125 - 53320 * np.sqrt(10))) / 3720
    return np.vstack([a + (1 - 3 * a) * np.eye(3) for a in offsets]), np.repeat(weights, 3)


def _product_rule(count: int) -> Rule:
    """Gauss's on a square that collapses into corner 1, of degree 2 * count - 2."""
    points, weights = leggauss(count)
    up, along = (each.ravel() for each in np.meshgrid((1 + points) / 2, (1 + points) / 2))
    barycentric = np.column_stack([(1 - up) * along, up, (1 - up) * (1 - along)])
    return barycentric, np.outer(weights, weights).ravel() * (1 - up) / 2
