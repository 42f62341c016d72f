"""The constants of the reference triangle that the sweeps are compiled with."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial.legendre import leggauss

from samoa_fd.toolkit import ModalBasis


@functools.cache
def side_points(degree: int) -> np.ndarray:
    """The Gauss-Legendre points on the sides, in barycentric coordinates (3, degree + 1, 3)."""
    along, corners = (1 + leggauss(degree + 1)[0][:, None]) / 2, np.eye(3)
    return np.array([(1 - along) * corners[k - 2] + along * corners[k - 1] for k in range(3)])


def tables(basis: ModalBasis) -> dict[str, np.ndarray]:
    """The tables by their names in C. The last axis of most runs over the modes.

    Those that start with AT_ hold the modes' values at points. VOLUME_WEIGHTS and SURFACE_WEIGHTS
    take fluxes at quadrature points to the time derivatives of the coefficients, times the cell's
    area. They hold the quadrature weights and the inverse of the mass matrix.
    """
    points, weights = _cell_rule(basis.degree)
    sides = side_points(basis.degree)
    side_weights = leggauss(basis.degree + 1)[1][:, None] / 2
    slopes = basis.dual_slopes(points).reshape(2, len(points), -1)
    return {
        "CENTRE": np.full(3, 1 / 3),
        "CELL_POINTS": points,
        "WEIGHTS": weights,
        "SIDE_POINTS": sides,
        "AT_NODES": basis.at(basis.nodes),
        "AT_POINTS": basis.at(points),
        "AT_SIDES": np.array([basis.at(side) for side in sides]),
        "BERNSTEIN": basis.bernstein(),
        "DUALS": basis.duals(points),
        # The gradient of barycentric coordinate k is side k's unit normal times -length / (2 area).
        "VOLUME_WEIGHTS": -weights[:, None] * slopes / 2,
        "SURFACE_WEIGHTS": np.array([side_weights * basis.duals(side) for side in sides]),
    }


def _cell_rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric points and the weights of a rule that is exact for twice the degree."""
    if degree == 2:
        linear = ModalBasis(1)
        return linear.points, linear.weights
    points = np.eye(3) / 2 + 1 / 6 if degree else np.full((1, 3), 1 / 3)
    return points, np.full(len(points), 1 / len(points))
