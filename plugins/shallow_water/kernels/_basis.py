"""The tables of the modal basis that the sweeps need (see polynomials.c)."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial.legendre import leggauss

from samoa_fd.toolkit import ModalBasis


class Basis(ModalBasis):
    def tables(self) -> dict[str, np.ndarray]:
        """What the sweeps need at degrees 2 and 3; the C files say what each is."""
        return self._transfer_tables() | self._side_tables() | self._cell_tables()

    def _transfer_tables(self) -> dict[str, np.ndarray]:
        higher_modes = self.in_children()[..., 3:].copy()
        halves = self.weights[:, None] * self.at(self.points) / 2
        return {
            "TO_CHILD": self.projection @ higher_modes,
            "TO_PARENT": higher_modes.transpose(0, 2, 1) @ halves,
        }

    def _side_tables(self) -> dict[str, np.ndarray]:
        points, weights = leggauss(self.degree + 1)
        ends = np.linspace(-1, 1, self.degree + 1)
        values = np.vander(points) @ np.linalg.inv(np.vander(ends))
        tables = {"TO_GAUSS": values, "FROM_GAUSS": values.T * weights / 2}
        return {name: (table + table[::-1, ::-1]) / 2 for name, table in tables.items()}

    def _cell_tables(self) -> dict[str, np.ndarray]:
        points, weights = _firedrakes_rule(2 * self.degree)
        at_nodes, at_points = self.at(self.nodes), self.at(points)
        on_sides = np.vstack([self.side_nodes(k) for k in range(3)])
        tested = np.vstack([self.dual_slopes(points), self.duals(points)])
        return {
            "AT_NODES": at_nodes,
            "AT_POINTS": at_points,
            "SLOPES": self.slopes(points),
            "BERNSTEIN": self.bernstein(),
            "CORNERS_TO_NODES": self.nodes,
            "NODES_TO_POINTS": at_points @ np.linalg.inv(at_nodes),
            "POINTS_TO_NODES": at_nodes @ (weights * self.duals(points).T),
            "TO_RATES": np.hstack([self.duals(on_sides).T, np.tile(weights, 3) * tested.T]),
        }


@functools.cache
def basis_of(degree: int) -> Basis:
    return Basis(degree)


def _firedrakes_rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points and weights of Firedrake's quadrature rule, so that the engines agree."""
    import FIAT

    rule = FIAT.create_quadrature(FIAT.ufc_simplex(2), degree)
    points, weights = np.array(rule.get_points()), np.array(rule.get_weights())
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()
