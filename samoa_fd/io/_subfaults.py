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
from samoa_fd.io._labels import EASTING, LATITUDE, LONGITUDE, NORTHING, Label
from samoa_fd.io._tables import Table, parse_table
from samoa_fd.io._text import MAX_LIST_BYTES, blaming_line, read_lines

MAX_SUBFAULTS = 20_000

# How far down the dip, as shares of the width, the position and the depth are given. The names
# and meanings are those of GeoClaw's dtopotools.
_REFERENCES = {
    "top center": (0.0, 0.0),
    "centroid": (0.5, 0.5),
    "bottom center": (1.0, 1.0),
    "noaa sift": (1.0, 0.0),
}
_OTHER_REFERENCES = {"center": "centroid", "sift": "noaa sift"}
_CHOICES = "top center, centroid, bottom center or NOAA SIFT"
_ROUNDING = 0.05  # of its height: a subfault that juts out less is taken to reach the surface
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
    """A rectangle with uniform slip, in metres and degrees, as Aki and Richards orient it.

    `x`, `y` and `depth` (positive down) are those of the `reference` point. The strike counts
    clockwise from north, and the fault dips to its right. A rake of 90 is a thrust.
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
            raise InputError("a subfault's length and width must be above 0")
        for name, most in (("length", _MAX_SIZE), ("width", _MAX_SIZE), ("depth", _MAX_DEPTH)):
            if (value := getattr(self, name)) > most:
                raise InputError(f"the {name} is {value / 1e3:g} km; are metres taken for km?")
        if self.depth < 0:
            raise InputError(f"the depth is {self.depth:g} m; give it as positive downwards")
        if self._top < -_ROUNDING * self._height:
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
    """How far it lies to the left of the reference point, looking along the strike; its depth."""
    breadth = subfault.width * math.cos(math.radians(subfault.dip))
    return _REFERENCES[subfault.reference][0] * breadth, max(subfault._top, 0.0)


def read_subfaults(path: str | os.PathLike[str]) -> list[Subfault]:
    """A table with a header, whose units are converted. Positions stay in degrees if they are."""
    return read_fault(Path(path), lonlat=None)


def read_fault(path: Path, lonlat: bool | None) -> list[Subfault]:
    """The same, with positions that must suit the domain's coordinates, if those are known."""
    table = parse_table(read_lines(path, MAX_LIST_BYTES), path)
    if len(table.rows) > MAX_SUBFAULTS:
        raise InputError(f"{path} has more subfaults than the limit of {MAX_SUBFAULTS:,}")
    places, in_degrees = _places(table, lonlat)
    reference = places.pop("reference")
    columns = dict(zip(places, table.numbers([*places.values()], len(places)), strict=True))
    for name, place in places.items():
        is_angle = name in ("strike", "dip", "rake") or (name in "xy" and in_degrees)
        factors, unit = _DEGREES if is_angle else _METRES, Label(table.header[place]).unit
        if unit not in factors:
            angles = "degrees east and north" if name in "xy" else "degrees"
            raise table.unit_error(place, unit, angles if is_angle else "metres or km")
        if not unit and name in ("depth", "length", "width") and 0 < columns[name].max() < 1000:
            raise InputError(
                f"{path}: the column '{table.header[place]}' has no unit, and seems to be in km; "
                f"call it {name}_km or {name}_m"
            )
        with np.errstate(over="ignore"):
            columns[name] = columns[name] * factors[unit]
    subfaults = []
    for row, (line, cells) in enumerate(table.rows):
        with blaming_line(path, line):
            values = {name: float(column[row]) for name, column in columns.items()}
            subfaults.append(Subfault(**values, reference=cells[reference]))
            if in_degrees or lonlat:
                check_on_globe(subfaults[-1])
    with blaming_line(path, table.rows[np.abs(columns["slip"]).argmax()][0]):
        check_proportions(subfaults)
    return subfaults


def _places(table: Table, lonlat: bool | None) -> tuple[dict[str, int], bool]:
    """Those of all columns, and whether the header gives positions in degrees."""
    geographic = table.named({"longitude": LONGITUDE, "latitude": LATITUDE})
    position = table.named(_PROJECTED)
    units = {Label(table.header[place]).unit for place in position.values()}
    in_degrees = "degrees" in units
    if geographic and (len(position) < 2 or lonlat is not False):
        position = {axis: geographic[n[0]] for axis, n in _GEOGRAPHIC.items() if n[0] in geographic}
        in_degrees = True
    places = position | table.named(_QUANTITIES | _REFERENCE)
    if missing := [name for name in ("x", "y", *_QUANTITIES) if name not in places]:
        spelt = {"x": "longitude (or x)", "y": "latitude (or y)"}
        raise InputError(
            f"{table.path} has no column {', '.join(spelt.get(name, name) for name in missing)}; "
            "name each column in a header, with its unit, as in depth_km"
        )
    if "reference" not in places:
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
    return places, in_degrees


def check_on_globe(subfault: Subfault) -> None:
    if abs(subfault.x) > 360 or abs(subfault.y) > 90:
        swapped = abs(subfault.x) <= 90 and abs(subfault.y) <= 360
        cause = "are the two swapped?" if swapped else "if they are metres, give degrees"
        raise InputError(f"({subfault.x:g}, {subfault.y:g}) is no longitude and latitude; {cause}")


def check_proportions(subfaults: Sequence[Subfault]) -> None:
    """Refuses a fault that no earthquake has, since a unit has been mistaken."""
    slip, depth, length, width = (
        max(abs(getattr(each, name)) for each in subfaults)
        for name in ("slip", "depth", "length", "width")
    )
    size = math.sqrt(sum(each.length * each.width for each in subfaults))
    if slip > _MAX_SLIP:
        raise InputError(f"a slip of {slip:g} m is implausible; are cm taken for metres?")
    if slip > _MAX_STRAIN * size or max(length, width) > _MAX_ASPECT * min(length, width):
        raise InputError(
            f"a slip of {slip:g} m on {length:g} by {width:g} m is implausible; "
            "are km taken for metres?"
        )
    if 1 < depth < min(width / 100, 200):
        raise InputError(
            f"a depth of {depth:g} m is implausible for a width of {width:g} m; are km taken for "
            "metres? Give 0 for a fault that reaches the surface"
        )
