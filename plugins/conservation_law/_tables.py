"""The constants of the reference triangle that the sweeps are compiled with."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial.legendre import leggauss

from samoa_fd.toolkit import ModalBasis


@functools.cache
def side_points(degree: int) -> np.ndarray:
    """Gauss's points on the sides, as barycentric weights (3, degree + 1, 3)."""
    along, corners = (1 + leggauss(degree + 1)[0][:, None]) / 2, np.eye(3)
    return np.array([(1 - along) * corners[k - 2] + along * corners[k - 1] for k in range(3)])


def tables(basis: ModalBasis) -> dict[str, np.ndarray]:
    """AT_ takes coefficients to values, and FROM_ takes fluxes to the coefficients' rates."""
    points, weights = _cell_rule(basis.degree)
    sides, children = side_points(basis.degree), basis.in_children()
    side_weights = leggauss(basis.degree + 1)[1][:, None] / 2
    slopes = basis.dual_slopes(points).reshape(2, len(points), -1)
    to_child = basis.projection @ children
    mass = basis.at(basis.points).T @ (basis.weights[:, None] * basis.at(basis.points))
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
        # A weight's gradient is its side's outward normal times -length / (2 area).
        "FROM_POINTS": -weights[:, None] * slopes / 2,
        "FROM_SIDES": np.array([side_weights * basis.duals(side) for side in sides]),
        "TO_CHILD": to_child,
        "TO_PARENT": np.linalg.solve(mass, to_child.transpose(0, 2, 1) @ mass) / 2,
    }


def _cell_rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Of twice the degree."""
    if degree == 2:
        linear = ModalBasis(1)
        return linear.points, linear.weights
    points = np.eye(3) / 2 + 1 / 6 if degree else np.full((1, 3), 1 / 3)
    return points, np.full(len(points), 1 / len(points))
