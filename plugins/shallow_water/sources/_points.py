"""Point sources and pumps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from samoa_fd.toolkit import Forest, Locator, PointSource, as_field

from ..coast._earth import Earth
from ..kernels import INVERSE_LENGTH
from ._delivery import Delivery
from ._discs import Disc, boundary_of, ends_of
from ._rates import discharge_from
from ._rivers import River

if TYPE_CHECKING:
    from ..scheme._workspace import Workspace

_ON_BOUNDARY = 0.01  # radii: a centre this near to the boundary lies on it


class Point:
    """A discharge that is spread evenly over the part of a disc within the domain, or in one cell.

    If the disc's centre is on the boundary, what it brings enters there as its `river` instead.
    """

    river: River | None = None

    def __init__(self, source: PointSource, forest: Forest, earth: Earth) -> None:
        self.name, label, roots = f"source_{source.name}", f"source '{source.name}'", forest.roots
        field = as_field(source.discharge, f"the discharge of the {label}")
        self.discharge = discharge_from(field, is_signed=True)
        centre = earth.placed(np.array([[source.x, source.y]], float), roots.box)
        self._disc = Disc(centre[0], source.radius, earth) if source.radius else None
        if self._disc:
            cells, sides = np.divmod(roots.edge_sides[roots.edge_sides[:, 1] < 0, 0], 3)
            distances = self._disc.distances(ends_of(roots.corners()[cells], sides))
            if (distances < _ON_BOUNDARY).any():
                self.river = River(self.name, self.discharge, self._river_edges)
        if not self.river:
            self._locator = Locator(roots, centre, [f"the {label}"])

    def cover(self, forest: Forest, *geometry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its cells on this rank, with weights. `geometry` is as for `Disc.overlaps`."""
        if self._disc:
            return self._disc.overlaps(*geometry)
        cells = self._locator.locate(forest)[1]
        return cells, np.ones(len(cells))

    def attach(self, work: Workspace, areas: np.ndarray, *geometry: np.ndarray) -> None:
        """Finds its cells on the workspace's present grid."""
        self._work, team = work, work.forest.team
        self._cells, weights = self.cover(work.forest, *geometry)
        self._areas = areas[self._cells]
        self._spread = weights / team.total(weights) / self._areas  # 1/m²
        rates = np.sqrt(self._spread) * work.geometry[INVERSE_LENGTH, self._cells]
        self._unit_rate = team.max(float(rates.max(initial=0)))

    def rate(self, start: float, end: float) -> float:
        """The `Report.rate` of waves in the layer that it brings within a span of time."""
        volume = 0.0 if self.river else max(self._mean(start, end), 0) * (end - start)
        return math.sqrt(self._work.gravity * volume) * self._unit_rate

    def enter(self, delivery: Delivery, start: float, end: float) -> None:
        """Enters a step's water. A pump draws on the cells by how much they hold."""
        discharge, spread = self._mean(start, end), self._spread
        if discharge < 0:
            held = spread * self._work.state[0, self._cells]
            if total := self._work.forest.team.total(held * self._areas):
                spread = held / total
            delivery.take(self.name, self._cells, -discharge * spread, self._areas)
        elif discharge and not self.river:
            delivery.add(self.name, self._cells, discharge * spread, discharge * (end - start))

    def _mean(self, start: float, end: float) -> float:
        return float(self.discharge.in_parts(start, end, 1)[0])

    def _river_edges(self, forest: Forest) -> np.ndarray:
        """Those whose middles are in the disc, and however long they are, those at its centre."""
        assert self._disc
        ends = boundary_of(forest)
        return self._disc.holds(ends.mean(axis=1)) | (self._disc.distances(ends) < 2 * _ON_BOUNDARY)
