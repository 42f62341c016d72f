"""A scalar's bounds, and the states between them at which its flux's slope turns or bends."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from samoa_fd import InputError

BUCKETS = 4096  # as in layout.h
_BEND = 1e-3  # of its range: how far f' may be from a straight line between two knots
_EVEN_KNOTS = 64

Curve = Callable[[np.ndarray], np.ndarray]  # states (n,) to vectors (n, 2)


class Knots:
    """Arrays that the sweeps read, changed in place.

    `curves` are f and f'. Without them, as for a flux that changes with place or time, the knots
    are evenly spaced and the sweeps work out the slopes there.
    """

    def __init__(self, curves: tuple[Curve, Curve] | None = None) -> None:
        self._curves = curves
        self.low, self.high = math.inf, -math.inf
        self.bounds = np.zeros(4)
        self.before = np.zeros(BUCKETS, np.int32)
        self.table = np.zeros((BUCKETS, 3))

    def widen(self, low: float, high: float) -> None:
        if low < self.low or high > self.high:
            self.lay(min(low, self.low), max(high, self.high))

    def lay(self, low: float, high: float) -> None:
        """Sets the bounds, and chooses knots from the ends of the buckets between them."""
        states, is_knot = np.linspace(low, high, BUCKETS + 1), np.zeros(BUCKETS + 1, bool)
        slopes = np.zeros((BUCKETS + 1, 2))
        if self._curves:
            slopes = _checked_slopes(states, *self._curves)
            is_knot[_bends(slopes)] = True
        else:
            is_knot[:: BUCKETS // _EVEN_KNOTS] = True
        is_knot[[0, -1]] = False
        self.low, self.high = float(low), float(high)
        self.bounds[:] = (
            low,
            high,
            min(BUCKETS / (self.high - self.low or 1), 1e300),
            abs(slopes).max(),
        )
        self.before[:] = np.cumsum(is_knot[:-1])
        self.table[: self.before[-1]] = np.column_stack([states[is_knot], slopes[is_knot]])


def _bends(slopes: np.ndarray) -> list[int]:
    """The extremes of each component, and enough points besides for a close polygon."""
    noise = 1e-12 * abs(slopes).max()
    tolerance = _BEND * np.ptp(slopes, axis=0).max() + noise
    steps = np.diff(slopes, axis=0)
    trend = np.sign(steps) * (abs(steps) > noise)
    knots = [0, *(np.flatnonzero((trend[1:] * trend[:-1] < 0).any(axis=1)) + 1).tolist(), BUCKETS]
    spans = list(zip(knots, knots[1:], strict=False))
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
    with np.errstate(all="ignore"):
        quotients = (flux(states + step) - values) / step[:, None]
    failed, slopes = ~np.isfinite(slopes), np.where(np.isfinite(slopes), slopes, quotients)
    refuse(~np.isfinite(slopes), "has no finite wave speed")
    if width := states[1] - states[0]:
        rises, noise = abs(np.diff(values, axis=0)), 1e-9 * abs(values).max()
        refuse(
            failed & (abs(slopes) * width > 10 * rises.max() + noise), "has no finite wave speed"
        )
        refuse(rises > 2 * width * abs(slopes).max() + noise, "jumps, or has no finite wave speed,")
    return slopes
