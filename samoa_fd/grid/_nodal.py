"""Between values at a basis's nodes and Firedrake's DG functions of its degree."""

from __future__ import annotations

import itertools

import firedrake as fd
import numpy as np

from samoa_fd.grid._modes import ModalBasis
from samoa_fd.grid._sierpinski import SierpinskiGrid, numbering_of


class Nodal:
    """Values come as (nodes, cells), or as (components, nodes, cells)."""

    def __init__(self, grid: SierpinskiGrid, basis: ModalBasis) -> None:
        self._mesh, self._degree, self._numbering = grid.mesh, basis.degree, numbering_of(grid)
        element = fd.FunctionSpace(grid.mesh, "DG", basis.degree).finat_element.fiat_equivalent
        ages = self._numbering.forest.corners_by_age()
        # Firedrake orders a cell's corners by age, which leaves six maps to its coefficients.
        self._groups = [
            (
                np.flatnonzero((ages == order).all(axis=1)),
                np.linalg.inv(element.tabulate(0, basis.nodes[:, order[1:]])[0, 0].T),
            )
            for order in itertools.permutations(range(3))
        ]

    def function(self, components: int = 0, name: str | None = None) -> fd.Function:
        """A scalar, or a vector if it has `components`."""
        if components:
            space = fd.VectorFunctionSpace(self._mesh, "DG", self._degree, dim=components)
        else:
            space = fd.FunctionSpace(self._mesh, "DG", self._degree)
        return fd.Function(space, name=name)

    def write(self, function: fd.Function, values: np.ndarray) -> fd.Function:
        values, coefficients = values.T, np.empty(values.T.shape)
        for cells, matrix in self._groups:
            first = values[cells, :1]  # so that a constant stays exact
            coefficients[cells] = first + np.einsum(
                "mn,cn...->cm...", matrix, values[cells] - first
            )
        self._numbering.set_coefficients(function, coefficients)
        return function

    def moments(self, form: fd.Form) -> np.ndarray:
        """A form, tested with the polynomials that are 1 at one node and 0 at the others."""
        moments = self._numbering.coefficients(fd.assemble(form))
        for cells, matrix in self._groups:
            moments[cells] = np.einsum("mn,cm...->cn...", matrix, moments[cells])
        return moments.T
