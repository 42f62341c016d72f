"""A simulation on ordinary Firedrake Functions, of which a plugin writes only the physics."""

from __future__ import annotations

import json
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd._checks import within
from samoa_fd._errors import InputError, SimulationError
from samoa_fd.estimators._marking import threshold
from samoa_fd.grid._elements import describe_space, space_on
from samoa_fd.grid._levels import first_look, level_range
from samoa_fd.grid._sierpinski import (
    SierpinskiGrid,
    forest_of,
    numbering_of,
    target_levels,
    with_forest,
)
from samoa_fd.io._form_data import Datum, FormData, Span
from samoa_fd.migration._migrate import migrate
from samoa_fd.run._common import root_grid
from samoa_fd.run._options import Settings
from samoa_fd.run._simulation import Simulation, State

_FINEST_CELLS = 2**15  # of a uniform grid at the default highest level
_COARSEN = 0.25  # of the tolerance
_SLIVER = 1e-9  # of a step: no shorter one is left before a stop


class FunctionSimulation(Simulation):
    """Subclasses supply `initial`, `solve` and `indicator`, and mostly `prepare`.

    `fields` holds the Functions on `grid.mesh` by name, and is the whole state: what else a step
    needs, `prepare` makes anew on each grid. The first field, or its first component, is the main
    one, and its integral the mass. `dt` is the size of the step at hand, as a Constant.

    Cells whose indicator passes `tolerance` are refined, with `margin` layers around them. The
    options of levels and `-samoa_adapt_every` override the arguments. The constructor fits the
    grid to the initial data, so call it last in a subclass's own.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        time_step: float,
        tolerance: float,
        min_level: int | None = None,
        max_level: int | None = None,
        adapt_every: int = 4,
        margin: int = 1,
    ) -> None:
        if settings["samoa_adapt_every"] is None:
            settings["samoa_adapt_every"] = adapt_every
        super().__init__(root_grid(settings), settings["samoa_adapt_every"])
        self.settings, self._margin = settings, margin
        self.time_step = within("time_step", time_step, 0, open=True)
        self.tolerance = within("tolerance", tolerance, 0, open=True)
        self._team, self._span = forest_of(self.grid).team, Span()
        self._span.set(0.0, self.time_step, 0.0)
        self.dt: fd.Constant = self._span.size
        self._data: dict[str, Datum] = {}
        self._choose_levels(min_level, max_level)
        self._fit_to_start()
        self.main_field = next(iter(self.fields))

    @abstractmethod
    def initial(self) -> Mapping[str, fd.Function]:
        """The fields at time 0 on `grid.mesh`, by name. It is called on several grids."""

    def prepare(self) -> None:
        """Makes forms and solvers, whenever `fields` holds new Functions."""

    @abstractmethod
    def solve(self) -> None:
        """Changes the fields in place from `time` to `time + dt`, and adds to any `inflow`."""

    @abstractmethod
    def indicator(self) -> fd.Function:
        """A DG0 Function that says how much each cell needs refining."""

    def migrated(self, grid: SierpinskiGrid) -> Mapping[str, fd.Function]:
        """The fields on another grid; unless overridden, by the projection that keeps integrals."""
        return migrate(self.fields, grid)

    def given(self, option: str) -> Any:
        """A field option as UFL on `grid.mesh`. Its time is the end of the step at hand."""
        if option not in self._data:
            self._data[option] = Datum(
                self.settings[option], self.settings.label(option), self.grid
            )
        return self._on_grid(self._data[option], self._span.end)

    def take_step(self, until: float) -> None:
        lands = until - self.time <= (1 + _SLIVER) * self.time_step
        end = until if lands else self.time + self.time_step
        self._span.set(self.time, end - self.time, end)
        self._on_grid.refresh()
        try:
            self.solve()
        except fd.ConvergenceError as error:
            cause = " ".join(str(error).split())
            raise SimulationError(f"the step from {self.moment()} failed: {cause}") from None
        if name := self._not_finite():
            raise SimulationError(f"{name} is not finite after the step from {self.moment()}")
        self.time = end

    def adapt(self) -> None:
        # So that an indicator sees the same time and step after a restart as without one.
        self._span.set(self.time, self.time_step, self.time)
        self._on_grid.refresh()
        if (grid := self._adapted(_COARSEN)) is not self.grid:
            self._hold(grid, self.migrated(grid))

    def mass(self) -> float:
        return float(fd.assemble(self._main() * fd.dx))

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        space, coefficients = self._probed
        return self._numbering.values_in(space, coefficients, cells, weights)

    def probe(self, points: Any) -> np.ndarray:
        # Done here since it is collective, and ranks without points do not call `values_at`.
        self._probed = self._by_cell(self._main(), next(iter(self.fields.values())))
        return super().probe(points)

    def snapshot(self) -> Mapping[str, np.ndarray]:
        arrays: dict[str, np.ndarray] = {}
        for name, part in self._parts(self.fields).items():
            indices = list(np.ndindex(part.ufl_shape))
            values = [self._shown(part[i] if i else part, part) for i in indices]
            if part.ufl_shape == (2,) and arrays:
                arrays[name] = np.stack(values, axis=-1)
            else:  # pictures need the main field as a scalar
                names = ("_".join([name, *map(str, index)]) for index in indices)
                arrays |= dict(zip(names, values, strict=True))
        return arrays

    def export_state(self) -> State:
        parts = self._parts(self.fields)
        arrays = {name: self._numbering.coefficients(part) for name, part in parts.items()}
        return State(arrays, {"spaces": self._spaces()})

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        if state.scalars.get("spaces") != self._spaces():
            raise InputError("it holds other fields or elements than this run; keep the degree")
        fields = {
            name: fd.Function(space_on(old.function_space(), grid.mesh), name=old.name())
            for name, old in self.fields.items()
        }
        for name, part in self._parts(fields).items():
            numbering_of(grid).set_coefficients(part, state.arrays[name])
        self._hold(grid, fields)

    def _choose_levels(self, lowest: int | None, highest: int | None) -> None:
        """What the user gives wins over what the plugin does, and that over the defaults."""
        settings = self.settings
        low, high = settings["samoa_min_level"], settings["samoa_max_level"]
        if high is None and highest is not None and (self.adapt_every or low is None):
            high = max(low or 0, highest)
        if low is None and lowest is not None and (self.adapt_every or high is None):
            low = lowest if high is None else min(lowest, high)
        with settings.naming("samoa_"):
            adapts = bool(self.adapt_every)
            low, high = level_range(forest_of(self.grid), low, high, _FINEST_CELLS, adapts)
        self.min_level = settings["samoa_min_level"] = low
        self.max_level = settings["samoa_max_level"] = high

    def _fit_to_start(self) -> None:
        """From a grid that is fine enough to see the data: coarsens, and then only refines."""
        first = first_look(forest_of(self.grid), (self.min_level, self.max_level))
        self._start_on(with_forest(self.grid, first))
        for coarsen in [_COARSEN] * (self.max_level - self.min_level):
            if (grid := self._adapted(coarsen)) is self.grid:
                return
            self._start_on(grid)
        while self.min_level < self.max_level and (grid := self._adapted(0)) is not self.grid:
            self._start_on(grid)

    def _start_on(self, grid: SierpinskiGrid) -> None:
        self._move_to(grid)
        self.fields: dict[str, fd.Function] = dict(self.initial())
        if name := self._not_finite():
            raise InputError(f"{name} is not finite at the start; mend its initial data")
        self.prepare()

    def _hold(self, grid: SierpinskiGrid, fields: Mapping[str, fd.Function]) -> None:
        self._move_to(grid)
        self.fields = {name: fields[name] for name in self.fields}
        self.prepare()

    def _move_to(self, grid: SierpinskiGrid) -> None:
        self.grid, self._numbering = grid, numbering_of(grid)
        self._on_grid = FormData(grid, self._span)

    def _adapted(self, coarsen: float) -> SierpinskiGrid:
        """The same object if no cell changes."""
        if self.min_level == self.max_level:
            return self.grid
        eta, tolerance = self.indicator(), self.tolerance
        marks = threshold(eta, tolerance, coarsen=coarsen * tolerance, smoothing=self._margin)
        target = target_levels(self.grid, marks, self.min_level, self.max_level)
        grid = with_forest(self.grid, forest_of(self.grid).with_levels(target))
        return self.grid if grid.checksum() == self.grid.checksum() else grid

    def _not_finite(self) -> str | None:
        for name, part in self._parts(self.fields).items():
            if self._team.any(not np.isfinite(part.dat.data_ro).all()):
                return name
        return None

    def _main(self) -> Any:
        part = next(iter(self.fields.values())).subfunctions[0]
        return part[(0,) * len(part.ufl_shape)] if part.ufl_shape else part

    def _by_cell(self, scalar: Any, field: fd.Function) -> tuple[Any, np.ndarray]:
        """A component of a field of any element, as a discontinuous space and coefficients."""
        space = fd.FunctionSpace(self.grid.mesh, "DG", field.ufl_element().embedded_superdegree)
        return space, self._numbering.coefficients(fd.Function(space).interpolate(scalar))

    def _shown(self, scalar: Any, field: fd.Function) -> np.ndarray:
        """(cells, 3), or (cells, 1) at degree 0."""
        space, values = self._by_cell(scalar, field)
        return values if values.shape[1] == 1 else self._numbering.at_corners(space, values)

    def _spaces(self) -> str:
        parts = self._parts(self.fields).items()
        return json.dumps(
            {name: describe_space(f.function_space())["element"] for name, f in parts}
        )

    @staticmethod
    def _parts(fields: Mapping[str, fd.Function]) -> dict[str, fd.Function]:
        """The parts of a mixed Function are NAME_0, NAME_1 and so on."""
        return {
            name + f"_{index}" * (len(function.subfunctions) > 1): part
            for name, function in fields.items()
            for index, part in enumerate(function.subfunctions)
        }
