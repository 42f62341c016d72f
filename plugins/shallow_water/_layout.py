"""The compiled sweeps, and Python's view of the constants in layout.h."""

from __future__ import annotations

import functools
from pathlib import Path

from samoa_fd.toolkit import Library

THIN = 1e-9  # m
CHUNK = 512
FACES = 3 * CHUNK + 2
HIGH = -1  # row of `ground`
SURFACE, FRACTION, BANK, SLOPED, MEAN_U, MEAN_V = range(6)  # rows of `wetness`
PER_AREA = 0  # row of `shape`
WALL, OPEN, LEVEL, INCIDENT = range(4)
KIND, STILL, STARTS_DRY, STILL_U, STILL_V, WAVE, INFLOW, OUTSIDE_COLUMNS = range(8)

_SOURCES = "bed geometry vertices limiter settle ghosts boundary fluxes stage transfer indicator"


@functools.cache
def sweeps(degree: int) -> Library:
    names = ["layout.h", *(f"{name}.c" for name in _SOURCES.split())]
    return Library(*map(Path(__file__).with_name, names), DEGREE=degree)
