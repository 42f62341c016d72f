"""A field as a source term: its means over cells and steps."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from samoa_fd.fields._cubature import fixed_rule, formula_means
from samoa_fd.fields._fields import Field
from samoa_fd.fields._formula import Formula
from samoa_fd.fields._separation import parts_in_time, separated
from samoa_fd.fields._time_integrals import FormulaTimeline, SeriesTimeline, Timeline
from samoa_fd.forest._forest import Forest

_FUNCTION_NODES = 8  # times in a step at which a Python function is sampled


class Forcing:
    """The means of a field over cells and time steps, by which a source delivers its integral.

    They are exact for series, which are 0 outside their span, and for rasters. A formula's add up
    to its integral within 0.5 %, however short a pulse or small a patch is. A Python function can
    only be sampled, at 3 points of a cell and 8 times of a step. The means are not checked: they
    are not finite where the field is not. Times count from 0.

    Parameters
    ----------
    field : Field
        The source, as `Field.over` gives it. It stays as the attribute `field`.
    """

    def __init__(self, field: Field) -> None:
        self.field = field
        self._timelines: list[Timeline] = []
        # If the field is a sum of patterns in space, each times a timeline: those patterns.
        self._patterns: list[Formula] | None = None
        if (formula := field._formula) and field.varies_in_time:
            if not field.varies_in_space:
                self._timelines = [FormulaTimeline(formula)]
            elif pairs := separated(formula):
                self._patterns = [pattern for pattern, _ in pairs]
                self._timelines = [FormulaTimeline(factor) for _, factor in pairs]
            else:
                self._timelines = [FormulaTimeline(part) for part in parts_in_time(formula)]
        elif field.varies_in_time and not field.varies_in_space:
            self._timelines = [SeriesTimeline(field)]
        self._constant = field.unchecked(np.zeros(2)) if not field.varies_in_space else None
        self._forest: Callable[[], Forest | None] = lambda: None
        self._span, self._kept = (0.0, 0.0), [np.zeros(0)]

    def step_end(self, start: float, end: float) -> float:
        """Where a step must end so as to pass over no row of a series and no pulse of a formula.

        Parameters
        ----------
        start, end : float
            The step's start, and the finite time at which it would end otherwise (s).
        """
        for timeline in self._timelines:
            end = timeline.next_break(start, end)
        if self.field.varies_in_space and self.field.varies_in_time:
            return float(self.field._times[self.field._times > start].min(initial=end))
        return end

    def integrals(self, times: np.ndarray) -> np.ndarray:
        """The integrals over time of a field that does not vary in space.

        Parameters
        ----------
        times : numpy.ndarray
            (n + 1,): the ends of n consecutive steps (s).
        """
        if self._timelines:
            return self._timelines[0].integrals(times)
        return self._constant * (times[1:] - times[:-1])

    def means(self, forest: Forest, start: float, end: float) -> np.ndarray:
        """The means over this rank's cells and a step. All ranks call it together.

        Parameters
        ----------
        forest : Forest
            The grid.
        start, end : float
            The ends of the step (s), which must differ.

        Returns
        -------
        numpy.ndarray
            (cells,), or (1,) if the field does not vary in space. It must not be changed.
        """
        times = np.array([start, end])
        if not self.field.varies_in_space:
            if self._timelines:
                return self.integrals(times) / (end - start)
            return np.full(1, self._constant)
        span = (start, end) if self.field.varies_in_time and not self._patterns else (0.0, 0.0)
        if self._forest() is not forest or span != self._span:
            if self._patterns:
                self._kept = [formula_means(each, forest, *span) for each in self._patterns]
            else:
                self._kept = [self._means(forest, *span)]
            self._forest, self._span = weakref.ref(forest), span
        if not self._patterns:
            return self._kept[0]
        factors = (each.integrals(times) / (end - start) for each in self._timelines)
        with np.errstate(all="ignore"):
            return np.sum([a * b for a, b in zip(self._kept, factors, strict=True)], axis=0)

    def _means(self, forest: Forest, start: float, end: float) -> np.ndarray:
        field = self.field
        if field._formula:
            return formula_means(field._formula, forest, start, end)
        corners, snapshots = forest.corners(), field._times
        with forest.team.together():
            if not len(snapshots):
                nodes = _FUNCTION_NODES if field.varies_in_time else 1
                return fixed_rule(field._evaluate, corners, start, end, nodes)
            ends = [start, *snapshots[(start < snapshots) & (snapshots < end)], end]
            total = np.zeros(len(corners))
            for first, last in itertools.pairwise(ends):
                middle: Any = field.mean_over(corners, (first + last) / 2)
                total += middle * ((last - first) / (end - start) if end > start else 1)
            return total
