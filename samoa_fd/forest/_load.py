"""What a stretch of the curve costs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samoa_fd._errors import InputError


@dataclass(frozen=True)
class LoadEstimator:
    """A rank's load, affine in its cells and in the edges that bound its stretch.

    Edges and vertices need no terms of their own, since their counts follow from those two
    (the sam(oa)² notes, lemma 5.15).
    """

    per_cell: float = 1.0
    per_boundary_edge: float = 0.0
    constant: float = 0.0

    def __post_init__(self) -> None:
        if not (all(0 <= value < math.inf for value in vars(self).values()) and self.per_cell):
            raise InputError(f"a load needs a cost per cell above 0, and none below 0: not {self}")

    def __call__(self, cells: Any, boundary_edges: Any) -> Any:
        """The load, for numbers or arrays."""
        return self.per_cell * cells + self.per_boundary_edge * boundary_edges + self.constant

    @classmethod
    def fit(
        cls, cells: Sequence[float], boundary_edges: Sequence[float], seconds: Sequence[float]
    ) -> LoadEstimator:
        """The coefficients, none negative, with the least relative error on measured times."""
        from scipy.optimize import nnls

        if not len(cells) == len(boundary_edges) == len(seconds) >= 3:
            raise InputError("a fit needs three or more times, each with its cells and edges")
        table = np.column_stack([cells, boundary_edges, np.ones(len(cells)), seconds])
        if not (np.isfinite(table).all() and (table >= 0).all() and table[:, 3].all()):
            raise InputError("a fit needs finite counts, none negative, and times above 0")
        return cls(*nnls(table[:, :3] / table[:, 3:], np.ones(len(table)))[0].tolist())
