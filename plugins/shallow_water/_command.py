"""`samoa-fd shallow_water`: the options, and the simulation that they describe."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd import toolkit
from samoa_fd.toolkit import Field, Option, Plugin, Settings, choice, field, number

from ._model import ENGINES, FLUXES, ShallowWater
from .coast._earth import Earth

_POSITIVE = number(positive=True)
_BOUNDARY_WORDS = ("wall", "open", "outflow")


def _text(text: str, folder: Path) -> str:
    return text


_OPTIONS = (
    Option("sw_bed", field, "Field: the bed's elevation, positive up", unit="m", absent="required"),
    Option("sw_bed_is_depth", toolkit.flag, "The bed is given positive down", "false"),
    Option("sw_bed_fill", number(), "The bed's value where its file has no data", unit="m"),
    Option("sw_buildings", toolkit.path, "Polygons that raise the bed by their height, or by 10 m"),
    Option("sw_dikes", toolkit.path, "Lines that hold water up to their crest, height or z"),
    Option("sw_surface", field, "Field: the initial surface; ground above it is dry", "0", "m"),
    Option("sw_velocity_x", field, "Field: the initial velocity along x", "0", "m/s"),
    Option("sw_velocity_y", field, "Field: the initial velocity along y", "0", "m/s"),
    Option("sw_manning", field, "Field: Manning's coefficient", "0", "s/m^(1/3)"),
    Option("sw_gravity", _POSITIVE, "Gravity", "9.81", "m/s^2"),
    Option(
        "sw_bc_<id>",
        toolkit.field_or(*_BOUNDARY_WORDS),
        "wall, open, outflow, or the incoming surface as a field or a time series",
        "wall",
        "m",
    ),
    Option(
        "sw_absorbing",
        toolkit.flag,
        "Incoming surfaces are not imposed: outgoing waves add to them and leave",
        "false",
    ),
    Option("sw_discharge_<id>", field, "A river's inflow, or a time series of it", unit="m^3/s"),
    Option("sw_rain", field, "Field: the rain", unit="m/s"),
    Option("sw_infiltration", field, "Field: the rate at which the ground takes water", unit="m/s"),
    Option("sw_sources", toolkit.path, "A table of point sources and pumps: name,x,y,discharge"),
    Option("sw_lonlat", toolkit.flag, "x and y are longitude and latitude in degrees", "false"),
    Option("sw_radius", _POSITIVE, "The Earth's radius", f"{toolkit.EARTH_RADIUS:.0f}", "m"),
    Option("sw_coriolis", toolkit.flag, "Add the Coriolis force", "false"),
    Option("sw_latitude", number(), "A plane's latitude, for the Coriolis force", unit="degrees"),
    Option("sw_fault", toolkit.path, "A table of subfaults, which move the bed at the start"),
    Option("sw_displacement", field, "Field or dtopo file: how far the bed has risen", unit="m"),
    Option(
        "sw_regions", toolkit.path, "A table of boxes, or polygons, that force or cap the level"
    ),
    Option("sw_flux", choice(*FLUXES), "hll, hllc or rusanov", "hll"),
    Option("sw_engine", choice(*ENGINES), "kernel (compiled) or ufl (forms)", "kernel"),
    Option("sw_cfl", _POSITIVE, "The CFL number: the step over the longest stable one", "0.9"),
    Option("sw_local_steps", toolkit.flag, "Use local time stepping", "false"),
    Option("sw_tolerance", _POSITIVE, "Scales the indicator's tolerance; less refines more", "1"),
    Option("sw_runup_box", toolkit.box, "Record the run-up within x0,x1,y0,y1", unit="m"),
    Option("sw_runup_depth", _POSITIVE, "The least depth that counts for run-up", "0.001", "m"),
    Option("sw_sections", toolkit.path, "A table of lines through which to record the discharge"),
    Option(
        "sw_hazard",
        toolkit.flag,
        "Map the greatest depth, surface, speed and depth times speed, and the time of arrival",
        absent="with -sw_lonlat, a moving bed, or a box, pixel or crs for the maps",
    ),
    Option("sw_hazard_box", toolkit.box, "The maps cover x0,x1,y0,y1", absent="the domain"),
    Option("sw_hazard_pixel", _POSITIVE, "The maps' pixel size", absent="as the finest cells"),
    Option("sw_arrival_height", _POSITIVE, "The change of surface that is an arrival", "0.01", "m"),
    Option("sw_crs", _text, "The maps' coordinate system, such as EPSG:32630", absent="the bed's"),
)
_FIELDS = ("surface", "velocity_x", "velocity_y", "manning", "rain", "infiltration", "displacement")
_PASSED_ON = (
    "bed_is_depth absorbing gravity lonlat radius coriolis latitude fault flux engine cfl "
    "buildings dikes sections "
    "local_steps tolerance runup_box runup_depth hazard hazard_box hazard_pixel arrival_height crs"
)
_EARTH = ("lonlat", "radius", "coriolis", "latitude")
# The class chooses these if they are left out, and the run records its choice.
_CHOSEN = ("min_level", "max_level", "adapt_every")


def _build(settings: Settings) -> ShallowWater:
    def read(name: str) -> Field:
        return toolkit.read_field(settings, name)

    _check(settings)
    bed = read("sw_bed")
    grid = toolkit.root_grid(settings, bed.extent)
    forest = toolkit.forest_of(grid)
    sides = toolkit.read_sides(settings, "sw_bc_", grid, _BOUNDARY_WORDS)
    rivers = toolkit.read_sides(settings, "sw_discharge_", grid)
    with forest.team.together():
        with settings.naming("sw_"):
            earth = Earth(*(settings[f"sw_{name}"] for name in _EARTH))
            earth.check_domain(forest.roots.box)
            if settings["sw_runup_box"]:
                earth.box_within("runup_box", settings["sw_runup_box"], forest.roots.box)
        crs, lonlat, file = settings["sw_crs"] or bed.crs, earth.lonlat, settings["sw_regions"]
        bed = bed.over(
            forest.roots, settings["sw_bed_fill"], "-sw_bed_fill", lonlat=lonlat, crs=crs
        )
        with settings.blaming("sw_regions"):
            regions = toolkit.read_regions(file, forest.roots.box, crs, lonlat) if file else ()
        with settings.blaming("sw_sources"):
            table = settings["sw_sources"]
            sources = toolkit.read_point_sources(table) if table else ()

    arguments: dict[str, Any] = {name: settings[f"sw_{name}"] for name in _PASSED_ON.split()}
    arguments |= {name: settings[f"samoa_{name}"] for name in (*_CHOSEN, "degree")}
    arguments |= {
        name: read(f"sw_{name}") for name in _FIELDS if settings[f"sw_{name}"] is not None
    }
    arguments |= {"boundaries": sides, "discharge": rivers, "sources": sources}
    with settings.naming("sw_", "samoa_"):
        water = ShallowWater(
            grid, bed=bed, regions=regions, synchronisation=settings["samoa_sync"], **arguments
        )
    for name in _CHOSEN:
        settings[f"samoa_{name}"] = getattr(water, name)
    edges = forest.roots.edge_tags
    for tag in forest.roots.boundary_tags:
        if not any(np.isin(edges[tag], edges[given]).any() for given in (*sides, *rivers)):
            settings[f"sw_bc_{tag}"] = "wall"
    return water


def _check(settings: Settings) -> None:
    """Refuses some values early, so that the error names the option and where it was given."""
    if settings["sw_bed"] is None:
        raise settings.error("sw_bed", "it is required; give a number, a formula or a file")
    if settings["samoa_degree"] is None:
        settings["samoa_degree"] = 1
    for name, most in (("samoa_degree", 3), ("sw_cfl", 1)):
        if settings[name] > most:
            raise settings.error(name, f"it must be at most {most}, not {settings[name]}")
    lowest, highest = settings["samoa_min_level"], settings["samoa_max_level"]
    if lowest is not None and highest is not None and lowest > highest:
        raise settings.error(
            "samoa_min_level",
            f"it must be at most -samoa_max_level, which is {highest}, but is {lowest}; lower it, "
            "or raise -samoa_max_level",
        )


PLUGIN = Plugin(
    description="Shallow water with wetting and drying. Probes record surface, depth and velocity.",
    options=_OPTIONS,
    build=_build,
    parallel=True,
    example=(
        "-samoa_box 0,100,0,50 -sw_bed 'x/40 - 2' -sw_surface 'where(x + y/3 < 25, 1, 0)' "
        "-sw_bc_1 open -samoa_max_level 8 -samoa_end_time 15"
    ),
    rank_tolerance=0,
    conserved={"mass": 1e-12},
)
