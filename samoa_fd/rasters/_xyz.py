"""Tables of points: x-y-z, on a lattice or scattered, and GeoClaw's t-x-y-dz (dtopo type 1)."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.rasters._raster import MAX_SAMPLES, Raster, box_around, gaps_as_nan, in_memory
from samoa_fd.rasters._scattered import Scattered
from samoa_fd.tables._tables import Table

_XYZ_COLUMNS = {
    "x": ("easting", "east"),
    "y": ("northing", "north"),
    "z": ("elevation", "depth", "height", "bed", "value", "altitude", "dz", "displacement"),
}
_IN_DEGREES = {
    "x": r"\W*(lon|long|lng|longitude|degrees_east|x[\W_]*deg(rees)?)(?![a-z])",
    "y": r"\W*(lat|latitude|degrees_north|y[\W_]*deg(rees)?)(?![a-z])",
}
_OTHER_ANGLES = re.compile(r"(?<![a-z])(w|s|west|south|rad|radians)\W*$", re.IGNORECASE)
_NO_DATA = (-9999.0, -99999.0, -32767.0, -32768.0)  # what GIS exports put in their gaps
_JITTER = 0.05  # the fraction of a lattice's step by which rounding may spread one coordinate


@dataclass(frozen=True)
class Points:
    """The numbers of a table. If they were read in bulk, their `lines` are all 0."""

    path: Path
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    t: np.ndarray | None
    says_degrees: bool | None
    lines: np.ndarray

    def subset(self, rows: np.ndarray) -> Points:
        x, y, z, lines = (each[rows] for each in (self.x, self.y, self.z, self.lines))
        return replace(self, x=x, y=y, z=z, t=None, lines=lines)


def has_times(table: Table) -> bool:
    """Whether it has the columns t, x, y, dz."""
    if table.width != 4:
        return False
    if not table.header:
        return True
    labels = {
        re.split(r"[^a-z]+", label.lower().lstrip("#% "))[0] for label in _as_xy(table).header
    }
    return {"x", "y"} <= labels and bool({"t", "time"} & labels)


def _as_xy(table: Table) -> Table:
    """The table, with its longitude and latitude columns relabelled x and y."""
    header = [
        next((axis for axis, name in _IN_DEGREES.items() if re.match(name, label, re.I)), label)
        for label in table.header
    ]
    return replace(table, header=header)


def says_degrees(table: Table) -> bool | None:
    return any(re.match(_IN_DEGREES["x"], label, re.I) for label in table.header) or None


def points_in(table: Table, body: np.ndarray | None = None) -> Points:
    """A table's points. If it has only a file's first lines, `body` holds all of the numbers."""
    wanted = ({"t": ("time",)} if has_times(table) else {}) | _XYZ_COLUMNS
    for label, plain in zip(table.header, _as_xy(table).header, strict=True):
        if label != plain and _OTHER_ANGLES.search(label):
            raise InputError(
                f"{table.path}: the column '{label}' is not in degrees east or north; convert it"
            )
    columns = _as_xy(table).columns(wanted)
    if body is None:
        numbers = table.numbers(columns, finite=len(columns) - 1)
        lines = np.array([number for number, _ in table.rows])
    else:
        numbers, lines = body.T[columns], np.broadcast_to(0, len(body))
    if (out_of_range := ~(np.abs(numbers[:-1]) < 1e30).all(axis=0)).any():
        raise InputError(
            f"{table.path}, line {lines[out_of_range.argmax()]}: a coordinate is not a finite "
            "number within ±1e30; correct or remove the row"
        )
    *t, x, y, z = numbers
    z = gaps_as_nan(np.where(np.isin(z, _NO_DATA), np.nan, z))
    in_degrees = says_degrees(table)
    return Points(
        table.path, _unwrapped(x, y, in_degrees), y, z, t[0] if t else None, in_degrees, lines
    )


def _unwrapped(x: np.ndarray, y: np.ndarray, in_degrees: bool | None) -> np.ndarray:
    """The x coordinates, made continuous if they are longitudes that jump by 360 in the data."""
    if not 180 < np.ptp(x) <= 360 or np.abs(y).max() > 90 or x.min() < -180 or x.max() > 360:
        return x
    distinct = np.unique(x)
    steps = np.diff(distinct)
    others = np.append(np.delete(steps, steps.argmax()), 360 - np.ptp(x))
    # Without a header, the two parts must all but join, for they could be in metres.
    if steps.max() > 180 and len(steps) > 1 and (in_degrees or others.max() <= 5):
        return np.where(x <= distinct[steps.argmax()], x + 360, x)
    return x


def table_snapshots(points: Points) -> tuple[np.ndarray, list[Raster | Scattered]]:
    """The times, and the data at each. Points without times are steady, at the one time 0."""
    if points.t is None:
        return np.zeros(1), [_on_lattice(points) or _scattered(points)]
    times, counts = np.unique(points.t, return_counts=True)
    snapshots: list[Raster | Scattered] = []
    for rows in np.split(np.argsort(points.t, kind="stable"), np.cumsum(counts)[:-1]):
        snapshot = _on_lattice(points.subset(rows))
        if not snapshot or snapshot.values.size != len(rows) or len(rows) != counts[0]:
            raise InputError(
                f"{points.path} has 4 columns, but is no table t, x, y, dz with one whole lattice "
                "at each time; complete it, or keep just x, y and z, or name them so in a header"
            )
        snapshots.append(snapshot)
    return times, snapshots


def raster_from_table(table: Table) -> Raster:
    """An x-y-z table in metres whose rows, in any order, lie on a lattice."""
    if says_degrees(table):
        raise InputError(
            f"{table.path} is in degrees of longitude and latitude; project it to metres"
        )
    points = points_in(table)
    if points.t is None and (raster := _on_lattice(points)):
        return raster
    raise InputError(
        f"{table.path}: its {len(points.z):,} points do not form a lattice; grid them first"
    )


def _on_lattice(points: Points) -> Raster | None:
    for rounded in (False, True):
        (x, column), (y, row) = (_knots(axis, rounded) for axis in (points.x, points.y))
        if _forms_lattice(column, row, len(x), len(y)):
            values = np.full((len(x), len(y)), np.nan)
            values[column, row] = points.z
            _refuse_conflicting_duplicates(points, values[column, row])
            extent = box_around(x, y)
            return Raster(points.path, x, y, in_memory(values), extent, None, points.says_degrees)
    return None


def _knots(coordinates: np.ndarray, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
    """The distinct coordinates and each point's index there. With `rounded`, close ones merge."""
    distinct, index = np.unique(coordinates, return_inverse=True)
    if not rounded or len(distinct) < 3:
        return distinct, index
    steps = np.diff(distinct)
    jumps = steps > _JITTER * steps.max()
    lowest, highest = distinct[np.append(True, jumps)], distinct[np.append(jumps, True)]
    if (highest - lowest).max() > _JITTER * steps[jumps].min():
        return distinct, index
    return (lowest + highest) / 2, np.append(0, np.cumsum(jumps))[index]


def _forms_lattice(column: np.ndarray, row: np.ndarray, nx: int, ny: int) -> bool:
    """Whether points are a lattice with gaps, and not scattered ones with shared coordinates."""
    if min(nx, ny) < 2 or nx * ny > min(MAX_SAMPLES, 64 * len(row)):
        return False
    taken = np.zeros((nx + 2, ny + 2), dtype=bool)
    taken[column + 1, row + 1] = True
    inner = taken[1:-1, 1:-1]
    joined = inner & (taken[:-2, 1:-1] | taken[2:, 1:-1]) & (taken[1:-1, :-2] | taken[1:-1, 2:])
    count = np.count_nonzero(inner)
    return bool(np.count_nonzero(joined) >= count * (0.5 if 2 * count >= nx * ny else 0.95))


def _scattered(points: Points) -> Scattered:
    # Sorted, so that the triangles do not depend on the order of the rows.
    xy, first, index = np.unique(points.x + 1j * points.y, True, True)
    _refuse_conflicting_duplicates(points, points.z[first][index])
    return Scattered(points.path, xy.real, xy.imag, points.z[first], points.says_degrees)


def _refuse_conflicting_duplicates(points: Points, kept: np.ndarray) -> None:
    if (
        conflicts := np.flatnonzero((kept != points.z) & ~(np.isnan(kept) & np.isnan(points.z)))
    ).size:
        row = conflicts[0]
        raise InputError(
            f"{points.path}, line {points.lines[row]}: the point ({points.x[row]:.9g}, "
            f"{points.y[row]:.9g}) comes again with another value; keep one"
        )
