"""Boxes and polygons that force or cap the grid's level for a span of time, and their files."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import MAX_LEVEL
from samoa_fd.rasters._features import Features, read_features
from samoa_fd.rasters._raster import Box, box_around, split_choice
from samoa_fd.rasters._vector_files import is_vector_file
from samoa_fd.tables._labels import LATITUDE, LONGITUDE, SI_UNITS, Label
from samoa_fd.tables._tables import Table, parse_table
from samoa_fd.tables._text import MAX_LIST_BYTES, is_number, naming_line, parse_numbers, read_lines


def _bounds(names: tuple[str, ...], *ends: str) -> tuple[str, ...]:
    """Each name joined with each end in both orders, as xmin and minx."""
    return tuple(each for name in names for end in ends for each in (name + end, end + name))


_X, _Y, _TIME = ("x", *LONGITUDE), ("y", *LATITUDE), ("t", "time")
_COLUMNS = {  # in GeoClaw's order
    "min_level": ("levelmin", "minlev", "lmin", "minimumlevel"),
    "max_level": ("levelmax", "maxlev", "lmax", "maximumlevel"),
    "start": ("from", "begin", "tmin", *_bounds(_TIME, "start")),
    "end": ("to", "until", "stop", "tmax", *_bounds(_TIME, "end")),
    "west": ("left", *_bounds(_X, "min", "lower", "low")),
    "east": ("right", *_bounds(_X, "max", "upper", "high", "hi")),
    "south": ("bottom", *_bounds(_Y, "min", "lower", "low")),
    "north": ("top", *_bounds(_Y, "max", "upper", "high", "hi")),
}
_NUMBERED = ((_TIME, "start", "end"), (_X, "west", "east"), (_Y, "south", "north"))
_BOX = {"west": "x0", "east": "x1", "south": "y0", "north": "y1"}


@dataclass(frozen=True)
class Region:
    """A box, or polygons within it, in which the grid's level is bounded for an interval of time.

    Levels count bisections of a root cell. They may lie beyond the run's own least and greatest.

    Parameters
    ----------
    box : tuple of float
        (x0, x1, y0, y1), with x0 < x1 and y0 < y1, in the domain's metres or degrees. Across the
        date line, x1 goes on past 180.
    min_level : int, default 0
        The level to which every cell that touches the box is refined at least.
    max_level : int, default None
        The greatest level of the cells in the box. With None, the region sets no upper bound.
    start : float, default -inf
        The time (s) from which the region applies.
    end : float, default inf
        The time (s) until which it applies.
    rings : sequence of sequences of (x, y), default ()
        The outlines of polygons and of their holes. If there are any, the region is just the part
        of the box that an odd number of them enclose.

    Raises
    ------
    InputError
        If the box is empty or not finite, a level is no whole number in range, or the levels or the
        times are out of order.
    """

    box: tuple[float, float, float, float]
    min_level: int = 0
    max_level: int | None = None
    start: float = -math.inf
    end: float = math.inf
    rings: Sequence[Sequence[tuple[float, float]]] = ()

    def __post_init__(self) -> None:
        try:
            x0, x1, y0, y1 = box = tuple(map(float, self.box))
        except (TypeError, ValueError):
            raise InputError(f"a region's box must be (x0, x1, y0, y1), not {self.box!r}") from None
        if not (all(map(math.isfinite, box)) and x0 < x1 and y0 < y1):
            advice = "; across the date line, go on past 180" if 180 >= x0 > 0 > x1 >= -180 else ""
            raise InputError(
                f"a region's box must be finite, with x0 < x1 and y0 < y1, not {box}{advice}"
            )
        object.__setattr__(self, "box", box)
        object.__setattr__(self, "min_level", _level("min_level", self.min_level))
        if self.max_level is not None:
            object.__setattr__(self, "max_level", _level("max_level", self.max_level))
            if self.min_level > self.max_level:
                raise InputError(
                    f"a region's min_level, {self.min_level}, is above its max_level, "
                    f"{self.max_level}; swap them"
                )
        object.__setattr__(self, "rings", tuple(map(_ring, self.rings)))
        times = (self.start, self.end)
        if not (all(isinstance(time, numbers.Real) for time in times) and self.start <= self.end):
            raise InputError(f"a region's start and end must be times in that order, not {times}")


def _ring(given: Any) -> tuple[tuple[float, float], ...]:
    try:
        ring = tuple((float(x), float(y)) for x, y in given)
    except (TypeError, ValueError):
        ring = ()
    if len(ring) < 3 or not np.isfinite(ring).all():
        raise InputError(
            f"a region's ring must be three or more finite points (x, y), not {given!r:.80}"
        )
    return ring


def _level(name: str, value: Any) -> int:
    if not (isinstance(value, numbers.Real) and value in range(MAX_LEVEL + 1)):
        raise InputError(
            f"a region's {name} must be a whole number from 0 to {MAX_LEVEL}, not {value!r}"
        )
    return round(float(value))


def read_regions(
    path: str | os.PathLike[str],
    domain: Box | None = None,
    crs: str | None = None,
    lonlat: bool = False,
) -> list[Region]:
    """Reads a table of regions, or their polygons.

    Parameters
    ----------
    path : str or path
        A text table with the columns ``min_level,max_level,start,end,x0,x1,y0,y1``, which is
        GeoClaw's order, in the units of `Region`. With a header they may come in any order, and
        only the box's are needed. An empty level or time takes its default. Or polygons as for
        `read_features`, with the levels and times as their attributes.
    domain : tuple of float, default None
        The box (x0, x1, y0, y1) around the domain. With None, polygons keep their coordinates.
    crs : str, default None
        The domain's coordinate system, into which polygons are projected.
    lonlat : bool, default False
        Whether the domain is in degrees of longitude and latitude.

    Returns
    -------
    list of Region
        One for each row or feature.

    Raises
    ------
    InputError
        If the file cannot be read, or a column or a row cannot be used.
    """
    path = Path(path)
    if is_vector_file(split_choice(path)[0]):
        features = read_features(path, "polygon")
        return _polygon_regions(features.placed(domain, crs, lonlat) if domain else features)
    table = parse_table(read_lines(path, MAX_LIST_BYTES), path)
    indices = _column_indices(table)
    given = [
        (line, {name: cells[k] for name, k in indices.items() if cells[k] or name in _BOX})
        for line, cells in table.rows
    ]
    rows = [(line, [*row.values()]) for line, row in given]
    values = iter(parse_numbers(rows, path, table.has_decimal_commas).tolist())
    regions = []
    for line, row in given:
        entries = {name: next(values) for name in row}
        x0, x1, y0, y1 = (entries.pop(name) for name in _BOX)
        with naming_line(path, line):
            regions.append(Region((x0, x1, y0, y1), **entries))
    return regions


def _polygon_regions(features: Features) -> list[Region]:
    import shapely

    if features.attribute:
        raise InputError(
            f"{features.path}: regions are read from the attributes min_level, max_level, start "
            f"and end; leave out '{features.attribute}' after the path"
        )
    columns, unknown = {}, features.numeric_attributes()
    for name in ("min_level", "max_level", "start", "end"):
        spellings = {name.replace("_", ""), *_COLUMNS[name]}
        keys = [key for key in features.attributes if "".join(Label(key).words) in spellings]
        columns[name] = features.numbers(keys)
        unknown = [key for key in unknown if key not in keys]
    if unknown and any(np.isnan(v).all() for v in columns.values()):
        raise InputError(
            f"{features.path}: the attribute '{unknown[0]}' is unknown; remove it, or call it "
            f"{' or '.join(name for name, values in columns.items() if np.isnan(values).all())}"
        )
    regions = []
    for index, geometry in enumerate(features.geometries):
        given = {name: v[index].item() for name, v in columns.items() if not np.isnan(v[index])}
        rings = [*map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(geometry)))]
        try:
            if not given.keys() & {"min_level", "max_level"}:
                raise InputError("it has neither a min_level nor a max_level; give it one")
            regions.append(Region(box_around(*np.vstack(rings).T), rings=rings, **given))
        except InputError as error:
            raise InputError(f"{features.label(index)}: {error}") from None
    return regions


def _column_indices(table: Table) -> dict[str, int]:
    wanted = _names_in(table)
    indices = table.named(wanted)
    if not indices and not table.empty_columns:
        numeric = [index for index, cell in enumerate(table.rows[0][1]) if is_number(cell)]
        if len(numeric) != len(_COLUMNS) or table.width > len(_COLUMNS) + 1:
            raise InputError(
                f"{table.path} has {len(numeric)} column(s) of numbers, and needs "
                f"{', '.join(_BOX.get(name, name) for name in _COLUMNS)}; "
                "give just those, or name the columns in a header"
            )
        indices = dict(zip(_COLUMNS, numeric, strict=True))
    if missing := [f"{short} ({name})" for name, short in _BOX.items() if name not in indices]:
        raise InputError(f"{table.path} has no column {', '.join(missing)}; name it in the header")
    for name, index in indices.items() if table.header else ():
        unit = Label(table.header[index]).unit_as(wanted[name])
        if unit not in (*SI_UNITS, "degrees"):
            raise table.unit_error(index, unit, "seconds, and metres or degrees")
    _refuse_unknown_limits(table, indices)
    return indices


def _names_in(table: Table) -> dict[str, tuple[str, ...]]:
    """Each column's synonyms. x1 is the west side if the table has an x2, and else the east."""
    labels = {"".join(Label(label).words) for label in (*table.header, *table.empty_columns)}
    names = dict(_COLUMNS)
    for stems, low, high in _NUMBERED:
        first = int(any(f"{stem}2" in labels for stem in stems))
        names[low] += tuple(f"{stem}{first}" for stem in stems)
        names[high] += tuple(f"{stem}{first + 1}" for stem in stems)
    return names


def _refuse_unknown_limits(table: Table, indices: dict[str, int]) -> None:
    """Refuses an unknown column of numbers, lest a misspelt level or time take its default."""
    if len(indices) == len(_COLUMNS):
        return
    for index, label in enumerate(table.header):
        is_name = {*Label(label).words} <= {"name", "id", "label", "region", "no", "number"}
        if index not in indices.values() and not is_name and is_number(table.rows[0][1][index]):
            raise InputError(
                f"{table.path}: the column '{label}' is unknown; remove it, or call it "
                f"{' or '.join(name for name in _COLUMNS if name not in indices)}"
            )
