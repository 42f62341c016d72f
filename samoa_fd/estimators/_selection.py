"""Selects the cells with the largest values by sums over the ranks, without gathering them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from samoa_fd.parallel._team import Team

# Indicators differ by rounding between partitions, so values within this relative distance of
# each other count as equal.
TIE_TOLERANCE = 1e-9

_BRANCHES = 64  # intervals in each round of the search, which takes one sum over the ranks


class Ranking:
    """Ranks the cells by descending value. Ties go by x, y and then z, which no partition changes.

    The methods are collective, and return masks of this rank's cells.
    """

    def __init__(self, team: Team, values: np.ndarray, centres: Callable[[], np.ndarray]) -> None:
        self._team, self._values, self._centres = team, values, centres

    def largest(self, count: int) -> np.ndarray:
        """The `count` cells with the largest values, or all cells if there are fewer."""
        return self.up_to_weight(np.ones(len(self._values), np.int64), count)

    def up_to_weight(self, weights: np.ndarray, target: int) -> np.ndarray:
        """The fewest top-ranked cells whose integer `weights` add up to at least `target`."""
        team, chosen = self._team, np.zeros(len(weights), bool)
        if target <= 0 or target >= team.sum(int(weights.sum())):
            return (weights > 0) & (target > 0)
        undecided = np.flatnonzero(weights)
        for axis in (None, 0, 1, 2):
            if axis is not None and axis >= self._centres().shape[1]:
                break
            key = (self._values if axis is None else -self._centres()[:, axis])[undecided]
            cutoff = _cutoff(team, key, weights[undecided], target)
            margin = TIE_TOLERANCE * abs(cutoff) if axis is None else 0
            ahead, undecided = (
                undecided[key > cutoff + margin],
                undecided[abs(key - cutoff) <= margin],
            )
            chosen[ahead] = True
            target -= team.sum(int(weights[ahead].sum()))
            if team.sum(len(undecided)) == 1:
                break
        chosen[undecided] = True
        return chosen

    def bulk(self, fraction: float) -> np.ndarray:
        """The fewest top-ranked cells that hold a `fraction` of the sum of the squared values."""
        team = self._team
        greatest = team.max(float(self._values.max(initial=0))) or 1.0
        # Scale the squares to integers, whose sum does not depend on the order of addition.
        unit = 2.0**61 / max(team.sum(len(self._values)), 1)
        weights = np.maximum((self._values / greatest) ** 2 * unit, self._values > 0)
        weights = weights.astype(np.int64)
        total = team.sum(int(weights.sum()))
        return self.up_to_weight(
            weights, total if fraction == 1 else math.ceil(fraction * (1 - TIE_TOLERANCE) * total)
        )


def _cutoff(team: Team, key: np.ndarray, weights: np.ndarray, target: int) -> float:
    """The greatest key such that the weights of the keys at or above it reach the target."""
    bits = (key + 0.0).view(np.int64)
    ordered = np.where(bits < 0, -(bits & (2**63 - 1)), bits)  # integers that sort as the doubles
    order = ordered.argsort()
    ordered, above = ordered[order], np.append(weights[order][::-1].cumsum()[::-1], 0)
    low, high = -(2**63) + 1, 2**63 - 1  # the target is reached at low, and not at high
    while high - low > 1:
        trials = [low + (high - low) * k // _BRANCHES for k in range(_BRANCHES + 1)]
        sums = team.sum(above[ordered.searchsorted(np.array(trials, np.int64))])
        last = int(np.count_nonzero(sums >= target)) - 1
        low, high = trials[last], trials[last + 1]
    return float(np.copysign(np.int64(abs(low)).view(np.float64), low))
