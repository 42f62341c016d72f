"""When and by what weights a simulation's cells are shared out anew."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest
from samoa_fd.forest._load import LoadEstimator
from samoa_fd.io._fields import Field, FieldLike, as_field


@dataclass(frozen=True, kw_only=True)
class Balancing:
    """A simulation cuts the curve anew when the greatest load passes the mean by `threshold`.

    `weights` is a field that gives the cost of a cell, in place of the plugin's own costs. The
    `estimator` makes a load of those and of the edges that bound a rank's stretch.
    """

    threshold: float = 0.05
    weights: FieldLike | None = None
    estimator: LoadEstimator = field(default_factory=LoadEstimator)

    def __post_init__(self) -> None:
        if not (isinstance(self.threshold, numbers.Real) and self.threshold >= 0):
            raise InputError(f"threshold must be a number, 0 or more, not {self.threshold!r}")
        if self.weights is not None:
            object.__setattr__(self, "weights", as_field(self.weights, "weights"))


def cell_loads(
    balancing: Balancing, forest: Forest, time: float, costs: np.ndarray | None
) -> np.ndarray:
    """Each cell's part of its rank's load. `costs` are the plugin's, or None if they are equal."""
    if isinstance(weights := balancing.weights, Field):
        with forest.team.together():
            costs = weights(forest.centres(), time)
            if (costs < 0).any():
                raise weights.error(f"it must not be negative, but reaches {costs.min():.6g}")
    estimator = balancing.estimator
    loads = (np.ones(forest.num_cells) if costs is None else costs) * estimator.per_cell
    for edges in (forest.boundary_edges, forest.shared_edges.numbers):
        np.add.at(loads, forest.edge_sides[edges, 0] // 3, estimator.per_boundary_edge)
    return loads
