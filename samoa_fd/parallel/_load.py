"""A model of the work that a rank has with its part of the grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samoa_fd._errors import InputError


@dataclass(frozen=True)
class LoadEstimator:
    """Estimates a rank's load from its numbers of cells and of edges that bound them.

        load = per_cell * cells + per_boundary_edge * boundary_edges + constant

    The bounding edges are those on the domain's boundary and those shared with other ranks. Edges
    and vertices need no terms of their own: a connected part without holes that has c cells and b
    bounding edges has (3 c + b) / 2 edges and (c + b) / 2 + 1 vertices, so any load that is affine
    in all these counts has the form above (the sam(oa)² notes, lemma 5.15).

    Parameters
    ----------
    per_cell : float, default 1.0
        The load of a cell, above 0. Any unit will do, such as seconds, if all three share it.
    per_boundary_edge : float, default 0.0
        The load of a bounding edge, 0 or more.
    constant : float, default 0.0
        The load of a rank without cells, 0 or more.

    Raises
    ------
    InputError
        If a coefficient is out of its range, or not finite.
    """

    per_cell: float = 1.0
    per_boundary_edge: float = 0.0
    constant: float = 0.0

    def __post_init__(self) -> None:
        if not (all(0 <= value < math.inf for value in vars(self).values()) and self.per_cell):
            raise InputError(
                "a load needs a cost per cell above 0, and finite costs with none below 0, but has "
                f"{self.per_cell} per cell, {self.per_boundary_edge} per boundary edge and the "
                f"constant {self.constant}"
            )

    def __call__(self, cells: Any, boundary_edges: Any) -> Any:
        """The load, in the unit of the coefficients.

        Parameters
        ----------
        cells : float or numpy.ndarray
            The number of cells on a rank, or on each of several.
        boundary_edges : float or numpy.ndarray
            The number of edges that bound those cells.
        """
        return self.per_cell * cells + self.per_boundary_edge * boundary_edges + self.constant

    @classmethod
    def fit(
        cls, cells: Sequence[float], boundary_edges: Sequence[float], seconds: Sequence[float]
    ) -> LoadEstimator:
        """Fits the coefficients to measured times, by non-negative least squares.

        It minimises the relative errors of the times.

        Parameters
        ----------
        cells : sequence of float
            The number of cells in each of three or more measurements.
        boundary_edges : sequence of float
            The number of bounding edges in each.
        seconds : sequence of float
            The time of each, in s, above 0.

        Returns
        -------
        LoadEstimator
            An estimator of the time in s.

        Raises
        ------
        InputError
            If the measurements are too few or out of range, or the fit gives a cell no cost.
        """
        from scipy.optimize import nnls

        if not len(cells) == len(boundary_edges) == len(seconds) >= 3:
            raise InputError(
                "a fit needs three or more times, each with its counts of cells and of boundary "
                f"edges, but got {len(seconds)} times, {len(cells)} counts of cells and "
                f"{len(boundary_edges)} of edges"
            )
        table = np.column_stack([cells, boundary_edges, np.ones(len(cells)), seconds])
        valid = (np.isfinite(table) & (table >= 0)).all(axis=1) & (table[:, 3] != 0)
        if not valid.all():
            count, edges, _, time = table[valid.argmin()]
            raise InputError(
                "a fit needs finite counts, none negative, and finite times above 0, but one "
                f"measurement has {count:g} cells, {edges:g} boundary edges and {time:g} s; "
                "leave it out"
            )
        return cls(*nnls(table[:, :3] / table[:, 3:], np.ones(len(table)))[0].tolist())
