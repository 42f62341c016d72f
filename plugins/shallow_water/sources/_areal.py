"""Rain and infiltration, which are fields in m/s."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from samoa_fd.toolkit import Field, Forest, spread_over_rings

from ..kernels import INVERSE_LENGTH
from ._delivery import Delivery
from ._rates import Rate

if TYPE_CHECKING:
    from ..scheme._workspace import Workspace

# Shares of the heaviest rain, by which it must vary around a cell for the cell to be refined, and
# to be kept from merging. A merge at most doubles the variation of smooth rain.
_REFINING, _KEEPING = 0.25, 0.1
_CODES = 255


class Rain:
    """Each cell gets its mean over the cell and the step."""

    name = "rain"

    def __init__(self, field: Field) -> None:
        self.given = Rate(field)

    def attach(self, work: Workspace, areas: np.ndarray) -> None:
        """Prepares for the workspace's present grid."""
        self._work, self._areas, team = work, areas, work.forest.team
        self._inverse_lengths = work.geometry[INVERSE_LENGTH, : work.cells]
        if not self.given.field.varies_in_space:  # then all cells count as one
            self._areas = np.array([team.total(areas)])
            self._inverse_lengths = np.array([team.max(self._inverse_lengths.max(initial=0))])
        self._span: tuple[float, float] | None = None
        if not self.given.field.varies_in_time:
            self._find(0.0, 1.0)

    def rate(self, start: float, end: float) -> float:
        """The `Report.rate` of waves in a layer as deep as the rain within a span of time."""
        self._find(start, end)
        return math.sqrt(self._work.gravity * (end - start) * self._squared_rate)

    def enter(self, delivery: Delivery, start: float, end: float) -> None:
        """Enters a step's rain."""
        self._find(start, end)
        if self._flow:
            cells = slice(self._work.cells)
            delivery.add(self.name, cells, self._rates, self._flow * (end - start))

    def edges(self, forest: Forest, start: float, end: float) -> tuple[np.ndarray, ...] | None:
        """Masks of the cells to refine and of those to keep, where the coming rain varies."""
        if not self.given.field.varies_in_space:
            return None
        # The span may reach past the run's end, where the rain need not be valid.
        means = np.maximum(np.nan_to_num(self.given.means(forest, start, end), posinf=0), 0)
        if not (heaviest := forest.team.max(float(means.max(initial=0)))):
            return None
        most = np.rint(means / heaviest * _CODES).astype(np.uint8)
        lack = _CODES - most
        for codes in (most, lack):
            spread_over_rings(forest, codes, 1)
        variation = (most - (_CODES - lack)) / _CODES
        return variation > _REFINING, variation > _KEEPING

    def _find(self, start: float, end: float) -> None:
        field, forest = self.given.field, self._work.forest
        if self._span and (self._span == (start, end) or not field.varies_in_time):
            return
        rates = self._rates = self.given.on_cells(forest, start, end)
        flows, squared = rates * self._areas, (rates * self._inverse_lengths**2).max(initial=0)
        if field.varies_in_space:
            self._flow, self._squared_rate = forest.team.total(flows), forest.team.max(squared)
        else:
            self._flow, self._squared_rate = float(flows[0]), squared
        self._span = start, end


class Infiltration:
    """Each cell loses its mean over the cell and the step, as far as it has water."""

    name = "infiltration"

    def __init__(self, field: Field) -> None:
        self.given = Rate(field)

    def attach(self, work: Workspace, areas: np.ndarray) -> None:
        """Prepares for the workspace's present grid."""
        self._work, self._areas, self._cells = work, areas, np.arange(work.cells)
        self._steady = None if self.given.field.varies_in_time else self._rates(0.0, 1.0)

    def enter(self, delivery: Delivery, start: float, end: float) -> None:
        """Enters what the ground can take in a step."""
        rates = self._rates(start, end) if self._steady is None else self._steady
        delivery.take(self.name, self._cells, rates, self._areas)

    def _rates(self, start: float, end: float) -> np.ndarray:
        return self.given.on_cells(self._work.forest, start, end) + np.zeros(self._work.cells)
