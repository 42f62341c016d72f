"""The table of probes that a user gives, and the series that a run writes for them."""

from __future__ import annotations

import contextlib
import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.tables._labels import EASTING, LATITUDE, LONGITUDE, NORTHING
from samoa_fd.tables._tables import parse_table
from samoa_fd.tables._text import (
    MAX_LIST_BYTES,
    clean_name,
    naming_line,
    read_lines,
    write_atomically,
)

_NAME = {"name": ("id", "label", "gauge", "probe", "station", "buoy", "site")}
_PROJECTED = {"x": EASTING, "y": NORTHING}
_ANY_POSITION = {"x": EASTING + LONGITUDE, "y": NORTHING + LATITUDE}


@dataclass(frozen=True, eq=False)
class Probes:
    """Named points."""

    names: list[str]
    points: np.ndarray  # (probes, 2)
    lines: list[int]  # each probe's line in the file, for messages


def read_probes(path: Path) -> Probes:
    """A table `name,x,y`. A header may call x and y longitude and latitude."""
    table = parse_table(read_lines(path, MAX_LIST_BYTES), path)
    is_projected = len(table.named(_PROJECTED)) == 2
    wanted = _NAME | (_PROJECTED if is_projected else _ANY_POSITION)
    name, *position = table.columns(wanted, degrees=True)
    names: list[str] = []
    used = {"time"}
    for number, cells in table.rows:
        with naming_line(path, number):
            if not (text := clean_name(cells[name])) or text in used:
                problem = f"the name '{text}' is used twice" if text else "the probe has no name"
                if text == "time":
                    problem += ", since the first column of probes.csv has it"
                raise InputError(f"{problem}; give each probe a name of its own")
        names.append(text)
        used.add(text)
    points = np.ascontiguousarray(table.numbers(position, finite=2).T)
    return Probes(names, points, [number for number, _ in table.rows])


class ProbeSeries:
    """A CSV file that grows by a row at a time, so that a run that dies keeps its rows."""

    def __init__(self, path: Path, names: Sequence[str], rows: Sequence[Sequence[float]]) -> None:
        """Replaces the file by one with these rows: the time, then a value for each name."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [["time", *map(escape_formula, names)], *rows]
        )
        write_atomically(path, text.getvalue().removesuffix("\n"))
        self._file = path.open("a", encoding="utf-8", newline="", buffering=1)
        self._writer = csv.writer(self._file, lineterminator="\n")

    def append(self, row: Sequence[float]) -> None:
        self._writer.writerow(row)

    def close(self) -> None:
        with contextlib.suppress(OSError):  # `append` has already raised any write error
            self._file.close()


def escape_formula(name: str) -> str:
    """Keeps a spreadsheet from running a name as a formula."""
    return "'" + name if name.startswith(("=", "+", "-", "@")) else name
