"""Moves polynomials in a modal basis through one round of adaptation."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from samoa_fd.dg._modes import ModalBasis
from samoa_fd.forest._forest import Round
from samoa_fd.parallel._compiler import Library


def transfer_modes(change: Round, basis: ModalBasis, old: np.ndarray, new: np.ndarray) -> None:
    """Projects polynomials in L² onto the cells that a round of adaptation makes.

    Integrals are kept. A child gets its parent's polynomial, and a constant stays exact.

    Parameters
    ----------
    change : Round
        The round, as `Forest.adaptation` gives it.
    basis : ModalBasis
        The basis of the coefficients.
    old : numpy.ndarray
        The coefficients (cells, components, modes) on `change.source`.
    new : numpy.ndarray
        Contiguous room of the same kind for those on `change.forest`. Further rows, such as those
        of ghosts, are left as they are.
    """
    source, forest = change.source, change.forest
    components = old.shape[1]
    for name, array, cells in (("old", old, source.num_cells), ("new", new, forest.num_cells)):
        if len(array) < cells or array.shape[1:] != (components, basis.modes):
            needed = cells, components, basis.modes
            raise ValueError(f"{name} has the shape {array.shape}, but needs {needed}")
    leaves = source.level, change.origin, forest.level, forest.path, forest.num_cells
    _library(basis.degree, components).call("transfer", np.ascontiguousarray(old), *leaves, new)


@functools.cache
def _library(degree: int, components: int) -> Library:
    basis = ModalBasis(degree)
    to_child, at_points = basis.projection @ basis.in_children(), basis.at(basis.points)
    mass = at_points.T @ (basis.weights[:, None] * basis.at(basis.points))
    return Library(
        Path(__file__).with_name("transfer.c"),
        COMPONENTS=components,
        MODES=basis.modes,
        TO_CHILD=to_child,
        TO_PARENT=np.linalg.solve(mass, to_child.transpose(0, 2, 1) @ mass) / 2,
    )
