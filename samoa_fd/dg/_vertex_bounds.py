"""Limits slopes by the means around each vertex."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.parallel._compiler import Library

# A solver that limits within sweeps of its own puts this file into its `Library`, for the inline
# functions `limiting_factor` and `slope_factor`.
VERTEX_BOUNDS = Path(__file__).with_name("vertex_bounds.c")

_library = Library(VERTEX_BOUNDS)


def slope_factors(forest: Forest, means: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """The factors by which the vertex-based limiter of Kuzmin (2010) scales linear functions.

    With its slope so scaled, a cell's value at each corner lies between the least and the greatest
    mean of the cells around that vertex, on any rank. All ranks call it together.

    Parameters
    ----------
    forest : Forest
        The grid.
    means : numpy.ndarray
        The mean of each of this rank's cells, in curve order.
    departures : numpy.ndarray
        The values at the corners less the mean, of shape (cells, 3).

    Returns
    -------
    numpy.ndarray
        For each cell, the greatest such factor from 0 to 1.
    """
    count = forest.num_cells
    if means.shape != (count,) or departures.shape != (count, 3):
        raise ValueError(
            f"means and departures have the shapes {means.shape} and {departures.shape}, but "
            f"must have {(count,)} and {(count, 3)}"
        )
    means, departures = (np.ascontiguousarray(each, float) for each in (means, departures))
    bounds, factors = np.full((len(forest.points), 2), -np.inf), np.empty(count)
    cells = count, forest.cell_vertices, means
    _library.call("find_vertex_bounds", *cells, bounds)
    forest.shared_vertices.maximise(bounds)
    _library.call("find_slope_factors", *cells, bounds, departures, factors)
    return factors
