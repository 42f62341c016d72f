"""`samoa-fd conservation_law`: the options, and the simulation that they describe."""

from __future__ import annotations

from pathlib import Path

from samoa_fd import toolkit
from samoa_fd.toolkit import Option, Plugin, Settings

from ._boundaries import KINDS_BY_NAME
from ._scalar import ConservationLaw
from ._workspace import FLUXES

_POSITIVE = toolkit.number(positive=True)


def _formula(text: str, folder: Path) -> str:
    """Keeps an option's text, which the solver parses since it may hold u."""
    return text


_OPTIONS = (
    Option(
        "cl_flux_x",
        _formula,
        "The flux along x: a formula in u, and optionally x, y, t",
        absent="0",
    ),
    Option("cl_flux_y", _formula, "The flux along y, as a formula of the same kind", absent="0"),
    Option("cl_initial", toolkit.field, "Field: u at the start", "0"),
    Option(
        "cl_bc_<id>",
        toolkit.field_or(*KINDS_BY_NAME),
        "open, wall, or the exterior value of u as a field or a time series",
        "open",
    ),
    Option(
        "cl_numerical_flux",
        toolkit.choice(*FLUXES),
        "central, rusanov, upwind or godunov",
        "godunov",
    ),
    Option("cl_cfl", _POSITIVE, "The time step, as a fraction of the longest stable one", "0.9"),
    Option(
        "cl_tolerance", _POSITIVE, "A factor on the indicator's tolerance; less refines more", "1"
    ),
)
_ADAPTIVITY = ("min_level", "max_level", "adapt_every")  # the solver chooses their defaults


def _build(settings: Settings) -> ConservationLaw:
    if settings["cl_flux_x"] is None and settings["cl_flux_y"] is None:
        raise settings.error(
            "cl_flux_x",
            "it or -cl_flux_y is required, and neither is given; give a formula such as u**2/2",
        )
    if settings["samoa_degree"] is None:
        settings["samoa_degree"] = 1
    initial = toolkit.read_field(settings, "cl_initial")
    grid = toolkit.root_grid(settings, initial.extent)
    boundaries = toolkit.read_sides(settings, "cl_bc_", grid, KINDS_BY_NAME)
    with settings.naming("cl_", "samoa_"):
        law = ConservationLaw(
            grid,
            initial=initial,
            boundaries=boundaries,
            flux_x=settings["cl_flux_x"] or "0",
            flux_y=settings["cl_flux_y"] or "0",
            **{name: settings[f"cl_{name}"] for name in ("numerical_flux", "cfl", "tolerance")},
            **{name: settings[f"samoa_{name}"] for name in (*_ADAPTIVITY, "degree")},
        )
    for name in _ADAPTIVITY:
        settings[f"samoa_{name}"] = getattr(law, name)
    return law


PLUGIN = Plugin(
    description="A conservation law u_t + div f(u) = 0 with any flux. The probes record u.",
    options=_OPTIONS,
    build=_build,
    parallel=True,
    example=(
        "-samoa_box 0,1,0,1 -cl_flux_x u**2/2 -cl_flux_y 'sin(3*u)/4' -cl_bc_1 '0.5 + t' "
        "-cl_initial 'where(hypot(x - 0.5, y - 0.4) < 0.2, 1, -0.2)' -samoa_min_level 4 "
        "-samoa_max_level 10 -samoa_end_time 0.3"
    ),
    rank_tolerance=0,
    conserved={"mass": 1e-12},
)
