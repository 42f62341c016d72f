"""FInAT's basis transformations as arrays, for elements such as Argyris's.

On a cell, each basis function of such an element is a combination of the mapped reference
functions. The factors depend on the cell's shape and on `mesh.cell_sizes`. FInAT gives them as
expressions of a geometry, which are evaluated here for many cells at once, with no kernel.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import gem  # type: ignore[import-untyped]
import numpy as np
from finat.physically_mapped import PhysicalGeometry, PhysicallyMappedElement
from gem.interpreter import evaluate  # type: ignore[import-untyped]

_BATCH = 2048  # cells; every subexpression holds one value for each


def transformation(element: Any, corners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The factors (cells, nodes, reference functions) of a FInAT element that is not enriched.

    The `corners` (cells, 3, 2) and the `sizes` there (cells, 3) are in Firedrake's order.
    """
    shape = (len(corners), element.space_dimension(), element.fiat_equivalent.space_dimension())
    if not isinstance(element, PhysicallyMappedElement):
        return np.broadcast_to(np.eye(shape[1]), shape)
    (geometry, entries), matrices = _expressions(element), np.zeros(shape)
    for start in range(0, len(corners), _BATCH):
        cells = np.minimum(start + np.arange(_BATCH), len(corners) - 1)
        results = evaluate(list(entries.values()), geometry.bindings(corners[cells], sizes[cells]))
        batch = matrices[start : start + _BATCH]
        for (row, column), result in zip(entries, results, strict=True):
            batch[:, row, column] = result.arr.reshape(-1)[: len(batch)]
    return matrices


def kept_functions(element: Any) -> np.ndarray:
    """For each node of a FInAT element, the reference function that belongs to it."""
    indices = getattr(element, "restriction_indices", None)
    return np.arange(element.space_dimension()) if indices is None else np.array(indices)


@cache
def _expressions(element: Any) -> tuple[_Geometry, dict[tuple[int, int], Any]]:
    geometry = _Geometry(element.cell)
    rows = element.basis_transformation(geometry).array[kept_functions(element)]
    entries = {at: each for at, each in np.ndenumerate(rows) if not isinstance(each, gem.Zero)}
    return geometry, entries


class _Geometry(PhysicalGeometry):
    """Straight triangles, with the conventions of TSFC's `CoordinateMapping`."""

    def __init__(self, cell: Any) -> None:
        self._cell, self._index = cell, gem.Index(extent=_BATCH)
        shapes = {"sizes": (3,), "lengths": (3,), "determinant": (), "jacobian": (2, 2)}
        shapes |= {"tangents": (3, 2), "normals": (3, 2)}
        self._variables = {k: gem.Variable(k, (_BATCH, *shape)) for k, shape in shapes.items()}

    def bindings(self, corners: np.ndarray, sizes: np.ndarray) -> dict[Any, np.ndarray]:
        jacobian = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        edges = corners[:, [2, 2, 1]] - corners[:, [1, 0, 0]]
        lengths = np.linalg.norm(edges, axis=2)
        tangents = edges / lengths[..., None]
        values = {
            "sizes": sizes,
            "lengths": lengths,
            "determinant": np.linalg.det(jacobian),
            "jacobian": jacobian,
            "tangents": tangents,
            "normals": tangents[..., ::-1] * [1, -1],
        }
        return {variable: values[name] for name, variable in self._variables.items()}

    def cell_size(self) -> Any:
        return self._of_cell("sizes")

    def jacobian_at(self, point: Any) -> Any:
        return self._of_cell("jacobian")

    def detJ_at(self, point: Any) -> Any:
        return self._of_cell("determinant")

    def physical_normals(self) -> Any:
        return self._of_cell("normals")

    def physical_tangents(self) -> Any:
        return self._of_cell("tangents")

    def physical_edge_lengths(self) -> Any:
        return self._of_cell("lengths")

    def reference_normals(self) -> Any:
        return gem.Literal(np.array([self._cell.compute_normal(k) for k in range(3)]))

    def normalized_reference_edge_tangents(self) -> Any:
        tangents = [self._cell.compute_normalized_edge_tangent(k) for k in range(3)]
        return gem.Literal(np.array(tangents))

    def physical_points(self, point_set: Any, entity: Any = None) -> Any:
        raise NotImplementedError("no element on triangles depends on the cell's position")

    def physical_vertices(self) -> Any:
        return self.physical_points(None)

    def _of_cell(self, name: str) -> Any:
        variable = self._variables[name]
        entries = np.empty(variable.shape[1:], object)
        for at in np.ndindex(entries.shape):
            entries[at] = gem.Indexed(variable, (self._index, *at))
        return gem.ListTensor(entries) if entries.shape else entries.item()
