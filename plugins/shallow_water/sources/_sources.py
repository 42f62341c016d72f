"""All sources and sinks within the domain, as the steppers and the adapter see them."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Field, Forest, PointSource, read_point_sources

from ..coast._earth import Earth
from ._areal import Infiltration, Rain
from ._delivery import Delivery
from ._discs import boxes_of
from ._points import Point

if TYPE_CHECKING:
    from ..scheme._workspace import Workspace

PointSources = Sequence[PointSource] | str | os.PathLike[str]


class Sources:
    """Rain, point sources and infiltration. The `rivers` among the points are the boundary's."""

    def __init__(
        self,
        forest: Forest,
        earth: Earth,
        rain: Field | None,
        infiltration: Field | None,
        points: PointSources,
    ) -> None:
        if isinstance(points, str | os.PathLike):
            points = read_point_sources(Path(points))
        _check(points)
        self._points = [Point(each, forest, earth) for each in points]
        self._rain = Rain(rain) if rain else None
        self._areal: list[Rain | Infiltration] = [self._rain] if self._rain else []
        self._areal += [Infiltration(infiltration)] if infiltration else []
        self._all: list[Point | Rain | Infiltration] = [*self._points, *self._areal]
        self._rates = [each.discharge for each in self._points]
        self._rates += [each.given for each in self._areal]
        self.rivers = [each.river for each in self._points if each.river]
        self.names = [each.name for each in self._all]

    def attach(self, work: Workspace) -> None:
        """Prepares for the workspace's present grid."""
        self._work = work
        if self._all:
            areas, geometry = work.areas(), self._geometry(work.forest)
            for point in self._points:
                point.attach(work, areas, *geometry)
            for each in self._areal:
                each.attach(work, areas)

    def step_end(self, start: float, end: float) -> float:
        """Where a step must end, at `end` or before, so as to pass over no row and no pulse."""
        for rate in self._rates:
            end = rate.step_end(start, end)
        return end

    def rate(self, start: float, end: float) -> float:
        """The `Report.rate` of waves in the water that comes within a span of time."""
        rain = self._rain.rate(start, end) if self._rain else 0.0
        return max([rain, *(point.rate(start, end) for point in self._points)])

    def delivery(self, start: float, end: float) -> Delivery:
        """What a step from the workspace's state is to add and take."""
        delivery = Delivery(self._work)
        for each in self._all:
            each.enter(delivery, start, end)
        return delivery

    def fine_cells(
        self, forest: Forest, start: float, end: float
    ) -> tuple[list[np.ndarray], np.ndarray | None]:
        """Sets of cells that are to be finest, and the cells that must not merge, if any."""
        geometry = self._geometry(forest)
        finest = [point.cover(forest, *geometry)[0] for point in self._points]
        if self._rain and (edges := self._rain.edges(forest, start, end)):
            return [*finest, edges[0]], edges[1]
        return finest, None

    def _geometry(self, forest: Forest) -> tuple[np.ndarray, ...]:
        return (corners := forest.corners(), boxes_of(corners)) if self._points else ()


def _check(points: Sequence[PointSource]) -> None:
    if not isinstance(points, Sequence) or not all(isinstance(p, PointSource) for p in points):
        raise InputError(
            f"`sources` must be the path of a table or a list of PointSource, but is {points!r:.80}"
        )
    for name, count in Counter(each.name for each in points).items():
        if count > 1:
            raise InputError(
                f"`sources`: {count} sources have the name '{name}', but the summary tells them "
                "by name; give each its own"
            )
