"""The compiled sweeps, and Python's view of the constants in layout.h."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from pathlib import Path

from samoa_fd.toolkit import Library

from ._basis import Basis, basis_of

THIN = 1e-9  # m
CHUNK = 256
WEIGHT, LOW, HIGH = -3, -2, -1  # rows of `ground`; only the sphere has the first
SURFACE, FRACTION, BANK, SLOPED, MEAN_U, MEAN_V = range(6)  # rows of `wetness`
PER_AREA, STIFFNESS = range(2)  # rows of `shape`
WALL, OPEN, LEVEL, INCIDENT, DISCHARGE = range(5)
KIND, STILL, STARTS_DRY, STILL_U, STILL_V, WAVE, INFLOW, OUTSIDE_COLUMNS = range(8)

_SOURCES = (
    "records polynomials bed sphere geometry vertices curved limiter settle ghosts boundary "
    "fluxes faces stage transfer indicator tiers hazard"
)


@dataclass(frozen=True)
class Variant:
    """What is settled when the sweeps are compiled."""

    degree: int
    sphere: bool
    turns: bool  # the flow, by the Coriolis force or on the sphere
    contact: bool  # the flux is HLLC

    @property
    def basis(self) -> Basis:
        return basis_of(self.degree)

    @property
    def ground_rows(self) -> int:
        return self.basis.modes + self.sphere + 2

    @property
    def shape_rows(self) -> int:
        return 9 + self.sphere if self.degree or self.sphere else 2

    @property
    def wetness_rows(self) -> int:
        return MEAN_V + 1 if self.degree else SLOPED

    @property
    def sweeps(self) -> Library:
        return _sweeps(self)


@functools.cache
def _sweeps(variant: Variant) -> Library:
    names = ["layout.h", *(f"{name}.c" for name in _SOURCES.split())]
    tables = variant.basis.tables() if variant.degree > 1 else {}
    flags = {name.upper(): value for name, value in vars(variant).items()}
    return Library(*map(Path(__file__).with_name, names), **flags, **tables)
