"""Polynomials on triangles, for solvers that step on a forest's arrays."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import leggauss

Rule = tuple[np.ndarray, np.ndarray]  # barycentric points, and weights that add up to 1

# The corners of a triangle's two children, in the triangle's barycentric coordinates.
_CHILDREN = np.array([[[2, 0, 0], [1, 0, 1], [0, 2, 0]], [[0, 2, 0], [1, 0, 1], [0, 0, 2]]]) / 2


def combine(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A weighted sum over the first axis of `values`, whose rounding is the same on any ranks.

    BLAS rounds each entry of a matrix product in a way that depends on its position in the array,
    and so on the partition of the cells. This adds the terms in order, for every entry alike.

    Parameters
    ----------
    weights : numpy.ndarray, shape (..., n)
        The weight of each term.
    values : numpy.ndarray, shape (n, ...)
        The terms.

    Returns
    -------
    numpy.ndarray
        As ``numpy.tensordot(weights, values, 1)``: the other axes of `weights`, and then the other
        axes of `values`.
    """
    total = np.multiply.outer(weights[..., 0], values[0])
    for index in range(1, len(values)):
        total += np.multiply.outer(weights[..., index], values[index])
    return total


class ModalBasis:
    """A hierarchical basis of the polynomials on a triangle, with nodes and a quadrature rule.

    Mode 0 is the constant 1, so its coefficient is the polynomial's mean. In the barycentric
    coordinates λ, the two linear modes are λ₀ - λ₂ and λ₁ - λ₂. Their coefficients are what the
    polynomial's linear part adds to the mean at corners 0 and 1. The higher modes are orthogonal
    to all linear functions and to each other, and each has a mean square of 1. So dropping them is
    the L² projection onto linear functions.

    Parameters
    ----------
    degree : int
        The degree of the polynomials, from 0 to 3.

    Attributes
    ----------
    degree : int
        As given.
    modes : int
        The number of modes, (degree + 1)(degree + 2)/2.
    nodes : numpy.ndarray, shape (modes, 3)
        The barycentric coordinates of the equispaced Lagrange nodes: the corners, then the nodes
        within sides 0, 1 and 2, and at degree 3 the centroid. Degree 0 has the centroid alone.
    points : numpy.ndarray, shape (samples, 3)
        The barycentric coordinates of the quadrature points, at which data are sampled. The rule
        is exact to degree max(4, 2 degree + 2).
    weights : numpy.ndarray, shape (samples,)
        The quadrature weights, which add up to 1.
    projection : numpy.ndarray, shape (modes, samples)
        The matrix of the L² projection, from values at `points` to coefficients.

    Examples
    --------
    >>> basis = ModalBasis(1)
    >>> corners = np.array([[(0.0, 0.0), (3.0, 0.0), (0.0, 3.0)]])
    >>> x = basis.sample_points(corners)[..., 0]
    >>> basis.project(x).round(12).ravel()  # the mean of x, and x less that at two corners
    array([ 1., -1.,  2.])
    """

    def __init__(self, degree: int) -> None:
        self.degree, self.modes = degree, (degree + 1) * (degree + 2) // 2
        self._powers = np.array([(n - j, j) for n in range(degree + 1) for j in range(n + 1)])
        self.nodes = _nodes(degree)
        # Checkpoints hold coefficients that depend on the rule, so no library may change it.
        self.points, self.weights = _six_point_rule() if degree < 2 else _product_rule(degree + 2)

        # Orthonormalise the monomials by QR, and then put in the constant and the linear modes.
        root_weights = np.sqrt(self.weights)[:, None]
        upper = np.linalg.qr(root_weights * self._monomials(self.points)).R
        self._monomial_coefficients = np.linalg.inv(upper * np.sign(upper.diagonal())[:, None])
        linear = np.array([[1, -1, -1], [0, 2, 1], [0, 1, 2]])[: self.modes, : self.modes]
        self._monomial_coefficients[:3, :3] = linear
        # The inverse of the mass matrix, for a cell of area 1.
        self._inverse_mass = np.eye(self.modes)
        if degree:
            self._inverse_mass[1:3, 1:3] = [[8, -4], [-4, 8]]
        self.projection = self.weights * self.duals(self.points).T

    def at(self, weights: np.ndarray) -> np.ndarray:
        """Evaluates the modes at points.

        Parameters
        ----------
        weights : numpy.ndarray, shape (points, 3)
            The barycentric coordinates of the points.

        Returns
        -------
        numpy.ndarray, shape (points, modes)
            The value of each mode at each point.
        """
        return combine(self._monomials(weights), self._monomial_coefficients)

    def duals(self, weights: np.ndarray) -> np.ndarray:
        """Evaluates the dual basis at points.

        The mean over a cell of a polynomial times dual function m is the polynomial's coefficient
        m. So a scheme that tests with the dual basis has no mass matrix to invert. It differs from
        the basis only in the linear modes, which are not orthonormal.

        Parameters
        ----------
        weights : numpy.ndarray, shape (points, 3)
            The barycentric coordinates of the points.

        Returns
        -------
        numpy.ndarray, shape (points, modes)
            The value of each dual function at each point.
        """
        return self.at(weights) @ self._inverse_mass

    def slopes(self, weights: np.ndarray) -> np.ndarray:
        """Evaluates the modes' derivatives by λ₀ and λ₁ at points, with λ₂ = 1 - λ₀ - λ₁.

        Parameters
        ----------
        weights : numpy.ndarray, shape (points, 3)
            The barycentric coordinates of the points.

        Returns
        -------
        numpy.ndarray, shape (2 * points, modes)
            The derivatives by λ₀ at all points, and then those by λ₁.
        """
        return np.vstack(
            [self._monomials(weights, axis) @ self._monomial_coefficients for axis in (0, 1)]
        )

    def dual_slopes(self, weights: np.ndarray) -> np.ndarray:
        """Evaluates the dual basis's derivatives by λ₀ and λ₁ at points, as `slopes` does.

        Parameters
        ----------
        weights : numpy.ndarray, shape (points, 3)
            The barycentric coordinates of the points.

        Returns
        -------
        numpy.ndarray, shape (2 * points, modes)
            The derivatives by λ₀ at all points, and then those by λ₁.
        """
        return self.slopes(weights) @ self._inverse_mass

    def bernstein(self) -> np.ndarray:
        """The matrix that takes a polynomial's coefficients to its Bernstein coefficients.

        All over its cell, a polynomial lies between the least and the greatest of those.

        Returns
        -------
        numpy.ndarray, shape (nodes, modes)
            A row for the Bernstein polynomial that peaks at each of the `nodes`.
        """
        at_nodes = (self.nodes[:, None] ** np.rint(self.nodes * self.degree)).prod(axis=2)
        at_nodes *= np.linalg.solve(at_nodes, np.ones(self.modes))  # so that they add up to 1
        return np.linalg.solve(at_nodes, self.at(self.nodes))

    def in_children(self) -> np.ndarray:
        """Evaluates a cell's modes at the quadrature points of its two children.

        Returns
        -------
        numpy.ndarray, shape (2, samples, modes)
            The values, with the children in curve order.
        """
        return np.array([self.at(self.points @ child) for child in _CHILDREN])

    def side_nodes(self, side: int) -> np.ndarray:
        """The nodes along one side, with both its ends.

        Parameters
        ----------
        side : {0, 1, 2}
            Side k lies opposite corner k, and runs from corner k + 1 to corner k + 2, modulo 3.

        Returns
        -------
        numpy.ndarray, shape (degree + 1, 3)
            The nodes' barycentric coordinates, in that direction.
        """
        return _side(side, self.degree)

    def at_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        """Evaluates polynomials at the `nodes`.

        Parameters
        ----------
        coefficients : numpy.ndarray, shape (modes, ...)
            The polynomials' coefficients.

        Returns
        -------
        numpy.ndarray, shape (nodes, ...)
            Their values.
        """
        return combine(self.at(self.nodes), coefficients)

    def sample_points(self, corners: np.ndarray) -> np.ndarray:
        """The quadrature points of triangles, at which `mean` and `project` need data.

        Parameters
        ----------
        corners : numpy.ndarray, shape (cells, 3, 2)
            The coordinates of the triangles' corners, as `Forest.corners` gives them.

        Returns
        -------
        numpy.ndarray, shape (samples, cells, 2)
            The points' coordinates, in the same unit.
        """
        return combine(self.points, np.ascontiguousarray(corners.swapaxes(0, 1)))

    def mean(self, samples: np.ndarray) -> np.ndarray:
        """The mean of a function over each cell, by quadrature.

        Parameters
        ----------
        samples : numpy.ndarray, shape (samples, cells)
            The function's values at the `sample_points`.

        Returns
        -------
        numpy.ndarray, shape (cells,)
            The means.
        """
        return combine(self.weights, samples)

    def project(self, samples: np.ndarray) -> np.ndarray:
        """The L² projection of a function onto each cell's polynomials, by quadrature.

        A constant is reproduced to the last bit.

        Parameters
        ----------
        samples : numpy.ndarray, shape (samples, cells)
            The function's values at the `sample_points`.

        Returns
        -------
        numpy.ndarray, shape (modes, cells)
            The coefficients.
        """
        departures = samples - samples[0]
        shift = self.mean(departures)
        return np.vstack([samples[0] + shift, combine(self.projection[1:], departures - shift)])

    def _monomials(self, weights: np.ndarray, derivative: int | None = None) -> np.ndarray:
        """The monomials in λ₀ and λ₁ at points, or their derivatives by one of the two."""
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
    """The Gauss rule on a square, collapsed into corner 1. It is of degree 2 * count - 2."""
    points, weights = leggauss(count)
    up, along = (each.ravel() for each in np.meshgrid((1 + points) / 2, (1 + points) / 2))
    barycentric = np.column_stack([(1 - up) * along, up, (1 - up) * (1 - along)])
    return barycentric, np.outer(weights, weights).ravel() * (1 - up) / 2
