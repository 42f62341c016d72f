"""The table of wells."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

from samoa_fd._errors import InputError
from samoa_fd.tables._labels import EASTING, NORTHING, match_labels
from samoa_fd.tables._tables import parse_table
from samoa_fd.tables._text import MAX_LIST_BYTES, clean_name, naming_line, read_lines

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
    """A vertical well through a reservoir, held at a rate or at a pressure.

    Parameters
    ----------
    name : str
        Its name in results and messages.
    x, y : float
        Its position (m).
    kind : {"rate", "pressure", "bhp"}
        What is prescribed, in any letter case. "bhp", for bottom-hole pressure, becomes "pressure".
    value : float
        The rate (m³/s), positive for an injector and negative for a producer, or the pressure (Pa).
    radius : float, default 0.1
        The radius of the wellbore (m).
    skin : float, default 0.0
        The skin factor, without unit, which Peaceman's model adds to ln(r_equivalent / radius).

    Raises
    ------
    InputError
        If the kind is unknown, a number is not finite, or the radius is not positive.
    """

    name: str
    x: float
    y: float
    kind: str
    value: float
    radius: float = 0.1
    skin: float = 0.0

    def __post_init__(self) -> None:
        if (kind := _KINDS.get(str(self.kind).lower())) is None:
            raise InputError(
                f"the well '{self.name}' is of the unknown kind '{self.kind}'; use rate or pressure"
            )
        object.__setattr__(self, "kind", kind)
        for name in ("x", "y", "value", "radius", "skin"):
            if not math.isfinite(number := getattr(self, name)):
                raise InputError(
                    f"the well '{self.name}' has {name} = {number}; give a finite number"
                )
        if self.radius <= 0:
            raise InputError(
                f"the well '{self.name}' has a radius of {self.radius} m; give one above 0"
            )


def read_wells(path: Path) -> list[Well]:
    """Reads a table of wells.

    Parameters
    ----------
    path : pathlib.Path
        A text table with the columns ``name,x,y,kind,value``, and optionally ``radius`` and
        ``skin``, in the SI units of `Well`. With a header they may come in any order.

    Returns
    -------
    list of Well
        One for each row.

    Raises
    ------
    InputError
        If the file cannot be read, or a column or a row cannot be used.
    """
    table = parse_table(read_lines(path, MAX_LIST_BYTES), path)
    present = list(match_labels(table.header, _OPTIONAL, whole=False))
    if not table.header:
        present = list(_OPTIONAL)[: max(table.width - len(_COLUMNS), 0)]
    name, x, y, kind, *others = table.columns(
        _COLUMNS | {each: _OPTIONAL[each] for each in present}
    )
    for label in (table.header[index] for index in others if table.header):
        if unit := _OTHER_UNITS.search(label.replace("_", " ")):
            raise InputError(f"{path}: the column '{label}' is in {unit[1]}; use Pa, m³/s and m")
    numbers, wells = table.numbers([x, y, *others], finite=2 + len(others)).T.tolist(), []
    for (line, cells), (east, north, value, *rest) in zip(table.rows, numbers, strict=True):
        with naming_line(path, line):
            more = dict(zip(present, rest, strict=True))
            wells.append(Well(clean_name(cells[name]), east, north, cells[kind], value, **more))
    return wells
