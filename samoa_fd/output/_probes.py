"""The table of probes that a user gives."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd.geoscience._names import series_names
from samoa_fd.tables._labels import EASTING, LATITUDE, LONGITUDE, NORTHING
from samoa_fd.tables._tables import parse_table
from samoa_fd.tables._text import MAX_LIST_BYTES, read_lines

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
    names = series_names(table, name, "probe")
    points = np.ascontiguousarray(table.numbers(position, finite=2).T)
    return Probes(names, points, [number for number, _ in table.rows])
