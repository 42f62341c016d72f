"""Saturation steps in a given flow. transport.c has the scheme."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd.toolkit import Library, slope_factors

from ._cells import Cells
from ._fluids import Curves
from ._pressure import Flow
from ._wells import Connections

_library = Library(Path(__file__).with_name("transport.c"))
_MAX_EXCHANGES = 2000  # of outflows between ranks, in one step


@dataclass(frozen=True, eq=False)
class Saturation:
    """The effective saturation: 0 at the residual water, and 1 at the residual oil."""

    mean: np.ndarray
    deviation: np.ndarray  # (cells, 3), from the mean at the middle of each side

    def at_corners(self) -> np.ndarray:
        return np.clip(self.mean[:, None] - 2 * self.deviation, 0, 1)


def limited(cells: Cells, mean: np.ndarray, deviation: np.ndarray) -> Saturation:
    """Applies the vertex-based slope limiter, which scales `deviation` in place."""
    deviation *= slope_factors(cells.forest, mean, -2 * deviation)[:, None]
    return Saturation(mean, deviation)


class Transport:
    """Steps of the saturation in one flow. All ranks make it and call its methods together.

    `total_inflow` and `total_outflow` are the rates of both phases through all boundaries and
    wells, in m³/s. `volumes` are the cells' movable pore volumes, in m³.
    """

    def __init__(self, cells: Cells, curves: Curves, flow: Flow, wells: Connections) -> None:
        self._cells, self._curves, count = cells, curves, cells.count
        self._flux = np.ascontiguousarray(flow.flux)
        self.volumes = cells.pore_volumes * curves.movable
        self._injection, self._production = (
            wells.by_cell(np.maximum(sign * flow.rates, 0)) for sign in (1, -1)
        )
        self._order, stack = np.empty(count, np.int32), np.empty(2 * count, np.int32)
        seen = np.zeros(count, np.uint8)
        _library.call("order_cells", count, cells.across, self._flux, self._order, stack, seen)

        outward = self._flux.ravel()[cells.boundary_sides]
        self._outlets, self._outflow = cells.boundary_sides[outward > 0], outward[outward > 0]
        self._throughput = np.maximum(self._flux, 0).sum(axis=1) + self._production
        self._producers = np.flatnonzero(self._production)
        self.total_inflow = cells.team.total(np.append(-outward[outward < 0], self._injection))
        self.total_outflow = cells.team.total(np.append(self._outflow, self._production))

    def first_step(self) -> float:
        """A step in s in which the fastest front crosses a fifth of a typical cell with flow."""
        throughput, team = self._throughput, self._cells.team
        if not (weight := team.total(throughput**2)):
            return np.inf
        return (
            0.2 * team.total(self.volumes * throughput) / weight / self._curves.max_slope or np.inf
        )

    def courant_and_change(
        self, old: np.ndarray, new: np.ndarray, dt: float
    ) -> tuple[float, float]:
        """A step's Courant number and change in saturation, averaged over the cells.

        The weight is the change in a cell's volume of water. So cells with hardly any pores, and
        fast ones in which nothing changes, do not count.
        """
        change, cut = abs(new - old), self._curves.water_cut
        terms = self._throughput * abs(cut(new) - cut(old)) * dt, self.volumes * change**2
        moved = self._cells.team.total(self.volumes * change)
        if moved <= 1e-9 * dt * self.total_inflow or not moved:  # mere rounding
            return 0.0, 0.0
        courant, mean = (self._cells.team.total(each) / moved for each in terms)
        return courant, mean

    def water_cut(self, state: Saturation) -> float:
        """Water's fraction of all that leaves through boundaries and wells."""
        cells = self._outlets // 3
        at_outlets = state.mean[cells] + state.deviation.ravel()[self._outlets]
        water = self._water_rate(
            *map(self._curves.water_cut, (at_outlets, state.mean[self._producers]))
        )
        return water / self.total_outflow if self.total_outflow else 0.0

    def step(self, old: Saturation, dt: float, degree: int) -> tuple[Saturation, float] | None:
        """The new state, and water's rate out in m³/s; or None if the sweeps do not converge."""
        cells, team, count = self._cells, self._cells.team, self._cells.count
        mean, deviation, well_water_cut = np.empty(count), np.empty((count, 3)), np.empty(count)
        side_water_cut = np.zeros((3 * count + len(cells.shared_sides), 2))
        is_stale = np.ones(count, np.uint8)
        sweep = _library.struct(
            "Sweep",
            cells=count,
            degree=degree,
            intervals=len(self._curves.fractional_flow) - 1,
            step=dt,
            max_slope=self._curves.max_slope,
            fractional_flow=self._curves.fractional_flow,
            across=cells.across,
            order=self._order,
            orientation=np.ascontiguousarray(cells.orientation),
            flux=self._flux,
            volume=self.volumes,
            injection=self._injection,
            production=self._production,
            old_mean=old.mean,
            old_deviation=old.deviation,
            mean=mean,
            deviation=deviation,
            side_water_cut=side_water_cut,
            well_water_cut=well_water_cut,
            is_stale=is_stale,
        )
        for _ in range(_MAX_EXCHANGES):
            has_failed = not _library.call("sweep", sweep)
            ghosts = cells.forest.shared_edges.swap(side_water_cut[cells.shared_sides])
            changed = cells.shared_sides[(ghosts != side_water_cut[3 * count :]).any(axis=1)]
            side_water_cut[3 * count :], is_stale[changed // 3] = ghosts, 1
            # 0 if all ranks have converged, 1 if an inflow has changed, and 2 on a failure.
            outcome = team.max(2 if has_failed else min(len(changed), 1))
            if outcome != 1:
                break
        if outcome:
            return None
        new = limited(cells, mean, deviation) if degree else Saturation(mean, deviation)
        return new, self._water_rate(
            side_water_cut[self._outlets, 0], well_water_cut[self._producers]
        )

    def _water_rate(self, at_outlets: np.ndarray, in_wells: np.ndarray) -> float:
        """Water's rate out in m³/s, from its fractional flow at the outlets and the producers."""
        in_wells = in_wells * self._production[self._producers]
        return self._cells.team.total(np.append(at_outlets * self._outflow, in_wells))
