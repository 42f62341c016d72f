"""What lies beyond each boundary edge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samoa_fd.toolkit import Field, Forest, combine

from ._tables import side_points

OPEN, WALL, GIVEN, FIRST_FUNCTION = range(4)  # as in layout.h
WORDS = {"open": OPEN, "wall": WALL}


@dataclass(frozen=True)
class Side:
    kind: int
    fields: Sequence[Field] = ()  # one for each component, if it is GIVEN
    changes: bool = False  # with time

    @classmethod
    def of(cls, fields: Sequence[Field]) -> Side:
        return cls(GIVEN, fields, any(field.varies_in_time for field in fields))


class Boundaries:
    """Arrays by boundary edge. Sides that are not named are open."""

    def __init__(self, forest: Forest, sides: Mapping[int, Side], given: Mapping[int, Any]) -> None:
        """`given` is what the user wrote for the `sides`."""
        self._sides = list(sides.values())
        edges = forest.roots.edges_under({tag: given[tag] for tag in sides})
        self._side_of = np.full(len(forest.roots.edge_sides), -1)
        for number, tagged in enumerate(edges.values()):
            self._side_of[tagged] = number
        self.change = any(side.changes for side in self._sides)
        self.has_wall = any(side.kind == WALL for side in self._sides)

    def attach(self, forest: Forest, degree: int, components: int) -> None:
        count = len(forest.boundary_edges)
        self.kinds, self.changes = np.zeros(count, np.int32), np.zeros(count, np.uint8)
        self.states = np.zeros((count, degree + 1, components))
        self._team = forest.team
        self._time: float | None = None
        self._given: list[tuple[Side, np.ndarray, np.ndarray]] = []
        numbers = self._side_of[forest.edge_root[forest.boundary_edges]]
        for number, side in enumerate(self._sides):
            rows = np.flatnonzero(numbers == number)
            self.kinds[rows], self.changes[rows] = side.kind, side.changes
            if side.fields:
                cells, k = np.divmod(forest.edge_sides[forest.boundary_edges[rows], 0], 3)
                on_all = combine(side_points(degree), forest.corners(cells).swapaxes(0, 1))
                self._given.append((side, rows, on_all[k, :, np.arange(len(rows))]))

    def set_time(self, time: float) -> tuple[float, float] | None:
        """Returns the range of the first component's given values, if they are new.

        A side is open outside the span of its series.
        """
        if not self._given or time == self._time or (self._time is not None and not self.change):
            return None
        with self._team.together():
            for side, rows, points in self._given:
                running = all(field.span[0] <= time <= field.span[1] for field in side.fields)
                self.kinds[rows] = GIVEN if running else OPEN
                for component, field in enumerate(side.fields if running else ()):
                    self.states[rows, :, component] = field(points, time)
        self._time, values = time, self.states[self.kinds == GIVEN, :, 0]
        high, minus_low = self._team.max([each.max(initial=-np.inf) for each in (values, -values)])
        return float(-minus_low), float(high)
