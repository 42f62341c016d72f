"""The `ShallowWater` class, which puts the solver together from its parts."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import Field, FieldLike, Forest, Region, Subfault, as_field, within

from . import _output
from ._adapter import Adapter
from ._compatibility import check_bed, check_settings
from ._indicator import Indicator
from .coast._bed import Bed
from .coast._earth import Earth
from .coast._friction import Friction
from .coast._given_grid import GivenGrid
from .coast._hazard import Hazard, Lattice
from .coast._motion import Motion
from .coast._regions import Regions
from .coast._structures import Structures
from .kernels import DRY_TOLERANCE, Variant
from .reports import _gauges, _pictures
from .reports._sections import Sections
from .scheme._boundaries import Boundaries
from .scheme._engines import Engine, FormEngine, KernelEngine, Source
from .scheme._initial import InitialWater
from .scheme._local_steps import MAX_STEP_LEVEL, LocalStepper
from .scheme._memory import require_memory
from .scheme._stepping import Stepper, rings_crossed
from .scheme._workspace import Workspace
from .sources._sources import PointSources, Sources
from .sources._volumes import Volumes

FLUXES, ENGINES = ("hll", "hllc", "rusanov"), ("kernel", "ufl")

_FINEST_CELLS = 2**13, 2**17  # the range of `_finest_cells`
_ADAPT_EVERY = (5, 10, 8, 5)  # by degree: steps in which a wave crosses a little more than one cell
# For load balancing, by degree and relative to one step of a wet cell: the cost of one step of a
# dry cell, and that of one round of adaptation of any cell.
_DRY_COST, _ADAPTING_COST = (0.75, 0.4, 0.4, 0.4), (3.0, 0.8, 0.25, 0.1)


class ShallowWater(toolkit.Simulation):
    """The shallow water equations with wetting and drying, on a grid that adapts to the flow.

    For the depth h, the depth-averaged velocity u = (u_x, u_y) and the bed's elevation b::

        dh/dt    + div(h u)     = rain + sources - infiltration
        d(hu)/dt + div(h u u^T) = -g h grad(h + b) - g n^2 |u| u / h^(1/3) + f h (u_y, -u_x)

    Here h + b is the surface elevation, g gravity, n Manning's coefficient, and f the Coriolis
    parameter. On the sphere, u_x tan(latitude) / radius is added to f. Units are SI, and x and y
    are in m unless `lonlat` is set.

    The method is discontinuous Galerkin with hydrostatic reconstruction, a vertex-based limiter,
    and explicit strong-stability-preserving steps, whose length it chooses. It conserves the
    volume, and keeps depths non-negative and a lake at rest, also through adaptation. It is of
    first order at the shore and in friction. With friction, sheet flow obeys Manning's law even
    where it is far shallower than the bed's fall across a cell.

    A parameter of the type *field* may be:

    - a number;
    - a formula in x, y and t, such as ``"where(x < 50, 1, 0.1*sin(t))"``, with arithmetic,
      comparisons, `pi`, `where`, `min`, `max`, `abs`, `sqrt`, `hypot`, `exp`, `log`, `sin` and the
      like;
    - a function ``f(x, y)`` or ``f(x, y, t)`` of the NumPy arrays x and y and the time;
    - the path of a raster (GeoTIFF, NetCDF, an ESRI or GeoClaw grid, or an x-y-z table), or a
      list of such paths to nest;
    - the path of a time series, which is a table of time in s and value, and is interpolated
      linearly.

    A Firedrake Function or a UFL expression is not a field.

    Parameters
    ----------
    grid : SierpinskiGrid
        The domain and its root cells. The solver refines it to suit the initial state.
    bed : field
        The bed's elevation b in m, positive up. It must not depend on t; see `displacement`.
    bed_is_depth : bool, default False
        Whether `bed` is given positive down. It is refused for a file that says which way is up.
    bed_fill : float, default None
        The value in m for gaps in the bed's rasters. With None, a gap in the domain is an error.
    buildings : path, default None
        Polygons in GeoJSON, a GeoPackage or a shapefile, which raise the bed by their attribute
        `height` in m, or else by 10 m. With None there are none.
    dikes : path, default None
        Lines in such a file, which hold water up to their attribute `crest`, or else their `height`
        above the ground, or else their z. With None there are only the crests of the bed's rasters.
    surface : field, default 0.0
        The initial surface elevation in m. Ground above it is dry.
    velocity_x, velocity_y : field, default 0.0
        The initial velocity in m/s; with `lonlat`, eastward and northward.
    manning : field, default 0.0
        Manning's coefficient n in s/m^(1/3), at the cells' centres. It must not be negative or
        depend on t.
    gravity : float, default 9.81
        The acceleration g in m/s².
    boundaries : mapping of int to str or field, default None
        Conditions by boundary id. Sides that are left out, and with None all, are walls. A
        `SierpinskiGrid.rectangle` has the ids 1 west, 2 east, 3 south and 4 north.

        - "wall" reflects, with free slip.
        - "open" holds the water outside at its initial state, less any wave that touches the
          side, so waves leave. Those that arrive at a slant are partly reflected.
        - "outflow" lets a river or a flood leave at its normal depth, and nothing enter. Where the
          bed does not fall towards the side, or without friction, water falls freely over it.
        - A field is the incoming surface elevation in m. Before a time series starts and after it
          ends, its side is open.
    absorbing : bool, default False
        If False, an incoming surface is imposed, as for a tide, and reflects waves from inside.
        If True, it is that of the incident wave alone; waves from inside add to it and leave.
    discharge : mapping of int to field, default None
        Rivers by boundary id: the total inflow through that side in m³/s, as a number, a formula
        in t or a time series. It must not be negative, is 0 outside the span of a series, and is
        shared along the side by depth to the power 3/2. An id cannot be in `boundaries` too.
        With None there are no rivers.
    rain : field, default None
        The rate of rain in m/s. Each cell gets its integral over the cell and the step; a Python
        function is only sampled. It must not be negative, and is 0 outside the span of a series.
        With None there is none.
    infiltration : field, default None
        The rate in m/s at which the ground takes what water there is, given as `rain` is. With
        None it takes none.
    sources : sequence of PointSource, or path, default ()
        Point sources and pumps, or a table of them with the columns ``name,x,y,discharge`` and
        optionally ``radius``. A pump takes at most what is there. A source that has a radius and
        lies on the boundary is a river through the part of the boundary within that radius.
    lonlat : bool, default False
        Whether x and y are longitude and latitude in degrees, in the grid and in all fields, boxes
        and probes. The domain must end a degree or more from the poles.
    radius : float, default 6367500.0
        The sphere's radius in m, for `lonlat`.
    coriolis : bool, default False
        Whether f is 2 * 7.292115e-5 * sin(latitude) in 1/s, and not 0. It needs `lonlat` or
        `latitude`.
    latitude : float, default None
        The latitude of a plane in degrees, for `coriolis` without `lonlat`. Otherwise it must be
        None.
    fault : sequence of Subfault, or path, default None
        Subfaults, or a table of them, whose slip displaces the bed at time 0. With None there is
        no earthquake.
    displacement : field, default None
        How far the bed has risen, in m. It may depend on t or be a GeoClaw dtopo file, is 0
        beyond a file's data, and adds to that of `fault`. The water moves with the bed, so no
        depth changes. With None there is none.
    source : callable, default None
        ``source(depth, velocity, x, t)`` takes UFL expressions, and returns three that are added
        to dh/dt (m/s) and to the two components of d(hu)/dt (m²/s²). It needs ``engine="ufl"``.
        With None nothing is added.
    degree : int, default 1
        The polynomial degree, from 0 (finite volumes) to 3. Smooth flow in the plane converges at
        the order ``degree + 1``.
    flux : {"hll", "hllc", "rusanov"}, default "hll"
        The numerical flux. "hllc" keeps shear layers and eddies sharper.
    engine : {"kernel", "ufl"}, default "kernel"
        What computes the scheme: compiled loops over the grid's arrays, or Firedrake's assembly
        of forms, which is far slower but takes a `source`.
    cfl : float, default 0.9
        The time step over the longest stable one: above 0, and at most 1.
    local_steps : bool, default False
        Whether each cell takes steps of 1, 2, 4, 8 or 16 times the shortest, as far as it is
        stable. `step`, `steps` and `adapt_every` then count the longest. It needs
        ``engine="kernel"``.
    min_level : int, default None
        The fewest bisections of a root cell; two bisections halve a cell's sides. With None, it
        is the first level with 512 cells or more, or the coarsest of `grid` if that is finer, but
        at most `max_level`. The initial state is first sampled on about 65,000 cells, so raise
        it for a disturbance that is smaller than those.
    max_level : int, default None
        The most bisections of a root cell. With None, it is the last level with up to 131,072
        cells, or the finest of `grid` if that is finer. For a bed from a raster, that number is
        two for each pixel if this is less, but at least 8,192.
    adapt_every : int, default None
        The number of steps between adaptations. With None it is 5, 10, 8 or 5 at the degrees 0 to
        3, and 1 with `local_steps`. With 0 the grid is fitted to the initial state only; a level
        that is left out then equals the other, and if both are, the default `min_level`. A
        `grid` that is refined already keeps its cells within the levels; with neither, as it is.
    tolerance : float, default 1.0
        A factor on the refinement indicator's tolerance; less refines more. The indicator is the
        variation of the surface around a cell, and its tolerance is a share of the amplitude of
        the run's strongest wave. Lower it to follow much weaker waves too.
    regions : sequence of Region, or path, default ()
        Boxes that force or cap the level for a span of time, or a table of them with the columns
        ``min_level,max_level,start,end,x0,x1,y0,y1``, or a file of polygons with the first four as
        attributes. They may go beyond `min_level` and `max_level`.
        Where they overlap, the finer wins.
    runup_box : sequence of float, default None
        The box ``(x0, x1, y0, y1)`` in which `runup` is recorded, in the cells whose centres it
        holds. With None it is not recorded.
    runup_depth : float, default 0.001
        The depth in m from which ground counts as wet, for `runup` and the hazard maps.
    sections : mapping of str to sequence of float, or path, default None
        Lines ``(x0, y0, x1, y1)`` by name, or a table of them with the columns
        ``name,x0,y0,x1,y1``, through which `discharges` measures. With None there are none.
    hazard : bool, default None
        Whether to record the hazard maps that `maps` returns. With None they are recorded if
        `lonlat`, `fault`, `displacement`, `hazard_box`, `hazard_pixel` or `crs` is given.
    hazard_box : sequence of float, default None
        The box ``(x0, x1, y0, y1)`` that the maps cover. With None it is the domain's.
    hazard_pixel : float, default None
        The side of the maps' pixels in m, or with `lonlat` in degrees. There may be up to 2**24
        pixels. With None there is about one for each finest cell, up to about a million.
    arrival_height : float, default 0.01
        The change of the surface in m that counts as the wave's arrival in the maps.
    crs : str, default None
        The coordinate reference system of the maps, and that into which polygons and lines are
        projected, such as "EPSG:32630". With None it is "EPSG:4326" with
        `lonlat`, and otherwise that of the bed's file, if it has one.
    synchronisation : {"staggered", "concurrent", "pipelined"}, default "staggered"
        How MPI ranks overlap their messages with computing: not at all, with the cells that are
        away from other ranks, or section by section. Results do not depend on it.

    Attributes
    ----------
    grid : SierpinskiGrid
        The current grid, which adaptation replaces. Its `mesh` is a Firedrake mesh.
    time : float
        The time of the solution in s, from 0.
    inflow : float
        The net volume in m³ that has entered; `volumes` gives its parts.
    min_level, max_level, adapt_every : int
        As given, or as chosen by default.
    steps, cell_updates, cells_max : int
        The number of steps taken, that of the cells' own steps, and the most cells so far.

    Raises
    ------
    InputError
        If an argument is not valid, a file cannot be read, or the grid would not fit in memory.

    Examples
    --------
    Waves enter from the west, and run up a beach whose shoreline is at x = 80 m.

    >>> from samoa_fd import SierpinskiGrid
    >>> from samoa_fd.plugins.shallow_water import ShallowWater
    >>> grid = SierpinskiGrid.rectangle(4, 1, 100, 25)
    >>> water = ShallowWater(grid, bed="x/40 - 2", boundaries={1: "0.2*sin(t)"}, max_level=8)
    >>> before = water.mass()
    >>> water.advance(10)
    >>> abs(water.mass() - before - water.inflow) < 1e-12 * before
    True
    >>> elevations = water.probe([(20, 10), (60, 10)])
    >>> depths = water.probe_fields([(20, 10), (60, 10)])["depth"]  # or "velocity_x", "velocity_y"
    >>> depth = water.depth()  # a Firedrake Function on water.grid.mesh
    """

    main_field = "surface (m)"
    probe_labels = _gauges.FIELDS

    def __init__(
        self,
        grid: SierpinskiGrid,
        *,
        bed: FieldLike,
        bed_is_depth: bool = False,
        bed_fill: float | None = None,
        buildings: str | os.PathLike[str] | None = None,
        dikes: str | os.PathLike[str] | None = None,
        surface: FieldLike = 0.0,
        velocity_x: FieldLike = 0.0,
        velocity_y: FieldLike = 0.0,
        manning: FieldLike = 0.0,
        gravity: float = 9.81,
        boundaries: Mapping[int, FieldLike] | None = None,
        absorbing: bool = False,
        discharge: Mapping[int, FieldLike] | None = None,
        rain: FieldLike | None = None,
        infiltration: FieldLike | None = None,
        sources: PointSources = (),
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
        sections: Mapping[str, Sequence[float]] | str | os.PathLike[str] | None = None,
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
        default_every = 1 if local_steps else _ADAPT_EVERY[degree]
        every = default_every if adapt_every is None else adapt_every
        super().__init__(grid, toolkit.whole("adapt_every", every, 0))
        earth, roots = Earth(bool(lonlat), radius, bool(coriolis), latitude), forest.roots
        earth.check_domain(roots.box)
        variant = Variant(degree, earth.lonlat, earth.lonlat or earth.coriolis, flux == "hllc")

        def field(given: FieldLike, name: str, **options: Any) -> Field:
            return as_field(given, name).over(roots, lonlat=earth.lonlat, crs=run_crs, **options)

        with forest.team.together():
            run_crs = crs or (bed := as_field(bed, "bed")).crs
            bed = _steady(field(bed, "bed", fill=bed_fill, fill_name="bed_fill"))
            if bed_is_depth and bed.says_which_way_is_up:
                raise bed.error(
                    "its file says which way is up, so its values are read as elevations "
                    "already; leave out `bed_is_depth`"
                )
            manning = _steady(field(manning, "manning"))
            velocity = field(velocity_x, "velocity_x"), field(velocity_y, "velocity_y")
            initial = InitialWater(field(surface, "surface"), velocity)
            sides = boundaries or {}, discharge or {}
            rain = None if rain is None else field(rain, "rain")
            infiltration = None if infiltration is None else field(infiltration, "infiltration")
            self._sources = Sources(forest, earth, rain, infiltration, sources)
            self._boundaries = Boundaries(
                forest, *sides, field, initial, absorbing, manning, self._sources.rivers
            )
            displacements = [] if displacement is None else [displacement]
            if fault is not None:
                displacements.append(toolkit.fault_field(fault, "`fault`", lonlat, radius))
            moving = [field(each, "displacement", zero_outside=True) for each in displacements]
            if isinstance(regions, str | os.PathLike):
                regions = toolkit.read_regions(Path(regions), roots.box, run_crs, earth.lonlat)
            self._sections = Sections(sections, roots, earth, flux)
        runup = None if runup_box is None else earth.placed_box("runup_box", runup_box, roots.box)
        self._records = _output.Records(runup, runup_depth)
        finest_cells = _finest_cells(forest, bed)
        levels = toolkit.level_range(forest, min_level, max_level, finest_cells, bool(every))
        given = GivenGrid.to_keep(forest, bool(every), min_level, max_level)
        levels = given.levels(levels) if given else levels
        require_memory(forest.team, len(roots.cell_vertices) * 2 ** levels[0], degree)
        self.min_level, self.max_level = levels

        forest = toolkit.first_look(forest, levels, 0 if given and given.is_exact else None)
        structures = Structures(forest, earth, run_crs)
        sampled_bed = Bed(bed, bed_is_depth, Motion(moving, forest), variant, structures)
        limits = Regions(regions, levels, forest, earth.lonlat, sampled_bed)
        with forest.team.together():
            sampled_bed.add_structures(buildings, dikes, (self.max_level, limits.deepest))
        datum = initial.datum(forest, sampled_bed.at_rest)
        sampled_bed.build(forest, datum, (self.min_level, limits.deepest), limits.max_level_under)
        self._friction = Friction(manning, forest)
        physics = earth, gravity, self._friction.roughest
        work = self._work = Workspace(
            forest, sampled_bed, variant, *physics, synchronisation, self._boundaries.attach
        )
        self._engine: Engine = (
            KernelEngine(work, flux) if engine == "kernel" else FormEngine(work, flux, source)
        )
        stepper: Callable[..., Stepper] = LocalStepper if local_steps else Stepper
        self._stepper = stepper(work, self._engine, self._boundaries, self._sources, cfl)
        self._volumes = Volumes(self._stepper.names)
        rings = rings_crossed(
            degree, cfl, (every or default_every) * (2**MAX_STEP_LEVEL if local_steps else 1)
        )
        self._indicator = Indicator(work, levels, tolerance, rings)
        parts = self._stepper, self._boundaries, self._sources, limits, self._indicator
        self._adapter = Adapter(work, *parts, every, self._set_forest)
        del forest  # so that its memory is freed once the grid adapts
        limits.given = given
        self._adapter.fit_to(initial)
        limits.given = None

        self._is_flood = _pictures.is_flood(work, bool(rain or sources or discharge or source))
        self._hazard = None
        is_asked_for = hazard_box is not None or hazard_pixel is not None or crs is not None
        if (lonlat or displacements or is_asked_for) if hazard is None else hazard:
            box = roots.box if hazard_box is None else hazard_box
            box = earth.box_within("hazard_box", box, roots.box)
            finest = np.abs(roots.signed_areas).min() / 2**limits.deepest
            crs = crs or ("EPSG:4326" if lonlat else bed.crs)
            lattice = Lattice.over(box, hazard_pixel, finest, crs)
            thresholds, rains = (runup_depth, arrival_height), bool(rain or source)
            self._hazard = Hazard(work, lattice, initial.surface, *thresholds, rains)
        self._adapter.hazard = self._hazard
        self._attach()
        # A stage of length 0 compiles the engine now, so that this counts as set-up time.
        self._engine.stage(work.state, 0.0, 0.0, work.state, 0.0)
        self._record()

    @property
    def min_depth(self) -> float:
        """The least mean depth of any cell over all steps, in m."""
        return self._records.min_depth

    @property
    def max_speed(self) -> float:
        """The greatest mean speed of the water in any cell over all steps, in m/s."""
        return self._records.max_speed

    @property
    def runup(self) -> float | None:
        """The elevation in m of the highest bed in `runup_box` that has been wet, or None.

        Ground is wet under more than `runup_depth` of water. It is None without a `runup_box`, and
        while none in that box has been wet.
        """
        return self._records.runup

    @property
    def volumes(self) -> dict[str, float]:
        """The net volume in m³ that each side and source has brought. They add up to `inflow`.

        The keys are "side_<id>" for each side that is no wall, "source_<name>" for each of the
        `sources`, and "rain", "infiltration" and "source" if those are given.
        """
        return self._volumes.by_name()

    def surface(self) -> fd.Function:
        """The surface elevation in m, as a new DG Function on the current `grid.mesh`.

        On dry ground it is the bed's elevation. `probe` gives the surface at points.
        """
        return self._function("surface")

    def depth(self) -> fd.Function:
        """The depth in m, as a new DG Function on the current `grid.mesh`.

        In the plane, its integral is the volume. With `lonlat` the mesh is in degrees, so use
        `mass` for that.
        """
        return self._function("depth")

    def velocity(self) -> fd.Function:
        """The depth-averaged velocity in m/s, as a new vector DG Function on `grid.mesh`."""
        return self._function("velocity")

    def bed(self) -> fd.Function:
        """The bed's elevation in m, projected into a new DG Function on the current `grid.mesh`."""
        return self._function("bed")

    def mass(self) -> float:
        """The volume of water in m³. All ranks call it together, and get the total."""
        work = self._work
        return work.forest.team.total(work.state[0, : work.cells] * work.areas())

    def discharges(self) -> dict[str, float]:
        """The discharge in m³/s through each of the `sections`, by name, on all ranks.

        It is positive to the right of a line, as seen from (x0, y0) towards (x1, y1).
        """
        return self._sections.discharges(self._work, self._boundaries, self.time)

    def adapt(self, marks: fd.Function | None = None) -> None:
        """Adapts the grid now, and transfers the water to it. `step` calls this when it is due.

        Shore cells that hold water back, as at a dam, do not merge, whatever the marks.

        Parameters
        ----------
        marks : firedrake.Function, default None
            A DG0 Function on `grid.mesh`, with each cell's change of level as a whole number:
            positive to refine, and negative to coarsen, within `min_level` and `max_level`. With
            None, the grid adapts to the flow and the `regions`.

        Raises
        ------
        InputError
            If the marks are not valid, or the new grid would not fit in memory. The simulation
            stays usable.
        """
        try:
            if marks is not None:
                levels = self.min_level, self.max_level
                target = toolkit.target_levels(self.grid, marks, *levels)
                self._adapter.follow_marks(target, self.time)
            else:
                self._adapter.follow_flow(self.time)
        finally:  # if a round is refused for lack of memory, the earlier rounds stay in force
            if self._needs_attach:
                self._attach()

    def take_step(self, until: float) -> None:
        step = self._stepper.step(self.time, until)
        self.time, self._cells_updated = step.time, step.cell_updates
        self.inflow = self._volumes.add(step.volumes)
        self._records.include(step.least_depth, step.speed)
        if self._work.bed.is_moving:
            self._move_bed()
        self._indicator.record_amplitude(self._work.report.amplitude)
        self._record()

    def cells_updated(self) -> int:
        return self._cells_updated

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _output.surface_at(self._work, points, cells, weights)

    def fields_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _gauges.fields_at(self._work, points, cells, weights)

    def series(self) -> Mapping[str, toolkit.Series]:
        """The series "sections" of the `discharges`, if there are `sections`."""
        return self._sections.series(self.discharges)

    def records(self) -> Mapping[str, toolkit.Record]:
        """The table "runup", if `hazard` is on and the maps hold a shore.

        It has a row for each point of the inundation limit: the distance `along` that limit, `x`,
        `y`, the `height` that the water reached, the `distance` from the initial shoreline, and
        the number of the unbroken `stretch`. Lengths are in m.
        """
        return self._hazard.records() if self._hazard else {}

    def placed(self, points: np.ndarray) -> np.ndarray:
        return self._work.earth.placed(points, self._work.forest.roots.box)

    def snapshot(self) -> Mapping[str, np.ndarray]:
        """The fields "surface", "depth", "velocity" and "bed", in m and m/s, for ParaView.

        Returns
        -------
        dict of str to numpy.ndarray
            The values at the corners of this rank's cells, in curve order. The shape is
            (cells, 3), or (cells, 1) at degree 0. The velocity has a further axis of length 2.
            A corner whose bed is above the surface has the depth 0, so on the shore only `depth`
            and `snapshot_means` give the volume.
        """
        return _output.snapshot(self._work)

    def snapshot_means(self) -> Mapping[str, np.ndarray]:
        return _output.snapshot_means(self._work)

    def maps(self) -> Mapping[str, toolkit.Map]:
        """The hazard maps over all steps so far, if `hazard` is on.

        Returns
        -------
        dict of str to Map
            "max_depth" (m), "max_surface" (m), "max_speed" (m/s), "arrival_time" (s),
            "max_depth_speed" (m²/s), which is the greatest product of depth and speed, and
            "inundation" (m), which is the greatest depth on ground that was dry at the start. Each
            has `values[i, j]`, with i along x and j along y, its `box` and its `crs`. A pixel that
            was never wet is NaN. Without `hazard` the dict is empty.
        """
        return self._hazard.maps() if self._hazard else {}

    def picture(self) -> toolkit.Picture:
        if self._is_flood:
            return _pictures.flood_picture(self._work)
        return _pictures.sea_picture(self._work, self.main_field)

    def summary(self) -> dict[str, Any]:
        """`min_depth`, `max_speed`, `runup` and `volumes` by name, for `summary.json`."""
        return self._extremes() | {"volumes": self.volumes}

    def _extremes(self) -> dict[str, Any]:
        return {"min_depth": self.min_depth, "max_speed": self.max_speed, "runup": self.runup}

    def cell_costs(self) -> np.ndarray:
        work, adapts = self._work, self.adapt_every and self._adapter.level_span
        adapting_cost = _ADAPTING_COST[work.degree] / self.adapt_every if adapts else 0.0
        costs = np.where(work.state[0, : work.cells] > DRY_TOLERANCE, 1.0, _DRY_COST[work.degree])
        if isinstance(self._stepper, LocalStepper):
            return costs * 2**MAX_STEP_LEVEL * self._stepper.update_shares() + adapting_cost
        return (costs + adapting_cost) / (1 + adapting_cost)

    def export_state(self) -> toolkit.State:
        work = self._work
        scalars = {
            "degree": work.degree,
            "datum": work.bed.datum,
            "peak": self._indicator.peak,
            **self._volumes.scalars(),
            "holds_crests": work.bed.structures.has_raster_crests,
            "bed_time": work.bed.time,
            "metres": work.earth.metres,
            "hazard": self._hazard and self._hazard.signature,
        }
        arrays = work.arrays() | {"bed": work.cell_bed[0, : work.cells] + work.bed.datum}
        arrays |= self._hazard.cell_arrays() if self._hazard else {}
        return toolkit.State(arrays, scalars | self._extremes())

    def export_arrays(self) -> Mapping[str, np.ndarray]:
        return self._hazard.pixel_arrays() if self._hazard else {}

    def import_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        if self._hazard:
            self._hazard.restore_pixels(arrays)

    def import_state(self, grid: SierpinskiGrid, state: toolkit.State) -> None:
        work, forest, scalars = self._work, toolkit.forest_of(grid), state.scalars
        check_settings(scalars, work, self._hazard)
        if work.bed.structures.has_raster_crests and not scalars.get("holds_crests"):
            work.bed.smooth_crests(forest)
        if (time := scalars.get("bed_time", 0.0)) != work.bed.time and work.bed.motion.fields:
            work.bed.move(time)
            if self._hazard:
                self._hazard.follow_bed()
        arrays, datum = dict(state.arrays), work.bed.datum
        if scalars["datum"] != datum:  # the cached pools' surfaces count from it
            arrays["pool"] = np.zeros_like(arrays["pool"])
        work.restore(forest, arrays)
        check_bed(arrays["bed"], work)
        self._indicator.peak = scalars["peak"]
        self._volumes.restore(scalars)
        for name in self._extremes():
            setattr(self._records, name, scalars[name])
        if self._hazard:
            self._hazard.restore_cells(arrays)
        self.grid = grid
        self._attach()

    def _function(self, name: str) -> fd.Function:
        nodal, values = toolkit.Nodal(self.grid, self._work.basis), _output.fields(self._work)[name]
        return nodal.write(nodal.function(2 * (values.ndim - 2), name), values)

    def _record(self) -> None:
        """Takes the present state into the run's extremes and the hazard maps."""
        self._records.update(self._work)
        if self._hazard:
            self._hazard.update(self.time)

    def _move_bed(self) -> None:
        self._work.bed.move(self.time)
        self._work.follow_bed()
        if self._hazard:
            self._hazard.flush_maxima()
            self._hazard.follow_bed()

    def _set_forest(self, forest: Forest) -> None:
        """Follows a round of adaptation. `_attach` must come after the last round."""
        self.grid, self._needs_attach = toolkit.with_forest(self.grid, forest), True

    def _attach(self) -> None:
        """Brings all that depends on the grid up to date."""
        forest = self._work.forest
        if forest is not toolkit.forest_of(self.grid):
            self._set_forest(forest)
        self._needs_attach = False
        self._friction.attach(forest)
        self._engine.attach(self.grid, self._friction.manning)
        self._records.attach(self._work)
        self._sources.attach(self._work)


def _finest_cells(forest: Forest, bed: Field) -> float:
    """The most cells of a uniform grid at the default `max_level`: two for each bed pixel."""
    pixels = abs(forest.roots.signed_areas).sum() / bed.pixel_area if bed.pixel_area else np.inf
    return float(np.clip(2 * pixels, *_FINEST_CELLS))


def _steady(field: Field) -> Field:
    if field.varies_in_time:
        raise field.error(
            "it depends on time, but must not; give a number, a raster, or a formula without t"
        )
    return field


def _check_method(flux: str, engine: str, cfl: float, source: Source | None, local: bool) -> None:
    toolkit.one_of("flux", flux, FLUXES)
    toolkit.one_of("engine", engine, ENGINES)
    if source is not None and engine != "ufl":
        raise InputError(
            f"`source` gives UFL terms, which the engine {engine!r} cannot assemble; give "
            "engine='ufl'"
        )
    if local and engine != "kernel":
        raise InputError(
            f"`local_steps` needs the engine 'kernel', but `engine` is {engine!r}; leave out one "
            "of the two"
        )
    if within("cfl", cfl, 0, open=True) > 1:
        raise InputError(f"`cfl` must be at most 1, the limit of stability, but is {cfl}; lower it")
