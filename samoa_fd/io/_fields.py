"""Fields: a number, a formula, a Python function, a raster or a time series."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._roots import Roots
from samoa_fd.io._formula import Formula
from samoa_fd.io._raster import Box, Raster, is_esri_grid, parse_esri_grid, raster_from_table
from samoa_fd.io._tables import Table, parse_table
from samoa_fd.io._text import read_lines

# Where in a span of time a formula's extremes are sought: unevenly, so that no period hides.
_TIME_SAMPLES = np.linspace(0, 1, 12)[:, None] ** 1.5
_LOOKS_LIKE_PATH = re.compile(r"\.[A-Za-z]\w*$|^[~/]|^\.+/|\$")


class Field(ABC):
    """A scalar given over space and time. Its errors begin with its `name`."""

    varies_in_space = True
    varies_in_time = False
    extent: Box | None = None  # of its data, if it has any
    pixel_area = 0.0  # of its data; 0 if it has detail at every scale
    span = (-math.inf, math.inf)  # the times for which it is given

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any: ...

    def __call__(self, points: np.ndarray, t: float | np.ndarray = 0.0) -> np.ndarray:
        """The values at points of shape (..., 2)."""
        x, y, values = points[..., 0], points[..., 1], self.unchecked(points, t)
        if not np.isfinite(values).all():
            first = np.isfinite(values).argmin()
            at = [each.flat[first] for each in np.broadcast_arrays(values, x, y, t)]
            raise self.error(
                "it is {} at x = {:.6g}, y = {:.6g}, t = {:.6g}; make it finite there".format(*at)
            )
        return values

    def unchecked(self, points: np.ndarray, t: float | np.ndarray = 0.0) -> np.ndarray:
        """The same, where they need not be finite."""
        values = np.empty(np.broadcast(points[..., 0], t).shape)
        values[...] = self._evaluate(points[..., 0], points[..., 1], t)
        return values

    def error(self, problem: str) -> InputError:
        """An error that names this field."""
        return InputError(f"{self.name}: {problem}")

    def extremes(self, points: np.ndarray, start: float, end: float) -> tuple[Any, Any]:
        """The least and the greatest value at each of the points (n, 2) over a span of time.

        Only the start must give finite values, since the span may reach past the end of a run.
        """
        first = self(points, start)
        if not self.varies_in_time:
            return first, first
        times = start + (end - start) * _TIME_SAMPLES
        values = np.broadcast_arrays(
            self._evaluate(points[:, 0], points[:, 1], times), first, times
        )[0]
        values = np.where(np.isfinite(values), values, first)
        return values.min(axis=0), values.max(axis=0)

    def over(self, roots: Roots, fill: float | None = None, fill_name: str = "") -> Field:
        """The field for use on a domain, which its data must cover.

        `fill` stands in for gaps in the data; `fill_name` is how a user would give it.
        """
        return self


FieldLike = float | str | os.PathLike[str] | Callable[..., Any] | Field


class _Function(Field):
    def __init__(self, name: str, function: Callable[..., Any], variables: set[str]) -> None:
        super().__init__(name)
        self._function = function
        self.varies_in_space = bool(variables & {"x", "y"})
        self.varies_in_time = "t" in variables

    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any:
        return self._function(x, y, t) if self.varies_in_time else self._function(x, y)


class _Series(Field):
    """Linear between its rows."""

    varies_in_space = False
    varies_in_time = True

    def __init__(self, name: str, table: Table) -> None:
        super().__init__(name)
        columns = table.columns({"time": ("t",), "value": ("surface", "eta", "elevation", "level")})
        times, values = table.numbers(columns, finite=2)
        lines = np.array([number for number, _ in table.rows])
        if times[0] > times[-1]:
            times, values, lines = times[::-1], values[::-1], lines[::-1]
        steps = np.diff(times)
        for wrong, problem in (
            (steps < 0, "is out of order; sort the rows by time"),
            ((steps == 0) & (np.diff(values) != 0), "comes again with another value; keep one"),
        ):
            if wrong.any():
                row = wrong.argmax() + 1
                raise InputError(f"{table.path}, line {lines[row]}: time {times[row]:g} {problem}")
        self._times, distinct = np.unique(times, return_index=True)
        self._values = values[distinct]
        if len(distinct) < 2:
            raise InputError(f"{table.path}: a time series needs two or more times")
        self.span = float(times[0]), float(times[-1])

    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any:
        return np.interp(t, self._times, self._values)

    def extremes(self, points: np.ndarray, start: float, end: float) -> tuple[Any, Any]:
        first, last = self._times.searchsorted((start, end))
        values = np.interp((start, end), self._times, self._values).tolist()
        values += self._values[first:last].tolist()
        return min(values), max(values)


class _RasterField(Field):
    """Bilinear between its samples, and level from the outermost ones outwards."""

    def __init__(self, name: str, raster: Raster) -> None:
        super().__init__(name)
        self._raster = raster
        self.extent = raster.extent
        self.pixel_area = math.prod(raster.pixel)

    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any:
        (i, s), (j, r) = _interval(self._raster.x, x), _interval(self._raster.y, y)
        z = self._raster.values
        south, north = (z[i, k] + s * (z[i + 1, k] - z[i, k]) for k in (j, j + 1))
        return south + r * (north - south)

    def over(self, roots: Roots, fill: float | None = None, fill_name: str = "") -> Field:
        raster = self._raster
        self._check_units()
        overhang = (np.array(roots.box) - raster.extent) * [-1, 1, -1, 1]
        if (overhang > 0.5001 * np.repeat(raster.pixel, 2)).any():
            raise self.error(
                f"{raster.path} covers {_describe(raster.extent)}, but the domain spans "
                f"{_describe(roots.box)}; shrink the domain, or give data that cover it"
            )
        gaps = np.isnan(raster.values)
        if not gaps.any():
            return self
        if fill is not None:
            values = np.where(gaps, fill, raster.values)
        else:
            from scipy.ndimage import distance_transform_edt

            self._refuse_gaps_within(roots, gaps, fill_name)
            # Gaps just beyond the boundary still enter the interpolation.
            nearest = distance_transform_edt(gaps, return_distances=False, return_indices=True)
            values = raster.values[tuple(nearest)]
        return _RasterField(self.name, replace(raster, values=values))

    def _check_units(self) -> None:
        x0, x1, y0, y1 = extent = self._raster.extent
        values = self._raster.values[~np.isnan(self._raster.values)]
        relief = np.ptp(values) if values.size else 0.0
        on_globe = max(-x0, x1) <= 361 and max(-y0, y1) <= 91
        at_origin = math.hypot(x0, y0) <= math.hypot(*self._raster.pixel)  # as a model basin is
        if on_globe and not at_origin and relief > 10 * math.hypot(x1 - x0, y1 - y0):
            raise self.error(
                f"{self._raster.path} seems to be in degrees of longitude and latitude: its values "
                f"vary by {relief:.6g} over {_describe(extent)}; project it to metres"
            )

    def _refuse_gaps_within(self, roots: Roots, gaps: np.ndarray, fill_name: str) -> None:
        from matplotlib.tri import Triangulation

        column, row = np.nonzero(gaps)
        x, y = self._raster.x[column], self._raster.y[row]
        domain = Triangulation(
            roots.flat.points[:, 0], roots.flat.points[:, 1], roots.flat.cell_vertices
        )
        inside = (np.asarray(domain.get_trifinder()(x, y)) >= 0) | gaps.all()
        if inside.any():
            x, y = x[inside], y[inside]
            raise self.error(
                f"{self._raster.path} has no data (NODATA or NaN) at {len(x):,} point(s) in the "
                f"domain, within {_describe((x.min(), x.max(), y.min(), y.max()))}; mend the file"
                + (f", or give a fill value with {fill_name}" if fill_name else "")
            )


def _interval(knots: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The interval that holds each position, and how far along it the position is."""
    place = np.interp(at, knots, np.arange(len(knots)))
    index = np.minimum(place.astype(np.intp), len(knots) - 2)
    return index, place - index


def _describe(box: Box) -> str:
    return "x {:.9g} to {:.9g}, y {:.9g} to {:.9g}".format(*box)


def resolve_path(text: str, folder: Path) -> Path:
    """A path with `~` and environment variables filled in, counted from `folder`."""
    return folder / os.path.expanduser(os.path.expandvars(text))


def names_file(text: str, folder: Path) -> bool:
    """Whether a field's text stands for a file. A valid formula never does."""
    try:
        Formula(text)
    except InputError:
        return bool(_LOOKS_LIKE_PATH.search(text)) or os.path.exists(resolve_path(text, folder))
    return False


def file_named(text: str) -> Path | None:
    """The file that a script's text stands for, unless it is a formula."""
    return resolve_path(text, Path()) if names_file(text, Path()) else None


def as_field(source: FieldLike, name: str) -> Field:
    """A field from a number, a formula, a file, or a function of arrays x and y, and maybe t."""
    if isinstance(source, Field):
        return source
    try:
        if isinstance(source, str):
            source = file_named(source) or source
        if isinstance(source, os.PathLike):
            return _read_field(Path(source), name)
        if isinstance(source, str):
            formula = Formula(source)
            return _Function(name, formula, formula.variables)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if isinstance(source, numbers.Real):
        return _Function(name, lambda x, y: source, set())
    if not callable(source) or hasattr(source, "ufl_shape"):
        raise TypeError(
            f"{name} must be a number, a formula, a path, or a function of the arrays x and y, "
            f"not {type(source).__name__}"
        )
    parameters = inspect.signature(source).parameters.values()
    needed = sum(parameter.default is parameter.empty for parameter in parameters)
    if needed == 3:
        return _Function(name, functools.partial(_time_by_time, source), {"x", "y", "t"})
    return _Function(name, source, {"x", "y"})


def _time_by_time(function: Callable[..., Any], x: np.ndarray, y: np.ndarray, t: Any) -> Any:
    """Gives a user's function one time at once, so that it may use `math` and `if`."""
    if np.ndim(t) == 0:
        return function(x, y, t)
    return [np.broadcast_to(function(x, y, time), x.shape) for time in t.ravel().tolist()]


def _read_field(path: Path, name: str) -> Field:
    lines = read_lines(path)
    if is_esri_grid(lines):
        return _RasterField(name, parse_esri_grid(lines, path))
    table = parse_table(lines, path)
    if table.width == 2 or any(label.lower().startswith("time") for label in table.header):
        return _Series(name, table)
    return _RasterField(name, raster_from_table(table))
