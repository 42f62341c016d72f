"""The table of wells."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

from samoa_fd._errors import InputError
from samoa_fd.io._labels import EASTING, NORTHING, match_labels
from samoa_fd.io._tables import parse_table
from samoa_fd.io._text import MAX_LIST_BYTES, blaming_line, clean_name, read_lines

_COLUMNS = {
    "name": ("id", "label", "well"),
    "x": EASTING,
    "y": NORTHING,
    "kind": ("type", "control"),
    "value": ("target",),
}
_OPTIONAL = {"radius": ("rw",), "skin": ()}
_KINDS = {"rate": "rate", "pressure": "pressure", "bhp": "pressure"}
_OTHER_UNITS = re.compile(
    r"\b(bar|bara|barsa|psi|psia|[km]pa|atm|stb|bbl|day|d|in|inch)\b", re.IGNORECASE
)


@dataclass(frozen=True)
class Well:
    """`kind` is "rate", for a `value` in m³/s into the rock, or "pressure", for one in Pa."""

    name: str
    x: float
    y: float
    kind: str
    value: float
    radius: float = 0.1  # m
    skin: float = 0.0

    def __post_init__(self) -> None:
        if (kind := _KINDS.get(str(self.kind).lower())) is None:
            raise InputError(
                f"the well '{self.name}' is of the unknown kind '{self.kind}'; use rate or pressure"
            )
        object.__setattr__(self, "kind", kind)
        if not all(map(math.isfinite, (self.x, self.y, self.value, self.radius, self.skin))):
            raise InputError(f"the well '{self.name}' has a number that is not finite")
        if self.radius <= 0:
            raise InputError(f"the well '{self.name}' needs a radius above 0")


def read_wells(path: Path) -> list[Well]:
    """A table `name,x,y,kind,value`, and then maybe `radius` and `skin`."""
    table = parse_table(read_lines(path, MAX_LIST_BYTES), path)
    present = list(match_labels(table.header, _OPTIONAL, whole=False))
    if not table.header:
        present = list(_OPTIONAL)[: max(table.width - len(_COLUMNS), 0)]
    name, x, y, kind, *others = table.columns(
        _COLUMNS | {each: _OPTIONAL[each] for each in present}
    )
    for label in (table.header[place] for place in others if table.header):
        if unit := _OTHER_UNITS.search(label.replace("_", " ")):
            raise InputError(f"{path}: the column '{label}' is in {unit[1]}; use Pa, m³/s and m")
    numbers, wells = table.numbers([x, y, *others], finite=2 + len(others)).T.tolist(), []
    for (line, cells), (east, north, value, *rest) in zip(table.rows, numbers, strict=True):
        with blaming_line(path, line):
            more = dict(zip(present, rest, strict=True))
            wells.append(Well(clean_name(cells[name]), east, north, cells[kind], value, **more))
    return wells
