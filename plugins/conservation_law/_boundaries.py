"""Boundary conditions: the kind and the exterior state of each boundary edge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samoa_fd.toolkit import Field, Forest, combine

from ._tables import side_points

OPEN, WALL, PRESCRIBED, FIRST_FUNCTION = range(4)  # as in layout.h
KINDS_BY_NAME = {"open": OPEN, "wall": WALL}


@dataclass(frozen=True)
class Side:
    """The condition on the part of the boundary that has one id."""

    kind: int  # from FIRST_FUNCTION on, it names the user's function for the exterior state
    fields: Sequence[Field] = ()  # one for each component, if the kind is PRESCRIBED
    varies_in_time: bool = False

    @classmethod
    def prescribed(cls, fields: Sequence[Field]) -> Side:
        return cls(PRESCRIBED, fields, any(field.varies_in_time for field in fields))


class Boundaries:
    """The conditions as arrays by boundary edge. Edges that have none are open.

    `given` is what the user wrote for each of the `sides`, for error messages.
    """

    def __init__(self, forest: Forest, sides: Mapping[int, Side], given: Mapping[int, Any]) -> None:
        self._sides = list(sides.values())
        edges = forest.roots.edges_under({tag: given[tag] for tag in sides})
        self._side_of = np.full(len(forest.roots.edge_sides), -1)
        for number, tagged in enumerate(edges.values()):
            self._side_of[tagged] = number
        self.vary_in_time = any(side.varies_in_time for side in self._sides)
        self.has_wall = any(side.kind == WALL for side in self._sides)

    def attach(self, forest: Forest, degree: int, components: int) -> None:
        """Makes the arrays for a forest. `set_time` then fills in the prescribed states."""
        count = len(forest.boundary_edges)
        self.kinds = np.zeros(count, np.int32)
        self.unsteady_edges = np.zeros(count, np.uint8)  # 1 where the data vary in time
        self.states = np.zeros((count, degree + 1, components))
        self._team = forest.team
        self._time: float | None = None
        self._prescribed: list[tuple[Side, np.ndarray, np.ndarray]] = []
        numbers = self._side_of[forest.edge_root[forest.boundary_edges]]
        for number, side in enumerate(self._sides):
            rows = np.flatnonzero(numbers == number)
            self.kinds[rows], self.unsteady_edges[rows] = side.kind, side.varies_in_time
            if side.fields:
                cells, k = np.divmod(forest.edge_sides[forest.boundary_edges[rows], 0], 3)
                on_all = combine(side_points(degree), forest.corners(cells).swapaxes(0, 1))
                self._prescribed.append((side, rows, on_all[k, :, np.arange(len(rows))]))

    def set_time(self, time: float) -> tuple[float, float] | None:
        """Evaluates the prescribed states at a time. All ranks call it together.

        A side is open outside the time span of its series. Returns the least and the greatest
        prescribed value of the first component, or None if nothing had to be evaluated.
        """
        is_current = time == self._time or (self._time is not None and not self.vary_in_time)
        if not self._prescribed or is_current:
            return None
        with self._team.together():
            for side, rows, points in self._prescribed:
                in_span = all(field.span[0] <= time <= field.span[1] for field in side.fields)
                self.kinds[rows] = PRESCRIBED if in_span else OPEN
                for component, field in enumerate(side.fields if in_span else ()):
                    self.states[rows, :, component] = field(points, time)
        self._time, values = time, self.states[self.kinds == PRESCRIBED, :, 0]
        high, minus_low = self._team.max([each.max(initial=-np.inf) for each in (values, -values)])
        return float(-minus_low), float(high)
