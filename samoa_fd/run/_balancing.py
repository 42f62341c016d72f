"""Load balancing: when, and by what weights, cells are redistributed among the ranks."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.fields._fields import Field, FieldLike, as_field
from samoa_fd.forest._forest import Forest
from samoa_fd.parallel._load import LoadEstimator


@dataclass(frozen=True, kw_only=True)
class Balancing:
    """How a simulation balances its load among MPI ranks. Assign one to its `balancing`.

    Each rank holds one contiguous section of the space-filling curve. The curve is partitioned
    anew, into sections of equal load, when::

        max(load) / mean(load) - 1 > threshold

    Parameters
    ----------
    threshold : float, default 0.05
        The imbalance that is tolerated, as a fraction of the mean load.
    weights : field-like, default None
        The cost of a cell, in any unit and not negative: a number, a formula in x, y and t, a
        file or a function, which is evaluated at the cell's centre. With None, the simulation's
        own `cell_costs` are used.
    estimator : LoadEstimator, default LoadEstimator()
        Gives a rank's load from the costs of its cells, and from the edges that it has on the
        domain's boundary or shares with other ranks. By default only the cells count.

    Raises
    ------
    InputError
        If `threshold` is negative or not a number, or `weights` is not a field.

    Examples
    --------
    >>> balancing = Balancing(threshold=0.1, weights="1 + 3*where(x < 0, 1, 0)")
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
