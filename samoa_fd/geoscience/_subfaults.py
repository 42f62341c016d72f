"""The rectangles of a fault model, and the table that lists them."""

from __future__ import annotations

import math
import numbers
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.tables._labels import EASTING, LATITUDE, LONGITUDE, NORTHING, Label
from samoa_fd.tables._tables import Table, parse_table
from samoa_fd.tables._text import MAX_LIST_BYTES, naming_line, read_lines

MAX_SUBFAULTS = 20_000

# How far down the dip, as fractions of the width, the position and the depth are given. The
# names and meanings are those of GeoClaw's dtopotools.
_REFERENCES = {
    "top center": (0.0, 0.0),
    "centroid": (0.5, 0.5),
    "bottom center": (1.0, 1.0),
    "noaa sift": (1.0, 0.0),
}
_OTHER_REFERENCES = {"center": "centroid", "sift": "noaa sift"}
_CHOICES = "top center, centroid, bottom center or NOAA SIFT"
_SURFACE_TOLERANCE = (
    0.05  # a subfault that sticks out by up to this fraction of its height is lowered
)
_MAX_SIZE, _MAX_DEPTH, _MAX_SLIP = 5e6, 1e6, 200.0  # m; each is well past any known earthquake
_MAX_STRAIN, _MAX_ASPECT = 0.01, 200  # real faults slip by about 1e-4 of their size

_PROJECTED = {"x": EASTING, "y": NORTHING}
_GEOGRAPHIC = {"x": LONGITUDE, "y": LATITUDE}
_QUANTITIES = {
    "depth": ("dep", "faultdepth"),
    "strike": ("str", "stk", "strk", "strikeangle"),
    "dip": ("dipangle",),
    "rake": ("rak", "rakeangle", "slipangle"),
    "length": ("len", "l", "faultlength"),
    "width": ("wid", "w", "faultwidth"),
    "slip": ("totalslip", "dislocation", "displacement"),
}
_REFERENCE = {"reference": ("referencepoint", "ref", "refpoint", "coordinatespecification")}
_METRES = {"": 1.0, "m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
_DEGREES = {"": 1.0, "degrees": 1.0, "radians": 180 / math.pi}


@dataclass(frozen=True, kw_only=True)
class Subfault:
    """A rectangle of a fault with uniform slip, oriented as by Aki and Richards.

    Parameters
    ----------
    x, y : float
        The position of the reference point, in the domain's metres, or as longitude and latitude.
    depth : float
        The depth of the reference point (m), positive down.
    strike : float
        The direction of the upper edge, in degrees clockwise from north, or from the y axis. The
        fault dips to the right of it.
    dip : float
        The angle below the horizontal, from 0 to 90 degrees.
    rake : float
        The direction of slip in the fault's plane, in degrees: 0 is left-lateral, and 90 a thrust.
    length, width : float
        The sides (m) along the strike, and down the dip.
    slip : float
        How far the hanging wall moves against the footwall (m).
    reference : str, default "top center"
        The point that `x`, `y` and `depth` describe, as in GeoClaw: "top center" or "bottom center"
        for the middle of that edge, or "centroid". "NOAA SIFT" has the position of the lower edge's
        middle, and the depth of the upper edge.

    Raises
    ------
    InputError
        If a value is out of range, or the rectangle sticks out of the ground by over 5 % of its
        height. One that does so by less is lowered to the surface.
    """

    x: float
    y: float
    depth: float
    strike: float
    dip: float
    rake: float
    length: float
    width: float
    slip: float
    reference: str = "top center"

    def __post_init__(self) -> None:
        words = re.sub(r"[\W_]+", " ", str(self.reference).lower()).replace("centre", "center")
        if (reference := _OTHER_REFERENCES.get(words.strip(), words.strip())) not in _REFERENCES:
            raise InputError(f"the reference point '{self.reference}' is unknown; use {_CHOICES}")
        object.__setattr__(self, "reference", reference)
        for name in ("x", "y", *_QUANTITIES):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise InputError(f"a subfault's {name} must be a finite number, not {value!r}")
        if not 0 <= self.dip <= 90:
            raise InputError(
                f"the dip is {self.dip:g}; give 0 to 90 degrees, with the strike such that the "
                "fault dips to its right"
            )
        if min(self.length, self.width) <= 0:
            raise InputError(
                f"the subfault's length is {self.length:g} m and its width {self.width:g} m; give "
                "both above 0"
            )
        for name, limit in (("length", _MAX_SIZE), ("width", _MAX_SIZE), ("depth", _MAX_DEPTH)):
            if (value := getattr(self, name)) > limit:
                raise InputError(
                    f"the {name} is {value / 1e3:g} km, past the limit of {limit / 1e3:g} km; "
                    "check for metres taken for km"
                )
        if self.depth < 0:
            raise InputError(f"the depth is {self.depth:g} m; give it as positive downwards")
        if self._top < -_SURFACE_TOLERANCE * self._height:
            raise InputError(
                f"the subfault sticks {-self._top:.6g} m out of the ground, with its {reference} "
                f"at a depth of {self.depth:g} m; check the reference point and the depth's unit"
            )

    @property
    def _height(self) -> float:
        return self.width * math.sin(math.radians(self.dip))

    @property
    def _top(self) -> float:
        return self.depth - _REFERENCES[self.reference][1] * self._height


def upper_edge(subfault: Subfault) -> tuple[float, float]:
    """The upper edge's offset (m) from the reference point, leftward of strike, and its depth."""
    horizontal_width = subfault.width * math.cos(math.radians(subfault.dip))
    return _REFERENCES[subfault.reference][0] * horizontal_width, max(subfault._top, 0.0)


def read_subfaults(path: str | os.PathLike[str]) -> list[Subfault]:
    """A table with a header, whose units are converted. Positions stay in degrees if they are."""
    return read_fault(Path(path), lonlat=None)


def read_fault(path: Path, lonlat: bool | None) -> list[Subfault]:
    """Reads subfaults, and checks their positions against `lonlat` unless that is None."""
    table = parse_table(read_lines(path, MAX_LIST_BYTES), path)
    if len(table.rows) > MAX_SUBFAULTS:
        raise InputError(
            f"{path} has {len(table.rows):,} subfaults, past the limit of {MAX_SUBFAULTS:,}; merge "
            "some, or give the displacement as a dtopo file"
        )
    indices, in_degrees = _column_indices(table, lonlat)
    reference = indices.pop("reference")
    columns = dict(zip(indices, table.numbers([*indices.values()], len(indices)), strict=True))
    for name, index in indices.items():
        is_angle = name in ("strike", "dip", "rake") or (name in "xy" and in_degrees)
        factors, unit = _DEGREES if is_angle else _METRES, Label(table.header[index]).unit
        if unit not in factors:
            angles = "degrees east and north" if name in "xy" else "degrees"
            raise table.unit_error(index, unit, angles if is_angle else "metres or km")
        if not unit and name in ("depth", "length", "width") and 0 < columns[name].max() < 1000:
            raise InputError(
                f"{path}: the column '{table.header[index]}' has no unit, and seems to be in km; "
                f"call it {name}_km or {name}_m"
            )
        with np.errstate(over="ignore"):
            columns[name] = columns[name] * factors[unit]
    subfaults = []
    for row, (line, cells) in enumerate(table.rows):
        with naming_line(path, line):
            values = {name: float(column[row]) for name, column in columns.items()}
            subfaults.append(Subfault(**values, reference=cells[reference]))
            if in_degrees or lonlat:
                check_on_globe(subfaults[-1])
    with naming_line(path, table.rows[np.abs(columns["slip"]).argmax()][0]):
        check_proportions(subfaults)
    return subfaults


def _column_indices(table: Table, lonlat: bool | None) -> tuple[dict[str, int], bool]:
    """The index of each column, and whether the header gives positions in degrees."""
    geographic = table.named({"longitude": LONGITUDE, "latitude": LATITUDE})
    position = table.named(_PROJECTED)
    units = {Label(table.header[index]).unit for index in position.values()}
    in_degrees = "degrees" in units
    if geographic and (len(position) < 2 or lonlat is not False):
        position = {axis: geographic[n[0]] for axis, n in _GEOGRAPHIC.items() if n[0] in geographic}
        in_degrees = True
    indices = position | table.named(_QUANTITIES | _REFERENCE)
    if missing := [name for name in ("x", "y", *_QUANTITIES) if name not in indices]:
        spelt = {"x": "longitude (or x)", "y": "latitude (or y)"}
        raise InputError(
            f"{table.path} has no column {', '.join(spelt.get(name, name) for name in missing)}; "
            "name each column in a header, with its unit, as in depth_km"
        )
    if "reference" not in indices:
        raise InputError(
            f"{table.path} does not say which point of a subfault its position and depth are of; "
            f"add a column reference_point with {_CHOICES}"
        )
    if in_degrees and lonlat is False:
        raise InputError(
            f"{table.path} gives longitudes and latitudes, but the domain is in metres; "
            "run in longitude and latitude, or give x and y in the domain's metres"
        )
    if lonlat and not in_degrees and units - {""}:
        raise InputError(
            f"{table.path} gives x and y in {max(units)}, but the domain is in longitude and "
            "latitude; give those, in degrees"
        )
    return indices, in_degrees


def check_on_globe(subfault: Subfault) -> None:
    if abs(subfault.x) > 360 or abs(subfault.y) > 90:
        swapped = abs(subfault.x) <= 90 and abs(subfault.y) <= 360
        advice = (
            "check whether the two are swapped" if swapped else "if they are metres, give degrees"
        )
        raise InputError(
            f"the position ({subfault.x:g}, {subfault.y:g}) is not a longitude within ±360 and a "
            f"latitude within ±90; {advice}"
        )


def check_proportions(subfaults: Sequence[Subfault]) -> None:
    """Refuses a fault that no earthquake has, since a unit has been mistaken."""
    slip, depth, length, width = (
        max(abs(getattr(each, name)) for each in subfaults)
        for name in ("slip", "depth", "length", "width")
    )
    size = math.sqrt(sum(each.length * each.width for each in subfaults))
    if slip > _MAX_SLIP:
        raise InputError(
            f"a slip of {slip:g} m is past the limit of {_MAX_SLIP:g} m; check for cm taken for "
            "metres"
        )
    if slip > _MAX_STRAIN * size or max(length, width) > _MAX_ASPECT * min(length, width):
        raise InputError(
            f"a slip of {slip:g} m on {length:g} by {width:g} m is implausible, as real faults "
            f"slip by under {_MAX_STRAIN:.0%} of their size and have an aspect ratio below "
            f"{_MAX_ASPECT}; check for km taken for metres"
        )
    if 1 < depth < min(width / 100, 200):
        raise InputError(
            f"a depth of {depth:g} m is implausible for a width of {width:g} m; check for km "
            "taken for metres, or give 0 for a fault that reaches the surface"
        )
