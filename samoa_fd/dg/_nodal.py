"""Converts between values at a modal basis's nodes and Firedrake's DG functions."""

from __future__ import annotations

import itertools

import firedrake as fd
import numpy as np

from samoa_fd.dg._modes import ModalBasis
from samoa_fd.grid._sierpinski import SierpinskiGrid, numbering_of


class Nodal:
    """Converts between arrays at the nodes of a `ModalBasis` and Firedrake's DG space.

    The arrays have the shape (nodes, cells) for a scalar and (components, nodes, cells) for a
    vector, with this rank's cells in curve order. All ranks make it and call its methods together.

    Parameters
    ----------
    grid : SierpinskiGrid
        The grid, on whose `mesh` the functions live.
    basis : ModalBasis
        It gives the nodes, and the degree of the DG space.
    """

    def __init__(self, grid: SierpinskiGrid, basis: ModalBasis) -> None:
        self._mesh, self._degree, self._numbering = grid.mesh, basis.degree, numbering_of(grid)
        element = fd.FunctionSpace(grid.mesh, "DG", basis.degree).finat_element.fiat_equivalent
        ages = self._numbering.forest.corners_by_age()
        # The mesh orders a cell's corners from the oldest vertex to the newest. Each of the six
        # possible orders has its cells, and its matrix from nodal values to DG coefficients.
        self._groups = [
            (
                np.flatnonzero((ages == order).all(axis=1)),
                np.linalg.inv(element.tabulate(0, basis.nodes[:, order[1:]])[0, 0].T),
            )
            for order in itertools.permutations(range(3))
        ]

    def function(self, components: int = 0, name: str | None = None) -> fd.Function:
        """A new DG Function of the basis's degree, which is 0.

        Parameters
        ----------
        components : int, default 0
            The length of a vector, or 0 for a scalar.
        name : str, optional
            The Function's name. By default Firedrake makes one up.

        Returns
        -------
        firedrake.Function
            The Function, on `grid.mesh`.
        """
        if components:
            space = fd.VectorFunctionSpace(self._mesh, "DG", self._degree, dim=components)
        else:
            space = fd.FunctionSpace(self._mesh, "DG", self._degree)
        return fd.Function(space, name=name)

    def write(self, function: fd.Function, values: np.ndarray) -> fd.Function:
        """Sets a DG Function to the polynomials that have given values at the nodes.

        Parameters
        ----------
        function : firedrake.Function
            The Function to overwrite, as the method `function` makes it.
        values : numpy.ndarray, shape (nodes, cells) or (components, nodes, cells)
            The values, as `ModalBasis.at_nodes` gives them for a scalar.

        Returns
        -------
        firedrake.Function
            The same `function`.
        """
        values, coefficients = values.T, np.empty(values.T.shape)
        for cells, matrix in self._groups:
            first = values[cells, :1]  # so that a constant stays exact
            coefficients[cells] = first + np.einsum(
                "mn,cn...->cm...", matrix, values[cells] - first
            )
        self._numbering.set_coefficients(function, coefficients)
        return function

    def moments(self, form: fd.Form) -> np.ndarray:
        """Assembles a linear form against the Lagrange polynomials of the nodes.

        Each of those is 1 at one node of its cell, and 0 at the others.

        Parameters
        ----------
        form : ufl.Form
            A form whose one argument is a test function in the DG space.

        Returns
        -------
        numpy.ndarray, shape (nodes, cells) or (components, nodes, cells)
            The form's value for each polynomial.
        """
        moments = self._numbering.coefficients(fd.assemble(form))
        for cells, matrix in self._groups:
            moments[cells] = np.einsum("mn,cm...->cn...", matrix, moments[cells])
        return moments.T
