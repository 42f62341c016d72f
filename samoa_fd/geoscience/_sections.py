"""The table of sections: straight lines through which a discharge is recorded."""

from __future__ import annotations

import os
from pathlib import Path

from samoa_fd._errors import InputError
from samoa_fd.geoscience._names import series_names
from samoa_fd.tables._labels import EASTING, LATITUDE, LONGITUDE, NORTHING, Label
from samoa_fd.tables._tables import Table, parse_table
from samoa_fd.tables._text import MAX_LIST_BYTES, read_lines

_NAME = {"name": ("id", "label", "section", "transect", "line", "station", "site")}
_AXES = {"x": ("x", *EASTING, *LONGITUDE), "y": ("y", *NORTHING, *LATITUDE)}
_END_WORDS = ("start", "from", "begin", "a"), ("end", "to", "stop", "b")


def read_sections(path: str | os.PathLike[str]) -> dict[str, tuple[float, ...]]:
    """Reads a table of sections.

    Parameters
    ----------
    path : str or path
        A text table with the columns ``name,x0,y0,x1,y1``, in m or in degrees. With a header they
        may come in any order, x and y may be called longitude and latitude, and the ends may be
        numbered 1 and 2, or called start and end.

    Returns
    -------
    dict of str to tuple of float
        Each line's (x0, y0, x1, y1), by its name and in the table's order.

    Raises
    ------
    InputError
        If the file cannot be read, or a column or a row cannot be used.
    """
    path = Path(path)
    table = parse_table(read_lines(path, MAX_LIST_BYTES), path)
    ends = _names_of_ends(table)
    name, *position = table.columns(_NAME | dict(ends.values()), degrees=True)
    # Taken by their places, columns such as west, east, south, north would give other lines.
    named = table.named(dict(ends.values()))
    missing = [end for end, (label, _) in ends.items() if label not in named]
    if missing and any(Label(table.header[k]).is_usual for k in position if table.header):
        raise InputError(
            f"{path} has no column {', '.join(missing)}; call the columns name, x0, y0, x1 and y1"
        )
    lines = map(tuple, table.numbers(position, finite=4).T.tolist())
    return dict(zip(series_names(table, name, "section"), lines, strict=True))


def _names_of_ends(table: Table) -> dict[str, tuple[str, tuple[str, ...]]]:
    """Each coordinate's label and synonyms. x1 is the start if there is an x2, and else the end."""
    labels = (Label(label).words for label in (*table.header, *table.empty_columns))
    first = int(any("2" in words and {*words} & {*_AXES["x"]} for words in labels))
    names = {}
    for end, words in enumerate(_END_WORDS):
        for axis, stems in _AXES.items():
            pairs = [(stem, word) for stem in stems for word in (str(first + end), *words)]
            label, *synonyms = (each for a, b in pairs for each in (a + b, b + a))
            names[f"{axis}{end}"] = label, tuple(synonyms)
    return names
