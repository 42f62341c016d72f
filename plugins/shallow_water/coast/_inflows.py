"""Water that comes at a given rate: rivers through a side, and rain."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from samoa_fd.toolkit import Field

from ..kernels import (
    DISCHARGE,
    DRY_TOLERANCE,
    INVERSE_AREA,
    INVERSE_LENGTH,
    KIND,
    OUTLET,
    PRESCRIBED,
    SURFACE,
)
from ._slopes import set_slopes

if TYPE_CHECKING:
    from ..scheme._workspace import Workspace


def _rates(field: Field, points: np.ndarray, time: float) -> np.ndarray:
    """A source's values at points. They are 0 before a series starts, and after it ends."""
    if not field.span[0] <= time <= field.span[1]:
        return np.zeros(len(points))
    if (values := field(points, time)).min(initial=0) < 0:
        raise field.error(
            f"it must not be negative, but is {values.min():.6g} at t = {time:.6g}; give 0 or "
            "more, since rivers and rain only add water"
        )
    return values


def _greatest(field: Field, points: np.ndarray, start: float, end: float) -> float:
    """A source's greatest value at some points within a span of time."""
    first, last = max(start, field.span[0]), min(end, field.span[1])
    return float(np.max(field.extremes(points, first, last)[1], initial=0)) if first <= last else 0


class River:
    """A discharge in m³/s, shared among a side's edges as a weir would: by depth to the power 3/2.

    The depths are those below one level for the whole side: the water's own, or where that is too
    low, as on dry ground, the level at which the flow is critical.
    """

    def __init__(self, field: Field, root_edges: np.ndarray) -> None:
        if field.varies_in_space:
            raise field.error(
                "it varies with x or y, but must be the total through the whole side in m³/s; "
                "give a number, a time series or a formula in t"
            )
        self._field, self._root_edges, self._anywhere = field, root_edges, np.zeros((1, 2))
        _rates(field, self._anywhere, 0.0)  # as a check

    def attach(self, work: Workspace, manning: Field) -> None:
        """Finds the river's edges on the workspace's present grid."""
        forest, self._work = work.forest, work
        self._rows = np.flatnonzero(self._root_edges[forest.edge_root[forest.boundary_edges]])
        sides = forest.edge_sides[forest.boundary_edges[self._rows], 0]
        self.cells, self._lengths = sides // 3, np.empty(len(sides))
        work.call("side_lengths", sides, len(sides), self._lengths)
        work.boundary_data[self._rows, KIND] = DISCHARGE
        work.boundary_data[self._rows, OUTLET] = np.inf
        set_slopes(work, self._rows, manning, is_outflow=False)
        self._opposite = sides % 3

    def set_time(self, time: float) -> None:
        """Prescribes the discharge at `time`."""
        self._distribute(float(_rates(self._field, self._anywhere, time)[0]))

    def set_greatest(self, start: float, end: float) -> None:
        """Prescribes the greatest discharge within a span of time, to choose the time step by."""
        self._distribute(_greatest(self._field, self._anywhere, start, end))

    def _offsets(self, modes: np.ndarray) -> np.ndarray | float:
        """How far the linear part of a polynomial lies above its mean, in the edges' middles."""
        if not self._work.degree:
            return 0.0
        first, second = modes[1:3, self.cells]
        return -np.choose(self._opposite, [first, second, -first - second]) / 2

    def _distribute(self, discharge: float) -> None:
        work, cells = self._work, self.cells
        own = [
            work.cell_bed[0, cells] + self._offsets(work.cell_bed),
            self._lengths,
            work.state[0, cells],
            work.derived[SURFACE, cells] + self._offsets(work.state),
        ]
        edges = np.hstack(work.forest.team.comm.allgather(np.array(own)))
        bed, length, depth, surface = edges[:, np.lexsort(edges)]  # the same on any ranks
        lowest, section = bed.min(), length * depth * (depth > DRY_TOLERANCE)

        def capacity(height: float) -> float:
            return math.fsum(length * np.maximum(height - (bed - lowest), 0) ** 1.5)

        height = (
            math.fsum(section * (surface - lowest)) / math.fsum(section) if section.any() else 0
        )
        critical = discharge / math.sqrt(work.gravity)
        if capacity(height) < critical:
            from scipy.optimize import brentq  # slow to import

            upper_bound = 2 * (critical / length[bed.argmin()]) ** (2 / 3)
            height = brentq(
                lambda h: capacity(h) - critical, 0, upper_bound, xtol=1e-6 * upper_bound
            )
            height += 2e-6 * upper_bound  # never quite dry
        weights = np.maximum(height - (own[0] - lowest), 0) ** 1.5
        work.boundary_data[self._rows, PRESCRIBED] = discharge and discharge * weights / capacity(
            height
        )


class Rain:
    """A field in m/s, taken at the cells' centres and in the middle of each step."""

    def __init__(self, field: Field) -> None:
        self._field = field

    def attach(self, work: Workspace) -> None:
        forest, self._work = work.forest, work
        is_uniform = not self._field.varies_in_space
        self._points = np.zeros((1, 2)) if is_uniform else forest.centres()
        self._max_inverse_length = forest.team.max(
            work.geometry[INVERSE_LENGTH, : work.cells].max(initial=0)
        )
        self._steady = None
        if not self._field.varies_in_time:
            self._steady = self._at(0.0)

    def rate(self, start: float, end: float) -> float:
        """The `Report.rate` of waves in a layer as deep as the rain within a span of time."""
        team = self._work.forest.team
        if self._steady is not None:
            heaviest = self._steady.max(initial=0)
        else:
            with team.together():
                heaviest = _greatest(self._field, self._points, start, end)
        depth = team.max(float(heaviest)) * (end - start)
        return math.sqrt(self._work.gravity * depth) * self._max_inverse_length

    def add_to_trial(self, time: float, dt: float) -> np.ndarray:
        """Adds a step's rain to the trial state, and returns each cell's inflow in m³/s."""
        work, rates = self._work, self._at(time + dt / 2)
        work.trial[0, : work.cells] += dt * rates
        return rates / work.geometry[INVERSE_AREA, : work.cells]

    def on_cells(self, time: float) -> np.ndarray:
        """Each cell's rain at `time`, in m/s."""
        return np.broadcast_to(self._at(time), self._work.cells).copy()

    def _at(self, time: float) -> np.ndarray:
        if self._steady is not None:
            return self._steady
        with self._work.forest.team.together():
            rates = _rates(self._field, self._points, time)
        return rates
