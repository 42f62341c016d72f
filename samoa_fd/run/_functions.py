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
from samoa_fd.adaptivity._controller import Controller, LevelRequest
from samoa_fd.adaptivity._levels import first_look, level_range, with_preferred
from samoa_fd.estimators._marking import threshold
from samoa_fd.fields._form_data import Datum, FormData, Span
from samoa_fd.forest._forest import Forest
from samoa_fd.grid._elements import describe_space, space_on
from samoa_fd.grid._sierpinski import (
    SierpinskiGrid,
    forest_of,
    numbering_of,
    target_levels,
    with_forest,
)
from samoa_fd.migration._migrate import migrate
from samoa_fd.migration.nonnested._piecewise import dg_element, with_values_in_cells
from samoa_fd.run._common import root_grid
from samoa_fd.run._options import Settings
from samoa_fd.run._simulation import Simulation, State

_FINEST_CELLS = 2**15  # the most cells of a uniform grid at the default `max_level`
_COARSENING_FRACTION = (
    0.25  # cells may merge where the indicator is below this fraction of the tolerance
)
_TIME_TOLERANCE = (
    1e-9  # a step grows by up to this fraction to end on time, and leave no tiny remainder
)


class FunctionSimulation(Simulation):
    """A `Simulation` whose state is Firedrake Functions, so that a plugin writes only the physics.

    A subclass supplies `initial`, `solve` and `indicator`, and usually `prepare`. It gets the first
    grid, adaptation, probes, output, checkpoints and load balancing. This constructor calls
    `initial`, `prepare` and `indicator` to fit the grid to the initial data, so call it last in the
    subclass's own.

    The first of the `fields`, or its first component, is the main field: probes and pictures show
    it, and its integral is the `mass`.

    Parameters
    ----------
    settings : Settings
        The options of the run, as `Plugin.build` receives them. They give the domain. The options
        -samoa_min_level, -samoa_max_level and -samoa_adapt_every overrule the arguments below.
    time_step : float
        The size of the steps in s. A step is shortened to end on a time of output.
    tolerance : float
        Cells whose indicator is above this are refined, and those below a quarter of it may merge.
        It has the indicator's unit.
    min_level : int, optional
        The fewest bisections below a root cell. By default it is the level of a uniform grid of
        about 512 cells.
    max_level : int, optional
        The most bisections below a root cell. By default it is the level of a uniform grid of about
        32,768 cells.
    adapt_every : int, default 4
        The number of steps between adaptations. With 0 the first grid stays. Unless the options
        give both levels, it is then uniform: at the one that they give, or else at a given
        `max_level`, or else at `min_level`.
    margin : int, default 1
        The layers of cells that are refined around those above the tolerance, so that a moving
        feature stays on fine cells until the next adaptation.

    Attributes
    ----------
    fields : dict of str to firedrake.Function
        The Functions on `grid.mesh` by name. They are the whole state, since only they are migrated
        and saved; `prepare` makes whatever else a step needs.
    dt : firedrake.Constant
        The size of the current step in s, for use in forms.
    time_step, tolerance : float
        As given. A subclass may change them, such as to a step that suits the grid in `prepare`.
    min_level, max_level : int
        The levels that were chosen.
    settings : Settings
        As given.

    Raises
    ------
    InputError
        If the step, the tolerance or a level is not valid, or an initial field is not finite.

    Examples
    --------
    Implicit Euler for u_t = -u, from the plugin's field option -decay_initial::

        class Decay(FunctionSimulation):
            def __init__(self, settings):
                super().__init__(settings, time_step=0.01, tolerance=0.02)

            def initial(self):
                space = FunctionSpace(self.grid.mesh, "CG", 1)
                return {"u": Function(space).interpolate(self.given("decay_initial"))}

            def solve(self):
                u = self.fields["u"]
                u.interpolate(u / (1 + self.dt))
                self.inflow -= assemble(self.dt * u * dx)

            def indicator(self):
                return samoa_fd.kelly_indicator(self.fields["u"])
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
        levels = self.min_level, self.max_level
        self._start_on(first_look(forest_of(self.grid), levels))
        self._controller().fit(self._request, self._start_on, is_unneeded=self._has_same_cells)
        self.main_field = next(iter(self.fields))

    @abstractmethod
    def initial(self) -> Mapping[str, fd.Function]:
        """Makes the fields at time 0. It is called on each grid that the constructor tries.

        Returns
        -------
        mapping of str to firedrake.Function
            New Functions on `grid.mesh` by name, with the main field first. They may have any
            element, also a vector or a mixed one.
        """

    def prepare(self) -> None:
        """Builds forms and solvers. It is called whenever `fields` holds new Functions.

        That is at the start, and after adaptation, load balancing or loading a checkpoint. Unless
        it is overridden, it does nothing.
        """

    @abstractmethod
    def solve(self) -> None:
        """Advances the `fields` in place from `time` to ``time + dt``.

        It adds to `inflow` the mass that sources and boundaries bring in the step, and leaves
        `time` as it is. Firedrake's ConvergenceError, or a field that is not finite afterwards,
        ends the run with a `SimulationError`.
        """

    @abstractmethod
    def indicator(self) -> fd.Function:
        """Computes the refinement indicator of the current `fields`.

        Returns
        -------
        firedrake.Function
            A scalar DG0 Function on `grid.mesh`, finite and not negative, which is compared with
            `tolerance` in each cell.
        """

    def migrated(self, grid: SierpinskiGrid) -> Mapping[str, fd.Function]:
        """Transfers the fields to an adapted grid.

        Unless it is overridden, it uses the L² projection, which keeps their integrals.

        Parameters
        ----------
        grid : SierpinskiGrid
            The new grid. `self.grid` and `fields` are still the old ones.

        Returns
        -------
        mapping of str to firedrake.Function
            A Function on `grid.mesh` for each name in `fields`.
        """
        return migrate(self.fields, grid)

    def given(self, option: str) -> Any:
        """The value of a field option as UFL, whether it is a number, a formula or a file.

        Parameters
        ----------
        option : str
            The option's name without its dash, such as "ac_initial".

        Returns
        -------
        ufl.core.expr.Expr
            An expression on the current `grid.mesh`, so ask again on each grid. Its time follows
            the end of the current step, and is 0 in `initial`.
        """
        if option not in self._data:
            self._data[option] = Datum(
                self.settings[option], self.settings.label(option), self.grid
            )
        return self._form_data(self._data[option], self._span.end)

    def take_step(self, until: float) -> None:
        reaches_until = until - self.time <= (1 + _TIME_TOLERANCE) * self.time_step
        end = until if reaches_until else self.time + self.time_step
        self._span.set(self.time, end - self.time, end)
        self._form_data.refresh()
        try:
            self.solve()
        except fd.ConvergenceError as error:
            cause = " ".join(str(error).split())
            raise SimulationError(
                f"the solver did not converge in the step from {self.moment()} ({cause}); shorten "
                "the time step, or give other solver options"
            ) from None
        if name := self._nonfinite_field():
            raise SimulationError(
                f"the field {name} is not finite after the step from {self.moment()}; shorten the "
                "time step, or check the data at that time"
            )
        self.time = end

    def adapt(self) -> None:
        # Reset the span, so that the indicator sees the same time and step after a restart.
        self._span.set(self.time, self.time_step, self.time)
        self._form_data.refresh()
        self._controller().adapt(self._request, self._transfer, is_unneeded=self._has_same_cells)

    def mass(self) -> float:
        """The integral of the main field over the domain."""
        return float(fd.assemble(self._main_component() * fd.dx))

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        space, coefficients = self._probe_data
        return self._numbering.values_in(space, coefficients, cells, weights)

    def probe(self, points: Any) -> np.ndarray:
        # Interpolation is collective, and ranks without points do not call `values_at`.
        self._probe_data = self._dg_coefficients(self._main_component(), self._main_part())
        return super().probe(points)

    def snapshot(self) -> Mapping[str, np.ndarray]:
        arrays: dict[str, np.ndarray] = {}
        for name, part in self._subfunctions(self.fields).items():
            part = with_values_in_cells(part, self._numbering)
            indices = list(np.ndindex(part.ufl_shape))
            values = [self._corner_values(part[i] if i else part, part) for i in indices]
            if part.ufl_shape == (2,) and arrays:
                arrays[name] = np.stack(values, axis=-1)
            else:  # pictures need the main field as a scalar
                names = ("_".join([name, *map(str, index)]) for index in indices)
                arrays |= dict(zip(names, values, strict=True))
        return arrays

    def export_state(self) -> State:
        parts = self._subfunctions(self.fields)
        arrays = {name: self._numbering.coefficients(part) for name, part in parts.items()}
        return State(arrays, {"spaces": self._spaces()})

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        if (saved := state.scalars.get("spaces")) != self._spaces():
            raise InputError(
                f"the checkpoint holds the fields and elements {saved}, but this run has "
                f"{self._spaces()}; keep the degree and the fields of the saved run"
            )
        fields = {
            name: fd.Function(space_on(old.function_space(), grid.mesh), name=old.name())
            for name, old in self.fields.items()
        }
        for name, part in self._subfunctions(fields).items():
            numbering_of(grid).set_coefficients(part, state.arrays[name])
        self._set_fields(grid, fields)

    def _choose_levels(self, lowest: int | None, highest: int | None) -> None:
        """Sets the levels: from the options, or else the subclass's arguments, or else defaults."""
        settings = self.settings
        given, adapts = (
            (settings["samoa_min_level"], settings["samoa_max_level"]),
            bool(self.adapt_every),
        )
        wanted = with_preferred(given, (lowest, highest), adapts)
        with settings.naming("samoa_"):
            low, high = level_range(forest_of(self.grid), *wanted, _FINEST_CELLS, adapts)
        self.min_level = settings["samoa_min_level"] = low
        self.max_level = settings["samoa_max_level"] = high

    def _controller(self) -> Controller:
        """A new controller each time, since a subclass may change its levels during a run."""
        return Controller(lambda: forest_of(self.grid), (self.min_level, self.max_level))

    def _request(self) -> LevelRequest:
        eta, tolerance = self.indicator(), self.tolerance
        marks = threshold(
            eta, tolerance, coarsen=_COARSENING_FRACTION * tolerance, smoothing=self._margin
        )
        return LevelRequest(target_levels(self.grid, marks, self.min_level, self.max_level))

    def _has_same_cells(self, forest: Forest) -> bool:
        return with_forest(self.grid, forest).checksum() == self.grid.checksum()

    def _transfer(self, forest: Forest) -> None:
        grid = with_forest(self.grid, forest)
        self._set_fields(grid, self.migrated(grid))

    def _start_on(self, forest: Forest) -> None:
        self._set_grid(with_forest(self.grid, forest))
        self.fields: dict[str, fd.Function] = dict(self.initial())
        if name := self._nonfinite_field():
            raise InputError(
                f"the field {name} is not finite at the start; give initial data that are finite "
                "on the whole domain"
            )
        self.prepare()

    def _set_fields(self, grid: SierpinskiGrid, fields: Mapping[str, fd.Function]) -> None:
        self._set_grid(grid)
        self.fields = {name: fields[name] for name in self.fields}
        self.prepare()

    def _set_grid(self, grid: SierpinskiGrid) -> None:
        self.grid, self._numbering = grid, numbering_of(grid)
        self._form_data = FormData(grid, self._span)

    def _nonfinite_field(self) -> str | None:
        """The name of the first field that has an infinite or NaN value on any rank, or None."""
        for name, part in self._subfunctions(self.fields).items():
            if self._team.any(not np.isfinite(part.dat.data_ro).all()):
                return name
        return None

    def _main_part(self) -> fd.Function:
        return next(iter(self.fields.values())).subfunctions[0]

    def _main_component(self) -> Any:
        part = with_values_in_cells(self._main_part(), self._numbering)
        return part[(0,) * len(part.ufl_shape)] if part.ufl_shape else part

    def _dg_coefficients(self, scalar: Any, field: fd.Function) -> tuple[Any, np.ndarray]:
        """A DG space that holds a component of `field`, and that component's coefficients."""
        space = fd.FunctionSpace(self.grid.mesh, dg_element(field.ufl_element()))
        return space, self._numbering.coefficients(fd.Function(space).interpolate(scalar))

    def _corner_values(self, scalar: Any, field: fd.Function) -> np.ndarray:
        """A component of `field` at the corners, (cells, 3); at degree 0, (cells, 1)."""
        space, values = self._dg_coefficients(scalar, field)
        return values if values.shape[1] == 1 else self._numbering.at_corners(space, values)

    def _spaces(self) -> str:
        """The element of each field as JSON text, which checkpoints store."""
        parts = self._subfunctions(self.fields).items()
        return json.dumps(
            {name: describe_space(f.function_space())["element"] for name, f in parts}
        )

    @staticmethod
    def _subfunctions(fields: Mapping[str, fd.Function]) -> dict[str, fd.Function]:
        """The fields by name, with a mixed Function split into NAME_0, NAME_1 and so on."""
        return {
            name + f"_{index}" * (len(function.subfunctions) > 1): part
            for name, function in fields.items()
            for index, part in enumerate(function.subfunctions)
        }
