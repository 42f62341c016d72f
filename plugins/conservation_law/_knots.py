"""A scalar's bounds, and a piecewise linear approximation of f' between them.

Godunov's flux and the greatest wave speed depend on f' at all states between the two of a Riemann
problem. The knots of the approximation include every extreme of f_x' and f_y', so the sweeps need
look only at the knots between those two states. To find them without a search, the range of u is
cut into equal buckets. Knots lie at the ends of buckets, and a table counts those below each.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from samoa_fd import InputError

BUCKETS = 4096  # as in layout.h
_CHORD_TOLERANCE = 1e-3  # how far f' may be from its chord between knots, relative to its range
_UNIFORM_INTERVALS = 64  # between the knots of a flux that depends on position or time
_MARGIN = 0.1  # by which new buckets reach past the bounds, relative to the range

Curve = Callable[[np.ndarray], np.ndarray]  # states (n,) to vectors (n, 2)


class Knots:
    """The bounds, buckets and knots, in arrays that the sweeps read and that change in place.

    `curves` are f and f'. Without them, as for a flux that depends on position or time, the knots
    are evenly spaced and the sweeps evaluate f' there. layout.h describes the arrays, as `bounds`,
    `knots_before` and `knots`.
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
        """The ends of the bounds and of the buckets, as the arguments of `tabulate`."""
        return [self.low, self.high, self._first, self._last]

    def widen(self, low: float, high: float, margin: float = _MARGIN) -> None:
        """Extends the bounds to include `low` and `high`, and tabulates anew if they need it.

        New buckets reach further by a margin, so that a rising inflow seldom needs another table.
        """
        low, high = float(min(low, self.low)), float(max(high, self.high))
        if self._first <= low and high <= self._last:
            self.bounds[:2] = self.low, self.high = low, high
            return
        reach = margin * (high - low)
        first = low - reach if low < self._first else self._first
        last = high + reach if high > self._last else self._last
        try:
            self.tabulate(low, high, first, last)
        except InputError:  # the flux may be undefined within the margin
            self.tabulate(low, high, low, high)

    def tabulate(self, low: float, high: float, first: float, last: float) -> None:
        """Sets the bounds, and chooses the knots for buckets that run from `first` to `last`."""
        if not last - first < 1e300:
            raise InputError(
                f"u ranges from {low:.3g} to {high:.3g}, but its range must be below 1e300 to "
                "compute with; rescale the initial and boundary values"
            )
        states, is_knot = np.linspace(first, last, BUCKETS + 1), np.zeros(BUCKETS + 1, bool)
        derivatives = np.zeros((BUCKETS + 1, 2))
        if self._curves:
            with np.errstate(all="ignore"):
                derivatives = _checked_derivatives(states, *self._curves)
                is_knot[_knot_indices(derivatives)] = True
        else:
            is_knot[:: BUCKETS // _UNIFORM_INTERVALS] = True
        is_knot[[0, -1]] = False
        self.low, self.high, self._first, self._last = low, high, first, last
        self.bounds[:] = (
            low,
            high,
            first,
            BUCKETS / max(last - first, 1e-300),
            abs(derivatives).max(),
        )
        self.before[:] = np.cumsum(is_knot[:-1])
        self.table[: self.before[-1]] = np.column_stack([states[is_knot], derivatives[is_knot]])


def _knot_indices(derivatives: np.ndarray) -> list[int]:
    """Indices of the extremes of each component of f', and of enough points between them.

    Those are added by the algorithm of Ramer, Douglas and Peucker: an interval is split where f' is
    farthest from its chord, until it is close to it everywhere.
    """
    noise = 1e-12 * abs(derivatives).max()
    tolerance = _CHORD_TOLERANCE * np.ptp(derivatives, axis=0).max() + noise
    steps = np.diff(derivatives, axis=0)
    trend = np.sign(steps) * (abs(steps) > noise)
    knots = [0, *(np.flatnonzero((trend[1:] * trend[:-1] < 0).any(axis=1)) + 1).tolist(), BUCKETS]
    spans = list(itertools.pairwise(knots))
    while spans:
        start, end = spans.pop()
        chord = np.linspace(derivatives[start], derivatives[end], end - start + 1)
        distances = abs(derivatives[start : end + 1] - chord).max(axis=1)
        if distances.max() > tolerance:
            knots.append(worst := start + int(distances.argmax()))
            spans += [(start, worst), (worst, end)]
    return knots


def _checked_derivatives(states: np.ndarray, flux: Curve, derivative: Curve) -> np.ndarray:
    """F' at evenly spaced states. Refuses a flux that is not Lipschitz continuous among them."""

    def refuse(where: np.ndarray, problem: str) -> None:
        if where.any():
            index, axis = np.argwhere(where)[0]
            raise InputError(
                f"`flux_{'xy'[axis]}` {problem} near u = {states[index]:.6g}, but must be "
                f"continuous with a finite derivative from u = {states[0]:.6g} to "
                f"{states[-1]:.6g}; change it there, or keep the initial and boundary values away"
            )

    values, derivatives = flux(states), derivative(states)
    refuse(~np.isfinite(values), "is not finite")
    # Where the formula of f' fails, take a one-sided difference, as riemann.c does.
    step = 1e-9 * (abs(states).max() or 1) * np.where(states > states.mean(), -1, 1)
    quotients = (flux(states + step) - values) / step[:, None]
    failed, derivatives = (
        ~np.isfinite(derivatives),
        np.where(np.isfinite(derivatives), derivatives, quotients),
    )
    refuse(~np.isfinite(derivatives), "has no finite wave speed")
    if width := states[1] - states[0]:
        rises, noise = abs(np.diff(values, axis=0)), 1e-9 * abs(values).max()
        refuse(
            failed & (abs(derivatives) * width > 10 * rises.max() + noise),
            "has no finite wave speed",
        )
        refuse(
            rises > 2 * width * abs(derivatives).max() + noise,
            "jumps, or has no finite wave speed,",
        )
        for axis in range(2):
            steepest = abs(derivatives[:, axis]).argmax()
            is_pole = np.zeros(derivatives.shape, bool)
            is_pole[steepest, axis] = _is_unbounded(derivative, axis, states, int(steepest))
            refuse(is_pole, "has no finite wave speed")
    return derivatives


def _is_unbounded(derivative: Curve, axis: int, states: np.ndarray, index: int) -> bool:
    """Whether f' keeps growing as the sampling zooms in on one of the states, as at a pole."""
    found = []
    for _ in range(4):
        states = np.linspace(states[max(index - 1, 0)], states[: index + 2][-1], 256)
        sizes = np.nan_to_num(abs(derivative(states)[:, axis]), posinf=0)
        found.append(sizes[index := int(sizes.argmax())])
    return bool(found[3] > 2 * found[1])
