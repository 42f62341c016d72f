"""The checks that a checkpoint suits the run that loads it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from samoa_fd import InputError

from .coast._earth import describe_box
from .coast._hazard import Hazard
from .scheme._workspace import Workspace


def check_settings(scalars: Mapping[str, Any], work: Workspace, hazard: Hazard | None) -> None:
    """Refuses the scalars of a state with another degree, sphere or hazard maps."""
    if (degree := scalars["degree"]) != work.degree:
        raise InputError(
            f"the checkpoint has degree {degree} and this run has degree {work.degree}; give "
            f"degree={degree} (-samoa_degree {degree})"
        )
    if (metres := scalars.get("metres", 1.0)) != work.earth.metres:
        raise InputError(_other_sphere(metres, work))
    if hazard and (saved := scalars.get("hazard")) != hazard.signature:
        remedy = "give the same hazard_box, hazard_pixel and initial surface, or " if saved else ""
        raise InputError(
            f"the checkpoint has {_describe_maps(saved)} and this run has "
            f"{_describe_maps(hazard.signature)}; {remedy}give hazard=False (-sw_hazard 0)"
        )


def check_bed(saved: np.ndarray, work: Workspace) -> None:
    """Refuses a state whose cells had another mean bed. All ranks call it together."""
    datum = work.bed.datum
    own = np.abs(work.cell_bed[0, : work.cells] + datum - saved).max(initial=0)
    difference = work.forest.team.max(own)
    if difference > 1e-9 * (1 + abs(datum) + work.report.greatest_depth):
        raise InputError(
            f"the checkpoint's bed differs from this run's by up to {difference:.3g} m; give the "
            "same bed and displacement, and the same levels and regions, which decide how the bed "
            "is sampled"
        )


def _other_sphere(metres: float, work: Workspace) -> str:
    """The message for a checkpoint with that many metres in a unit of y: 1 in the plane."""
    earth, radius = work.earth, math.degrees(metres)
    if metres == 1:
        return (
            f"the checkpoint has no sphere and this run has one of radius {earth.radius:,.12g} m; "
            "leave out lonlat (-sw_lonlat)"
        )
    found = f"the checkpoint has a sphere of radius {radius:,.12g} m and this run has"
    if not earth.lonlat:
        return f"{found} none; add lonlat=True (-sw_lonlat)"
    return f"{found} one of {earth.radius:,.12g} m; give radius={radius:.12g} (-sw_radius)"


def _describe_maps(signature: Sequence[float] | None) -> str:
    if not signature:
        return "no hazard maps"
    *box, nx, ny, datum = signature
    return (
        f"hazard maps of {nx} by {ny} pixels over {describe_box(box)} (with a median initial "
        f"surface of {datum:.9g} m)"
    )
