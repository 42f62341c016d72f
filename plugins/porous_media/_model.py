"""A water flood on a grid that follows it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from petsctools import flatten_parameters

from samoa_fd import InputError, SierpinskiGrid, SimulationError
from samoa_fd.toolkit import (
    MAX_LEVEL,
    FieldLike,
    Picture,
    Record,
    Simulation,
    State,
    Well,
    bisect,
    forest_of,
    function_on,
    level_for,
    read_wells,
    whole,
    with_forest,
    within,
)

from . import _adaptation
from ._boundaries import Boundaries
from ._cells import Cells
from ._fluids import Curves, Fluids
from ._gravity import Segregation
from ._pressure import Pressure
from ._production import Production
from ._rock import MILLIDARCY, Property, Rock
from ._transport import Saturation, Transport, limited
from ._upscaling import RockTree
from ._wells import Connections, check_wells

_COARSEST_CELLS, _FINEST_CELLS = 2**8, 2**14  # by default, unless the rock has more detail
_MAX_CHANGE = 0.15  # of effective saturation in a step, where it changes
_FORECAST_STEPS = 4
_ROWS = 200  # at least, from the start to the end time


class PorousMedia(Simulation):
    """Water displaces oil. docs/porous-media.md has the equations and all arguments.

    By boundary id, `pressure` is in Pa and `inflow` in m/s; other sides are closed. Whatever enters
    is water. With `gravity`, in m/s², y points up.
    """

    main_field = "water saturation"
    _state: Saturation

    def __init__(
        self,
        grid: SierpinskiGrid,
        rock: Rock,
        fluids: Fluids | None = None,
        *,
        pressure: Mapping[int, FieldLike] | None = None,
        inflow: Mapping[int, FieldLike] | None = None,
        wells: Sequence[Well] | str | os.PathLike[str] = (),
        initial_saturation: Any = None,
        gravity: float = 0.0,
        degree: int = 0,
        end_time: float | None = None,
        courant: float = 1.0,
        pressure_tolerance: float = 0.05,
        tolerance: float = 1.0,
        min_level: int | None = None,
        max_level: int | None = None,
        adapt_every: int = 30,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        super().__init__(grid, whole("adapt_every", adapt_every, 0))
        forest, fluids = forest_of(grid), fluids or Fluids()
        self._team, self._thickness = forest.team, rock.thickness
        self.degree, self._gravity = whole("`degree`", degree, 0, 1), within("gravity", gravity, 0)
        self._courant = within("courant", courant, 0, open=True) / (1 + degree)
        self._pressure_tolerance = within("pressure_tolerance", pressure_tolerance, 0)
        self._tolerance = within("tolerance", tolerance, 0, open=True)
        self._longest = (
            math.inf if end_time is None else within("end_time", end_time, 0, open=True) / _ROWS
        )
        self._solver = flatten_parameters(dict(solver_parameters or {})), options_prefix
        self._buoyancy = gravity * (fluids.density[0] - fluids.density[1])
        for name, level in (("min_level", min_level), ("max_level", max_level)):
            whole(f"`{name}`", level or 0, 0, MAX_LEVEL)
        with self._team.together():
            self._curves, self._tree = Curves(fluids), RockTree(rock, forest, max_level)
            self._boundaries = Boundaries(forest, pressure or {}, inflow or {})
            self.wells = (
                read_wells(Path(wells)) if isinstance(wells, str | os.PathLike) else list(wells)
            )
            check_wells(self.wells, forest)
            initial = (
                self._curves.residual_water if initial_saturation is None else initial_saturation
            )
            initial = Property.of(initial, "initial_saturation", "saturation", rock.layout)
        self._choose_levels(min_level, max_level)
        self.pressure_solves, self._step = 0, math.inf
        self._fit_grid(initial)
        self._bounds = [math.inf, -math.inf]
        self._production = Production(self.wells, self._oil_in_place())
        self._record(0.0, 0.0)

    @property
    def saturation(self) -> fd.Function:
        """Of water, in DG of the solver's degree."""
        return function_on(self.grid, self.snapshot()["saturation"], "saturation")

    @property
    def pressure(self) -> fd.Function:
        """In DG1, from the last solve. Where none is given, its mean is 0."""
        return function_on(self.grid, self.snapshot()["pressure"], "pressure")

    @property
    def production(self) -> dict[str, np.ndarray]:
        """The columns of production.csv."""
        return self._production.by_column()

    def take_step(self, until: float) -> None:
        size = min(
            self._step,
            self._longest,
            self._segregation.longest_step if self._segregation else math.inf,
        )
        if math.isinf(min(size, until)):
            raise InputError("nothing flows, so a step has no size; give an end time")
        if self._boundaries.vary_in_time:
            self._solve(self._state.mean, self.time + min(size, until - self.time) / 2)
        elif self._mobility_change() > self._pressure_tolerance:
            self._solve(self._state.mean, self.time)
        for _ in range(60):
            left = until - self.time
            taken = left if left <= size * (1 + 1e-9) else min(size, left / 2)
            state, water_out, haste = self._try(taken)
            if state and haste <= 2:
                break
            size = self._step = taken / 2
        else:
            raise SimulationError(f"no step from t = {self.time:.9g} s is short enough")
        wanted = taken / max(haste, 1e-9)
        self._state, self._step = state, min(wanted, 1.5 * max(size, taken))
        self.time = until if taken == left else self.time + taken
        self.inflow += taken * (self._transport.entering - water_out)
        self._record(taken, water_out)

    def adapt(self) -> None:
        old, grid = self._cells, self._better_grid()
        if grid is not self.grid:
            self._attach(grid)
            self._state = _adaptation.transferred(old, self._cells, self._tree, self._state)
            self._solve(self._state.mean, self._solved_at)

    def mass(self) -> float:
        """The water's volume, in m³."""
        return self._team.total(
            self._cells.pore_volumes * self._curves.saturation(self._state.mean)
        )

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        effective = self._state.mean[cells] - 2 * (self._state.deviation[cells] * weights).sum(
            axis=1
        )
        return self._curves.saturation(np.clip(effective, 0, 1))

    def snapshot(self) -> Mapping[str, np.ndarray]:
        cells, flow = self._cells, self._flow
        effective = self._state.at_corners() if self.degree else self._state.mean[:, None]
        arms = cells.corners.mean(axis=1, keepdims=True) - cells.corners
        velocity = (
            np.einsum("ck,ckd->cd", flow.flux, arms) / (2 * cells.areas * cells.thickness)[:, None]
        )
        return {
            "saturation": self._curves.saturation(effective),
            "pressure": flow.pressure.sum(axis=1, keepdims=True) - 2 * flow.pressure,
            "velocity": velocity[:, None],
            "permeability": cells.rock.permeability[:, None],
            "porosity": cells.rock.porosity[:, None],
        }

    def pictures(self) -> Mapping[str, Picture]:
        along_x = self._cells.rock.permeability[:, 0]
        return {
            "pressure": Picture("pressure (Pa)", self.snapshot()["pressure"]),
            "permeability": Picture(
                "log₁₀ permeability along x (mD)", np.log10(along_x / MILLIDARCY)
            ),
        }

    def records(self) -> Mapping[str, Record]:
        return {"production": self._production.record()}

    def summary(self) -> dict[str, Any]:
        least, greatest = self._curves.saturation(np.array(self._bounds)).tolist()
        return {
            **self._production.totals(),
            "pore_volume": self._team.total(self._cells.pore_volumes),
            "min_saturation": least,
            "max_saturation": greatest,
            "pressure_solves": self.pressure_solves,
        }

    def export_state(self) -> State:
        state = self._state
        arrays = {
            "saturation": state.mean,
            "deviation": state.deviation,
            "solved_for": self._solved_for,
        }
        scalars = {
            "kind": self._kind(),
            "step": min(self._step, 1e300),
            "solved_at": self._solved_at,
            "pressure_solves": self.pressure_solves,
            "bounds": self._bounds,
            "production": self._production.rows,
            "oil_in_place": self._production.oil_in_place,
        }
        return State(arrays, scalars)

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        arrays, scalars = state.arrays, state.scalars
        if scalars.get("kind") != self._kind():
            raise InputError(
                "its degree, pore volume, residual saturations or wells differ; keep those"
            )
        self._attach(grid)
        self._state = Saturation(
            *(np.ascontiguousarray(arrays[name]) for name in ("saturation", "deviation"))
        )
        self._solve(arrays["solved_for"], scalars["solved_at"])
        self._step, self.pressure_solves = scalars["step"], scalars["pressure_solves"]
        self._bounds = list(scalars["bounds"])
        self._production = Production(self.wells, scalars["oil_in_place"], scalars["production"])

    def _kind(self) -> list[Any]:
        numbers = (
            self._tree.pore_area * self._thickness,
            self._curves.residual_water,
            self._curves.movable,
        )
        return [self.degree, *(f"{each:.11g}" for each in numbers), *(w.name for w in self.wells)]

    def _choose_levels(self, lowest: int | None, highest: int | None) -> None:
        forest = forest_of(self.grid)
        if highest is None:
            highest = max(self._tree.depth, level_for(forest, _FINEST_CELLS))
            highest = max(highest + highest % 2, lowest or 0)  # cells then have their roots' shape
            highest = highest if self.adapt_every or lowest is None else lowest
        if lowest is None:
            lowest = (
                min(level_for(forest, _COARSEST_CELLS), highest) if self.adapt_every else highest
            )
        self.min_level, self.max_level = lowest, whole("`max_level`", highest, lowest)

    def _fit_grid(self, initial: Property) -> None:
        forest = forest_of(self.grid)
        first = np.clip(forest.level, max(self.min_level, self.max_level - 6), self.max_level)
        grid = with_forest(self.grid, forest.with_levels(first))
        for _ in range(self.max_level - self.min_level + 2):
            self._attach(grid)
            self._state = self._sampled(initial)
            self._solve(self._state.mean, 0.0)
            self._step = self._transport.first_step()
            grid = self._better_grid()
            if (
                abs(grid.num_cells - self.grid.num_cells) <= 0.05 * grid.num_cells
                and self._wells_are_fine()
            ):
                break

    def _wells_are_fine(self) -> bool:
        return not self._team.any(
            (self._cells.forest.level[self._connections.cell] < self.max_level).any()
        )

    def _sampled(self, initial: Property) -> Saturation:
        cells, curves = self._cells, self._curves
        points = bisect(bisect(cells.corners)).mean(axis=1)
        least, most = curves.saturation(np.array([-1e-12, 1 + 1e-12]))
        with self._team.together():
            values = initial.at(points, cells.forest.roots.box, least, most)[0]
        values = np.clip((values - curves.residual_water) / curves.movable, 0, 1).reshape(-1, 4)
        return limited(cells, values.mean(axis=1), np.zeros((cells.count, 3)))

    def _attach(self, grid: SierpinskiGrid) -> None:
        cells = Cells(forest_of(grid), self._tree, self._thickness)
        self._connections = Connections(self.wells, cells)
        self._pressure = Pressure(grid, cells, self._connections, self._boundaries, *self._solver)
        self._segregation = (
            Segregation(cells, self._curves, self._buoyancy) if self._buoyancy else None
        )
        self.grid, self._cells = grid, cells

    def _solve(self, mean: np.ndarray, time: float) -> None:
        curves = self._curves
        self._flow = self._pressure.solve(
            curves.mobility(mean), self._gravity * curves.density(mean), time
        )
        self._transport = Transport(self._cells, curves, self._flow, self._connections)
        self._solved_for, self._solved_at = mean, time
        self.pressure_solves += 1

    def _mobility_change(self) -> float:
        """Since the last solve, weighted by where the flow spends its power.

        With gravity, the mixture's weight drives the flow, so the water that has moved counts too.
        """
        flow, curves, team, mean = self._flow, self._curves, self._team, self._state.mean
        power = flow.power.sum(axis=1)
        change = team.total(power * abs(curves.mobility(mean) / flow.mobility - 1))
        total = team.total(power)
        if self._buoyancy:
            shift = self._buoyancy * (curves.water_cut(mean) - curves.water_cut(self._solved_for))
            ease = self._cells.rock.permeability[:, 1] * flow.mobility * self._cells.thickness
            change += math.sqrt(
                total * team.total(ease * shift**2 * self._cells.areas)
            ) or math.inf * team.any(shift.any())
        return change / total if total else change

    def _try(self, size: float) -> tuple[Any, float, float]:
        """A step's result, the water's rate out, and its size over the right one."""
        if not (result := self._transport.step(self._state, size, self.degree)):
            return None, 0.0, math.inf
        state, water_out = result
        if self._segregation:
            state = limited(self._cells, self._segregation.step(state.mean, size), state.deviation)
        courant, change = self._transport.haste(self._state.mean, state.mean, size)
        return state, water_out, max(courant / self._courant, change / _MAX_CHANGE)

    def _better_grid(self) -> SierpinskiGrid:
        forest, state = self._cells.forest, self._state
        if self.min_level == self.max_level:
            return self.grid
        steps = _adaptation.wanted_steps(
            self._cells,
            self._tree,
            self._flow,
            (state.mean, self._forecast()),
            self.max_level,
            self._tolerance,
        )
        steps[self._connections.cell] = self.max_level
        target = np.clip(forest.level + steps, self.min_level, self.max_level)
        return with_forest(self.grid, forest.with_levels(target))

    def _forecast(self) -> np.ndarray:
        """Roughly the saturation at the next adaptation, by a few long steps."""
        state = self._state
        size = self.adapt_every * min(1.2 * self._step, self._longest) / _FORECAST_STEPS
        for _ in range(_FORECAST_STEPS if 0 < size < math.inf else 0):
            state = (self._transport.step(state, size, 0) or [state])[0]
            if sinking := self._segregation:
                mean = sinking.step(state.mean, min(size, sinking.longest_step))
                state = Saturation(mean, state.deviation)
        return state.mean

    def _oil_in_place(self) -> float:
        return self._team.total(self._cells.pore_volumes) - self.mass()

    def _record(self, size: float, water_out: float) -> None:
        state, transport, wells, flow = self._state, self._transport, self._connections, self._flow
        corners = state.mean[:, None] - 2 * state.deviation
        extremes = self._team.max(np.array([-corners.min(initial=1), corners.max(initial=0)]))
        self._bounds = [min(self._bounds[0], -extremes[0]), max(self._bounds[1], extremes[1])]
        out = np.maximum(-flow.rates, 0)
        water = wells.by_well(out * self._curves.water_cut(state.mean[wells.cell]))
        by_well = [
            wells.by_well(flow.rates),
            water / np.maximum(wells.by_well(out), 1e-300),
            wells.bottom_hole(flow.pressure.mean(axis=1), flow.rates, flow.mobility),
        ]
        oil, injected = size * (transport.leaving - water_out), size * transport.entering
        self._production.add(self.time, transport.water_cut(state), oil, injected, by_well)
