"""Values on a rectangular lattice, from ESRI ASCII grids and x-y-z tables."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.io._tables import Table
from samoa_fd.io._text import Line, is_number, parse_numbers

Box = tuple[float, float, float, float]  # x0, x1, y0, y1

_ESRI_LABELS = {"ncols", "nrows", "cellsize", "dx", "dy", "nodata_value", "nodata"} | {
    axis + anchor for axis in "xy" for anchor in ("llcorner", "llcenter", "llcentre", "lower")
}
_XYZ_COLUMNS = {
    "x": ("easting", "east"),
    "y": ("northing", "north"),
    "z": ("elevation", "depth", "height", "bed", "value"),
}
_TABLE_NO_DATA = (-9999.0, -99999.0, -32767.0, -32768.0)  # what GIS exports put in their gaps


@dataclass(frozen=True, eq=False)
class Raster:
    """Samples `values[i, j]` at `(x[i], y[j])`, with NaN for no data."""

    path: Path
    x: np.ndarray  # ascending
    y: np.ndarray
    values: np.ndarray
    extent: Box

    @property
    def pixel(self) -> tuple[float, float]:
        """The mean distance between samples, along x and y."""
        return float(np.diff(self.x).mean()), float(np.diff(self.y).mean())


def is_esri_grid(lines: Sequence[Line]) -> bool:
    return any(_header_entry(text)[0] in ("ncols", "nrows") for _, text in lines[:20])


def _header_entry(text: str) -> tuple[str, list[str]]:
    """A header line's label and values. ESRI puts the label first, and GeoClaw the values."""
    words = text[:200].lower().replace("=", " ").split()
    label = next((word for word in words if not is_number(word)), "")
    numbers = [word for word in words if is_number(word)]
    return (label if numbers and label in _ESRI_LABELS else ""), numbers


def parse_esri_grid(lines: Sequence[Line], path: Path) -> Raster:
    """An ESRI ASCII grid: rows from north to south, or from the south if `dy` is negative."""
    header: dict[str, np.ndarray] = {}
    start = 0
    for index, (number, text) in enumerate(lines[:30]):
        label, words = _header_entry(text)
        if label:
            header[label], start = parse_numbers([(number, words)], path), index + 1

    def entry(*labels: str) -> tuple[str, np.ndarray]:
        for label in labels:
            if label in header and np.isfinite(header[label]).all():
                return label, header[label]
        raise InputError(f"{path}: the header gives no {' or '.join(labels)}; add it")

    nx, ny = (entry(label)[1][0] for label in ("ncols", "nrows"))
    dx, dy = entry("dx", "cellsize")[1][0], entry("dy", "cellsize")[1][-1]
    if min(nx, ny) < 2 or nx % 1 or ny % 1 or dx <= 0 or dy == 0:
        raise InputError(f"{path}: ncols and nrows must be 2 or more, and the cell size positive")
    rows = [(number, text.split()) for number, text in lines[start:] if not text.startswith("#")]
    values = parse_numbers(rows, path)
    if len(values) != nx * ny:
        raise InputError(
            f"{path} holds {len(values):,} values, but its header promises {nx:.0f} by {ny:.0f}, "
            f"or {nx * ny:,.0f}; mend the header or export the grid again"
        )
    for marker in (header[label][0] for label in ("nodata_value", "nodata") if label in header):
        # Single-precision markers such as -3.4028235e38 get printed with varying digits.
        values[np.isclose(values, marker, rtol=1e-6, atol=0)] = np.nan

    axes, extent = [], []
    for axis, count, size in (("x", nx, dx), ("y", ny, abs(dy))):
        anchors = ("llcorner", "llcenter", "llcentre", "lower")
        label, value = entry(*(axis + anchor for anchor in anchors))
        edge = float(value[0] if label.endswith("corner") else value[0] - size / 2)
        axes.append(edge + size * (np.arange(count) + 0.5))
        extent += [edge, float(edge + size * count)]
    lattice = values.reshape(int(ny), int(nx))[:: -1 if dy > 0 else 1].T
    x0, x1, y0, y1 = extent
    return Raster(path, axes[0], axes[1], _gaps_as_nan(lattice), (x0, x1, y0, y1))


def raster_from_table(table: Table) -> Raster:
    """An x-y-z table whose rows, in any order, lie on a lattice."""
    if any(re.match(r"\W*(lon|long|longitude)\b", label, re.IGNORECASE) for label in table.header):
        raise InputError(
            f"{table.path} is in degrees of longitude and latitude; project it to metres"
        )
    xs, ys, zs = table.numbers(table.columns(_XYZ_COLUMNS), finite=2)
    (x, column), (y, row) = (np.unique(axis, return_inverse=True) for axis in (xs, ys))
    if min(len(x), len(y)) < 2 or len(x) * len(y) > 2 * len(zs):
        raise InputError(
            f"{table.path}: its {len(zs):,} points, on {len(x):,} values of x and {len(y):,} of y, "
            "do not form a lattice; grid them first"
        )
    zs = _gaps_as_nan(np.where(np.isin(zs, _TABLE_NO_DATA), np.nan, zs))
    values = np.full((len(x), len(y)), np.nan)
    values[column, row] = zs
    if (clash := np.flatnonzero(~np.isclose(values[column, row], zs, 0, 0, equal_nan=True))).size:
        raise InputError(
            f"{table.path}, line {table.rows[clash[0]][0]}: the point ({xs[clash[0]]:.9g}, "
            f"{ys[clash[0]]:.9g}) comes again with another value; keep one"
        )
    return Raster(table.path, x, y, values, (float(x[0]), float(x[-1]), float(y[0]), float(y[-1])))


def _gaps_as_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
