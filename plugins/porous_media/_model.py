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
    Controller,
    FieldLike,
    Forest,
    LevelRequest,
    Picture,
    Record,
    Simulation,
    State,
    Well,
    bisect,
    choose_levels,
    first_look,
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

# The cells of uniform grids at the default levels, unless the rock's data have more detail.
_COARSEST_CELLS, _FINEST_CELLS = 2**8, 2**14
_FIRST_COARSENING = 6  # levels by which the first grid is coarser than the finest
_FITTING_TOLERANCE = 0.05  # fitting ends at a smaller relative change in the number of cells
_MAX_CHANGE = 0.15  # the step's target for the change in effective saturation, where it changes
_FORECAST_STEPS = 4  # long steps that predict the saturation at the next adaptation
_MIN_STEPS = 200  # up to the end time, so that the production curves are resolved


class PorousMedia(Simulation):
    """Water displaces oil in a porous rock, on a grid that adapts to the flow.

    Both fluids are incompressible, and there is no capillary pressure. With the water saturation
    S, the pressure p, the total Darcy velocity u, the porosity φ, the permeability K, the
    mobilities λ = k_r / μ, water's fractional flow f = λ_w / (λ_w + λ_o), and the wells' rates q::

        div u = q,    u = -(λ_w + λ_o) K (grad p + (f rho_w + (1 - f) rho_o) g e_y)
        φ S_t + div(f u - f λ_o K (rho_w - rho_o) g e_y) = q_w

    The pressure is solved by the hybridised mixed method of lowest order, and the saturation by
    upwind discontinuous Galerkin that is implicit where it must be. Whatever enters through a
    boundary or a well is water. Where no boundary or well has a given pressure, the rates must add
    up to 0.

    Units are SI, and the grid is in m. A field is a number, a formula, a file, or a function of
    the arrays x and y; on a boundary it may depend on t too.

    Parameters
    ----------
    grid : SierpinskiGrid
        The domain. The solver starts from a refinement of it that is fitted to the data.
    rock : Rock
        The permeability, the porosity and the thickness.
    fluids : Fluids, optional
        The viscosities, densities and relative permeabilities; by default ``Fluids()``.
    pressure : mapping of int to field, optional
        The pressure in Pa, by boundary id. By default no boundary has one.
    inflow : mapping of int to field, optional
        The Darcy velocity into the domain in m/s, by boundary id. By default no boundary has one.
        Nothing flows through a boundary that has neither a pressure nor an inflow.
    wells : sequence of Well, or path-like, default ()
        The wells, or a table of them with the columns name, x, y, kind, value, and optionally
        radius and skin. They follow Peaceman's model, and their cells stay at `max_level`. On a
        side or at a corner of the domain, a well is the half or the quarter of one.
    initial_saturation : float, str, callable, numpy.ndarray or path-like, optional
        S at time 0, in any form that a property of `Rock` may have. It must lie from the residual
        water saturation, which is the default, to 1 less the residual oil saturation.
    gravity : float, default 0.0
        g in m/s², along -y. Give 9.81 for a vertical section.
    degree : {0, 1}, default 0
        The degree of the saturation in each cell. Degree 1 gives sharper fronts.
    end_time : float, optional
        The time in s that the run is to reach. It only limits each step to 1/200 of itself, so
        that `production` resolves the curves. By default there is no such limit.
    courant : float, default 1.0
        The Courant number that steps aim for, as a mean over the cells where the saturation
        changes. At degree 1 they aim for half of it.
    pressure_tolerance : float, default 0.05
        The pressure is solved again when the total mobility has changed by this fraction, as a
        mean weighted by the viscous dissipation. Boundary data that vary in time force a solve at
        every step.
    tolerance : float, default 1.0
        A factor on the tolerances of the refinement indicators. Less refines more.
    min_level : int, optional
        The fewest bisections of a root cell. By default it is the first level at which a uniform
        grid has 256 cells, but no more than `max_level`.
    max_level : int, optional
        The most bisections of a root cell. By default it is the first even level at which a
        uniform grid has 16,384 cells, and two to each block of the rock's data (up to about a
        million cells); but no less than `min_level`.
    adapt_every : int, default 30
        The number of steps between adaptations. With 0 the grid is only fitted at the start; if a
        level is left out, it is then uniform, at the other one or else at the default `max_level`.
    solver_parameters : mapping, optional
        PETSc's options for the pressure. By default it is solved by Cholesky factorisation. A
        `pc_type` other than "cholesky" or "lu" gets conjugate gradients with a `ksp_rtol` of
        1e-13, and "gamg" also gets settings for high contrast. A looser tolerance loses water.
    options_prefix : str, optional
        The prefix under which the pressure solver reads PETSc's options from the command line.
        By default Firedrake makes one up.

    Attributes
    ----------
    wells : list of Well
        The wells, in the order of their columns in `production`.
    degree, min_level, max_level : int
        The values in use.
    pressure_solves : int
        How often the pressure has been solved.
    inflow : float
        The net volume of water that has entered, in m³. `Simulation` describes `grid`, `time` and
        the counters.

    Raises
    ------
    InputError
        If an argument or a file is not valid, a well lies outside the domain or is as wide as its
        cells, or the rates do not balance where no pressure is given.
    SimulationError
        If the first pressure solve fails.

    Examples
    --------
    >>> flood = PorousMedia(
    ...     SierpinskiGrid.rectangle(1, 1, 100, 100),
    ...     Rock(permeability=1e-13, porosity=0.2, thickness=5),
    ...     wells=[Well("in", 10, 10, "rate", 1e-3), Well("out", 90, 80, "pressure", 2e7)],
    ...     max_level=8,
    ... )
    >>> flood.advance(1e6)
    >>> round(flood.production["oil_produced"][-1])
    1000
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
        super().__init__(grid, whole("`adapt_every`", adapt_every, 0))
        forest, fluids = forest_of(grid), fluids or Fluids()
        self._team, self._thickness = forest.team, rock.thickness
        self.degree, self._gravity = whole("`degree`", degree, 0, 1), within("gravity", gravity, 0)
        self._courant = within("courant", courant, 0, open=True) / (1 + degree)
        self._pressure_tolerance = within("pressure_tolerance", pressure_tolerance, 0)
        self._tolerance = within("tolerance", tolerance, 0, open=True)
        self._max_dt = (
            math.inf
            if end_time is None
            else within("end_time", end_time, 0, open=True) / _MIN_STEPS
        )
        self._solver_options = flatten_parameters(dict(solver_parameters or {})), options_prefix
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
        self.pressure_solves, self._next_dt = 0, math.inf
        self._fit_grid(initial)
        self._extremes = [math.inf, -math.inf]
        self._production = Production(self.wells, self._oil_in_place())
        self._record(0.0, 0.0)

    @property
    def saturation(self) -> fd.Function:
        """The water saturation, as a new DG Function of the solver's degree on `grid.mesh`."""
        return function_on(self.grid, self.snapshot()["saturation"], "saturation")

    @property
    def pressure(self) -> fd.Function:
        """The pressure of the last solve in Pa, as a new DG1 Function on `grid.mesh`.

        If no boundary or well has a given pressure, its mean is 0.
        """
        return function_on(self.grid, self.snapshot()["pressure"], "pressure")

    @property
    def production(self) -> dict[str, np.ndarray]:
        """The columns of production.csv by name, with an entry for time 0 and for each step.

        `time` is in s. `water_cut` is water's fraction of all that leaves, and `oil_produced` and
        `water_injected` are cumulative volumes in m³. Each well adds `NAME_rate` (into the rock,
        in m³/s), `NAME_water_cut` and `NAME_pressure` (at the bottom hole, in Pa).
        """
        return self._production.by_column()

    def take_step(self, until: float) -> None:
        dt = min(
            self._next_dt,
            self._max_dt,
            self._segregation.longest_step if self._segregation else math.inf,
        )
        if math.isinf(min(dt, until)):
            raise InputError(
                f"nothing flows at t = {self.time:.9g} s, so nothing limits the length of a step; "
                "give an end time, or a time to step until"
            )
        if self._boundaries.vary_in_time:
            self._solve_pressure(self._state.mean, self.time + min(dt, until - self.time) / 2)
        elif self._mobility_change() > self._pressure_tolerance:
            self._solve_pressure(self._state.mean, self.time)
        for _ in range(60):
            # Two equal steps are better than a full one and a sliver.
            remaining = until - self.time
            taken = remaining if remaining <= dt * (1 + 1e-9) else min(dt, remaining / 2)
            state, water_out, step_ratio = self._try_step(taken)
            if state and step_ratio <= 2:
                break
            dt = self._next_dt = taken / 2
        else:
            raise SimulationError(
                f"no step from t = {self.time:.9g} s is short enough: down to {taken:.3g} s, the "
                "transport did not converge or changed the saturation too fast; check the rates, "
                "the pressures and the rock for extreme values"
            )
        wanted = taken / max(step_ratio, 1e-9)
        self._state, self._next_dt = state, min(wanted, 1.5 * max(dt, taken))
        self.time = until if taken == remaining else self.time + taken
        self.inflow += taken * (self._transport.total_inflow - water_out)
        self._record(taken, water_out)

    def adapt(self) -> None:
        """Adapts the grid, transfers the saturation, and solves the pressure if the grid changed.

        The grid is fine at wells, at saturation fronts and where they will be by the next
        adaptation, where the pressure's error indicator is great, and where flow passes a cell
        whose upscaled permeability is uncertain. The volumes of pores and of water are kept.
        """
        self._controller().adapt(self._request, self._transfer)

    def mass(self) -> float:
        """The volume of water in the rock, in m³, with the residual water."""
        return self._team.total(
            self._cells.pore_volumes * self._curves.saturation(self._state.mean)
        )

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        state = self._state
        effective = state.mean[cells] - 2 * (state.deviation[cells] * weights).sum(axis=1)
        return self._curves.saturation(np.clip(effective, 0, 1))

    def snapshot(self) -> Mapping[str, np.ndarray]:
        """The fields that are written for ParaView, on this rank's cells in curve order.

        Returns
        -------
        mapping of str to numpy.ndarray
            `saturation` of water, `pressure` in Pa, the total Darcy `velocity` in m/s,
            `permeability` along x and y in m², and `porosity`. Each has the shape (cells, 1) or
            (cells, 3), for a value in the cell or at each corner; a pair adds an axis of length 2.
        """
        cells, flow = self._cells, self._flow
        effective = self._state.at_corners() if self.degree else self._state.mean[:, None]
        offsets = cells.corners.mean(axis=1, keepdims=True) - cells.corners
        velocity = (
            np.einsum("ck,ckd->cd", flow.flux, offsets)
            / (2 * cells.areas * cells.thickness)[:, None]
        )
        return {
            "saturation": self._curves.saturation(effective),
            "pressure": flow.pressure.sum(axis=1, keepdims=True) - 2 * flow.pressure,
            "velocity": velocity[:, None],
            "permeability": cells.rock.permeability[:, None],
            "porosity": cells.rock.porosity[:, None],
        }

    def pictures(self) -> Mapping[str, Picture]:
        """The `Picture`s `pressure` and `permeability`, which a run draws at its end."""
        along_x = self._cells.rock.permeability[:, 0]
        return {
            "pressure": Picture("pressure (Pa)", self.snapshot()["pressure"]),
            "permeability": Picture(
                "log₁₀ permeability along x (mD)", np.log10(along_x / MILLIDARCY)
            ),
        }

    def records(self) -> Mapping[str, Record]:
        """The `Record` named `production`, for production.csv and production.png."""
        return {"production": self._production.record()}

    def summary(self) -> dict[str, Any]:
        """The flood's own entries in `summary.json`.

        Returns
        -------
        dict
            The present `water_cut`; `oil_produced`, `water_injected` and `pore_volume` in m³;
            `recovery`, the fraction of the initial oil that has been produced; `min_saturation`
            and `max_saturation` over all steps; and `pressure_solves`.
        """
        least, greatest = self._curves.saturation(np.array(self._extremes)).tolist()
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
            "kind": self._invariants(),
            "step": min(self._next_dt, 1e300),
            "solved_at": self._solved_at,
            "pressure_solves": self.pressure_solves,
            "bounds": self._extremes,
            "production": self._production.rows,
            "oil_in_place": self._production.oil_in_place,
        }
        return State(arrays, scalars)

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        arrays, scalars = state.arrays, state.scalars
        if (saved := scalars.get("kind")) != self._invariants():
            raise InputError(
                f"the checkpoint has {_in_words(saved) if saved else 'no water flood'}, and this "
                f"run has {_in_words(self._invariants())}; run with the degree, the rock, the "
                "residual saturations and the wells of the checkpoint"
            )
        self._attach(grid)
        self._state = Saturation(
            *(np.ascontiguousarray(arrays[name]) for name in ("saturation", "deviation"))
        )
        self._solve_pressure(arrays["solved_for"], scalars["solved_at"])
        self._next_dt, self.pressure_solves = scalars["step"], scalars["pressure_solves"]
        self._extremes = list(scalars["bounds"])
        self._production = Production(self.wells, scalars["oil_in_place"], scalars["production"])

    def _invariants(self) -> list[Any]:
        """What a checkpoint and the run that loads it must agree on."""
        numbers = (
            self._tree.pore_area * self._thickness,
            self._curves.residual_water,
            self._curves.movable,
        )
        return [self.degree, *(f"{each:.11g}" for each in numbers), *(w.name for w in self.wells)]

    def _choose_levels(self, lowest: int | None, highest: int | None) -> None:
        forest = forest_of(self.grid)
        finest = max(self._tree.depth, level_for(forest, _FINEST_CELLS))
        finest += finest % 2  # at an even level, cells have their roots' shape
        defaults = level_for(forest, _COARSEST_CELLS) if self.adapt_every else finest, finest
        levels = choose_levels(lowest, highest, defaults, adapts=bool(self.adapt_every))
        self.min_level, self.max_level = levels

    def _controller(self) -> Controller:
        return Controller(lambda: self._cells.forest, (self.min_level, self.max_level))

    def _fit_grid(self, initial: Property) -> None:
        def start(forest: Forest) -> None:
            self._attach(with_forest(self.grid, forest))
            self._state = self._initial_saturation(initial)
            self._solve_pressure(self._state.mean, 0.0)
            self._next_dt = self._transport.first_step()

        def is_unneeded(forest: Forest) -> bool:
            cells = int(forest.offsets[-1])
            return (
                abs(cells - self.grid.num_cells) <= _FITTING_TOLERANCE * cells
                and self._wells_are_fine()
            )

        levels = self.min_level, self.max_level
        start(first_look(forest_of(self.grid), levels, self.max_level - _FIRST_COARSENING))
        rounds = self.max_level - self.min_level + 1
        self._controller().fit(self._request, start, rounds=rounds, is_unneeded=is_unneeded)

    def _transfer(self, forest: Forest) -> None:
        old = self._cells
        self._attach(with_forest(self.grid, forest))
        self._state = _adaptation.transferred(old, self._cells, self._tree, self._state)
        self._solve_pressure(self._state.mean, self._solved_at)

    def _wells_are_fine(self) -> bool:
        return not self._team.any(
            (self._cells.forest.level[self._connections.cell] < self.max_level).any()
        )

    def _initial_saturation(self, initial: Property) -> Saturation:
        """The initial saturation, as the mean of four samples in each cell."""
        cells, curves = self._cells, self._curves
        points = bisect(bisect(cells.corners)).mean(axis=1)
        least, most = curves.saturation(np.array([-1e-12, 1 + 1e-12]))
        with self._team.together():
            values = initial.at(points, cells.forest.roots.box, least, most)[0]
        values = np.clip((values - curves.residual_water) / curves.movable, 0, 1).reshape(-1, 4)
        return limited(cells, values.mean(axis=1), np.zeros((cells.count, 3)))

    def _attach(self, grid: SierpinskiGrid) -> None:
        """Builds all that depends on the grid, but for the saturation and the flow."""
        cells = Cells(forest_of(grid), self._tree, self._thickness)
        self._connections = Connections(self.wells, cells)
        self._pressure = Pressure(
            grid, cells, self._connections, self._boundaries, *self._solver_options
        )
        self._segregation = (
            Segregation(cells, self._curves, self._buoyancy) if self._buoyancy else None
        )
        self.grid, self._cells = grid, cells

    def _solve_pressure(self, mean: np.ndarray, time: float) -> None:
        """Solves the pressure for the effective saturations `mean`, and sets up the transport."""
        curves = self._curves
        self._flow = self._pressure.solve(
            curves.mobility(mean), self._gravity * curves.density(mean), time
        )
        self._transport = Transport(self._cells, curves, self._flow, self._connections)
        self._solved_for, self._solved_at = mean, time
        self.pressure_solves += 1

    def _mobility_change(self) -> float:
        """The total mobility's relative change since the last solve, weighted by dissipation.

        With gravity the mixture's weight drives the flow too, so the change in that weight is
        added, in the energy norm and relative to the flow's.
        """
        flow, curves, team, mean = self._flow, self._curves, self._team, self._state.mean
        dissipation = np.add(*flow.dissipation.T)
        change = team.total(dissipation * abs(curves.mobility(mean) / flow.mobility - 1))
        total = team.total(dissipation)
        if self._buoyancy:
            weight_change = self._buoyancy * (
                curves.water_cut(mean) - curves.water_cut(self._solved_for)
            )
            conductivity = (
                self._cells.rock.permeability[:, 1] * flow.mobility * self._cells.thickness
            )
            energy = team.total(conductivity * weight_change**2 * self._cells.areas)
            change += math.sqrt(total * energy) or math.inf * team.any(weight_change.any())
        return change / total if total else change

    def _try_step(self, dt: float) -> tuple[Any, float, float]:
        """Computes a step without accepting it.

        Returns the new saturation (None if the transport did not converge), the rate in m³/s at
        which water left, and the ratio of `dt` to the step that would just meet the targets for
        the Courant number and the change in saturation.
        """
        if not (result := self._transport.step(self._state, dt, self.degree)):
            return None, 0.0, math.inf
        state, water_out = result
        if self._segregation:
            state = limited(self._cells, self._segregation.step(state.mean, dt), state.deviation)
        courant, change = self._transport.courant_and_change(self._state.mean, state.mean, dt)
        return state, water_out, max(courant / self._courant, change / _MAX_CHANGE)

    def _request(self) -> LevelRequest:
        forest, state = self._cells.forest, self._state
        steps = _adaptation.level_changes(
            self._cells,
            self._tree,
            self._flow,
            (state.mean, self._forecast()),
            self.max_level,
            self._tolerance,
        )
        steps[self._connections.cell] = self.max_level
        return LevelRequest(forest.level + steps, bounds=(self.min_level, self.max_level))

    def _forecast(self) -> np.ndarray:
        """Predicts the mean saturations at the next adaptation, roughly, in the present flow."""
        state = self._state
        dt = self.adapt_every * min(1.2 * self._next_dt, self._max_dt) / _FORECAST_STEPS
        for _ in range(_FORECAST_STEPS if 0 < dt < math.inf else 0):
            state = (self._transport.step(state, dt, 0) or [state])[0]
            if segregation := self._segregation:
                mean = segregation.step(state.mean, min(dt, segregation.longest_step))
                state = Saturation(mean, state.deviation)
        return state.mean

    def _oil_in_place(self) -> float:
        return self._team.total(self._cells.pore_volumes) - self.mass()

    def _record(self, dt: float, water_out: float) -> None:
        """Adds a step to the production history and to the extremes of the saturation."""
        state, transport, wells, flow = self._state, self._transport, self._connections, self._flow
        corners = state.mean[:, None] - 2 * state.deviation if self.degree else state.mean
        extremes = self._team.max(np.array([-corners.min(initial=1), corners.max(initial=0)]))
        self._extremes = [min(self._extremes[0], -extremes[0]), max(self._extremes[1], extremes[1])]
        out = np.maximum(-flow.rates, 0)
        water = wells.by_well(out * self._curves.water_cut(state.mean[wells.cell]))
        by_well = [
            wells.by_well(flow.rates),
            water / np.maximum(wells.by_well(out), 1e-300),
            wells.bottom_hole(flow.pressure, flow.rates, flow.mobility),
        ]
        oil, injected = dt * (transport.total_outflow - water_out), dt * transport.total_inflow
        self._production.add(self.time, transport.water_cut(state), oil, injected, by_well)


def _in_words(invariants: Sequence[Any]) -> str:
    degree, pore_volume, residual, movable, *wells = invariants
    return (
        f"degree {degree}, a pore volume of {pore_volume} m³, a residual water saturation of "
        f"{residual}, a movable saturation of {movable} and the wells {wells}"
    )
