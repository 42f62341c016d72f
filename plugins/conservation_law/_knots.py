"""A scalar's bounds, and the states between them at which its flux's slope turns or bends."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from samoa_fd import InputError

BUCKETS = 4096  # as in layout.h
_BEND = 1e-3  # of its range: how far f' may be from a straight line between two knots
_EVEN_KNOTS = 64
_MARGIN = 0.1

Curve = Callable[[np.ndarray], np.ndarray]  # states (n,) to vectors (n, 2)


class Knots:
    """Arrays that the sweeps read, changed in place.

    `curves` are f and f'. Without them, as for a flux that changes with place or time, the knots
    are evenly spaced and the sweeps work out the slopes there.
    """

    def __init__(self, curves: tuple[Curve, Curve] | None = None) -> None:
        self._curves = curves
        self.low = self._first = math.inf
        self.high = self._last = -math.inf
        self.bounds = np.zeros(5)
        self.before = np.zeros(BUCKETS, np.int32)
        self.table = np.zeros((BUCKETS, 3))

    @property
    def ends(self) -> list[float]:
        """Of the bounds and of the buckets, as `lay` takes them."""
        return [self.low, self.high, self._first, self._last]

    def widen(self, low: float, high: float, margin: float = _MARGIN) -> None:
        """New buckets reach further by a margin, so that a rising inflow seldom needs others."""
        low, high = float(min(low, self.low)), float(max(high, self.high))
        if self._first <= low and high <= self._last:
            self.bounds[:2] = self.low, self.high = low, high
            return
        reach = margin * (high - low)
        first = low - reach if low < self._first else self._first
        last = high + reach if high > self._last else self._last
        try:
            self.lay(low, high, first, last)
        except InputError:  # the flux may end within the margin
            self.lay(low, high, low, high)

    def lay(self, low: float, high: float, first: float, last: float) -> None:
        """Sets the bounds, and chooses knots from the ends of buckets from `first` to `last`."""
        if not last - first < 1e300:
            raise InputError(f"u reaches from {low:.3g} to {high:.3g}, too far to compute with")
        states, is_knot = np.linspace(first, last, BUCKETS + 1), np.zeros(BUCKETS + 1, bool)
        slopes = np.zeros((BUCKETS + 1, 2))
        if self._curves:
            with np.errstate(all="ignore"):
                slopes = _checked_slopes(states, *self._curves)
                is_knot[_bends(slopes)] = True
        else:
            is_knot[:: BUCKETS // _EVEN_KNOTS] = True
        is_knot[[0, -1]] = False
        self.low, self.high, self._first, self._last = low, high, first, last
        self.bounds[:] = low, high, first, BUCKETS / max(last - first, 1e-300), abs(slopes).max()
        self.before[:] = np.cumsum(is_knot[:-1])
        self.table[: self.before[-1]] = np.column_stack([states[is_knot], slopes[is_knot]])


def _bends(slopes: np.ndarray) -> list[int]:
    """The extremes of each component, and enough points besides for a close polygon."""
    noise = 1e-12 * abs(slopes).max()
    tolerance = _BEND * np.ptp(slopes, axis=0).max() + noise
    steps = np.diff(slopes, axis=0)
    trend = np.sign(steps) * (abs(steps) > noise)
    knots = [0, *(np.flatnonzero((trend[1:] * trend[:-1] < 0).any(axis=1)) + 1).tolist(), BUCKETS]
    spans = list(itertools.pairwise(knots))
    while spans:
        start, end = spans.pop()
        line = np.linspace(slopes[start], slopes[end], end - start + 1)
        misses = abs(slopes[start : end + 1] - line).max(axis=1)
        if misses.max() > tolerance:
            knots.append(worst := start + int(misses.argmax()))
            spans += [(start, worst), (worst, end)]
    return knots


def _checked_slopes(states: np.ndarray, flux: Curve, slope: Curve) -> np.ndarray:
    """f' at the states, unless the flux has no value or no finite speed somewhere among them."""

    def refuse(where: np.ndarray, problem: str) -> None:
        if where.any():
            place, axis = np.argwhere(where)[0]
            raise InputError(
                f"`flux_{'xy'[axis]}` {problem} near u = {states[place]:.6g}; change it there, or "
                "keep the initial and boundary values away"
            )

    values, slopes = flux(states), slope(states)
    refuse(~np.isfinite(values), "is not finite")
    # As `quotient` in riemann.c.
    step = 1e-9 * (abs(states).max() or 1) * np.where(states > states.mean(), -1, 1)
    quotients = (flux(states + step) - values) / step[:, None]
    failed, slopes = ~np.isfinite(slopes), np.where(np.isfinite(slopes), slopes, quotients)
    refuse(~np.isfinite(slopes), "has no finite wave speed")
    if width := states[1] - states[0]:
        rises, noise = abs(np.diff(values, axis=0)), 1e-9 * abs(values).max()
        refuse(
            failed & (abs(slopes) * width > 10 * rises.max() + noise), "has no finite wave speed"
        )
        refuse(rises > 2 * width * abs(slopes).max() + noise, "jumps, or has no finite wave speed,")
        for axis in range(2):
            steepest = abs(slopes[:, axis]).argmax()
            is_pole = np.zeros(slopes.shape, bool)
            is_pole[steepest, axis] = _grows_without_end(slope, axis, states, int(steepest))
            refuse(is_pole, "has no finite wave speed")
    return slopes


def _grows_without_end(slope: Curve, axis: int, states: np.ndarray, place: int) -> bool:
    """Whether ever closer looks around one of the states find ever steeper slopes."""
    found = []
    for _ in range(4):
        states = np.linspace(states[max(place - 1, 0)], states[: place + 2][-1], 256)
        sizes = np.nan_to_num(abs(slope(states)[:, axis]), posinf=0)
        found.append(sizes[place := int(sizes.argmax())])
    return bool(found[3] > 2 * found[1])
