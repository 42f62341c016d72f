"""What the readers of rasters give: where the samples lie, and a way to read some of them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError

Box = tuple[float, float, float, float]  # x0, x1, y0, y1
Reader = Callable[[slice, slice], np.ndarray]  # samples [i, j], with NaN for no data

MAX_SAMPLES = 2**28  # in memory at once, for one field
MAX_SIDE = 2**24  # samples along one side of a file

_UNDECLARED_GAP = 1e30  # writers mark gaps with the ends of single precision, and may not say so
_PATCHES, _PATCH_SIDE = 4, 256  # a large file's relief is estimated from 4 by 4 such patches
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1e3,
    r"cm|centimet(er|re)s?": 1e-2,
    r"mm|millimet(er|re)s?": 1e-3,
    r"(international )?(ft|foot|feet)": 0.3048,
    r"us (survey )?(ft|foot|feet)|(ft|foot|feet) ?us": 1200 / 3937,
    r"fathoms?": 1.8288,
}


@dataclass(frozen=True, eq=False)
class Raster:
    """Samples at `(x[i], y[j])`. They stay in the file until they are read."""

    path: Path
    x: np.ndarray  # ascending
    y: np.ndarray
    read: Reader
    extent: Box
    crs: str | None = None
    says_degrees: bool | None = None  # None if the file does not state its unit
    says_which_way_is_up: bool = False  # if so, `read` gives values that are positive up

    @property
    def pixel(self) -> tuple[float, float]:
        """The mean distance between samples, along x and y."""
        return spacing(self.x), spacing(self.y)

    @property
    def sampled_box(self) -> Box:
        return box_around(self.x, self.y)

    @cached_property
    def values(self) -> np.ndarray:
        return self.read(slice(0, len(self.x)), slice(0, len(self.y)))

    @cached_property
    def relief(self) -> float:
        """The greatest value less the least; in a large file, estimated from a few patches."""
        patches = [self.read(i, j) for i in _patches(len(self.x)) for j in _patches(len(self.y))]
        return relief_of(np.concatenate([patch.ravel() for patch in patches]))


def _patches(count: int) -> list[slice]:
    if count <= _PATCHES * _PATCH_SIDE:
        return [slice(0, count)]
    starts = np.linspace(0, count - _PATCH_SIDE, _PATCHES).astype(int).tolist()
    return [slice(start, start + _PATCH_SIDE) for start in starts]


def relief_of(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.ptp(known)) if known.size else 0.0


def spacing(knots: np.ndarray) -> float:
    return float(knots[-1] - knots[0]) / (len(knots) - 1)


def box_around(x: np.ndarray, y: np.ndarray) -> Box:
    return float(x.min()), float(x.max()), float(y.min()), float(y.max())


def pixel_edges(x: np.ndarray, y: np.ndarray) -> Box:
    """The box of the pixels whose centres lie on these rising axes."""
    return box_around(*(axis[[0, -1]] + (axis[[0, -1]] - axis[[1, -2]]) / 2 for axis in (x, y)))


def describe(box: Box) -> str:
    return "x {:.9g} to {:.9g}, y {:.9g} to {:.9g}".format(*box)


def in_memory(values: np.ndarray) -> Reader:
    return lambda columns, rows: values[columns, rows]


def ascending(
    path: Path, x: np.ndarray, y: np.ndarray, read: Reader
) -> tuple[np.ndarray, np.ndarray, Reader]:
    """Both axes in ascending order, and a reader whose indices follow that order."""
    x_step, y_step = _direction(path, "x", x), _direction(path, "y", y)

    def stored(wanted: slice, count: int, step: int) -> slice:
        return wanted if step > 0 else slice(count - wanted.stop, count - wanted.start)

    def read_ascending(columns: slice, rows: slice) -> np.ndarray:
        values = read(stored(columns, len(x), x_step), stored(rows, len(y), y_step))
        return values[::x_step, ::y_step]

    return x[::x_step].copy(), y[::y_step].copy(), read_ascending


def _direction(path: Path, name: str, knots: np.ndarray) -> int:
    if len(knots) < 2:
        raise InputError(
            f"{path} has {len(knots)} sample(s) along {name}, but needs two or more; export a "
            "larger area"
        )
    if (np.abs(knots) < _UNDECLARED_GAP).all():
        for step in (1, -1):
            if (step * np.diff(knots) > 0).all():
                return step
    raise InputError(
        f"{path}: its {name} coordinates neither rise nor fall throughout, or some are missing; "
        "export the grid again"
    )


def check_side(path: Path, count: float) -> None:
    if count > MAX_SIDE:
        raise InputError(
            f"{path} has {count:,.0f} samples along a side, past the limit of {MAX_SIDE:,}; "
            "crop it, or export it again if it is damaged"
        )


def gaps_as_nan(values: np.ndarray) -> np.ndarray:
    """A copy in double precision, with NaN for values beyond ±1e30, which mark gaps."""
    with np.errstate(invalid="ignore"):  # a damaged file may hold signalling NaNs
        values = values.astype(np.float64)
        values[np.abs(values) > _UNDECLARED_GAP] = np.nan
    return values


def metres_in(unit: str) -> float | None:
    """The length of a unit in metres; None unless it is a known unit of length."""
    unit = re.sub(r"[-_\s]+", " ", unit.strip().lower())
    return next((size for name, size in _METRES.items() if re.fullmatch(name, unit)), None)


def split_choice(path: Path) -> tuple[Path, str]:
    """The file and the variable or band in `file:choice`, unless a file has that whole name."""
    file, _, choice = str(path).rpartition(":")
    if choice and "," not in choice and os.path.isfile(file) and not os.path.exists(path):
        return Path(file), choice
    return path, ""


def choice_error(path: Path, kind: str, names: list[str], chosen: str) -> InputError:
    """For a file with several bands or variables, of which none or a wrong one was chosen."""
    problem = f"has no {kind} '{chosen}' that fits" if chosen else f"holds several {kind}s"
    return InputError(
        f"{path} {problem}; choose one of {', '.join(names)}, as in {path.name}:{names[0]}"
    )
