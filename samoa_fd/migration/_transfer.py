"""The transfer of coefficients between the Firedrake meshes of two grids."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import estimate_total_polynomial_degree

from samoa_fd._checks import one_of
from samoa_fd.forest._overlap import Overlap
from samoa_fd.grid._plex import numbering_on
from samoa_fd.migration import _cellwise
from samoa_fd.migration._basis import Basis, basis_of, has_basis
from samoa_fd.migration._pieces import Pieces

Rule = Callable[[Overlap, Basis, np.ndarray], np.ndarray]  # a transfer function of `_cellwise`

# The most that a weight may add to the degree of an integrand. UFL's estimate for a weight that is
# no polynomial can be far higher.
MAX_EXTRA_DEGREE = 6


class Transfer:
    """Applies cellwise transfers to Functions that are not mixed. Every method is collective."""

    def __init__(self, old_mesh: fd.MeshGeometry, new_mesh: fd.MeshGeometry) -> None:
        old, new = numbering_on(old_mesh), numbering_on(new_mesh)
        assert old is not None and new is not None
        self.old_mesh, self.new_mesh, self.old, self.new = old_mesh, new_mesh, old, new
        self.overlap = Overlap(old.forest, new.forest)
        self.team = new.forest.team
        self._node_integrals: dict[Any, np.ndarray] = {}

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.overlap)

    def apply(self, rule: Rule, old: fd.Function, new: fd.Function) -> fd.Function:
        values = self.old.coefficients(old)
        result = rule(self.overlap, basis_of(old.ufl_element()), by_component(values))
        self.set(new, result)
        return new

    def on_merging(self, old: fd.Function) -> np.ndarray:
        """A field's coefficients on the overlap's `merging_pieces`."""
        cells = self.overlap.old_cell[self.overlap.merging_pieces]
        if self.team.size > 1:
            return self.overlap.fetched(self.old.coefficients(old)).take(cells, axis=0)
        return old.dat.data_ro.take(self.old.nodes(old.function_space(), cells), axis=0)

    def node_integrals(self, space: Any) -> np.ndarray:
        """The integral of each basis function of a rank's own nodes, in a space on either mesh.

        Its element must be scalar, or repeat a scalar one.
        """
        if space not in self._node_integrals:
            numbering = self.old if space.mesh() is self.old_mesh else self.new
            if has_basis(space.ufl_element()):
                moments = numbering.forest.areas()[:, None] * basis_of(space.ufl_element()).mean
                integrals = numbering.sums(space, moments[..., None])[:, 0]
            else:
                test = fd.TestFunction(space)
                first = test[(0,) * len(test.ufl_shape)] if test.ufl_shape else test
                moments = fd.assemble(first * fd.dx).dat.data_ro
                integrals = moments.reshape(len(moments), space.block_size)[:, 0]
            self._node_integrals[space] = integrals
        return self._node_integrals[space]

    def set(self, new: fd.Function, values: np.ndarray) -> None:
        """Sets a Function on the new mesh from coefficients (cells, nodes, components)."""
        shape = new.dat.data_ro.shape[1:]
        self.new.set_coefficients(new, values.reshape(*values.shape[:2], *shape))

    def agreed(
        self, space: Any, values: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Gives each node of the new `space` the mean of its cells' values.

        Without `weights` (cells, nodes), cells that have not changed overrule those that have.
        """
        if space.finat_element.is_dg():
            return values
        sums = fd.Cofunction(space.dual())
        shape = (*values.shape[:2], *sums.dat.data_ro.shape[1:])

        def summed(each: np.ndarray) -> np.ndarray:
            self.new.set_sums(sums, np.broadcast_to(each, values.shape).reshape(shape))
            return by_component(self.new.coefficients(sums))

        weights = self.pieces.unchanged[:, None] if weights is None else weights
        shares = np.where(summed(weights[..., None]) > 0, weights[..., None], 1.0)
        return summed(shares / summed(shares) * values)

    def copy(self, old: fd.Function, new: fd.Function) -> None:
        """Copies coefficients: of any element between equal cells, or of a Real one between any.

        The element's basis must not depend on the mesh's `cell_sizes`.
        """
        values = self.overlap.fetched(self.old.coefficients(old))
        self.new.set_coefficients(new, values[self.overlap.old_cell])

    def projected_to_dg(self, expression: Any, degree: int) -> fd.Function:
        """The L² projection of an expression on the old grid to a DG space on the new grid.

        On each new cell, both have the same integral against every polynomial of that `degree`.
        """
        degree = max(degree, min(degree_of(expression), degree + MAX_EXTRA_DEGREE))
        old, new = (
            fd.Function(broken_space(mesh, degree, expression.ufl_shape))
            for mesh in (self.old_mesh, self.new_mesh)
        )
        return self.apply(_cellwise.projected, old.interpolate(expression), new)


def migrate_coefficients(
    overlap: Overlap, element: Any, values: np.ndarray, method: str = "mass"
) -> np.ndarray:
    """Transfers a Lagrange or DG element's coefficients cell by cell, without building a mesh.

    It is collective.

    Parameters
    ----------
    overlap : Overlap
        The overlap of the old and the new forest.
    element : finat.ufl.FiniteElementBase
        The element, as from `function.ufl_element()`.
    values : numpy.ndarray
        The coefficients (cells, nodes, ...) on this rank's old cells, as
        `numbering_of(grid).coefficients(function)` gives them.
    method : {"mass", "interpolate"}, default "mass"
        "mass" is the L² projection on each new cell by itself, which keeps the cell's integral but
        not continuity. "interpolate" takes the values at the new nodes.

    Returns
    -------
    numpy.ndarray
        The coefficients (cells, nodes, ...) on this rank's new cells.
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


def broken_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...]) -> Any:
    if shape:
        return fd.TensorFunctionSpace(mesh, "DG", degree, shape=shape)
    return fd.FunctionSpace(mesh, "DG", degree)
