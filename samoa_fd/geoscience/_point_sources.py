"""The table of point sources and pumps."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

from samoa_fd._errors import InputError
from samoa_fd.fields._data_files import resolve_path
from samoa_fd.fields._fields import FieldLike, as_field, names_file
from samoa_fd.tables._labels import EASTING, LATITUDE, LONGITUDE, NORTHING, match_labels
from samoa_fd.tables._tables import Table, parse_table
from samoa_fd.tables._text import MAX_LIST_BYTES, clean_name, naming_line, read_lines

_COLUMNS = {
    "name": ("id", "label", "source"),
    "x": EASTING + LONGITUDE,
    "y": NORTHING + LATITUDE,
    "discharge": ("q", "flow", "rate", "inflow"),
}
_RADIUS = {"radius": ("r",)}
_OTHER_UNITS = re.compile(
    r"\b(l|ml|lps|litres?|liters?|cfs|cusecs?|gpm|mgd|gal|ft3?|ft³|min|h|hr|d|day)\b", re.IGNORECASE
)
_NUMBER = re.compile(r"[^\w(]*\d[\d\s.,']*([eEdD]\W?\d+)?")  # in any spelling that tables take


@dataclass(frozen=True)
class PointSource:
    """A place at which water enters, or is pumped out.

    Parameters
    ----------
    name : str
        Its name in results and messages.
    x, y : float
        Its position, in the grid's coordinates.
    discharge : float, str or path
        In m³/s: a number, a formula in t, or the file of a time series. A negative one pumps.
    radius : float, default 0.0
        The radius in m of the disc over which it acts. With 0 it acts in one cell.

    Raises
    ------
    InputError
        If the position is not finite, or the radius is negative or not finite.
    """

    name: str
    x: float
    y: float
    discharge: FieldLike
    radius: float = 0.0

    def __post_init__(self) -> None:
        if not (math.isfinite(self.x) and math.isfinite(self.y)):
            raise InputError(
                f"the source '{self.name}' is at ({self.x}, {self.y}); give finite numbers"
            )
        if not 0 <= self.radius < math.inf:
            raise InputError(
                f"the source '{self.name}' has a radius of {self.radius} m; give 0 or more"
            )


def read_point_sources(path: Path) -> list[PointSource]:
    """Reads a table of point sources.

    Parameters
    ----------
    path : pathlib.Path
        A text table with the columns ``name,x,y,discharge``, and optionally ``radius``, as in
        `PointSource`. With a header they may come in any order. A series' path counts from the
        table's folder.

    Returns
    -------
    list of PointSource
        One for each row.

    Raises
    ------
    InputError
        If the file cannot be read, or a column or a row cannot be used.
    """
    table = parse_table(read_lines(path, MAX_LIST_BYTES), path)
    has_radius = match_labels(table.header, _RADIUS, False) if table.header else table.width > 4
    name, x, y, discharge, *radius = table.columns(_COLUMNS | (_RADIUS if has_radius else {}))
    if table.header:
        _check_header(table, discharge, [name, x, y, discharge, *radius])
    # Numbers are read together, since one cell may show what a comma means in the others.
    numeric = [
        (line, [cell if _is_numeric(cell, k in (discharge, *radius)) else "0" for k, cell in row])
        for line, row in ((line, enumerate(cells)) for line, cells in table.rows)
    ]
    columns = [x, y, discharge, *radius]
    numbers = Table(path, table.header, numeric).numbers(columns, len(columns)).T.tolist()
    sources = []
    for (line, cells), (east, north, value, *rest) in zip(table.rows, numbers, strict=True):
        with naming_line(path, line):
            label, text = clean_name(cells[name]), cells[discharge]
            if not text:
                raise InputError(f"the source '{label}' has no discharge; give one in m³/s")
            if text[0] + text[-1] == "()" and _NUMBER.fullmatch(text[1:-1]):
                raise InputError(
                    f"the discharge {text} may be a spreadsheet's negative number; write it "
                    "without brackets, and with a minus sign if it pumps"
                )
            if radius and cells[radius[0]] and not _NUMBER.fullmatch(cells[radius[0]]):
                raise InputError(f"the radius '{cells[radius[0]]}' is no number; give one in m")
            if not _NUMBER.fullmatch(text):
                value = resolve_path(text, path.parent) if names_file(text, path.parent) else text
                value = as_field(value, f"the discharge of the source '{label}'")
            sources.append(PointSource(label, east, north, value, *rest))
    return sources


def _is_numeric(cell: str, may_be_other: bool) -> bool:
    return not may_be_other or bool(_NUMBER.fullmatch(cell))


def _check_header(table: Table, discharge: int, used: list[int]) -> None:
    if unit := _OTHER_UNITS.search(table.header[discharge].replace("_", " ")):
        raise table.unit_error(discharge, unit[1], "m³/s")
    for index in match_labels(table.header, {"diameter": ("width",)}, False).get("diameter", ()):
        if index not in used:
            raise InputError(
                f"{table.path}: the column '{table.header[index]}' would have no effect; give "
                "half of it as the column radius"
            )
