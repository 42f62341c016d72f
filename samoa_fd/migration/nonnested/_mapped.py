"""An element on this rank's cells of a mesh: its values, moments and matrices, with no kernels.

Firedrake takes seconds to compile each form of such elements as Argyris's, and cannot interpolate
into all of them. Coefficients have the shape (cells, nodes, copies), with one copy of the element
for each component of a vector or tensor space.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from samoa_fd.grid._plex import Numbering
from samoa_fd.grid._transformation import kept_functions, transformation
from samoa_fd.migration.nonnested._reference import Reference, kronecker

# The divergence and the curl, from the gradient's entries (component, direction).
_FROM_GRADIENT = {"div": [[1, 0, 0, 1]], "curl": [[0, -1, 1, 0]]}


class Operator(NamedTuple):
    """The basis, or a derivative of it, at reference points."""

    table: np.ndarray  # (points, reference components, reference functions)
    to_physical: np.ndarray  # (cells, physical components, reference components)


class Mapped:
    """Making it is collective, and nothing else is."""

    def __init__(self, reference: Reference, mesh: Any, numbering: Numbering) -> None:
        self._reference = reference
        corners = numbering.coefficients(mesh.coordinates)
        self._jacobians = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        self.determinants = np.abs(np.linalg.det(self._jacobians))
        self._push_forward = reference.push_forward(self._jacobians)
        self._factors: np.ndarray | None = None
        if reference.is_transformed:
            sizes = numbering.coefficients(mesh.cell_sizes)
            blocks = [transformation(each, corners, sizes) for each in reference.summands]
            starts = np.cumsum([(0, 0), *(block.shape[1:] for block in blocks)], axis=0)
            self._factors, self._kept = np.zeros((len(corners), *starts[-1])), []
            for k, summand in enumerate(reference.summands):
                self._factors[:, *map(slice, starts[k], starts[k + 1])] = blocks[k]
                self._kept += (starts[k, 1] + kept_functions(summand)).tolist()

    def to_reference(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients of the same field in the mapped reference basis."""
        if self._factors is None:
            return coefficients
        return self._factors.swapaxes(1, 2) @ coefficients

    def from_reference(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `to_reference`. It ignores the functions that belong to no node."""
        if self._factors is None:
            return coefficients
        square = self._factors[:, :, self._kept].swapaxes(1, 2)
        return np.linalg.solve(square, coefficients[:, self._kept])

    def constant(self, candidate: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The interpolant of a constant, by one of the reference element's `constants`."""
        return self.from_reference(candidate @ np.linalg.inv(self._push_forward) @ value[:, None])

    def operator(self, points: np.ndarray, derivative: str | None = None) -> Operator:
        """The `derivative` is "grad", "div" or "curl", or None for the values."""
        if derivative is None:
            return Operator(self._reference.tabulated(points)[0, 0], self._push_forward)
        tables = self._reference.tabulated(points, 1)
        table = np.stack([tables[1, 0], tables[0, 1]], axis=2)
        maps = kronecker(self._push_forward, np.linalg.inv(self._jacobians).swapaxes(1, 2))
        if derivative != "grad":
            maps = np.array(_FROM_GRADIENT[derivative]) @ maps
        return Operator(table.reshape(len(points), -1, table.shape[-1]), maps)

    def values(self, operator: Operator, coefficients: np.ndarray) -> np.ndarray:
        """A field of one copy (cells, nodes, 1) at the points, as (cells, points, components)."""
        reference = np.tensordot(self.to_reference(coefficients)[..., 0], operator.table, (1, 2))
        return reference @ operator.to_physical.swapaxes(1, 2)

    def moments(self, operator: Operator, values: np.ndarray) -> np.ndarray:
        """The transpose of `values`."""
        moments = np.tensordot(values @ operator.to_physical, operator.table, 2)[..., None]
        return moments if self._factors is None else self._factors @ moments

    def matrices(self, operator: Operator, weights: np.ndarray) -> np.ndarray:
        """Each cell's Gram matrix, for quadrature weights (cells, points)."""
        table, metric = operator.table, operator.to_physical.swapaxes(1, 2) @ operator.to_physical
        matrices = np.zeros((len(weights), table.shape[2], table.shape[2]))
        for a, b in np.ndindex(metric.shape[1:]):
            products = table[:, a, :, None] * table[:, b, None, :]
            matrices += np.tensordot(metric[:, a, b, None] * weights, products, 1)
        if self._factors is None:
            return matrices
        return self._factors @ matrices @ self._factors.swapaxes(1, 2)
