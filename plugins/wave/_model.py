"""The simulation: time steps, a grid that follows the fronts, and the energy balance."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from samoa_fd import InputError, SierpinskiGrid, SimulationError
from samoa_fd.toolkit import (
    Controller,
    FieldLike,
    Forest,
    LevelRequest,
    Picture,
    Record,
    Simulation,
    State,
    forest_of,
    numbering_of,
    one_of,
    whole,
    with_forest,
    within,
)

from ._algebra import SolverOptions
from ._indicator import Indicator
from ._levels import bytes_per_cell, choose_levels_and_start, resolving_level
from ._newmark import BETAS, Newmark, Solution
from ._problem import Problem
from ._space import MAX_DEGREE, Space
from ._step_size import StepSize, default_cfl, steps_between_adaptations
from ._system import System
from ._transfer import projected, restore_integral

_FORMAT = 1  # the version of the state in checkpoints
_ARRAYS = ("u", "rate", "acceleration", "u_before", "rate_before")  # their names in checkpoints
_ENERGY_CHANGES = ("migration", "absorbed", "source", "boundary")  # by their causes
_SPELLINGS = {
    "cn": "crank_nicolson",
    "cranknicholson": "crank_nicolson",
    **dict.fromkeys(("verlet", "sv", "störmerverlet", "stoermerverlet"), "stormer_verlet"),
    **{name.replace("_", ""): name for name in BETAS},
}
_FITTING_ROUNDS = 4  # the most adaptations that fit the grid to the initial state
_TIME_TOLERANCE = 1e-6  # times that differ by less than this fraction of a step count as equal
_MIN_STEP_GROWTH = 1.3  # the step grows only if the grid allows one longer by this factor


def scheme_named(text: Any) -> str:
    """The scheme's key in `BETAS`, from any usual spelling."""
    return one_of("scheme", _SPELLINGS.get(re.sub(r"[-_ ]", "", str(text).lower()), text), BETAS)


class Wave(Simulation):
    """Solves the scalar wave equation with continuous elements, on a grid that follows the fronts.

    With the density rho, the wave speed c and the source f, the equation is::

        rho u_tt - div(rho c² grad u) = f

    A *field* is a number, a formula in x, y and t such as ``"exp(-x**2)"``, the path of a raster or
    a time series, or a function of the NumPy arrays ``(x, y)`` or of ``(x, y, t)``. It cannot be
    UFL. The units below take lengths in m and times in s; [u] is the unit of u.

    Steps are never cut short, which would spoil the explicit schemes' energy and can make them
    unstable. So the last step may end after `time`, and all results are then interpolated within
    it. The data must be finite for two steps past the end of a run.

    Parameters
    ----------
    grid : SierpinskiGrid
        The domain. It is refined and coarsened to suit the initial state.
    speed : field, default 1.0
        c in m/s, above 0 and constant in time.
    density : field, default 1.0
        rho in kg/m³, above 0 and constant in time.
    initial : field, default 0.0
        u at time 0.
    initial_rate : field, default 0.0
        u_t at time 0, in [u]/s.
    source : field, optional
        f, in [u] kg/(m³ s²). By default there is none.
    boundaries : mapping of int to str or field, optional
        The condition by boundary id: "fixed" is u = 0, "free" is du/dn = 0, "absorbing" is
        u_t + c du/dn = 0, and a field gives u. The default for each boundary is "free".
    scheme : str, default "leapfrog"
        "leapfrog" and "stormer_verlet" name one explicit method, which lumps the mass at degree 1.
        "crank_nicolson" is implicit, and stable with any step. Both are of second order.
    degree : int, default 1
        The polynomial degree of the elements, from 1 to 4.
    time_step : float, optional
        A fixed step in s, in place of `cfl`, which sets it by default. An explicit scheme refuses a
        step that is unstable on the first grid, and shortens it if a later grid needs that.
    max_step : float, optional
        An upper bound on the step, in s. By default there is none.
    cfl : float, optional
        The step as a fraction of the explicit schemes' stability limit. Only "crank_nicolson" may
        exceed 1. The default is 0.9. Above degree 1 it falls as far as 0.02, so that the error in
        time keeps up with that in space.
    tolerance : float, default 1.0
        A factor on the error allowed in a cell; a smaller one refines more. With 1, that error is a
        twentieth of the mean error that the wave would have on `max_level`.
    min_level : int, optional
        The fewest bisections below a root cell. By default it is the level of a uniform grid of 512
        cells, or of 4,096 with a source, divided by the square of the degree.
    max_level : int, optional
        The most bisections below a root cell. By default it resolves the wavelength of the initial
        state: at degree 1, it is the level of a uniform grid of 2¹⁴ to 2¹⁹ cells. That default does
        not know the frequency of a source or of a boundary, so give the level with those.
    adapt_every : int, optional
        The number of steps between adaptations. By default it weighs the cost of adapting against
        that of wider margins. It is from 8 to 200, but at most 64 with a moving boundary and 24
        with a source. With 0 the grid is fixed: it is `grid`, refined to `min_level` or else to
        `max_level`. If neither is given, only a grid that is not refined yet goes to the default
        `max_level`.
    solver_parameters : mapping, optional
        PETSc's KSP and PC options. The default is conjugate gradients with Jacobi's preconditioner,
        to a relative residual of 1e-14; on one rank it gives way to Cholesky factorisation if a
        grid lasts long enough. The explicit method solves nothing at degree 1.
    options_prefix : str, optional
        The prefix under which PETSc's command-line options reach the solver. By default a new one
        is made up for each solver.

    Attributes
    ----------
    scheme, degree, cfl, min_level, max_level, adapt_every
        As given, or the defaults that were chosen.
    inflow : float
        The change in `mass` that the initial momentum, the source and the boundaries account for.

    Raises
    ------
    InputError
        If a parameter or a field is not valid, or the grid would not fit in memory.

    Examples
    --------
    A pulse splits, and one half leaves through the boundary at x = 0:

    >>> grid = SierpinskiGrid.rectangle(4, 1, 4, 1)
    >>> wave = Wave(grid, initial="exp(-25*(x - 1)**2)", boundaries={1: "absorbing"}, max_level=9)
    >>> wave.advance(2.0)
    >>> round(wave.energy["absorbed"] / wave.energy["initial"], 1)
    -0.5
    """

    columns = ("time", "energy", *_ENERGY_CHANGES, "cells")  # the names of the columns of `history`
    _solution: Solution  # at the end of the last step, which may be later than `time`
    _step_start: tuple[float, np.ndarray, np.ndarray]  # the time, u and v at the start of that step
    _base_time: float  # the time since which the steps have had their present size
    _steps_since_base: int  # the number of steps since then

    def __init__(
        self,
        grid: SierpinskiGrid,
        *,
        speed: FieldLike = 1.0,
        density: FieldLike = 1.0,
        initial: FieldLike = 0.0,
        initial_rate: FieldLike = 0.0,
        source: FieldLike | None = None,
        boundaries: Mapping[int, FieldLike] | None = None,
        scheme: str = "leapfrog",
        degree: int = 1,
        time_step: float | None = None,
        max_step: float | None = None,
        cfl: float | None = None,
        tolerance: float = 1.0,
        min_level: int | None = None,
        max_level: int | None = None,
        adapt_every: int | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        super().__init__(grid, whole("adapt_every", adapt_every or 0, 0))
        forest = forest_of(grid)
        self.scheme = scheme_named(scheme)
        self.degree = whole("`degree`", degree, 1, MAX_DEGREE)
        self._team, self._beta = forest.team, BETAS[self.scheme]
        self._solver_options = SolverOptions(
            flatten_parameters(dict(solver_parameters or {})), options_prefix
        )
        self._step_size = StepSize(self.scheme, time_step, max_step, cfl)
        tolerance = within("tolerance", tolerance, 0, open=True)
        fields = {"speed": speed, "density": density, "source": source}
        fields |= {"initial": initial, "initial_rate": initial_rate}
        with self._team.together():
            self._problem = Problem(forest, fields, boundaries or {})

        self.min_level, self.max_level = choose_levels_and_start(
            forest,
            min_level,
            max_level,
            degree=self.degree,
            has_source=bool(self._problem.source),
            adapts=adapt_every != 0,
            start=self._start_on,
            needed_level=lambda: resolving_level(self._system, self._frequency),
        )
        self._indicator = Indicator(self.min_level, self.max_level, tolerance)
        self._fit_grid(adapt_every)
        self._step_size.check_stable(self._system)
        momentum = self._system.dot_products((self._system.node_masses, self._solution.v))[0]
        # The inflow and the momentum, at the end of the last step and at its start.
        self._integrals = self._integrals_before = [0.0, momentum]
        self._energy_changes = np.zeros(len(_ENERGY_CHANGES))
        self._history_rows = [self._history_row()]

    @property
    def u(self) -> fd.Function:
        """The solution at `time`, as a new Function on `grid.mesh`. All ranks read it together."""
        return self._function(self._vectors_now()[0], "u")

    @property
    def rate(self) -> fd.Function:
        """u_t at `time`, as a new Function on `grid.mesh`. All ranks read it together."""
        return self._function(self._vectors_now()[1], "rate")

    @property
    def time_step(self) -> float:
        """The size of the steps on the present grid, in s."""
        return self._newmark.size

    @property
    def history(self) -> np.ndarray:
        """The energy balance over time: an array with a row for the start and for each step.

        Its `columns` are the time in s, the energy, the four changes that `energy` describes as
        sums since the start, and the number of cells.
        """
        rows = np.array(self._history_rows)
        if self._step_fraction() < 1:
            rows[-1, :-1] += (self._step_fraction() - 1) * (rows[-1] - rows[-2])[:-1]
        rows[-1, 0] = self.time
        return rows

    @property
    def energy(self) -> dict[str, float]:
        """The balance of the discrete energy, as a dict.

        With the rate v, the acceleration a, and the mass and stiffness matrices M and K, the energy
        is (v M v + u K u) / 2, less dt² a M a / 8 for the explicit schemes.

        "final", the energy at `time`, is "initial" plus four changes: "migration", from new grids
        and the new steps that come with them; "absorbed", which is negative, from absorbing
        boundaries; "source", the work of f; and "boundary", the work of boundaries whose u moves.
        """
        first, last = self.history[[0, -1], 1:-1].tolist()
        return {"initial": first[0], **dict(zip(("final", *_ENERGY_CHANGES), last, strict=True))}

    def take_step(self, until: float) -> None:
        """Takes a whole step, unless the last one reaches `until` already, and advances `time`.

        Parameters
        ----------
        until : float
            A time in s that `time` must not pass. If the step ends later, `time` becomes `until`,
            and results are interpolated there.

        Raises
        ------
        SimulationError
            If the energy is no longer finite, or a linear solve fails.
        """
        old, size = self._solution, self.time_step
        if until > old.time + _TIME_TOLERANCE * size or self.time >= old.time:
            # Steps are counted, since a sum of their sizes would drift from the output times.
            self._steps_since_base += 1
            with np.errstate(over="ignore", invalid="ignore"):
                new = self._newmark.step(old, self._base_time + self._steps_since_base * size)
            if not math.isfinite(new.energy):
                raise SimulationError(
                    f"the energy is {new.energy} at t = {new.time:.9g} s, where it should be "
                    "finite; check the source, the boundary values and the initial state for "
                    "values that overflow"
                )
            self._solution, self._step_start = new, (old.time, old.u, old.v)
            self._energy_changes[1:] += self._newmark.work(old, new)
            self._integrals_before = self._integrals
            self._integrals = self._newmark.inflow_and_momentum(old, new, *self._integrals)
            self._history_rows.append(self._history_row())
        end = self._solution.time
        self.time = until if until <= end + _TIME_TOLERANCE * size else end
        self.inflow = self._interpolate_in_step(*self._integrals_before, *self._integrals)[0]

    def adapt(self) -> None:
        """Adapts the grid and the step to the wave, keeping the integrals of rho u and rho u_t.

        Fine cells reach as far as the wave can travel in `adapt_every` steps.
        """
        if self.min_level == self.max_level:
            return
        old, size = self._system, self.time_step
        # With forcing the step never grows: a coarse grid's long steps could skip over its onset.
        if not self._problem.is_forced and self._step_on(old) > _MIN_STEP_GROWTH * size:
            size = self._step_on(old)
        request, transfer = partial(self._request, size), partial(self._transfer, size=size)
        if not self._controller().adapt(request, transfer) and size != self.time_step:
            transfer(old.space.forest)

    def mass(self) -> float:
        """The integral of the density times u over the domain."""
        return self._system.dot_products((self._system.node_masses, self._vectors_now()[0]))[0]

    def probe(self, points: Any) -> np.ndarray:
        # Gathering the coefficients is collective, so `values_at` cannot do it.
        self._coefficients = self._system.space.by_cell(self._vectors_now()[0])
        return super().probe(points)

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        space = self._system.space
        basis = space.element.at(np.take_along_axis(weights, space.corner_order[cells], axis=1))
        return np.einsum("ci,ci->c", basis, self._coefficients[cells])

    def snapshot(self) -> Mapping[str, np.ndarray]:
        """The fields for ParaView: "u" and its "rate", at the cells' corners."""
        space = self._system.space
        corners = space.element.corner_nodes[space.corner_order.argsort(axis=1)]
        u, rate = (
            np.take_along_axis(space.by_cell(f), corners, axis=1) for f in self._vectors_now()
        )
        return {"u": u, "rate": rate}

    def picture(self) -> Picture:
        """The picture of u, on a colour scale that is symmetric about 0."""
        u = self.snapshot()["u"]
        most = self._team.max(float(abs(u).max(initial=0)))
        return Picture("u", u, limits=(-most, most) if most else None, colours="RdBu_r")

    def summary(self) -> dict[str, Any]:
        """The entries for `summary.json`.

        Returns
        -------
        dict
            "time_step" in s, and "energy". That holds the entries of the property `energy`, the sum
            of its four changes as "inflow", and the greatest energy so far as "scale".
        """
        energy = self.energy
        energy["inflow"] = sum(energy[name] for name in _ENERGY_CHANGES)
        energy["scale"] = float(self.history[:, 1].max())
        return {"energy": energy, "time_step": self.time_step}

    def records(self) -> Mapping[str, Record]:
        """The table "energy", which holds `history`, for `energy.csv` and `energy.png`."""
        panels = {"energy": ["energy"], "its changes": _ENERGY_CHANGES, "cells": ["cells"]}
        rows = [[*row[:-1], int(row[-1])] for row in self.history.tolist()]
        return {"energy": Record(self.columns, rows, panels)}

    def export_state(self) -> State:
        solution, (start_time, *before) = self._solution, self._step_start
        vectors = zip(_ARRAYS, (solution.u, solution.v, solution.a, *before), strict=True)
        scalars = {
            "format": _FORMAT,
            "kind": self._kind(),
            "times": [
                start_time,
                solution.time,
                self._base_time,
                self._steps_since_base,
                self.time_step,
            ],
            "totals": [self._integrals_before, self._integrals],
            "changes": self._energy_changes.tolist(),
            "cfl": self.cfl,
            "peaks": dict(self._indicator.peaks),
        }
        return State({name: self._system.space.by_cell(each) for name, each in vectors}, scalars)

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        scalars = state.scalars
        if (kind := scalars.get("kind")) != self._kind():
            raise InputError(
                f"the checkpoint holds {kind}, but this run is {self._kind()}; keep the degree "
                "and the scheme of the saved run"
            )
        if scalars["format"] > _FORMAT:
            raise InputError(
                f"the checkpoint holds a wave in format {scalars['format']}, but this version of "
                f"samoa-fd reads formats up to {_FORMAT}; restart with the version that wrote it"
            )
        system = self._system_on(forest_of(grid))
        start_time, time, base_time, count, size = scalars["times"]
        u, v, a, *before = (system.space.from_cells(state.arrays[name]) for name in _ARRAYS)
        newmark = self._stepper(system, size)
        self.grid, self._energy_changes = grid, np.array(scalars["changes"])
        self._set_solution(
            newmark, newmark.solution(time, u, v, a, system.load(time), system.stiffness(u))
        )
        self._step_start = start_time, before[0], before[1]
        self._base_time, self._steps_since_base = base_time, count
        self._integrals_before, self._integrals = scalars["totals"]
        self._indicator.peaks = dict(scalars["peaks"])
        self.cfl = self._step_size.cfl or scalars["cfl"]
        if (wanted := self._step_on(system)) < size:  # a restart's options ask for shorter steps
            newmark, energy = self._stepper(system, wanted), self._solution.energy
            self._set_solution(newmark, newmark.start(time, u, v))
            self._energy_changes[0] += self._solution.energy - energy

    def export_arrays(self) -> Mapping[str, np.ndarray]:
        return {"history": np.array(self._history_rows)}

    def import_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._history_rows = arrays["history"].tolist()

    @property
    def _system(self) -> System:
        return self._newmark.system

    def _kind(self) -> str:
        """The degree and the scheme, in the words that checkpoints store."""
        scheme = self.scheme if self._beta else "an explicit scheme"
        return f"a wave of degree {self.degree} by {scheme}"

    def _controller(self) -> Controller:
        levels, size = (self.min_level, self.max_level), bytes_per_cell(self.degree)
        return Controller(lambda: self._system.space.forest, levels, bytes_per_cell=size)

    def _fit_grid(self, adapt_every: int | None) -> None:
        """Adapts the first grid to the initial state, and chooses `adapt_every` if it is None."""

        def request() -> LevelRequest:
            if adapt_every is None:
                self.adapt_every = steps_between_adaptations(
                    self._system, self._frequency, self.time_step
                )
            self._indicator.peaks["error"] = 0.0  # forget the errors of the grids tried before
            return self._request(self.time_step)

        def start(forest: Forest) -> None:
            self._start_on(forest, self.time_step)

        if adapt_every != 0:
            self._controller().fit(request, start, rounds=_FITTING_ROUNDS)

    def _start_on(self, forest: Forest, longest: float = math.inf) -> None:
        """Sets the initial state on this forest, with steps of at most `longest`."""
        system = self._system_on(forest)
        u, v = system.initial()
        u[system.dirichlet_nodes] = system.dirichlet_values(0.0)
        self._frequency = system.frequency(u, v)
        self.cfl = self._step_size.cfl or default_cfl(system, self._frequency)
        newmark = self._stepper(system, min(self._step_on(system), longest))
        self._set_solution(newmark, newmark.start(0.0, u, v))
        self._step_start = 0.0, u, v

    def _system_on(self, forest: Forest) -> System:
        is_lumped = self.degree == 1 and not self._beta
        return System(Space(forest, self.degree), self._problem, is_lumped, self._solver_options)

    def _stepper(self, system: System, size: float) -> Newmark:
        return Newmark(system, self._beta, size, self.adapt_every or math.inf)

    def _step_on(self, system: System) -> float:
        return self._step_size.on(system, self.cfl)

    def _request(self, size: float) -> LevelRequest:
        """The levels and the margin that last for `adapt_every` steps of this size."""
        system, horizon = self._system, self.adapt_every * size
        levels = self._indicator.levels(system, self._solution, horizon)
        return LevelRequest(levels, reach=system.speeds * horizon)

    def _transfer(self, forest: Forest, size: float) -> None:
        """Moves the solution to a forest, which may be its own, with steps of at most `size`."""
        old, solution = self._system, self._solution
        new = old if forest is old.space.forest else self._system_on(forest)
        newmark = self._stepper(new, min(size, self._step_on(new)))
        # While `time` lies within the last step, interpolation needs that step's start too.
        step_start = self._step_start[1:] if self._step_fraction() < 1 else ()
        vectors = [solution.u, solution.v, *step_start]
        moved = projected(old, new, vectors)
        newmark.impose_dirichlet(solution.time, *moved[:2])
        for before, after in zip(vectors, moved, strict=True):
            restore_integral(old, before, new, after)
        self._set_solution(newmark, newmark.start(solution.time, *moved[:2]))
        self._step_start = self._step_start[0], moved[-2], moved[-1]
        self._energy_changes[0] += self._solution.energy - solution.energy

    def _set_solution(self, newmark: Newmark, solution: Solution) -> None:
        """Makes this stepper, its grid and this solution the current ones."""
        self.grid = with_forest(self.grid, newmark.system.space.forest)
        self._newmark, self._solution = newmark, solution
        self._base_time, self._steps_since_base = solution.time, 0
        PETSc.garbage_cleanup(self._team.user_comm)  # on several ranks, this frees old matrices

    def _history_row(self) -> list[float]:
        solution = self._solution
        return [solution.time, solution.energy, *self._energy_changes, self.grid.num_cells]

    def _step_fraction(self) -> float:
        """The fraction of the last step that lies before `time`."""
        start_time, end = self._step_start[0], self._solution.time
        return (self.time - start_time) / (end - start_time) if self.time < end else 1.0

    def _interpolate_in_step(self, u0: Any, v0: Any, u1: Any, v1: Any) -> tuple[Any, Any]:
        """A value and its rate at `time`, on a parabola, from those at the last step's ends."""
        if (fraction := self._step_fraction()) == 1:
            return u1, v1
        quadratic = fraction * (1 - fraction) * (self._solution.time - self._step_start[0]) / 2
        return u0 + fraction * (u1 - u0) - quadratic * (v1 - v0), v0 + fraction * (v1 - v0)

    def _vectors_now(self) -> tuple[np.ndarray, np.ndarray]:
        """The vectors u and v at `time`."""
        return self._interpolate_in_step(*self._step_start[1:], self._solution.u, self._solution.v)

    def _function(self, vector: np.ndarray, name: str) -> fd.Function:
        space = self._system.space
        function = fd.Function(fd.FunctionSpace(self.grid.mesh, space.element.ufl), name=name)
        numbering_of(self.grid).set_coefficients(function, space.by_cell(vector))
        return function
