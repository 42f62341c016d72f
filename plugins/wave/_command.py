"""`samoa-fd wave`: the options, and the simulation that they describe."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from samoa_fd import InputError, toolkit
from samoa_fd.toolkit import Option, Plugin, Settings, field, number

from ._model import Wave, scheme_named
from ._problem import BOUNDARY_WORDS

_POSITIVE = number(positive=True)


def _scheme(text: str, folder: Path) -> str:
    try:
        return scheme_named(text)
    except InputError as error:
        raise InputError(str(error).replace("`scheme`", "it")) from None


_OPTIONS = (
    Option("wave_speed", field, "Field: the wave speed c", "1", "m/s"),
    Option("wave_density", field, "Field: the density rho", "1", "kg/m^3"),
    Option("wave_initial", field, "Field: u at the start", "0"),
    Option("wave_initial_rate", field, "Field: u_t at the start", "0", "u/s"),
    Option("wave_source", field, "Field: the source f", unit="rho u/s^2"),
    Option(
        "wave_bc_<id>",
        toolkit.field_or(*BOUNDARY_WORDS),
        "fixed, free, absorbing, or u as a field or a series",
        "free",
    ),
    Option("wave_scheme", _scheme, "leapfrog, stormer_verlet or crank_nicolson", "leapfrog"),
    Option(
        "wave_cfl",
        _POSITIVE,
        "The time step, as a fraction of the explicit schemes' stability limit",
        absent="0.9, or less above degree 1",
    ),
    Option("wave_time_step", _POSITIVE, "A fixed time step", unit="s", absent="by -wave_cfl"),
    Option(
        "wave_tolerance",
        _POSITIVE,
        "Scales the error allowed in a cell; a smaller value refines more",
        "1",
    ),
)
_FIELDS = ("speed", "density", "initial", "initial_rate", "source")
_PARAMETERS = ("scheme", "cfl", "time_step", "tolerance")
_SHARED = ("degree", "min_level", "max_level", "adapt_every")  # options of -samoa_


def _build(settings: Settings) -> Wave:
    names = [name for name in _FIELDS if settings[f"wave_{name}"] is not None]
    given: dict[str, Any] = {name: toolkit.read_field(settings, f"wave_{name}") for name in names}
    grid = toolkit.root_grid(settings, next(filter(None, (f.extent for f in given.values())), None))
    given["boundaries"] = toolkit.read_sides(settings, "wave_bc_", grid, BOUNDARY_WORDS)
    given |= {name: settings[f"wave_{name}"] for name in _PARAMETERS}
    given |= {name: settings[f"samoa_{name}"] for name in _SHARED}
    with settings.naming("wave_", "samoa_"):
        wave = Wave(
            grid,
            max_step=settings["samoa_probe_interval"],  # a row of probes costs a step anyway
            solver_parameters=settings.solver_parameters(),
            options_prefix="",
            **{name: value for name, value in given.items() if value is not None},
        )
    for name in _SHARED:
        settings[f"samoa_{name}"] = getattr(wave, name)
    return wave


PLUGIN = Plugin(
    description=(
        "Waves: rho u_tt - div(rho c^2 grad u) = f.\n"
        "The probes record u. PETSc's -ksp_ and -pc_ options reach the solver."
    ),
    options=_OPTIONS,
    build=_build,
    parallel=True,
    example=(
        "-samoa_box 0,1,0,1 -samoa_max_level 11 -samoa_end_time 0.6 -wave_speed 1+x/2 "
        "-wave_initial exp(-100*((x-0.4)**2+(y-0.45)**2)) -wave_bc_1 absorbing -wave_bc_3 fixed"
    ),
    rank_tolerance=1e-10,
    conserved={"mass": 1e-10, "energy": 1e-10},
)
