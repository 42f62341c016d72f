"""The greatest of some values within rings of cells, on which every margin in cells rests."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from samoa_fd._checks import whole
from samoa_fd.forest._forest import Forest
from samoa_fd.parallel._compiler import Library

_library = Library(Path(__file__).with_name("rings.c"))


def spread_over_rings(forest: Forest, values: np.ndarray, rings: int) -> np.ndarray:
    """Raises each cell's value, in place, to the greatest within some rings of cells around it.

    The first ring around a cell holds the cells that share a vertex with it, on any rank. All
    ranks call it together.

    Parameters
    ----------
    forest : Forest
        The grid.
    values : numpy.ndarray
        One `uint8` for each of this rank's cells, in curve order.
    rings : int
        How many rings, 1 or more.

    Returns
    -------
    numpy.ndarray
        For each vertex, the greatest value within that many rings of it.
    """
    rings = whole("rings", rings, 1)
    if values.shape != (forest.num_cells,):
        raise ValueError(f"values has shape {values.shape}, but there are {forest.num_cells} cells")
    cells = forest.num_cells, forest.cell_vertices
    at_vertices = np.zeros(len(forest.points), np.uint8)
    _library.call("spread_to_vertices", *cells, values, at_vertices)
    forest.shared_vertices.maximise(at_vertices)
    for _ in range(rings - 1):
        _library.call("add_ring", *cells, at_vertices.copy(), at_vertices)
        forest.shared_vertices.maximise(at_vertices)
    _library.call("spread_to_cells", *cells, at_vertices, values)
    return at_vertices
