"""`samoa-fd porous_media`: the options, and the simulation that they describe."""

from __future__ import annotations

from typing import Any

from firedrake import COMM_WORLD

from samoa_fd import toolkit
from samoa_fd.toolkit import (
    Layout,
    Option,
    Plugin,
    Settings,
    choice,
    field,
    integer,
    number,
    several,
)

from ._fluids import RELPERMS, Fluids
from ._model import PorousMedia
from ._rock import UNITS, Property, Rock

_POSITIVE = number(positive=True)
_MAX_HALVINGS = 4  # so a root rectangle holds at most 16 by 16 of the data's blocks

_ROCK = (
    Option(
        "pm_permeability",
        field,
        "Field or property file: the permeability",
        unit="m^2",
        absent="required",
    ),
    Option(
        "pm_permeability_y",
        field,
        "Field or property file: the permeability along y",
        unit="m^2",
        absent="the file's, or as along x",
    ),
    Option(
        "pm_permeability_unit",
        choice(*UNITS),
        "The permeability's unit, m2 or mD; Eclipse files are always in mD",
        absent="m2",
    ),
    Option(
        "pm_porosity", field, "Field or property file: the porosity, from 0 to 1", absent="required"
    ),
    Option(
        "pm_field_shape",
        several(integer(1), "nx,ny"),
        "The numbers of blocks nx,ny in a layer of a property file",
        absent="the file's",
    ),
    Option("pm_layer", integer(1), "The layer to take from a file, from 1", absent="its only one"),
    Option(
        "pm_vertical",
        toolkit.flag,
        "Take a vertical section of the files, with the top up",
        "false",
    ),
    Option("pm_thickness", _POSITIVE, "The thickness of the layer", "1", "m"),
    Option(
        "pm_initial_saturation",
        field,
        "Field: the water saturation at the start",
        absent="the residual saturation",
    ),
    Option(
        "pm_pressure_<id>",
        field,
        "Field: the pressure on that boundary",
        unit="Pa",
        absent="no flow",
    ),
    Option(
        "pm_inflow_<id>",
        field,
        "Field: the Darcy velocity at which water enters there",
        unit="m/s",
        absent="no flow",
    ),
    Option(
        "pm_wells", toolkit.path, "A table of wells: name,x,y,kind,value and optionally radius,skin"
    ),
)
_FLUIDS = (
    Option(
        "pm_viscosity",
        several(_POSITIVE, "water,oil"),
        "The viscosities: water,oil",
        "0.001,0.001",
        "Pa s",
    ),
    Option(
        "pm_residual_saturation",
        several(number(0), "water,oil"),
        "The residual saturations: water,oil",
        "0,0",
    ),
    Option(
        "pm_density",
        several(_POSITIVE, "water,oil"),
        "The densities: water,oil",
        "1000,800",
        "kg/m^3",
    ),
    Option(
        "pm_relperm",
        choice(*RELPERMS),
        f"The relative permeabilities: {', '.join(RELPERMS)}",
        "quadratic",
    ),
    Option("pm_pore_size_index", _POSITIVE, "Brooks and Corey's lambda", "2"),
)
_SCHEME = (
    Option("pm_gravity", number(0), "Gravity along -y, for a vertical section", "0", "m/s^2"),
    Option("pm_courant", _POSITIVE, "The step's mean Courant number; halved at degree 1", "1"),
    Option(
        "pm_pressure_tolerance",
        number(0),
        "The relative change in total mobility at which the pressure is solved again",
        "0.05",
    ),
    Option(
        "pm_tolerance", _POSITIVE, "A factor on the indicators' tolerances; less refines more", "1"
    ),
)
_SHARED_OPTIONS = ("degree", "min_level", "max_level", "adapt_every")


def _build(settings: Settings) -> PorousMedia:
    for name in ("pm_permeability", "pm_porosity"):
        if settings[name] is None:
            raise settings.error(
                name, "it is required and is not given; give a number, a formula or a file"
            )
    layout = Layout(
        shape=settings["pm_field_shape"],
        layer=settings["pm_layer"],
        vertical=settings["pm_vertical"],
    )

    def read(name: str, kind: str) -> Property | None:
        if settings[name] is None:
            return None
        with toolkit.team_of(COMM_WORLD).together():
            result = Property(settings[name], settings.label(name), kind, layout)
        return result

    along_x, along_y = (read(f"pm_permeability{axis}", "permeability") for axis in ("", "_y"))
    porosity = read("pm_porosity", "porosity")
    blocks = next((each.blocks for each in (along_x, porosity) if each and each.blocks), None)
    if (
        blocks
        and not (settings["samoa_mesh"] or settings["samoa_roots"])
        and (None in (blocks.extent, settings["samoa_box"]))
    ):
        settings["samoa_roots"] = _aligned_roots(*blocks.values.shape[1:])
    grid = toolkit.root_grid(settings, blocks.extent if blocks else None)

    def values(options: Any) -> dict[str, Any]:
        return {option.name.removeprefix("pm_"): settings[option.name] for option in options}

    sides: dict[str, Any] = {
        kind: {
            tag: toolkit.read_field(settings, name)
            for tag, name in settings.by_id(f"pm_{kind}_").items()
        }
        for kind in ("pressure", "inflow")
    }
    chosen = {name: settings[f"samoa_{name}"] for name in _SHARED_OPTIONS}
    with settings.blaming("pm_wells"), toolkit.team_of(COMM_WORLD).together():
        wells = toolkit.read_wells(settings["pm_wells"]) if settings["pm_wells"] else []
    with settings.naming("pm_", "samoa_"):
        rock = Rock(
            permeability=(along_x, along_y) if along_y else along_x,
            porosity=porosity,
            permeability_unit=settings["pm_permeability_unit"],
            thickness=settings["pm_thickness"],
        )
        flood = PorousMedia(
            grid,
            rock,
            Fluids(**values(_FLUIDS)),
            wells=wells,
            initial_saturation=read("pm_initial_saturation", "saturation"),
            end_time=settings["samoa_end_time"] or None,
            solver_parameters=settings.solver_parameters(),
            options_prefix="",
            **sides,
            **values(_SCHEME),
            **{name: value for name, value in chosen.items() if value is not None},
        )
    for name in _SHARED_OPTIONS:
        settings[f"samoa_{name}"] = getattr(flood, name)
    return flood


def _aligned_roots(nx: int, ny: int) -> tuple[int, int]:
    """The numbers of root rectangles whose bisection gives the data's nx by ny blocks."""
    halvings = next(n for n in range(_MAX_HALVINGS, -1, -1) if not nx % 2**n and not ny % 2**n)
    return nx >> halvings, ny >> halvings


PLUGIN = Plugin(
    description="Water displaces oil in a porous rock. The probes record the water saturation.",
    options=(*_ROCK, *_FLUIDS, *_SCHEME),
    build=_build,
    parallel=True,
    example=(
        "-samoa_box 0,200,0,100 -pm_permeability '1e-13*(2 + sin(y/15))' -pm_porosity 0.2 "
        "-pm_inflow_1 1e-6 -pm_pressure_2 1e7 -samoa_max_level 7 -samoa_end_time 1e7"
    ),
    rank_tolerance=1e-8,
    conserved={"mass": 1e-10},
)
