"""The class that scripts use."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import Field, FieldLike, Forest, as_field

from . import _output
from ._bed import Bed
from ._boundaries import Boundaries
from ._engines import Engine, FormEngine, KernelEngine, Source
from ._indicator import Indicator
from ._initial import InitialWater
from ._layout import THIN
from ._levels import choose_levels
from ._stepping import COURANT, Stepper
from ._workspace import Workspace

_ADAPT_EVERY = {0: 5, 1: 10}  # steps in which a wave crosses a little more than one cell
# Measured, in steps of a wet cell: a step of a dry one, and a round of adaptation of either.
_DRY_COST, _ADAPTING_COST = 0.5, {0: 4.5, 1: 1.0}
_INRADIUS = 1 / (4 + 2 * math.sqrt(2))  # area over perimeter of half a unit square
_UNEVEN = 0.1  # the imbalance that is put up with while the first grid grows
_FIRST_LOOK_CELLS = 2**16  # the initial data are searched for waves this finely


class ShallowWater(toolkit.Simulation):
    """Shallow water over a bed, on a grid that follows the waves and the shore. Units are SI.

    A field is a number, a formula, a file, or a function of the arrays `(x, y)` or `(x, y, t)`.
    `boundaries` maps ids to "wall" (the default), "open", or a field that is the incoming surface.
    That surface is imposed; with `absorbing`, outgoing waves add to it and leave.
    `source(depth, velocity, x, t)` gives UFL terms that are added to the rates of depth and of the
    two discharges; it needs `engine="ufl"`. docs/shallow-water.md has the rest.
    """

    main_field = "surface (m)"

    def __init__(
        self,
        grid: SierpinskiGrid,
        *,
        bed: FieldLike,
        bed_is_depth: bool = False,
        bed_fill: float | None = None,
        surface: FieldLike = 0.0,
        velocity_x: FieldLike = 0.0,
        velocity_y: FieldLike = 0.0,
        manning: FieldLike = 0.0,
        gravity: float = 9.81,
        boundaries: Mapping[int, FieldLike] | None = None,
        absorbing: bool = False,
        source: Source | None = None,
        degree: int = 1,
        flux: str = "hll",
        engine: str = "kernel",
        cfl: float = 0.9,
        min_level: int | None = None,
        max_level: int | None = None,
        adapt_every: int | None = None,
        tolerance: float = 1.0,
        runup_box: Sequence[float] | None = None,
        runup_depth: float = 1e-3,
        synchronisation: str = toolkit.Exchange.DEFAULT,
    ) -> None:
        forest = toolkit.forest_of(grid)
        degree = toolkit.whole("degree", degree, 0, 1)
        _check_positive(gravity=gravity, cfl=cfl, tolerance=tolerance, runup_depth=runup_depth)
        _check_method(flux, engine, cfl, source)
        every = _ADAPT_EVERY[degree] if adapt_every is None else adapt_every
        super().__init__(grid, toolkit.whole("adapt_every", every, 0))

        def field(given: FieldLike, name: str) -> Field:
            return as_field(given, name).over(forest.roots)

        bed = _steady(as_field(bed, "bed").over(forest.roots, bed_fill, "bed_fill"))
        self._manning_field = _steady(field(manning, "manning"))
        velocity = field(velocity_x, "velocity_x"), field(velocity_y, "velocity_y")
        initial = InitialWater(field(surface, "surface"), velocity)
        self._boundaries = Boundaries(forest, boundaries or {}, initial, absorbing)
        self._exact_inflow = Fraction(0)
        self._records = _output.Records(runup_box, runup_depth)
        levels = choose_levels(forest, min_level, max_level, bed, degree, bool(every))
        self.min_level, self.max_level = levels

        forest = self._first_look(forest)
        ground = Bed(bed, bed_is_depth)
        ground.build(forest, initial.datum(forest, ground.elevation), degree, *levels)
        work = self._work = Workspace(forest, ground, degree, float(gravity), synchronisation)
        self._engine: Engine = (
            KernelEngine(work, flux) if engine == "kernel" else FormEngine(work, flux, source)
        )
        self._stepper = Stepper(work, self._engine, self._boundaries, cfl)
        travel = (every or _ADAPT_EVERY[degree]) * cfl * COURANT[degree] * _INRADIUS
        self._indicator = Indicator(work, levels, tolerance, travel)
        self._fit_grid_to(initial)
        self._attach()
        self._engine.stage(work.state, 0.0, 0.0, 0.0)  # so that compiling counts as set-up
        self._records.update(work)

    @property
    def min_depth(self) -> float:
        """The least mean depth of any cell, over all steps."""
        return self._records.min_depth

    @property
    def max_speed(self) -> float:
        """The greatest mean speed of the water in any cell, over all steps."""
        return self._records.max_speed

    @property
    def runup(self) -> float | None:
        """The highest bed in `runup_box` that water deeper than `runup_depth` has reached."""
        return self._records.runup

    def surface(self) -> fd.Function:
        """The surface elevation, which on dry ground is the bed, as a new Function on the grid."""
        return self._function("surface")

    def depth(self) -> fd.Function:
        """The depth, whose integral is the volume."""
        return self._function("depth")

    def velocity(self) -> fd.Function:
        """The depth-averaged velocity."""
        return self._function("velocity")

    def bed(self) -> fd.Function:
        """The bed's elevation, projected onto the grid."""
        return self._function("bed")

    def mass(self) -> float:
        """The volume of water in m³."""
        work = self._work
        return work.forest.team.total(work.state[0, : work.cells] * work.forest.areas())

    def adapt(self, marks: fd.Function | None = None) -> None:
        """Adapts to the flow, or by marks as `SierpinskiGrid.adapted` takes them.

        Whatever the marks, shore cells do not merge while they hold water back.
        """
        before = self._work.forest
        try:
            if marks is not None:
                levels = self.min_level, self.max_level
                self._follow(toolkit.target_levels(self.grid, marks, *levels))
            elif self.min_level < self.max_level:
                for later in range(self._indicator.rounds):
                    if self._round(self._wanted(refine_only=later > 0)) is None:
                        break
        finally:  # a round that is refused leaves those before it in force
            if self._work.forest is not before:
                self._attach()

    def take_step(self, until: float) -> None:
        self.time, inflow = self._stepper.step(self.time, until, self._manning)
        self._exact_inflow += Fraction(inflow)  # a float would drop a steady flow's small change
        self.inflow = float(self._exact_inflow)
        self._indicator.note(self._work.report.amplitude)
        self._records.update(self._work)

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _output.surface_at(self._work, points, cells, weights)

    def snapshot(self) -> Mapping[str, np.ndarray]:
        return _output.fields(self._work)

    def picture(self) -> toolkit.Picture:
        return _output.picture(self._work, self.main_field)

    def summary(self) -> dict[str, Any]:
        return {"min_depth": self.min_depth, "max_speed": self.max_speed, "runup": self.runup}

    def cell_costs(self) -> np.ndarray:
        work, adapts = self._work, self.adapt_every and self.min_level < self.max_level
        upkeep = _ADAPTING_COST[work.degree] / self.adapt_every if adapts else 0.0
        dry = (_DRY_COST + upkeep) / (1 + upkeep)
        return np.where(work.state[0, : work.cells] > THIN, 1.0, dry)

    def export_state(self) -> toolkit.State:
        work = self._work
        scalars = {
            "degree": work.degree,
            "datum": work.bed.datum,
            "peak": self._indicator.peak,
            "exact_inflow": str(self._exact_inflow),
        }
        bed = work.ground[0, : work.cells] + work.bed.datum
        return toolkit.State(work.arrays() | {"bed": bed}, scalars | self.summary())

    def import_state(self, grid: SierpinskiGrid, state: toolkit.State) -> None:
        work, forest, scalars = self._work, toolkit.forest_of(grid), state.scalars
        if scalars["degree"] != work.degree:
            raise InputError(f"it has degree {scalars['degree']}, not {work.degree}; keep that")
        arrays, datum = dict(state.arrays), work.bed.datum
        if scalars["datum"] != datum:  # from which the pools' surfaces count
            arrays["pool"] = np.zeros_like(arrays["pool"])
        work.take_up(forest, arrays)
        miss = np.abs(work.ground[0, : work.cells] + datum - arrays["bed"]).max(initial=0)
        if (miss := forest.team.max(miss)) > 1e-9 * (1 + abs(datum) + work.report.greatest_depth):
            raise InputError(
                f"its bed differs from this run's by up to {miss:.3g} m; keep the bed, and the "
                "least and greatest level, which decide how it is sampled"
            )
        self._indicator.peak = scalars["peak"]
        self._exact_inflow = Fraction(scalars["exact_inflow"])
        for name in self.summary():
            setattr(self._records, name, scalars[name])
        self.grid = grid
        self._boundaries.attach(work)
        self._attach()

    def _function(self, name: str) -> fd.Function:
        return toolkit.function_on(self.grid, self.snapshot()[name], name)

    def _first_look(self, forest: Forest) -> Forest:
        """A grid fine enough to show what is in the initial data."""
        areas = np.abs(forest.roots.signed_areas)
        fine = np.log2(areas / areas.sum() * _FIRST_LOOK_CELLS).round()[forest.root]
        target = np.clip(np.maximum(fine, forest.level), self.min_level, self.max_level)
        return forest.with_levels(target.astype(np.int64))

    def _fit_grid_to(self, initial: InitialWater) -> None:
        """Refines, going back to the initial data each time, and then coarsens."""
        work, rounds = self._work, self.max_level - self.min_level
        for remaining in range(rounds, -1, -1):
            initial.pour(work)
            if work.report.faults:
                raise InputError("the initial depth or velocity is too large to compute with")
            self._boundaries.attach(work)
            self._indicator.note(max(work.report.amplitude, self._boundaries.series_range()))
            self._indicator.note_uneven_surface(self._waves())
            if not (remaining and (change := work.forest.adaptation(self._wanted(True)))):
                break
            work.start_on(change.forest.balanced(threshold=_UNEVEN))
        for _ in range(2 * rounds):
            if self._round(np.minimum(self._wanted(False), 0)) is None:
                break

    def _waves(self) -> np.ndarray:
        """The incoming waves up to the next adaptation."""
        horizon = max(self.adapt_every, 1) * self._stepper.stable_step()
        return self._boundaries.waves(self.time, self.time + horizon)

    def _wanted(self, refine_only: bool) -> np.ndarray:
        marks = self._indicator.marks(self._waves())
        return np.maximum(marks, 0) if refine_only else marks

    def _round(self, marks: np.ndarray) -> toolkit.Round | None:
        """Adapts once, if that changes anything."""
        if change := self._work.forest.adaptation(marks):
            self._work.move_to(change)
            self._boundaries.attach(self._work)
        return change

    def _follow(self, target: np.ndarray) -> None:
        while True:
            forest = self._work.forest
            level = forest.level
            held = self._indicator.holds_water_back(self._waves())
            target = np.where(held, np.maximum(target, np.minimum(level, self.max_level)), target)
            if (change := self._round((target - level).astype(np.int8))) is None:
                return
            target = np.maximum.reduceat(forest.carried(target, change.source), change.origin)

    def _attach(self) -> None:
        """Brings all that depends on the grid up to date."""
        forest = self._work.forest
        if forest is not toolkit.forest_of(self.grid):
            self.grid = toolkit.with_forest(self.grid, forest)
        self._manning = _manning_on(forest, self._manning_field)
        self._engine.attach(self.grid)
        self._records.attach(self._work)


def _manning_on(forest: Forest, field: Field) -> np.ndarray | None:
    """Manning's coefficient at the centre of each cell, or None if there is no friction."""
    points = (
        forest.corners().mean(axis=1) if field.varies_in_space else forest.roots.flat.points[:1]
    )
    with forest.team.together():
        values = field(points)
        if (values < 0).any():
            raise field.error(f"it must not be negative, but reaches {values.min():.6g}")
    rubs = forest.team.any(values.any())
    return np.broadcast_to(values, forest.num_cells).copy() if rubs else None


def _steady(field: Field) -> Field:
    if field.varies_in_time:
        raise field.error("it must not change with time; give a raster, or a formula without t")
    return field


def _check_positive(**values: float) -> None:
    for name, value in values.items():
        if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} must be a number above 0, not {value!r}")


def _check_method(flux: str, engine: str, cfl: float, source: Callable[..., Any] | None) -> None:
    if flux not in ("hll", "rusanov"):
        raise InputError(f"flux must be 'hll' or 'rusanov', not {flux!r}")
    if engine not in ("kernel", "ufl"):
        raise InputError(f"engine must be 'kernel' or 'ufl', not {engine!r}")
    if source is not None and engine != "ufl":
        raise InputError("a source is a UFL expression, so it needs engine='ufl'")
    if cfl > 1:
        raise InputError(f"cfl must be at most 1, the limit of stability, not {cfl}")
