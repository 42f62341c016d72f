"""Selects the cells with the largest values in linear time, without gathering all values."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from samoa_fd.parallel._team import Team

# Indicators differ by rounding between partitions, so values within this relative distance of
# each other count as equal.
TIE_TOLERANCE = 1e-9

_BITS = 10  # of the keys that a round of the search decides, by one histogram over the ranks
_FEW = 4096  # keys, which it is quicker to gather and sort
_GREATEST = 2**63 - 1


class Ranking:
    """Ranks the cells by descending value. Ties go by x, y and then z, which no partition changes.

    The methods are collective, and return masks of this rank's cells.
    """

    def __init__(
        self, team: Team, values: np.ndarray, centres: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._team, self._values, self._centres = team, values, centres

    def largest(self, count: int) -> np.ndarray:
        """The `count` cells with the largest values, or all cells if there are fewer."""
        return self.up_to_weight(np.ones(len(self._values), np.int64), count)

    def up_to_weight(self, weights: np.ndarray, target: int) -> np.ndarray:
        """The fewest top-ranked cells whose integer `weights` add up to at least `target`.

        Only a cell whose value is 0 may have no weight.
        """
        team, values = self._team, self._values
        if target <= 0 or target >= team.sum(int(weights.sum())):
            return (weights > 0) & (target > 0)
        cutoff = _cutoff(team, values, weights, target)
        chosen = values > cutoff * (1 + TIE_TOLERANCE)
        tied = np.flatnonzero((values >= cutoff * (1 - TIE_TOLERANCE)) ^ chosen)
        target -= team.sum(int(weights @ chosen))
        if team.sum(len(tied)) > 1:
            tied = tied[self._first_by_position(self._centres(tied), weights[tied], target)]
        chosen[tied] = True
        return chosen

    def _first_by_position(
        self, centres: np.ndarray, weights: np.ndarray, target: int
    ) -> np.ndarray:
        """The mask of the fewest cells, by x, y and then z, whose weights reach the target."""
        team, chosen, tied = self._team, np.zeros(len(weights), bool), np.arange(len(weights))
        for coordinate in centres.T:
            key = -coordinate[tied]
            cutoff = _cutoff(team, key, weights[tied], target)
            ahead, tied = tied[key > cutoff], tied[key == cutoff]
            chosen[ahead] = True
            target -= team.sum(int(weights[ahead].sum()))
        chosen[tied] = True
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
    # Each round keeps the keys in the cutoff's bin, as integers that sort as the doubles do.
    ordered = _flipped((key + 0.0).view(np.int64))
    while team.sum(len(ordered)) > _FEW:
        ends = [ordered.min(initial=_GREATEST), -ordered.max(initial=-_GREATEST)]
        low, high = (team.min(np.array(ends)) * [1, -1]).tolist()
        if low == high:
            return _as_double(low)
        shift = max((high - low).bit_length() - _BITS + 1, 0)
        bins, sums = (ordered >> shift) - (low >> shift), np.zeros(2**_BITS, np.int64)
        np.add.at(sums, bins, weights)
        from_top = np.append(0, team.sum(sums)[::-1].cumsum())
        above = int(from_top.searchsorted(target)) - 1  # the number of bins above the cutoff's
        inside = np.flatnonzero(bins == 2**_BITS - 1 - above)
        ordered, weights, target = ordered[inside], weights[inside], target - int(from_top[above])
    if team.size > 1:
        ordered, weights = np.concatenate(team.comm.allgather([ordered, weights]), axis=1)
    if weights.min() == weights.max() == 1:
        return _as_double(np.partition(ordered, -target)[-target])
    order = ordered.argsort()[::-1]
    return _as_double(ordered[order[weights[order].cumsum().searchsorted(target)]])


def _as_double(ordered: int) -> float:
    return float(_flipped(np.array(ordered, np.int64)).view(np.float64))


def _flipped(bits: np.ndarray) -> np.ndarray:
    """Reverses the order of the negative numbers, since doubles store a sign and a magnitude."""
    return bits if bits.min(initial=0) == 0 else bits ^ ((bits >> 63) & _GREATEST)
