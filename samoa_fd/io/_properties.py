"""Properties that are constant on each block of a lattice, such as permeability and porosity."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.io._cells import find_delimiter
from samoa_fd.io._eclipse import Deck, is_eclipse
from samoa_fd.io._headers import is_comment, is_value
from samoa_fd.io._labels import Label
from samoa_fd.io._raster import Box, Raster
from samoa_fd.io._tables import Table, parse_table
from samoa_fd.io._text import Line, is_number, parse_numbers, read_lines
from samoa_fd.io._text_grids import is_esri_grid, parse_esri_grid
from samoa_fd.io._xyz import raster_from_table


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How to read a file that does not say so itself, and which of its layers to take."""

    shape: tuple[int, int] | None = None  # blocks along I and J
    layer: int | None = None  # from 1: the K of a layer, or the J of a vertical section
    vertical: bool = False  # take I and K, with the first K on top


@dataclass(frozen=True, eq=False)
class Blocks:
    """`values[component, i, j]`, with i from the west and j from the south."""

    values: np.ndarray
    extent: Box | None = None  # if the file gives one
    in_millidarcy: bool = False  # if the format says so
    centres: tuple[np.ndarray, np.ndarray] | None = None  # if the file gives them

    def at(self, points: np.ndarray, domain: Box) -> np.ndarray:
        """The components (..., points). Without an extent, the blocks fill the domain's box."""
        box, places = np.reshape(self.extent or domain, (2, 2)), []
        for axis, count in enumerate(self.values.shape[1:]):
            borders = np.linspace(box[axis, 0], box[axis, 1], count + 1)[1:-1]
            if self.centres:
                borders = (self.centres[axis][1:] + self.centres[axis][:-1]) / 2
            places.append(borders.searchsorted(points[..., axis]))
        return self.values[:, places[0], places[1]]


def read_blocks(path: Path, layout: Layout, keywords: Sequence[str]) -> Blocks:
    """One component, or one for each axis of the plane if there are three `keywords`, X to Z."""
    lines = read_lines(path)
    if is_eclipse(lines):
        return _from_deck(Deck(lines, path, layout.shape), path, layout, keywords)
    if is_esri_grid(lines):
        return _from_raster(parse_esri_grid(lines, path))
    table = _stream(lines, path) or _without_remarks(parse_table(lines, path))
    values = parse_numbers(table.rows, path)
    widths = {len(cells) for _, cells in table.rows}
    width = widths.pop() if len(widths) == 1 else 0
    if width >= 3 and _has_coordinates(table, values.reshape(-1, width)):
        return _from_raster(raster_from_table(table), padded=True)
    if layout.shape is None:
        raise InputError(f"{path} does not say how its values lie; give the field's shape nx,ny")
    return Blocks(_layer(_cube(values, table, width, layout.shape, keywords), path, layout))


def _stream(lines: Sequence[Line], path: Path) -> Table | None:
    """Values in one column, or wrapped in rows of any length, below any titles."""
    lines = [(number, text) for number, text in lines if text.strip(' \t,;"')]
    body = [line for line in lines if not is_comment(line[1])]
    first = next((k for k, (_, text) in enumerate(body) if _holds_values(text)), None)
    if first is None:
        raise InputError(f"{path} holds no rows of numbers")
    titles, body = [text for number, text in lines if number < body[first][0]], body[first:]
    rows = [(number, text.strip(' \t,;"').split()) for number, text in body]
    has_commas = any("," in cell for _, cells in rows for cell in cells)
    if not all(is_number(cell) for _, cells in rows[:50] for cell in cells):
        if any(len(re.split(r"[,;|]|(?<=\d)\s", text.strip(" ,;"))) > 1 for _, text in body):
            return _wrapped(body, path)
        return Table(path, [], [(number, [" ".join(cells)]) for number, cells in rows])
    widths = {len(cells) for _, cells in rows}
    if widths == {1}:
        # Whether 1,5 is one number or two shows by the header, or by rows without a comma.
        is_pair = titles and titles[-1].strip(" ,").count(",") == 1
        if is_pair and all("," in cells[0] for _, cells in rows):
            return None
    elif len(widths) == 1 and (titles or has_commas):
        return None
    return Table(path, [], rows)


def _without_remarks(table: Table) -> Table:
    """Drops the labelled columns that hold no number at all."""
    kept = [k for k in range(table.width) if any(is_value(cells[k]) for _, cells in table.rows)]
    if not table.header or len(kept) == table.width:
        return table
    rows = [(number, [cells[place] for place in kept]) for number, cells in table.rows]
    return Table(table.path, [table.header[place] for place in kept], rows)


def _holds_values(text: str) -> bool:
    cells = re.findall(r'[^\s,;|"]+', text[:1000])
    return 2 * sum(map(is_value, cells)) > len(cells)


def _wrapped(lines: Sequence[Line], path: Path) -> Table | None:
    """Rows with delimiters, of which just the last is short."""
    if (delimiter := find_delimiter([text for _, text in lines])) is None:
        return None
    rows = [(n, [cell.strip(' "') for cell in t.rstrip(" ,;").split(delimiter)]) for n, t in lines]
    widths = {len(cells) for _, cells in rows[:-1]}
    is_wrapped = len(widths) == 1 and len(rows[-1][1]) < min(widths)
    return Table(path, [], rows) if is_wrapped else None


def _has_coordinates(table: Table, rows: np.ndarray) -> bool:
    if table.header:
        names = {word for label in table.header for word in Label(label).words[:1]}
        return {"x", "y"} <= names or {"easting", "northing"} <= names
    if rows.shape[1] != 3:
        return False
    nx, ny = (len(np.unique(column)) for column in rows.T[:2])
    return min(nx, ny) > 1 and nx * ny == len(rows) == len(np.unique(rows[:, :2], axis=0))


def _from_raster(raster: Raster, padded: bool = False) -> Blocks:
    """A table's points are the centres of its blocks."""
    x0, x1, y0, y1 = np.add(raster.extent, padded * np.repeat(raster.pixel, 2) * [-1, 1, -1, 1] / 2)
    extent = float(x0), float(x1), float(y0), float(y1)
    return Blocks(raster.values[None], extent, centres=(raster.x, raster.y))


def _cube(
    values: np.ndarray, table: Table, width: int, shape: Sequence[int], keywords: Sequence[str]
) -> np.ndarray:
    """(components, K, J, I) from a matrix, a column for each component, or a stream of values."""
    (nx, ny), rows = shape, len(table.rows)
    if (rows, width) == (ny, nx):
        return values.reshape(1, 1, ny, nx)
    if (rows, width) == (nx, ny):
        return values.reshape(nx, ny).T[None, None]
    if 1 < width <= len(keywords) and not rows % (nx * ny):
        return values.reshape(rows, width).T[_by_axis(table)].reshape(width, -1, ny, nx)
    if len(values) % (nx * ny) or (width > 1 and table.header):
        raise InputError(
            f"{table.path} has {len(values):,} values in {rows:,} rows, but a layer of "
            f"{nx} by {ny} needs {nx * ny:,}; mend the file or the field's shape"
        )
    # SPE10's own layout has all of kx, then all of ky, then all of kz.
    components = 1 if len(values) // (nx * ny) % len(keywords) else len(keywords)
    return values.reshape(components, -1, ny, nx)


def _by_axis(table: Table) -> list[int]:
    """The columns in the order x, y, z, where a header names them so."""
    found = [re.match(r"\W*(?:k|perm[a-z]*?)_?([xyz])", each.lower()) for each in table.header]
    if not (found and all(found)):
        return list(range(table.width))
    return list(np.argsort([each[1] for each in found if each]))


def _from_deck(deck: Deck, path: Path, layout: Layout, keywords: Sequence[str]) -> Blocks:
    if keywords[0] not in deck.arrays:
        has = ", ".join(deck.arrays) or "none that is known"
        raise InputError(f"{path} has no {keywords[0]}; of its keywords with values, it has {has}")
    if (shape := deck.shape or layout.shape) is None:
        raise InputError(f"{path} has no DIMENS; give the field's shape nx,ny")
    if layout.shape not in (None, shape[:2]):
        raise InputError(f"{path} has the shape {shape[0]},{shape[1]}; leave the field's shape out")
    count, first = math.prod(shape), deck.arrays[keywords[0]]
    for name in keywords:
        size = len(deck.arrays.get(name, first))
        if size != (count if deck.shape else len(first)) or size % count or not size:
            raise InputError(
                f"{path}: {name} has {size:,} values, but {' by '.join(map(str, shape))} cells "
                f"need {count:,}{'' if deck.shape else ' in each layer'}; mend it or the shape"
            )
    cube = np.reshape(
        [deck.arrays.get(name, first) for name in keywords], (len(keywords), -1, *shape[1::-1])
    )
    values = _layer(cube, path, layout)
    widths = [deck.arrays.get(name) for name in ("DX", "DZ" if layout.vertical else "DY")]
    if any(each is None for each in widths):
        return Blocks(values, in_millidarcy=True)
    if any(np.ptp(each) > 0 for each in widths if each is not None):
        raise InputError(f"{path}: its cells differ in size; resample the field on even cells")
    x1, y1 = deck.length_unit * np.multiply(
        [each[0] for each in widths if each is not None], values.shape[1:]
    )
    return Blocks(values, (0.0, float(x1), 0.0, float(y1)), in_millidarcy=True)


def _layer(cube: np.ndarray, path: Path, layout: Layout) -> np.ndarray:
    planes = cube[:, ::-1].swapaxes(1, 2) if layout.vertical else cube
    count = planes.shape[1]
    if not 1 <= (layout.layer or 2 * count - 1) <= count:
        kind = "vertical section(s)" if layout.vertical else "layer(s)"
        raise InputError(f"{path} holds {count} {kind}; choose a layer from 1 to {count}")
    components = [0, min(1 + layout.vertical, len(cube) - 1)][: len(cube)]
    return np.ascontiguousarray(planes[components, (layout.layer or 1) - 1].swapaxes(1, 2))
