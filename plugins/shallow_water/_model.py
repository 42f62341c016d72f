"""The class that scripts use."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import Field, FieldLike, Forest, Region, Subfault, as_field, within

from . import _output
from ._adapter import Adapter
from ._bed import Bed
from ._boundaries import Boundaries
from ._earth import Earth
from ._engines import Engine, FormEngine, KernelEngine, Source
from ._hazard import Hazard, Lattice
from ._indicator import Indicator
from ._inflows import Rain
from ._initial import InitialWater
from ._layout import THIN, Variant
from ._local_steps import TOP_TIER, LocalStepper
from ._memory import require_memory
from ._motion import Motion
from ._regions import Regions
from ._stepping import Stepper, rings_crossed
from ._workspace import Workspace

FLUXES, ENGINES = ("hll", "hllc", "rusanov"), ("kernel", "ufl")

_FINEST_CELLS = 2**13, 2**17  # the least and the most, by default
_ADAPT_EVERY = (5, 10, 8, 5)  # by degree: steps in which a wave crosses a little more than one cell
# By degree, in steps of a wet cell: a step of a dry one, and a round of adaptation of either.
_DRY_COST, _ADAPTING_COST = (0.75, 0.4, 0.4, 0.4), (3.0, 0.8, 0.25, 0.1)


class ShallowWater(toolkit.Simulation):
    """Shallow water over a bed, on a grid that follows the waves and the shore. Units are SI.

    A field is a number, a formula, a file, or a function of the arrays `(x, y)` or `(x, y, t)`.
    `boundaries` maps ids to "wall" (the default), "open", or a field that is the incoming surface.
    That surface is imposed; with `absorbing`, outgoing waves add to it and leave.
    `source(depth, velocity, x, t)` gives UFL terms that are added to the rates of depth and of the
    two discharges; it needs `engine="ufl"`. docs/shallow-water.md and docs/tsunamis.md have the
    rest.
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
        discharge: Mapping[int, FieldLike] | None = None,
        rain: FieldLike | None = None,
        lonlat: bool = False,
        radius: float = toolkit.EARTH_RADIUS,
        coriolis: bool = False,
        latitude: float | None = None,
        fault: Sequence[Subfault] | str | os.PathLike[str] | None = None,
        displacement: FieldLike | None = None,
        source: Source | None = None,
        degree: int = 1,
        flux: str = "hll",
        engine: str = "kernel",
        cfl: float = 0.9,
        local_steps: bool = False,
        min_level: int | None = None,
        max_level: int | None = None,
        adapt_every: int | None = None,
        tolerance: float = 1.0,
        regions: Sequence[Region] | str | os.PathLike[str] = (),
        runup_box: Sequence[float] | None = None,
        runup_depth: float = 1e-3,
        hazard: bool | None = None,
        hazard_box: Sequence[float] | None = None,
        hazard_pixel: float | None = None,
        arrival_height: float = 0.01,
        crs: str | None = None,
        synchronisation: str = toolkit.Exchange.DEFAULT,
    ) -> None:
        forest, degree = toolkit.forest_of(grid), toolkit.whole("`degree`", degree, 0, 3)
        gravity = within("gravity", gravity, 0, open=True)
        tolerance = within("tolerance", tolerance, 0, open=True)
        runup_depth = within("runup_depth", runup_depth, 0, open=True)
        _check_method(flux, engine, cfl, source, local_steps)
        usual = 1 if local_steps else _ADAPT_EVERY[degree]
        every = usual if adapt_every is None else adapt_every
        super().__init__(grid, toolkit.whole("adapt_every", every, 0))
        earth, roots = Earth(bool(lonlat), radius, bool(coriolis), latitude), forest.roots
        earth.check_domain(roots.box)
        variant = Variant(degree, earth.lonlat, earth.lonlat or earth.coriolis, flux == "hllc")

        def field(given: FieldLike, name: str, **options: Any) -> Field:
            return as_field(given, name).over(roots, lonlat=earth.lonlat, **options)

        with forest.team.together():
            bed = _steady(field(bed, "bed", fill=bed_fill, fill_name="bed_fill"))
            if bed_is_depth and bed.says_which_way_is_up:
                raise bed.error("its file says which way is up; leave out `bed_is_depth`")
            self._manning_field = _steady(field(manning, "manning"))
            velocity = field(velocity_x, "velocity_x"), field(velocity_y, "velocity_y")
            initial = InitialWater(field(surface, "surface"), velocity)
            sides = boundaries or {}, discharge or {}
            self._boundaries = Boundaries(forest, *sides, field, initial, absorbing)
            self._rain = None if rain is None else Rain(field(rain, "rain"))
            lifts = [] if displacement is None else [displacement]
            if fault is not None:
                lifts.append(toolkit.fault_field(fault, "`fault`", lonlat, radius))
            lifted = [field(each, "displacement", zero_outside=True) for each in lifts]
            if isinstance(regions, str | os.PathLike):
                regions = toolkit.read_regions(Path(regions))
        self._exact_inflow, self._rubs = Fraction(0), True  # until it is known not to
        runup = None if runup_box is None else earth.placed_box("runup_box", runup_box, roots.box)
        self._records = _output.Records(runup, runup_depth)
        most = _finest_cells(forest, bed)
        levels = toolkit.level_range(forest, min_level, max_level, most, bool(every))
        require_memory(forest.team, len(roots.cell_vertices) * 2 ** levels[0], degree)
        self.min_level, self.max_level = levels
        limits = Regions(regions, levels, forest, earth.lonlat)

        forest = toolkit.first_look(forest, levels)
        ground = Bed(bed, bed_is_depth, Motion(lifted, forest), variant)
        datum = initial.datum(forest, ground.at_rest)
        ground.build(forest, datum, (self.min_level, limits.deepest), limits.ceiling)
        work = self._work = Workspace(forest, ground, variant, earth, gravity, synchronisation)
        self._engine: Engine = (
            KernelEngine(work, flux) if engine == "kernel" else FormEngine(work, flux, source)
        )
        stepper: Callable[..., Stepper] = LocalStepper if local_steps else Stepper
        self._stepper = stepper(work, self._engine, self._boundaries, self._rain, cfl)
        rings = rings_crossed(degree, cfl, (every or usual) * (2**TOP_TIER if local_steps else 1))
        self._indicator = Indicator(work, levels, tolerance, rings)
        self._adapter = Adapter(
            work, self._stepper, self._boundaries, limits, self._indicator, every, self._take_up
        )
        del forest
        self._adapter.fit_to(initial)

        self._hazard = None
        is_asked_for = hazard_box is not None or hazard_pixel is not None or crs is not None
        if (lonlat or lifts or is_asked_for) if hazard is None else hazard:
            box = roots.box if hazard_box is None else hazard_box
            box = earth.box_within("hazard_box", box, roots.box)
            finest = np.abs(roots.signed_areas).min() / 2**limits.deepest
            crs = crs or ("EPSG:4326" if lonlat else bed.crs)
            lattice = Lattice.over(box, hazard_pixel, finest, crs)
            self._hazard = Hazard(work, lattice, initial.surface, runup_depth, arrival_height)
        self._adapter.hazard = self._hazard
        self._attach()
        self._engine.stage(work.state, 0.0, 0.0, work.state, 0.0)  # so compiling counts as set-up
        self._record()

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
        return work.forest.team.total(work.state[0, : work.cells] * work.areas())

    def adapt(self, marks: fd.Function | None = None) -> None:
        """Adapts to the flow, or by marks as `SierpinskiGrid.adapted` takes them.

        Whatever the marks, shore cells do not merge while they hold water back.
        """
        try:
            if marks is not None:
                levels = self.min_level, self.max_level
                target = toolkit.target_levels(self.grid, marks, *levels)
                self._adapter.follow_marks(target, self.time)
            else:
                self._adapter.follow_flow(self.time)
        finally:  # a round that is refused leaves those before it in force
            if self._is_detached:
                self._attach()

    def take_step(self, until: float) -> None:
        step = self._stepper.step(self.time, until, self._manning)
        self.time, self._cells_updated = step.time, step.cell_updates
        if step.inflow:  # in a float, the sum would drop a steady flow's small change
            self._exact_inflow += Fraction(step.inflow)
            self.inflow = float(self._exact_inflow)
        self._records.note(step.least_depth, step.speed)
        if self._work.bed.is_moving:
            self._move_bed()
        self._indicator.note(self._work.report.amplitude)
        self._record()

    def cells_updated(self) -> int:
        return self._cells_updated

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _output.surface_at(self._work, points, cells, weights)

    def placed(self, points: np.ndarray) -> np.ndarray:
        return self._work.earth.placed(points, self._work.forest.roots.box)

    def snapshot(self) -> Mapping[str, np.ndarray]:
        return {name: each.T[:, :3] for name, each in _output.fields(self._work).items()}

    def maps(self) -> Mapping[str, toolkit.Map]:
        """With `hazard`: max_depth, max_surface, max_speed, arrival_time and inundation."""
        return self._hazard.maps() if self._hazard else {}

    def picture(self) -> toolkit.Picture:
        return _output.picture(self._work, self.main_field)

    def summary(self) -> dict[str, Any]:
        return {"min_depth": self.min_depth, "max_speed": self.max_speed, "runup": self.runup}

    def cell_costs(self) -> np.ndarray:
        work, adapts = self._work, self.adapt_every and self._adapter.span
        upkeep = _ADAPTING_COST[work.degree] / self.adapt_every if adapts else 0.0
        costs = np.where(work.state[0, : work.cells] > THIN, 1.0, _DRY_COST[work.degree])
        if isinstance(self._stepper, LocalStepper):
            return costs * 2**TOP_TIER * self._stepper.shares() + upkeep
        return (costs + upkeep) / (1 + upkeep)

    def export_state(self) -> toolkit.State:
        work = self._work
        scalars = {
            "degree": work.degree,
            "datum": work.bed.datum,
            "peak": self._indicator.peak,
            "exact_inflow": str(self._exact_inflow),
            "bed_time": work.bed.time,
            "metres": work.earth.metres,
            "hazard": self._hazard and self._hazard.kind,
        }
        arrays = work.arrays() | {"bed": work.ground[0, : work.cells] + work.bed.datum}
        arrays |= {"hazard": self._hazard.seen} if self._hazard else {}
        return toolkit.State(arrays, scalars | self.summary())

    def export_arrays(self) -> Mapping[str, np.ndarray]:
        return {"hazard": self._work.forest.team.max(self._hazard.pixels)} if self._hazard else {}

    def import_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        if self._hazard:
            self._hazard.pixels[...] = arrays["hazard"]

    def import_state(self, grid: SierpinskiGrid, state: toolkit.State) -> None:
        work, forest, scalars = self._work, toolkit.forest_of(grid), state.scalars
        if scalars["degree"] != work.degree:
            raise InputError(f"it has degree {scalars['degree']}, not {work.degree}; keep that")
        if scalars.get("metres", 1.0) != work.earth.metres:
            raise InputError("it has another sphere, or one of the two has none; keep that")
        if self._hazard and scalars.get("hazard") != self._hazard.kind:
            raise InputError("it has other hazard maps than this run, or none; keep their options")
        if (time := scalars.get("bed_time", 0.0)) != work.bed.time and work.bed.motion.fields:
            work.bed.move(time)
            if self._hazard:
                self._hazard.follow_bed()
        arrays, datum = dict(state.arrays), work.bed.datum
        if scalars["datum"] != datum:  # from which the pools' surfaces count
            arrays["pool"] = np.zeros_like(arrays["pool"])
        work.take_up(forest, arrays)
        miss = np.abs(work.ground[0, : work.cells] + datum - arrays["bed"]).max(initial=0)
        if (miss := forest.team.max(miss)) > 1e-9 * (1 + abs(datum) + work.report.greatest_depth):
            raise InputError(
                f"its bed differs from this run's by up to {miss:.3g} m; keep the bed and its "
                "motion, and the levels and regions, which decide how it is sampled"
            )
        self._indicator.peak = scalars["peak"]
        self._exact_inflow = Fraction(scalars["exact_inflow"])
        for name in self.summary():
            setattr(self._records, name, scalars[name])
        if self._hazard:
            self._hazard.take_up(arrays["hazard"])
        self.grid = grid
        self._boundaries.attach(work)
        self._attach()

    def _function(self, name: str) -> fd.Function:
        nodal, values = toolkit.Nodal(self.grid, self._work.basis), _output.fields(self._work)[name]
        return nodal.write(nodal.function(2 * (values.ndim - 2), name), values)

    def _record(self) -> None:
        self._records.update(self._work)
        if self._hazard:
            self._hazard.watch(self.time)

    def _move_bed(self) -> None:
        self._work.bed.move(self.time)
        self._work.follow_bed()
        if self._hazard:
            self._hazard.close_records()
            self._hazard.follow_bed()

    def _take_up(self, forest: Forest) -> None:
        self.grid, self._is_detached = toolkit.with_forest(self.grid, forest), True

    def _attach(self) -> None:
        """Brings all that depends on the grid up to date."""
        forest = self._work.forest
        if forest is not toolkit.forest_of(self.grid):
            self._take_up(forest)
        self._is_detached = False
        if self._rubs:
            self._manning = _manning_on(forest, self._manning_field)
            self._rubs = self._manning is not None or self._manning_field.varies_in_space
        self._engine.attach(self.grid)
        self._records.attach(self._work)
        if self._rain:
            self._rain.attach(self._work)


def _finest_cells(forest: Forest, bed: Field) -> float:
    """Of a uniform grid at the default highest level: two for each of the bed's pixels."""
    pixels = abs(forest.roots.signed_areas).sum() / bed.pixel_area if bed.pixel_area else np.inf
    return float(np.clip(2 * pixels, *_FINEST_CELLS))


def _manning_on(forest: Forest, field: Field) -> np.ndarray | None:
    """Manning's coefficient at the centre of each cell, or None if there is no friction."""
    points = forest.centres() if field.varies_in_space else forest.roots.flat.points[:1]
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


def _check_method(flux: str, engine: str, cfl: float, source: Source | None, local: bool) -> None:
    toolkit.one_of("flux", flux, FLUXES)
    toolkit.one_of("engine", engine, ENGINES)
    if source is not None and engine != "ufl":
        raise InputError("a source is a UFL expression, so it needs engine='ufl'")
    if local and engine != "kernel":
        raise InputError("`local_steps` needs the compiled sweeps; leave out `engine`")
    if within("cfl", cfl, 0, open=True) > 1:
        raise InputError(f"`cfl` must be at most 1, the limit of stability, not {cfl}")
