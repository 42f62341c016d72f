"""Properties that are constant on each block of a lattice, such as permeability and porosity."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.geoscience._eclipse import Deck, is_eclipse
from samoa_fd.rasters._raster import Box, Raster
from samoa_fd.rasters._text_grids import is_esri_grid, parse_esri_grid
from samoa_fd.rasters._xyz import raster_from_table
from samoa_fd.tables._cells import find_delimiter
from samoa_fd.tables._headers import is_comment, is_value
from samoa_fd.tables._labels import Label
from samoa_fd.tables._tables import Table, parse_table
from samoa_fd.tables._text import Line, is_number, parse_numbers, read_lines


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How the values of a property file are arranged, and which plane of them to take.

    I, J and K count the blocks along x, along y and downwards, as in Eclipse.

    Parameters
    ----------
    shape : tuple of int, default None
        The numbers of blocks along I and J. With None, the file must give them: by DIMENS, an ESRI
        header, or columns of coordinates.
    layer : int, default None
        The K of the layer to take, or the J of a vertical section, counted from 1. With None, the
        file must hold only one.
    vertical : bool, default False
        Whether to take a vertical section along I and K, with the first K on top.
    """

    shape: tuple[int, int] | None = None
    layer: int | None = None
    vertical: bool = False


@dataclass(frozen=True, eq=False)
class Blocks:
    """A property that is constant on each block of a rectangular lattice.

    Parameters
    ----------
    values : numpy.ndarray
        ``values[component, i, j]``, with i from the west and j from the south, in the file's unit.
    extent : tuple of float, default None
        The box (x0, x1, y0, y1) that the blocks fill (m). With None they fill the domain's box.
    in_millidarcy : bool, default False
        Whether the format gives permeabilities in mD, as Eclipse's does.
    centres : tuple of numpy.ndarray, default None
        The blocks' centres along x and along y (m); their borders lie midway between. With None,
        the blocks are of equal size.
    """

    values: np.ndarray
    extent: Box | None = None
    in_millidarcy: bool = False
    centres: tuple[np.ndarray, np.ndarray] | None = None

    def at(self, points: np.ndarray, domain: Box) -> np.ndarray:
        """The values of the block that holds each point, or of the nearest for a point outside.

        Parameters
        ----------
        points : numpy.ndarray
            Positions (m), of shape (..., 2).
        domain : tuple of float
            The box (x0, x1, y0, y1) that the blocks fill if they have no `extent` (m).

        Returns
        -------
        numpy.ndarray
            Of shape (components, ...).
        """
        box, indices = np.reshape(self.extent or domain, (2, 2)), []
        for axis, count in enumerate(self.values.shape[1:]):
            borders = np.linspace(box[axis, 0], box[axis, 1], count + 1)[1:-1]
            if self.centres:
                borders = (self.centres[axis][1:] + self.centres[axis][:-1]) / 2
            indices.append(borders.searchsorted(points[..., axis]))
        return self.values[:, indices[0], indices[1]]


def read_blocks(path: Path, layout: Layout, keywords: Sequence[str]) -> Blocks:
    """Reads one plane of a property, such as permeability or porosity.

    Parameters
    ----------
    path : pathlib.Path
        An Eclipse deck or include file, an ESRI ASCII grid, an x-y-value table, a matrix, or a list
        of values with I running fastest. The content tells the format.
    layout : Layout
        The shape, if the file does not give it, and the plane to take.
    keywords : sequence of str
        The property's Eclipse keywords: one, as ``["PORO"]``, or one for each of X, Y and Z, as
        ``["PERMX", "PERMY", "PERMZ"]``. In a deck, the first stands in for any that is missing.

    Returns
    -------
    Blocks
        With one component for each axis of the plane if there are three keywords and the file is a
        deck or has several components; otherwise with one. The values keep the file's unit.

    Raises
    ------
    InputError
        If the file cannot be read, or does not fit the layout.
    """
    lines = read_lines(path)
    if is_eclipse(lines):
        return _from_deck(Deck(lines, path, layout.shape), path, layout, keywords)
    if is_esri_grid(lines):
        return _from_raster(parse_esri_grid(lines, path))
    table = _value_list(lines, path) or _without_text_columns(parse_table(lines, path))
    values = parse_numbers(table.rows, path)
    widths = {len(cells) for _, cells in table.rows}
    width = widths.pop() if len(widths) == 1 else 0
    if width >= 3 and _has_coordinates(table, values.reshape(-1, width)):
        return _from_raster(raster_from_table(table), padded=True)
    if layout.shape is None:
        raise InputError(
            f"{path} does not say how its {len(values):,} values are arranged; give the field's "
            "shape nx,ny"
        )
    return Blocks(_layer(_cube(values, table, width, layout.shape, keywords), path, layout))


def _value_list(lines: Sequence[Line], path: Path) -> Table | None:
    """Values in one column, or wrapped in rows of any length; None if they may be a table."""
    lines = [(number, text) for number, text in lines if text.strip(' \t,;"')]
    body = [line for line in lines if not is_comment(line[1])]
    first = next((k for k, (_, text) in enumerate(body) if _holds_values(text)), None)
    if first is None:
        raise InputError(f"{path} holds no rows of numbers; check that it is the property's file")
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


def _without_text_columns(table: Table) -> Table:
    """Drops the labelled columns that hold no number at all."""
    kept = [k for k in range(table.width) if any(is_value(cells[k]) for _, cells in table.rows)]
    if not table.header or len(kept) == table.width:
        return table
    rows = [(number, [cells[index] for index in kept]) for number, cells in table.rows]
    return Table(table.path, [table.header[index] for index in kept], rows)


def _holds_values(text: str) -> bool:
    cells = re.findall(r'[^\s,;|"]+', text[:1000])
    return 2 * sum(map(is_value, cells)) > len(cells)


def _wrapped(lines: Sequence[Line], path: Path) -> Table | None:
    """A wrapped list with delimiters, in which only the last row is short; otherwise None."""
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
    """One block for each sample. `padded` widens the extent by half a block, as a table needs."""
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
            f"{nx} by {ny} needs {nx * ny:,}; correct the file or the field's shape"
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
        raise InputError(
            f"{path} has no {keywords[0]} (its properties: {has}); add it, or give another file"
        )
    if (shape := deck.shape or layout.shape) is None:
        raise InputError(f"{path} has no DIMENS; give the field's shape nx,ny")
    if layout.shape not in (None, shape[:2]):
        raise InputError(
            f"{path} has the shape {shape[0]},{shape[1]}, but the field's shape is given as "
            f"{layout.shape}; leave that out"
        )
    count, first = math.prod(shape), deck.arrays[keywords[0]]
    for name in keywords:
        size = len(deck.arrays.get(name, first))
        if size != (count if deck.shape else len(first)) or size % count or not size:
            raise InputError(
                f"{path}: {name} has {size:,} values, but {' by '.join(map(str, shape))} cells "
                f"need {count:,}{'' if deck.shape else ' in each layer'}; correct it or the shape"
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
    """The layout's plane as [component, i, j], from an array [component, K, J, I]."""
    planes = cube[:, ::-1].swapaxes(1, 2) if layout.vertical else cube
    count = planes.shape[1]
    if not 1 <= (layout.layer or 2 * count - 1) <= count:
        kind = "vertical section(s)" if layout.vertical else "layer(s)"
        raise InputError(f"{path} holds {count} {kind}; choose a layer from 1 to {count}")
    components = [0, min(1 + layout.vertical, len(cube) - 1)][: len(cube)]
    return np.ascontiguousarray(planes[components, (layout.layer or 1) - 1].swapaxes(1, 2))
