"""`samoa-fd adr`: the options, and the simulation that they describe."""

from __future__ import annotations

import dataclasses
from typing import Any

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import Datum, Option, Plugin, Settings, choice, field, flag, integer, number

from ._base import DEFAULT_TOLERANCE, METHODS, ADRBase
from ._problem import Problem
from ._refinement import MARKINGS
from ._steady import SteadyADR
from ._transient import ADR, SCHEMES

_POSITIVE = number(positive=True)
_OTHER_TOLERANCE = f"the other tolerance, or {DEFAULT_TOLERANCE}"
_OR_EXACT = "0, or from -adr_exact"

_PROBLEM = (
    Option("adr_diffusion", field, "Field: the diffusivity D; it may use u", "1", "m^2/s"),
    Option("adr_velocity_x", field, "Field: the velocity c along x; it may use u", "0", "m/s"),
    Option("adr_velocity_y", field, "Field: the velocity c along y; it may use u", "0", "m/s"),
    Option("adr_reaction", field, "Field: the term s(u) itself, such as 2*u for decay", "0", "u/s"),
    Option("adr_source", field, "Field: the source f", unit="u/s", absent=_OR_EXACT),
    Option("adr_initial", field, "Field: u at the start, or a first guess", absent=_OR_EXACT),
    Option("adr_exact", field, "Formula: the exact solution, to derive data and measure the error"),
    Option("adr_dirichlet_<id>", field, "Field: u on that boundary"),
    Option("adr_neumann_<id>", field, "Field g in D du/dn + r u = g", unit="u m/s", absent="0"),
    Option("adr_robin_<id>", field, "Field r in D du/dn + r u = g", unit="m/s", absent="0"),
    Option("adr_steady", flag, "Leave out u_t; each step is then one cycle of refinement", "false"),
)
_SPACE = (
    Option("adr_method", choice(*METHODS), f"The method: {', '.join(METHODS)}", "galerkin"),
    Option("adr_penalty", number(0), "Scales the penalty of the DG methods", "1"),
    Option("adr_picard", flag, "Picard's iteration in place of Newton's", "false"),
    Option(
        "adr_tol_space",
        _POSITIVE,
        "Bounds the spatial part of the error estimate",
        absent=_OTHER_TOLERANCE,
    ),
    Option(
        "adr_marking",
        choice(*MARKINGS),
        f"The marking strategy: {', '.join(MARKINGS)}",
        absent="equidistribution; fixed_number with a fraction or smoothing; doerfler if steady",
    ),
    Option(
        "adr_fraction",
        _POSITIVE,
        "The marking strategy's fraction",
        absent="0.6 for equidistribution, 0.15 for fixed_number, else 0.5",
    ),
    Option(
        "adr_smoothing",
        integer(0, 1000),
        "Layers of cells that are refined around the marked ones",
        absent="1 for fixed_number, else 0",
    ),
    Option("adr_max_cells", integer(1), "Refinement stops at this many cells", "500000"),
)
_TIME = (
    Option(
        "adr_scheme", choice(*SCHEMES), f"The time scheme: {', '.join(SCHEMES)}", absent="theta"
    ),
    Option(
        "adr_theta",
        number(0),
        "The weight of the new time: 0 is explicit and 1 implicit Euler",
        absent="0.5, or 1 with upwind quadrature",
    ),
    Option(
        "adr_tol_time",
        _POSITIVE,
        "Bounds the temporal part of the error estimate",
        absent=_OTHER_TOLERANCE,
    ),
    Option(
        "adr_tol_coarsen",
        number(0),
        "Cells may merge where the spatial indicator is below their share of this",
        absent="0.25 of -adr_tol_space",
    ),
    Option(
        "adr_tol_grow",
        number(0),
        "The time step grows while the temporal indicator meets this tolerance",
        absent="0.37 of -adr_tol_time",
    ),
    Option("adr_time_step", _POSITIVE, "A fixed time step", unit="s", absent="by -adr_tol_time"),
    Option("adr_first_step", _POSITIVE, "The first step to try", unit="s", absent="end time / 128"),
    Option("adr_min_step", _POSITIVE, "The smallest step", unit="s", absent="end time / 16384"),
    Option("adr_max_step", _POSITIVE, "The largest step", unit="s", absent="end time / 32"),
    Option("adr_shrink", _POSITIVE, "The factor that shortens a rejected step", absent="0.5"),
    Option("adr_grow", _POSITIVE, "The factor by which the time step grows", absent="2"),
)
_SHARED = ("degree", "adapt_every", "min_level", "max_level")


def _build(settings: Settings) -> ADRBase:
    grid = toolkit.root_grid(settings, _extent(settings))
    problem, is_steady = _problem(settings, grid), settings["adr_steady"]
    names = [option.name for option in (*_SPACE, *_TIME)] + [f"samoa_{name}" for name in _SHARED]
    given = {name.partition("_")[2]: settings[name] for name in names if settings[name] is not None}
    given |= {"solver_parameters": settings.solver_parameters(), "options_prefix": ""}
    for option in _TIME if is_steady else ():
        if settings[option.name] is not None:
            raise settings.error(
                option.name,
                "a steady problem has no time steps; leave out this option or -adr_steady",
            )
    if not is_steady and settings["samoa_end_time"] is settings["samoa_max_steps"] is None:
        raise InputError(
            "the run has no end; give -samoa_end_time or -samoa_max_steps, or -adr_steady for a "
            "steady problem"
        )
    if is_steady:
        settings["samoa_end_time"] = None
    solver: ADRBase
    with settings.naming("adr_", "samoa_"):
        if is_steady:
            solver = SteadyADR(grid, problem, **given)
        else:
            solver = ADR(grid, problem, end_time=settings["samoa_end_time"] or 1.0, **given)
    # Record the defaults that the solver chose, for summary.json and restarts.
    chosen = dataclasses.asdict(solver._refinement)
    for name in names:
        key = name.partition("_")[2]
        if key in chosen or key in ("degree", "adapt_every", "tol_space", "tol_time"):
            settings[name] = chosen[key] if key in chosen else getattr(solver, key, None)
    return solver


def _extent(settings: Settings) -> Any:
    """The extent of the first raster among the data, or None if an option gives the domain."""
    if settings["samoa_box"] or settings["samoa_mesh"]:
        return None
    names = [
        each.name for each in _PROBLEM if not isinstance(settings[each.name], str | bool | None)
    ]
    extents = (toolkit.read_field(settings, name).extent for name in names)
    return next(filter(None, extents), None)


def _problem(settings: Settings, grid: SierpinskiGrid) -> Problem:
    def read(name: str, takes_u: bool = False) -> Datum | None:
        if settings[name] is None:
            return None
        return Datum(settings[name], settings.label(name), grid, takes_u=takes_u)

    boundaries: dict[str, Any] = {
        kind: {tag: read(name) for tag, name in settings.by_id(f"adr_{kind}_").items()}
        for kind in ("dirichlet", "neumann", "robin")
    }
    return Problem(
        diffusion=read("adr_diffusion", True),
        velocity=(read("adr_velocity_x", True), read("adr_velocity_y", True)),
        reaction=read("adr_reaction", True),
        source=read("adr_source"),
        initial=read("adr_initial"),
        exact=read("adr_exact"),
        **boundaries,
    )


PLUGIN = Plugin(
    description=(
        "Advection, diffusion and reaction: u_t - div(D grad u) + c . grad u + s(u) = f.\n"
        "The probes record u. PETSc's -snes_, -ksp_ and -pc_ options reach the solver."
    ),
    options=(*_PROBLEM, *_SPACE, *_TIME),
    build=_build,
    parallel=True,
    example=(
        "-samoa_box 0,1,0,1 -adr_diffusion 0.01 -adr_velocity_x 0.5 -adr_source x "
        "-adr_initial 'exp(-50*((x - 0.3)**2 + (y - 0.45)**2))' -adr_tol_space 0.2 "
        "-samoa_min_level 4 -samoa_max_level 12 -adr_time_step 0.04 -samoa_end_time 0.4"
    ),
    rank_tolerance=1e-8,
    conserved={"mass": 1e-10},
)
