"""Saturation steps in a given flow. transport.c has the scheme."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd.toolkit import Library

from ._cells import Cells
from ._fluids import Curves
from ._pressure import Flow
from ._wells import Connections

_library = Library(Path(__file__).with_name("transport.c"))
_MAX_EXCHANGES = 2000


@dataclass(frozen=True, eq=False)
class Saturation:
    """The effective one: 0 at the residual water, and 1 at the residual oil."""

    mean: np.ndarray
    deviation: np.ndarray  # (cells, 3), from the mean at the middle of each side

    def at_corners(self) -> np.ndarray:
        return np.clip(self.mean[:, None] - 2 * self.deviation, 0, 1)


def limited(cells: Cells, mean: np.ndarray, deviation: np.ndarray) -> Saturation:
    """With each corner within the means around it. It changes `deviation`."""
    forest = cells.forest
    bounds = np.full((len(forest.points), 2), -1.0)
    _library.call("bound_vertices", cells.count, forest.cell_vertices, mean, bounds)
    forest.shared_vertices.maximise(bounds)
    _library.call("limit", cells.count, forest.cell_vertices, mean, bounds, deviation)
    return Saturation(mean, deviation)


class Transport:
    """All of it is collective. Rates are in m³/s."""

    def __init__(self, cells: Cells, curves: Curves, flow: Flow, wells: Connections) -> None:
        self._cells, self._curves, count = cells, curves, cells.count
        self._flux, self.volumes = (
            np.ascontiguousarray(flow.flux),
            cells.pore_volumes * curves.movable,
        )
        self._injection, self._production = (
            wells.by_cell(np.maximum(sign * flow.rates, 0)) for sign in (1, -1)
        )
        self._order, stack = np.empty(count, np.int32), np.empty(2 * count, np.int32)
        seen = np.zeros(count, np.uint8)
        _library.call("order_cells", count, cells.across, self._flux, self._order, stack, seen)

        outward = self._flux.ravel()[cells.boundary_sides]
        self._outlets, self._outflow = cells.boundary_sides[outward > 0], outward[outward > 0]
        self._through = np.maximum(self._flux, 0).sum(axis=1) + self._production
        self._producers = np.flatnonzero(self._production)
        self.entering = cells.team.total(np.append(-outward[outward < 0], self._injection))
        self.leaving = cells.team.total(np.append(self._outflow, self._production))

    def first_step(self) -> float:
        """One in which a front crosses a part of a typical cell, among those that carry flow."""
        through, team = self._through, self._cells.team
        if not (weight := team.total(through**2)):
            return np.inf
        return 0.2 * team.total(self.volumes * through) / weight / self._curves.steepest or np.inf

    def haste(self, old: np.ndarray, new: np.ndarray, size: float) -> tuple[float, float]:
        """A step's Courant number and change in saturation, as means by the water that moved.

        So cells with hardly any pores, and fast ones in which nothing changes, do not count.
        """
        change, cut = abs(new - old), self._curves.water_cut
        terms = self._through * abs(cut(new) - cut(old)) * size, self.volumes * change**2
        moved = self._cells.team.total(self.volumes * change)
        if moved <= 1e-9 * size * self.entering or not moved:  # mere rounding
            return 0.0, 0.0
        courant, mean = (self._cells.team.total(each) / moved for each in terms)
        return courant, mean

    def water_cut(self, state: Saturation) -> float:
        """Of all that leaves now."""
        cells = self._outlets // 3
        at_outlets = state.mean[cells] + state.deviation.ravel()[self._outlets]
        water = self._water(*map(self._curves.water_cut, (at_outlets, state.mean[self._producers])))
        return water / self.leaving if self.leaving else 0.0

    def step(self, old: Saturation, size: float, degree: int) -> tuple[Saturation, float] | None:
        """The new state and the rate at which water left. None if a shorter step is needed."""
        cells, team, count = self._cells, self._cells.team, self._cells.count
        mean, deviation, produced = np.empty(count), np.empty((count, 3)), np.empty(count)
        leaving, is_stale = (
            np.zeros((3 * count + len(cells.shared_sides), 2)),
            np.ones(count, np.uint8),
        )
        sweep = _library.struct(
            "Sweep",
            cells=count,
            degree=degree,
            intervals=len(self._curves.fraction) - 1,
            step=size,
            steepest=self._curves.steepest,
            fraction=self._curves.fraction,
            across=cells.across,
            order=self._order,
            forwards=np.ascontiguousarray(cells.forwards),
            flux=self._flux,
            volume=self.volumes,
            injection=self._injection,
            production=self._production,
            old_mean=old.mean,
            old_deviation=old.deviation,
            mean=mean,
            deviation=deviation,
            leaving=leaving,
            produced=produced,
            is_stale=is_stale,
        )
        for _ in range(_MAX_EXCHANGES):
            has_failed = not _library.call("sweep", sweep)
            ghosts = cells.forest.shared_edges.swap(leaving[cells.shared_sides])
            changed = cells.shared_sides[(ghosts != leaving[3 * count :]).any(axis=1)]
            leaving[3 * count :], is_stale[changed // 3] = ghosts, 1
            outcome = team.max(2 if has_failed else min(len(changed), 1))
            if outcome != 1:
                break
        if outcome:
            return None
        new = limited(cells, mean, deviation) if degree else Saturation(mean, deviation)
        return new, self._water(leaving[self._outlets, 0], produced[self._producers])

    def _water(self, at_outlets: np.ndarray, in_wells: np.ndarray) -> float:
        in_wells = in_wells * self._production[self._producers]
        return self._cells.team.total(np.append(at_outlets * self._outflow, in_wells))
