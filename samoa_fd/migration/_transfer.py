"""The way from one grid's Firedrake mesh to another's."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import estimate_total_polynomial_degree

from samoa_fd._checks import one_of
from samoa_fd.forest._overlap import Overlap
from samoa_fd.grid._plex import numbering_on
from samoa_fd.migration import _cellwise
from samoa_fd.migration._basis import Basis, basis_of

Rule = Callable[[Overlap, Basis, np.ndarray], np.ndarray]  # one of `_cellwise`

_MAX_EXTRA_DEGREE = 6  # a weight that is no polynomial, or a higher one, counts as of this degree


class Transfer:
    """Applies rules to Functions that are not mixed. All of it is collective."""

    def __init__(self, old_mesh: fd.MeshGeometry, new_mesh: fd.MeshGeometry) -> None:
        old, new = numbering_on(old_mesh), numbering_on(new_mesh)
        assert old is not None and new is not None
        self.old_mesh, self.new_mesh, self.old, self.new = old_mesh, new_mesh, old, new
        self.overlap = Overlap(old.forest, new.forest)
        self.team = new.forest.team

    def apply(self, rule: Rule, old: fd.Function, new: fd.Function) -> fd.Function:
        values = self.old.coefficients(old)
        result = rule(self.overlap, basis_of(old.ufl_element()), by_component(values))
        self.new.set_coefficients(new, result.reshape(len(result), *values.shape[1:]))
        return new

    def copy(self, old: fd.Function, new: fd.Function) -> None:
        """For any element where the cells are the same, and for Real ones anywhere."""
        values = self.overlap.fetched(self.old.coefficients(old))
        self.new.set_coefficients(new, values[self.overlap.old_cell])

    def stand_in(self, expression: Any, degree: int) -> fd.Function:
        """A DG Function on the new grid in place of an expression on the old.

        On each new cell, both have the same integral against every polynomial of that degree.
        """
        degree = max(degree, min(degree_of(expression), degree + _MAX_EXTRA_DEGREE))
        old, new = (
            fd.Function(_broken_space(mesh, degree, expression.ufl_shape))
            for mesh in (self.old_mesh, self.new_mesh)
        )
        return self.apply(_cellwise.projected, old.interpolate(expression), new)


def migrate_coefficients(
    overlap: Overlap, element: Any, values: np.ndarray, method: str = "mass"
) -> np.ndarray:
    """A Lagrange element's coefficients (cells, nodes, ...) on the new cells, without a mesh.

    `mass` is the L² projection on each cell alone, and `interpolate` the interpolant.
    """
    rules: dict[str, Rule] = {"mass": _cellwise.projected, "interpolate": _cellwise.interpolated}
    result = rules[one_of("method", method, rules)](
        overlap, basis_of(element), by_component(values)
    )
    return result.reshape(len(result), *values.shape[1:])


def by_component(values: np.ndarray) -> np.ndarray:
    """Coefficients (cells, nodes, ...) with exactly one axis for the components."""
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:])).astype(float, copy=False)


def degree_of(expression: Any) -> int:
    return int(estimate_total_polynomial_degree(fd.as_ufl(expression)))


def _broken_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...]) -> Any:
    if shape:
        return fd.TensorFunctionSpace(mesh, "DG", degree, shape=shape)
    return fd.FunctionSpace(mesh, "DG", degree)
