"""The cells with the greatest values, found by sums over ranks and without gathering any."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from samoa_fd.forest._team import Team

# Indicators differ by rounding between numbers of ranks, so values this close count as equal.
TIE = 1e-9

_BRANCHES = 64  # of each round of the search; a round takes one sum over the ranks


class Ranking:
    """Cells by falling value. Ties go by position, which no partition changes."""

    def __init__(self, team: Team, values: np.ndarray, centres: Callable[[], np.ndarray]) -> None:
        self._team, self._values, self._centres = team, values, centres

    def first(self, count: int) -> np.ndarray:
        """A mask of that many cells, or of all."""
        return self.until(np.ones(len(self._values), np.int64), count)

    def until(self, weights: np.ndarray, goal: int) -> np.ndarray:
        """A mask of the fewest first cells whose whole-number `weights` add up to `goal`."""
        team, chosen = self._team, np.zeros(len(weights), bool)
        if goal <= 0 or goal >= team.sum(int(weights.sum())):
            return (weights > 0) & (goal > 0)
        undecided = np.flatnonzero(weights)
        for axis in (None, 0, 1):
            key = (self._values if axis is None else -self._centres()[:, axis])[undecided]
            cut = _cut(team, key, weights[undecided], goal)
            margin = TIE * abs(cut) if axis is None else 0
            ahead, undecided = undecided[key > cut + margin], undecided[abs(key - cut) <= margin]
            chosen[ahead] = True
            goal -= team.sum(int(weights[ahead].sum()))
            if team.sum(len(undecided)) == 1:
                break
        chosen[undecided] = True
        return chosen

    def bulk(self, share: float) -> np.ndarray:
        """A mask of the fewest first cells that hold a share of the sum of the squared values."""
        team = self._team
        greatest = team.max(float(self._values.max(initial=0))) or 1.0
        # Whole numbers add up to the same in any order.
        unit = 2.0**61 / max(team.sum(len(self._values)), 1)
        weights = np.maximum((self._values / greatest) ** 2 * unit, self._values > 0)
        weights = weights.astype(np.int64)
        total = team.sum(int(weights.sum()))
        return self.until(weights, total if share == 1 else math.ceil(share * (1 - TIE) * total))


def _cut(team: Team, key: np.ndarray, weights: np.ndarray, goal: int) -> float:
    """The greatest key such that the weights of those at or above it reach the goal."""
    bits = (key + 0.0).view(np.int64)
    ordered = np.where(bits < 0, -(bits & (2**63 - 1)), bits)  # integers that sort as the doubles
    order = ordered.argsort()
    ordered, above = ordered[order], np.append(weights[order][::-1].cumsum()[::-1], 0)
    low, high = -(2**63) + 1, 2**63 - 1  # the goal is reached at low, and not at high
    while high - low > 1:
        trials = [low + (high - low) * k // _BRANCHES for k in range(_BRANCHES + 1)]
        sums = team.sum(above[ordered.searchsorted(np.array(trials, np.int64))])
        last = int(np.count_nonzero(sums >= goal)) - 1
        low, high = trials[last], trials[last + 1]
    return float(np.copysign(np.int64(abs(low)).view(np.float64), low))
