"""Finds the files that a field's text names, and tells each one's format by its content."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
import warnings
from pathlib import Path

import numpy as np

from samoa_fd._data import VARIABLE, data_folder
from samoa_fd._errors import InputError
from samoa_fd.rasters import _geotiff, _netcdf_files
from samoa_fd.rasters._netcdf import read_netcdf
from samoa_fd.rasters._raster import Raster, split_choice
from samoa_fd.rasters._scattered import Scattered
from samoa_fd.rasters._text_grids import find_header, grid_snapshots, values_below
from samoa_fd.rasters._xyz import has_times, points_in, says_degrees, table_snapshots
from samoa_fd.tables import _text
from samoa_fd.tables._tables import Table, parse_table

Snapshots = tuple[
    np.ndarray, list[Raster] | list[Raster | Scattered]
]  # times, and the data at each

_HEAD_BYTES = 2**18  # read to tell the format; a longer text file is worth reading in bulk
_MAX_COMMAS = 8  # in one path of a list
_SUFFIX = re.compile(r"\.[A-Za-z]\w*(:[\w/ ]+)?$")


def resolve_path(text: str, folder: Path) -> Path:
    """A path with `~` and environment variables filled in, counted from `folder`."""
    text = re.sub(rf"\$(?:{VARIABLE}\b|\{{{VARIABLE}\}})", lambda _: str(data_folder()), text)
    return folder / os.path.expanduser(os.path.expandvars(text))


def is_file(path: Path) -> bool:
    return os.path.isfile(split_choice(path)[0])


def number_in(path: Path) -> float | None:
    """The number that stands among a field's files, or None for a file."""
    try:
        return None if is_file(path) else float(path.name)
    except ValueError:
        return None


def has_suffix(text: str) -> bool:
    return _SUFFIX.search(text) is not None


def files_in(text: str, folder: Path) -> list[Path]:
    """The paths between commas. A comma is part of a path if such a file exists."""
    if os.path.exists(whole := resolve_path(text, folder)) or is_file(whole):
        return [whole]
    parts, files = text.strip(", ").split(","), []
    while parts:
        counts = range(1, min(len(parts), _MAX_COMMAS + 1) + 1)
        paths = {n: resolve_path(",".join(parts[:n]).strip(), folder) for n in counts}
        found = [n for n in counts if is_file(paths[n])]
        if not found and _text.is_number(parts[0].strip()):  # the value around polygons
            found = [1]
        count = max(found) if found else next((n for n in counts if has_suffix(parts[n - 1])), 1)
        files.append(paths[count])
        del parts[:count]
    return files


def read_data(named: Path) -> Snapshots | Table:
    """A file's rasters or scattered points by time, or else its table, which is a time series."""
    (path, choice), head = split_choice(named), b""
    # `read_lines` reports any failure below. A pipe is skipped here: it can be read only once.
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
    if head.startswith(_geotiff.SIGNATURES):
        return np.zeros(1), [_geotiff.read_geotiff(path, choice)]
    if head.startswith(_netcdf_files.SIGNATURES):
        return np.zeros(1), [read_netcdf(path, choice)]
    if choice:
        raise InputError(f"{path} is neither NetCDF nor GeoTIFF; leave out ':{choice}'")
    if len(head) == _HEAD_BYTES and path.stat().st_size <= _text.MAX_TEXT_BYTES:
        # If this fails, the slower parser below knows more spellings, and names the faulty line.
        with contextlib.suppress(ValueError, OSError), warnings.catch_warnings(action="ignore"):
            if snapshots := _read_in_bulk(path, head):
                return snapshots
    lines = _text.read_lines(path)
    if header := find_header(lines, path):
        return grid_snapshots(header, values_below(header, lines))
    table = parse_table(lines, path)
    return table if _is_series(table) else table_snapshots(points_in(table))


def _is_series(table: Table) -> bool:
    names_time = any(label.lower().startswith("time") for label in table.header)
    return not has_times(table) if names_time else table.width == 2 and not says_degrees(table)


def _read_in_bulk(path: Path, head: bytes) -> Snapshots | None:
    """Reads an ASCII file of equal rows of plain numbers with `np.loadtxt`, which is fast.

    The file's first lines, in `head`, give the layout. For any other file, it returns None or
    raises a ValueError.
    """
    texts = re.split(r"\r\n|\r|\n", head.removeprefix(codecs.BOM_UTF8).decode("ascii"))[:-1]
    lines = [line for line in enumerate(texts[:200], start=1) if line[1].strip()]

    def rows_after(line: int, delimiter: str | None = None) -> np.ndarray:
        with path.open(encoding="utf-8-sig") as file:
            return np.loadtxt(file, comments=None, delimiter=delimiter, skiprows=line, ndmin=2)

    if header := find_header(lines, path):
        return grid_snapshots(header, rows_after(header.last_line).ravel())
    if _is_series(table := parse_table(lines, path)):
        return None
    first = table.rows[0][0]
    body = rows_after(first - 1, next((mark for mark in ";," if mark in texts[first - 1]), None))
    known = table.numbers(range(table.width), finite=0).T
    if not np.array_equal(body[: len(known)], known, equal_nan=True):
        return None
    return table_snapshots(points_in(table, body))
