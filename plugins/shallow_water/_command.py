"""`samoa-fd shallow_water`: the options, and the simulation that they describe."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd import toolkit
from samoa_fd.toolkit import Field, Option, Plugin, Settings, choice, field, number

from ._model import ShallowWater

_POSITIVE = number(positive=True)
_BOUNDARY_WORDS = ("wall", "open")


def _boundary(text: str, folder: Path) -> str | Path:
    return text.lower() if text.lower() in _BOUNDARY_WORDS else field(text, folder)


_OPTIONS = (
    Option("sw_bed", field, "Field: the bed's elevation, positive up", unit="m", absent="required"),
    Option("sw_bed_is_depth", toolkit.flag, "The bed is given positive down", "false"),
    Option("sw_bed_fill", number(), "The bed's value where its file has no data", unit="m"),
    Option("sw_surface", field, "Field: the initial surface; ground above it is dry", "0", "m"),
    Option("sw_velocity_x", field, "Field: the initial velocity along x", "0", "m/s"),
    Option("sw_velocity_y", field, "Field: the initial velocity along y", "0", "m/s"),
    Option("sw_manning", field, "Field: Manning's coefficient", "0", "s/m^(1/3)"),
    Option("sw_gravity", _POSITIVE, "Gravity", "9.81", "m/s^2"),
    Option(
        "sw_bc_<id>",
        _boundary,
        "wall, open, or the incoming surface as a field or a time series",
        "wall",
        "m",
    ),
    Option(
        "sw_absorbing",
        toolkit.flag,
        "Incoming surfaces are not imposed: outgoing waves add to them and leave",
        "false",
    ),
    Option("sw_flux", choice("hll", "rusanov"), "hll or rusanov", "hll"),
    Option("sw_engine", choice("kernel", "ufl"), "kernel (compiled) or ufl (forms)", "kernel"),
    Option("sw_cfl", _POSITIVE, "The time step, as a share of the longest stable one", "0.9"),
    Option("sw_tolerance", _POSITIVE, "Scales the indicator's tolerance; less refines more", "1"),
    Option("sw_runup_box", toolkit.box, "Record the run-up within x0,x1,y0,y1", unit="m"),
    Option("sw_runup_depth", _POSITIVE, "The least depth that counts for run-up", "0.001", "m"),
)
_FIELDS = ("surface", "velocity_x", "velocity_y", "manning")
_PLAIN = (
    "bed_is_depth",
    "absorbing",
    "gravity",
    "flux",
    "engine",
    "cfl",
    "tolerance",
    "runup_box",
    "runup_depth",
)
_CHOSEN = ("min_level", "max_level", "adapt_every")


def _build(settings: Settings) -> ShallowWater:
    def read(name: str) -> Field:
        return toolkit.read_field(settings, name)

    _check(settings)
    bed = read("sw_bed")
    grid = toolkit.root_grid(settings, bed.extent)
    forest = toolkit.forest_of(grid)
    boundaries = {}
    for tag, name in settings.by_id("sw_bc_").items():
        with settings.blaming(name):
            forest.roots.boundary_edges_with(tag)
        boundaries[tag] = settings[name] if settings[name] in _BOUNDARY_WORDS else read(name)
    if runup := settings["sw_runup_box"]:
        x0, x1, y0, y1 = forest.roots.box
        if runup[0] >= x1 or runup[1] <= x0 or runup[2] >= y1 or runup[3] <= y0:
            raise settings.error("sw_runup_box", f"it misses the domain, {x0},{x1},{y0},{y1}")

    fields: dict[str, Any] = {name: read(f"sw_{name}") for name in _FIELDS}
    water = ShallowWater(
        grid,
        bed=bed.over(forest.roots, settings["sw_bed_fill"], "-sw_bed_fill"),
        boundaries=boundaries,
        degree=settings["samoa_degree"],
        synchronisation=settings["samoa_sync"],
        **fields,
        **{name: settings[f"sw_{name}"] for name in _PLAIN},
        **{name: settings[f"samoa_{name}"] for name in _CHOSEN},
    )
    for name in _CHOSEN:
        settings[f"samoa_{name}"] = getattr(water, name)
    edges = forest.roots.edge_tags
    for tag in forest.roots.boundary_tags:
        if not any(np.isin(edges[tag], edges[given]).any() for given in boundaries):
            settings[f"sw_bc_{tag}"] = "wall"
    return water


def _check(settings: Settings) -> None:
    """Refuses, in the options' own names, what the class would refuse in its arguments'."""
    if settings["sw_bed"] is None:
        raise settings.error("sw_bed", "it is required; give a number, a formula or a file")
    if settings["samoa_degree"] is None:
        settings["samoa_degree"] = 1
    for name in ("samoa_degree", "sw_cfl"):
        if settings[name] > 1:
            raise settings.error(name, f"it must be at most 1, not {settings[name]}")
    lowest, highest = settings["samoa_min_level"], settings["samoa_max_level"]
    if lowest is not None and highest is not None and lowest > highest:
        raise settings.error("samoa_min_level", f"it must be at most -samoa_max_level, {highest}")


PLUGIN = Plugin(
    description="Shallow water with wetting and drying. The probes record the surface elevation.",
    options=_OPTIONS,
    build=_build,
    parallel=True,
)
