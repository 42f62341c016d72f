"""The sizes of facets, and derivatives along them, in any dimension."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from ufl import classes
from ufl.checks import is_cellwise_constant
from ufl.corealg.map_dag import map_expr_dag

from samoa_fd.estimators._substitution import lowered, rebuilt, zero_like


def facet_size(mesh: fd.MeshGeometry, *, interior: bool) -> Any:
    """An edge's length, the root of a face's area, or the mean length of a point's intervals."""
    if mesh.topological_dimension == 1:
        return ufl.avg(ufl.CellDiameter(mesh)) if interior else ufl.CellDiameter(mesh)
    area = ufl.FacetArea(mesh)
    return area if mesh.topological_dimension == 2 else ufl.sqrt(area)


def surface_divergence(vector: Any, normal: Any) -> Any:
    """The divergence of a vector's tangential part along a flat facet."""
    if len(normal) == 1 or is_cellwise_constant(vector):
        return ufl.zero()

    def flattened(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.Grad) and isinstance(operands[0], classes.FacetNormal):
            return zero_like(node)
        return rebuilt(node, operands)

    gradient = map_expr_dag(flattened, lowered(ufl.grad(vector)), compress=False)
    return lowered(ufl.tr(gradient) - ufl.dot(normal, ufl.dot(gradient, normal)))
