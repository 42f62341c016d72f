"""Integrals of a series or of a formula in t, and the times at which a step should end."""

from __future__ import annotations

import numpy as np

from samoa_fd.fields._fields import Field
from samoa_fd.fields._formula import Formula
from samoa_fd.fields._intervals import bounds

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_VARIATION = 0.01  # of its size: how much a formula may vary between two knots
_NEGLIGIBLE = 1e-10  # of a window's integral
_MAX_ROUNDS, _MAX_SPLITS = 64, 2**13  # in a window, and in each of its rounds
_JUMP = 1e-7  # of the time: a change within less is a jump


class Timeline:
    """A function of time that is smooth between its knots, and monotonic between its breaks."""

    _knots = _breaks = np.zeros(0)

    def next_break(self, start: float, end: float) -> float:
        """The first break after `start`, but at most `end`, which must be finite."""
        while True:
            index = self._breaks.searchsorted(start, "right")
            if index < len(self._breaks):
                return min(float(self._breaks[index]), end)
            if not self._extend(end):
                return end

    def integrals(self, times: np.ndarray) -> np.ndarray:
        """The integrals between consecutive times, by Gauss's rule between the knots."""
        while self._extend(times[-1]):
            pass
        first, last = self._knots.searchsorted((times[0], times[-1]))
        ends = np.sort(np.concatenate([times, self._knots[first:last]])) if last > first else times
        halves = (ends[1:] - ends[:-1])[:, None] / 2
        with np.errstate(all="ignore"):
            terms = self._values(ends[:-1, None] + halves * (1 + _NODES)) * (halves * _WEIGHTS)
        parts = np.where(halves > 0, terms, 0).sum(axis=1)
        if last == first:
            return parts
        owners = times[1:-1].searchsorted(ends[:-1], "right")
        return np.bincount(owners, parts, len(times) - 1)

    def _values(self, times: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _extend(self, end: float) -> bool:
        """Finds more knots if they do not reach `end` yet, and says whether it did."""
        return False


class SeriesTimeline(Timeline):
    """A series, which is 0 outside its span. Its rows are breaks, except within a constant run."""

    def __init__(self, series: Field) -> None:
        self._knots = series._times
        self._rows = series(np.zeros((1, 2)), self._knots)
        changes = np.diff(self._rows, prepend=np.nan, append=np.nan) != 0
        self._breaks = self._knots[changes[:-1] | changes[1:]]

    def _values(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self._knots, self._rows, left=0, right=0)


class FormulaTimeline(Timeline):
    """A formula in t. It has a break wherever it starts, stops, turns or changes its sign.

    The knots are found in windows that end at the powers of 2, so that they do not depend on the
    steps, or on a restart.
    """

    def __init__(self, formula: Formula) -> None:
        self._formula, self._knots = formula, np.zeros(1)

    def _values(self, times: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self._formula(0.0, 0.0, times), times.shape)

    def _extend(self, end: float) -> bool:
        if "t" not in self._formula.variables or (len(self._knots) > 3 and self._knots[-4] > end):
            return False
        start = self._knots[-1]
        knots = self._knots = np.append(self._knots, self._window(start, max(2 * start, 1.0))[1:])
        values = np.nan_to_num(self._values(knots), posinf=0, neginf=0)
        turns = np.diff(np.sign(np.diff(values))) != 0
        is_break = turns | ((np.sign(values[:-2]) * values[1:-1] <= 0) & (values[:-2] != 0))
        inner = knots[1:-1]
        starts_jump = is_break[1:] & (np.diff(inner) < _JUMP * inner[1:])  # its end is enough
        self._breaks = inner[:-1][is_break[:-1] & ~starts_jump]
        return True

    def _window(self, start: float, end: float) -> np.ndarray:
        """Knots between which the formula's bounds are close, or its integral is negligible."""
        knots = np.linspace(start, end, 5)
        for _ in range(_MAX_ROUNDS):
            widths, middles = np.diff(knots), (knots[:-1] + knots[1:]) / 2
            low, high, _ = bounds(self._formula, (0.0, 0.0), (0.0, 0.0), (knots[:-1], knots[1:]))
            sizes = np.nan_to_num(np.abs(self._values(middles)), posinf=0)
            with np.errstate(all="ignore"):
                errors = (high - low) * widths
                allowed = np.maximum(_VARIATION * sizes * widths, _NEGLIGIBLE * sizes @ widths)
            rough = np.flatnonzero((errors > allowed) & (widths > 8 * np.spacing(end)))
            if not len(rough):
                break
            worst = np.sort(rough[errors[rough].argsort(kind="stable")[-_MAX_SPLITS:]])
            knots = np.insert(knots, worst + 1, middles[worst])
        return knots
