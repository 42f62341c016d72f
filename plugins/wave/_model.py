"""The simulation: steps of one size, a grid that follows the fronts, and the energy's accounts."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from samoa_fd import InputError, SierpinskiGrid, SimulationError
from samoa_fd.toolkit import (
    MAX_LEVEL,
    FieldLike,
    Forest,
    Picture,
    Record,
    Simulation,
    State,
    forest_of,
    level_for,
    numbering_of,
    one_of,
    require_memory,
    whole,
    with_forest,
    within,
)

from . import _scales
from ._algebra import Solving
from ._indicator import Indicator
from ._margin import with_margin
from ._newmark import BETAS, Motion, Newmark
from ._problem import Problem
from ._space import MAX_DEGREE, Space
from ._system import System
from ._transfer import projected, restore_integral

_FORMAT = 1  # of the state in checkpoints
_ARRAYS = ("u", "rate", "acceleration", "u_before", "rate_before")
_CHANGES = ("migration", "absorbed", "source", "boundary")
_SPELLINGS = {
    "cn": "crank_nicolson",
    "cranknicholson": "crank_nicolson",
    **dict.fromkeys(("verlet", "sv", "störmerverlet", "stoermerverlet"), "stormer_verlet"),
    **{name.replace("_", ""): name for name in BETAS},
}
_FITTINGS = 4  # of the grid to the initial state, at most
_SAME_TIME = 1e-6  # of a step
_WORTH_LENGTHENING = 1.3
_BYTES_PER_ENTRY = 100  # of the cells' matrices, with all that is made from them


def scheme_named(text: Any) -> str:
    """The scheme's own name, from any usual spelling."""
    return one_of("scheme", _SPELLINGS.get(re.sub(r"[-_ ]", "", str(text).lower()), text), BETAS)


class Wave(Simulation):
    """Solves density u_tt - div(density speed² grad u) = source. docs/wave.md lists the keywords.

    `boundaries` gives, by id, "fixed", "free", "absorbing" or a field of u; the default is free.
    `u` and `rate` are the solution and its time derivative, as new Functions on `grid.mesh`.

    Steps are never cut short, which would spoil the explicit schemes' energy and can make them
    unstable. The last one may pass `time`, and what is read is then interpolated within it.
    """

    columns = ("time", "energy", *_CHANGES, "cells")  # of `history`
    _motion: Motion  # at the end of the last step
    _before: tuple[float, np.ndarray, np.ndarray]  # the time, u and v at its start
    _origin: float  # the time since which the steps have had their present size
    _count: int  # of those steps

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
        self._solving = Solving(flatten_parameters(dict(solver_parameters or {})), options_prefix)
        self._take_step_limits(time_step, max_step, cfl)
        tolerance = within("tolerance", tolerance, 0, open=True)
        fields = {"speed": speed, "density": density, "source": source}
        fields |= {"initial": initial, "initial_rate": initial_rate}
        with self._team.together():
            self._problem = Problem(forest, fields, boundaries or {})

        self._choose_levels(forest, min_level, max_level, adapts=adapt_every != 0)
        self._indicator = Indicator(self.min_level, self.max_level, tolerance)
        self._fit_grid(adapt_every)
        if time_step and not self._beta and time_step > (stable := self._system.stable_step):
            raise InputError(
                f"`time_step` must be at most {_rounded_down(stable):.3g} s for {self.scheme} to "
                "be stable on this grid; shorten it, leave it out, or use crank_nicolson"
            )
        momentum = self._system.products((self._system.node_masses, self._motion.v))[0]
        self._totals = self._totals_before = [0.0, momentum]  # as of `Newmark.totals`
        self._changes = np.zeros(len(_CHANGES))
        self._rows = [self._row()]

    @property
    def u(self) -> fd.Function:
        return self._function(self._present()[0], "u")

    @property
    def rate(self) -> fd.Function:
        return self._function(self._present()[1], "rate")

    @property
    def time_step(self) -> float:
        """The size of the steps on the present grid, in s."""
        return self._newmark.size

    @property
    def history(self) -> np.ndarray:
        """A row of `columns` for the start and each step. The changes are sums since the start."""
        rows = np.array(self._rows)
        if self._share() < 1:
            rows[-1, :-1] += (self._share() - 1) * (rows[-1] - rows[-2])[:-1]
        rows[-1, 0] = self.time
        return rows

    @property
    def energy(self) -> dict[str, float]:
        """The scheme's discrete energy: `final` is `initial` plus the four changes."""
        first, last = self.history[[0, -1], 1:-1].tolist()
        return {"initial": first[0], **dict(zip(("final", *_CHANGES), last, strict=True))}

    def take_step(self, until: float) -> None:
        old, size = self._motion, self.time_step
        if until > old.time + _SAME_TIME * size or self.time >= old.time:
            self._count += 1  # a sum of steps would drift from the times of the output
            with np.errstate(over="ignore", invalid="ignore"):
                new = self._newmark.step(old, self._origin + self._count * size)
            if not math.isfinite(new.energy):
                raise SimulationError(
                    f"the energy is no longer finite at t = {new.time:.9g} s; check the data"
                )
            self._motion, self._before = new, (old.time, old.u, old.v)
            self._changes[1:] += self._newmark.work(old, new)
            self._totals_before = self._totals
            self._totals = self._newmark.totals(old, new, *self._totals)
            self._rows.append(self._row())
        end = self._motion.time
        self.time = until if until <= end + _SAME_TIME * size else end
        self.inflow = self._within_step(*self._totals_before, *self._totals)[0]

    def adapt(self) -> None:
        if self.min_level == self.max_level:
            return
        old, motion, size = self._system, self._motion, self.time_step
        # Forcing may set in on a coarse grid, whose long steps would pass over it.
        if not self._problem.is_forced and self._step_on(old) > _WORTH_LENGTHENING * size:
            size = self._step_on(old)
        forest = self._next_forest(self.adapt_every * size)
        if forest is old.space.forest and size == self.time_step:
            return
        new = old if forest is old.space.forest else self._system_on(forest)
        newmark = Newmark(new, self._beta, min(size, self._step_on(new)))
        vectors = [motion.u, motion.v, *(self._before[1:] if self._share() < 1 else ())]
        moved = projected(old, new, vectors)
        newmark.hold(motion.time, *moved[:2])
        for before, after in zip(vectors, moved, strict=True):
            restore_integral(old, before, new, after)
        self._hold(newmark, newmark.start(motion.time, *moved[:2]))
        self._before = self._before[0], moved[-2], moved[-1]
        self._changes[0] += self._motion.energy - motion.energy

    def mass(self) -> float:
        """The integral of density times u."""
        return self._system.products((self._system.node_masses, self._present()[0]))[0]

    def probe(self, points: Any) -> np.ndarray:
        # Gathering them is collective, which `values_at` is not.
        self._coefficients = self._system.space.by_cell(self._present()[0])
        return super().probe(points)

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        space = self._system.space
        basis = space.element.at(np.take_along_axis(weights, space.ages[cells], axis=1))
        return np.einsum("ci,ci->c", basis, self._coefficients[cells])

    def snapshot(self) -> Mapping[str, np.ndarray]:
        space = self._system.space
        corners = space.ages.argsort(axis=1)  # an element's first nodes are its corners by age
        u, rate = (np.take_along_axis(space.by_cell(f), corners, axis=1) for f in self._present())
        return {"u": u, "rate": rate}

    def picture(self) -> Picture:
        u = self.snapshot()["u"]
        most = self._team.max(float(abs(u).max(initial=0)))
        return Picture("u", u, limits=(-most, most) if most else None, colours="RdBu_r")

    def summary(self) -> dict[str, Any]:
        energy = self.energy
        energy["inflow"] = sum(energy[name] for name in _CHANGES)
        energy["scale"] = float(self.history[:, 1].max())
        return {"energy": energy, "time_step": self.time_step}

    def records(self) -> Mapping[str, Record]:
        panels = {"energy": ["energy"], "its changes": _CHANGES, "cells": ["cells"]}
        rows = [[*row[:-1], int(row[-1])] for row in self.history.tolist()]
        return {"energy": Record(self.columns, rows, panels)}

    def export_state(self) -> State:
        motion, (began, *before) = self._motion, self._before
        vectors = zip(_ARRAYS, (motion.u, motion.v, motion.a, *before), strict=True)
        scalars = {
            "format": _FORMAT,
            "kind": self._kind(),
            "times": [began, motion.time, self._origin, self._count, self.time_step],
            "totals": [self._totals_before, self._totals],
            "changes": self._changes.tolist(),
            "cfl": self.cfl,
            "peaks": dict(self._indicator.peaks),
        }
        return State({name: self._system.space.by_cell(each) for name, each in vectors}, scalars)

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        scalars = state.scalars
        if (kind := scalars.get("kind")) != self._kind():
            raise InputError(f"it holds {kind}, not {self._kind()}; keep the degree and the scheme")
        if scalars["format"] > _FORMAT:
            raise InputError("a later version of samoa-fd wrote it; restart with that")
        system, (began, time, origin, count, size) = (
            self._system_on(forest_of(grid)),
            scalars["times"],
        )
        u, v, a, *before = (system.space.joined(state.arrays[name]) for name in _ARRAYS)
        newmark = Newmark(system, self._beta, size)
        self.grid, self._changes = grid, np.array(scalars["changes"])
        self._hold(newmark, newmark.motion(time, u, v, a, system.load(time), system.stiffness(u)))
        self._before, self._origin, self._count = (began, before[0], before[1]), origin, count
        self._totals_before, self._totals = scalars["totals"]
        self._indicator.peaks = dict(scalars["peaks"])
        self.cfl = self._cfl or scalars["cfl"]
        if (wanted := self._step_on(system)) < size:  # a restart's options ask for shorter steps
            newmark, energy = Newmark(system, self._beta, wanted), self._motion.energy
            self._hold(newmark, newmark.start(time, u, v))
            self._changes[0] += self._motion.energy - energy

    def export_arrays(self) -> Mapping[str, np.ndarray]:
        return {"history": np.array(self._rows)}

    def import_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._rows = arrays["history"].tolist()

    @property
    def _system(self) -> System:
        return self._newmark.system

    def _kind(self) -> str:
        scheme = self.scheme if self._beta else "an explicit scheme"
        return f"a wave of degree {self.degree} by {scheme}"

    def _take_step_limits(self, fixed: float | None, most: float | None, cfl: float | None) -> None:
        if fixed is not None and cfl is not None:
            raise InputError("`time_step` and `cfl` both give the step; leave one out")
        self._fixed_step, self._max_step, self._cfl = (
            None if value is None else within(name, value, 0, open=True)
            for name, value in (("time_step", fixed), ("max_step", most), ("cfl", cfl))
        )
        if cfl and cfl > 1 and not self._beta:
            raise InputError(f"`cfl` must be at most 1 for {self.scheme}; or use crank_nicolson")

    def _choose_levels(
        self, forest: Forest, lowest: int | None, highest: int | None, adapts: bool
    ) -> None:
        """Also starts on a grid that is fine enough to show the initial state."""
        if lowest is not None:
            lowest = whole("`min_level`", lowest, 0, MAX_LEVEL)
        if highest is not None:
            highest = whole("`max_level`", highest, lowest or 0, MAX_LEVEL)
        given = self._team.max(int(forest.level.max(initial=0)))
        if not adapts and highest is None and (given or lowest is not None):
            lowest, highest = lowest or 0, max(given, lowest or 0)
        if adapts or lowest is None:
            scouting = max(level_for(forest, _scales.SCOUTING_CELLS / self.degree**3), lowest or 0)
            level = scouting if highest is None else min(scouting, highest) if adapts else highest
        else:
            level = lowest
        self._start_on(self._at_least(forest, level))
        if highest is None:
            highest = max(_scales.finest_level(self._system, self._frequency), lowest or 0, given)
            if not adapts or highest < level:
                self._start_on(self._at_least(forest, highest))
        if lowest is None:
            cells = _scales.SOURCE_CELLS if self._problem.source else _scales.COARSEST_CELLS
            lowest = min(level_for(forest, cells / self.degree**2), highest) if adapts else highest
        self.min_level, self.max_level = lowest, highest

    def _at_least(self, forest: Forest, level: int) -> Forest:
        self._require_memory(len(forest.roots.cell_vertices) * 2.0**level)
        return forest.with_levels(np.maximum(forest.level.astype(np.int64), level))

    def _require_memory(self, cells: float) -> None:
        entries = math.comb(self.degree + 2, 2) ** 2
        require_memory(self._team, round(cells), entries * _BYTES_PER_ENTRY)

    def _fit_grid(self, adapt_every: int | None) -> None:
        adapts = adapt_every != 0 and self.min_level < self.max_level
        for _ in range(_FITTINGS * adapts):
            if adapt_every is None:
                self.adapt_every = _scales.steps_between_adaptations(
                    self._system, self._frequency, self.time_step
                )
            self._indicator.peaks["error"] = 0.0  # a coarser grid's is no guide
            size = self.time_step
            forest = self._next_forest(self.adapt_every * size)
            if forest is self._system.space.forest:
                break
            self._start_on(forest, size)

    def _start_on(self, forest: Forest, longest: float = math.inf) -> None:
        system = self._system_on(forest)
        u, v = system.initial()
        u[system.held] = system.held_values(0.0)
        self._frequency = _scales.frequency_of(system, u, v)
        self.cfl = self._cfl or _scales.accurate_cfl(system, self._frequency)
        newmark = Newmark(system, self._beta, min(self._step_on(system), longest))
        self._hold(newmark, newmark.start(0.0, u, v))
        self._before = 0.0, u, v

    def _system_on(self, forest: Forest) -> System:
        lumps = self.degree == 1 and not self._beta
        return System(Space(forest, self.degree), self._problem, lumps, self._solving)

    def _step_on(self, system: System) -> float:
        if self._fixed_step and self._beta:
            size = self._fixed_step
        elif self._fixed_step:
            size = min(self._fixed_step, system.stable_step)
        else:
            size = _rounded_down(self.cfl * system.stable_step)
        return min(size, self._max_step or math.inf)

    def _next_forest(self, horizon: float) -> Forest:
        system, forest = self._system, self._system.space.forest
        levels = self._indicator.levels(system, self._motion, horizon)
        levels = with_margin(forest, levels, system.speeds, horizon)
        self._require_memory(self._team.total(np.exp2(levels - forest.level)))
        return forest.with_levels(levels)

    def _hold(self, newmark: Newmark, motion: Motion) -> None:
        self.grid = with_forest(self.grid, newmark.system.space.forest)
        self._newmark, self._motion, self._origin, self._count = newmark, motion, motion.time, 0
        PETSc.garbage_cleanup(self._team.user_comm)  # on several ranks, old matrices wait for it

    def _row(self) -> list[float]:
        return [self._motion.time, self._motion.energy, *self._changes, self.grid.num_cells]

    def _share(self) -> float:
        """How much of the last step lies before `time`."""
        began, end = self._before[0], self._motion.time
        return (self.time - began) / (end - began) if self.time < end else 1.0

    def _within_step(self, u0: Any, v0: Any, u1: Any, v1: Any) -> tuple[Any, Any]:
        """A value and its rate at `time`, by a parabola, from those at the last step's ends."""
        if (share := self._share()) == 1:
            return u1, v1
        bend = share * (1 - share) * (self._motion.time - self._before[0]) / 2
        return u0 + share * (u1 - u0) - bend * (v1 - v0), v0 + share * (v1 - v0)

    def _present(self) -> tuple[np.ndarray, np.ndarray]:
        return self._within_step(*self._before[1:], self._motion.u, self._motion.v)

    def _function(self, vector: np.ndarray, name: str) -> fd.Function:
        space = self._system.space
        function = fd.Function(fd.FunctionSpace(self.grid.mesh, space.element.ufl), name=name)
        numbering_of(self.grid).set_coefficients(function, space.by_cell(vector))
        return function


def _rounded_down(size: float) -> float:
    """To three digits, so that rounding errors do not make the step differ between rank counts."""
    unit = 10.0 ** (math.floor(math.log10(size) + 1e-9) - 2)
    return float(f"{math.floor(size / unit + 1e-7) * unit:.3g}")
