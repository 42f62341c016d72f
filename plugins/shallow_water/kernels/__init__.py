"""The compiled sweeps, and Python's view of the constants in layout.h."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from pathlib import Path

from samoa_fd.toolkit import Library

from ._basis import Basis, basis_of

DRY_TOLERANCE = 1e-9  # m: a cell with less water keeps it, but it does not flow
FRICTION_ALLOWANCE, LEAST_STEP = (4, 0.5), (0, 0.05)  # at degree 0, and above it
CHUNK = 256
AREA_WEIGHT, BED_MIN, BED_MAX = -3, -2, -1  # rows of `cell_bed`; only the sphere has the first
SURFACE, WET_FRACTION, BANK_HEIGHT, FULLY_WET, POOL_SURFACE, MEAN_U, MEAN_V = range(7)  # `derived`
INVERSE_AREA, INVERSE_LENGTH = range(2)  # rows of `geometry`
WALL, OPEN, IMPOSED, INCIDENT, DISCHARGE, OUTFLOW = range(6)  # kinds of boundary
BOUNDARY_COLUMNS = 10  # of `boundary_data`
KIND, INITIAL_SURFACE, STARTS_DRY, INITIAL_U, INITIAL_V, PRESCRIBED, INFLOW = range(7)
OUTLET, BED_FALL, STEEPNESS = range(7, BOUNDARY_COLUMNS)

# They are compiled as one file, in this order.
_SOURCES = (
    "records polynomials bed geometry vertex_bounds friction high_order limiter reconstruction "
    "ghosts boundary fluxes faces stage transfer indicator local_steps "
    "../reports/readings ../coast/hazard"
)


@dataclass(frozen=True)
class Variant:
    """The choices that are fixed when the sweeps are compiled. Each becomes a macro."""

    degree: int
    sphere: bool
    rotation: bool  # the Coriolis force or the sphere's curvature turns the flow
    hllc: bool  # the flux is HLLC

    @property
    def basis(self) -> Basis:
        """The modal basis of the degree."""
        return basis_of(self.degree)

    @property
    def bed_rows(self) -> int:
        """The number of rows of `cell_bed`."""
        return self.basis.modes + self.sphere + 2

    @property
    def geometry_rows(self) -> int:
        """The number of rows of `geometry`."""
        return 9 + self.sphere if self.degree or self.sphere else 2

    @property
    def derived_rows(self) -> int:
        """The number of rows of `derived`."""
        return MEAN_V + 1 if self.degree else FULLY_WET

    @property
    def sweeps(self) -> Library:
        """The library, which is compiled on its first call."""
        return _sweeps(self)


@functools.cache
def _sweeps(variant: Variant) -> Library:
    names = ["layout.h", *(f"{name}.c" for name in _SOURCES.split())]
    tables = variant.basis.tables() if variant.degree > 1 else {}
    flags = {name.upper(): value for name, value in vars(variant).items()}
    return Library(*(Path(__file__).parent / name for name in names), **flags, **tables)
