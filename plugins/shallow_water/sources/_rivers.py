"""Rivers, which enter through a side or a part of one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from samoa_fd.toolkit import Field, Forest

from ..coast._slopes import set_slopes
from ..kernels import DISCHARGE, DRY_TOLERANCE, KIND, OUTLET, PRESCRIBED, SURFACE
from ._rates import Rate

if TYPE_CHECKING:
    from ..scheme._workspace import Workspace

_PARTS = 16  # of a span of time, whose means stand for the greatest discharge in it
_TRICKLE = 1e-30  # m³/s: less is shared as this is, since its critical depth may underflow


class River:
    """A discharge in m³/s, shared among some edges as a weir would: by depth to the power 3/2.

    The depths are those below one level for all the edges: the water's own, or where that is too
    low, as on dry ground, the level at which the flow is critical. `edges` gives a mask of a
    forest's boundary edges. Rivers add to PRESCRIBED, since two may share an edge.
    """

    def __init__(self, name: str, discharge: Rate, edges: Callable[[Forest], np.ndarray]) -> None:
        self.name, self.discharge, self._edges = name, discharge, edges

    def attach(self, work: Workspace, manning: Field) -> None:
        """Finds the river's edges on the workspace's present grid."""
        forest, self._work = work.forest, work
        self.rows = np.flatnonzero(self._edges(forest))
        sides = forest.edge_sides[forest.boundary_edges[self.rows], 0]
        self.cells, self._lengths = sides // 3, np.empty(len(sides))
        work.call("side_lengths", sides, len(sides), self._lengths)
        work.boundary_data[self.rows, KIND] = DISCHARGE
        work.boundary_data[self.rows, OUTLET] = np.inf
        set_slopes(work, self.rows, manning, is_outflow=False)
        self._opposite = sides % 3

    def add_greatest(self, start: float, end: float) -> None:
        """Prescribes the greatest discharge within a span of time, to choose the time step by."""
        greatest = float(self.discharge.in_parts(start, end, _PARTS).max(initial=0))
        self._work.boundary_data[self.rows, PRESCRIBED] += greatest * self._shares(greatest)

    def begin_step(self, start: float, end: float, top: int) -> float:
        """Prepares a step of 2^top substeps, and returns the volume that it brings in m³.

        The shares hold for the whole step, so edges with different steps add up to that volume.
        """
        means = np.maximum(self.discharge.in_parts(start, end, 2**top), 0)
        self._means = np.array(  # by time-step level and substep
            [means.reshape(-1, 2**k).mean(axis=1).repeat(2**k) for k in range(top + 1)]
        )
        self._step_shares = self._shares(float(means.max()))
        return float(self._means[top, 0]) * (end - start)

    def add_mean(self, substep: int, levels: np.ndarray | None) -> None:
        """Prescribes the mean over each edge's own step. `levels` is by boundary edge."""
        means = self._means[0 if levels is None else levels[self.rows], substep]
        self._work.boundary_data[self.rows, PRESCRIBED] += means * self._step_shares

    def _offsets(self, modes: np.ndarray) -> np.ndarray | float:
        """How far the linear part of a polynomial lies above its mean, in the edges' middles."""
        if not self._work.degree:
            return 0.0
        first, second = modes[1:3, self.cells]
        return -np.choose(self._opposite, [first, second, -first - second]) / 2

    def _shares(self, discharge: float) -> np.ndarray:
        """The share of a discharge that each of this rank's edges takes, per metre of it."""
        if not discharge:
            return np.zeros(len(self.rows))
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
        critical = max(discharge, _TRICKLE) / math.sqrt(work.gravity)
        if capacity(height) < critical:
            from scipy.optimize import brentq  # slow to import

            upper_bound = 2 * (critical / length[bed.argmin()]) ** (2 / 3)
            height = brentq(
                lambda h: capacity(h) - critical, 0, upper_bound, xtol=1e-6 * upper_bound
            )
            height += 2e-6 * upper_bound  # never quite dry
        return np.maximum(height - (own[0] - lowest), 0) ** 1.5 / capacity(height)
