"""Fields: a number, a formula, a Python function, rasters or a time series."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._roots import Roots
from samoa_fd.io._data_files import files_in, has_suffix, is_file, read_data, resolve_path
from samoa_fd.io._formula import Formula
from samoa_fd.io._nest import MAX_FILES, Nest, Use
from samoa_fd.io._raster import Box, describe
from samoa_fd.io._tables import Table
from samoa_fd.io._windows import Source

# Where in a span of time a formula's extremes are sought: unevenly, so that no period hides.
_TIME_SAMPLES = np.linspace(0, 1, 12)[:, None] ** 1.5
_LOOKS_LIKE_PATH = re.compile(r"^[~/]|^\.+/|\$")


class Field(ABC):
    """A scalar given over space and time. Its errors begin with its `name`."""

    varies_in_space = True
    varies_in_time = False
    extent: Box | None = None  # of its data, if it has any
    pixel_area = 0.0  # of its data; 0 if it has detail at every scale
    span = (-math.inf, math.inf)  # the times for which it is given
    crs: str | None = None  # of its main file, as a code or WKT
    says_which_way_is_up = False  # a file does, and its values were made positive up

    def __init__(self, name: str) -> None:
        self.name = name

    @functools.cached_property
    def in_degrees(self) -> bool:
        """Whether it is of data in longitude and latitude."""
        return False

    @functools.cached_property
    def settles(self) -> float:
        """The time after which it no longer changes."""
        return self.span[1] if self.varies_in_time else -math.inf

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

    def mean_over(self, corners: np.ndarray, t: float = 0.0) -> np.ndarray | None:
        """The exact mean under each of the triangles (n, 3, 2); None unless it is of rasters."""
        return None

    def over(
        self,
        roots: Roots,
        fill: float | None = None,
        fill_name: str = "",
        *,
        lonlat: bool = False,
        zero_outside: bool = False,
    ) -> Field:
        """The field for use on a domain, with just the data that this needs.

        They must cover it, unless the field is to be `zero_outside` them. `fill` stands in for
        gaps in the data; `fill_name` is how a user would give it. With `lonlat` the domain is in
        degrees. A field that was made for this domain stays as it is.
        """
        return self


PathLike = str | os.PathLike[str]
FieldLike = float | PathLike | Sequence[PathLike] | Callable[..., Any] | Field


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


class _Rasters(Field):
    """A nest of files; or several in time, from 0 before the first to the last for ever."""

    def __init__(self, name: str, times: np.ndarray, nests: Sequence[Nest]) -> None:
        super().__init__(name)
        self._times, self._nests, first = times, nests, nests[0]
        self.varies_in_time = len(nests) > 1
        self.extent, self.pixel_area, self.crs = first.extent, first.pixel_area, first.crs
        self.says_which_way_is_up = any(each.says_which_way_is_up for each in first.sources)

    @functools.cached_property
    def in_degrees(self) -> bool:
        with _blaming(self.name):
            return self._nests[-1].in_degrees

    @functools.cached_property
    def settles(self) -> float:
        return float(self._times[-1]) if self.varies_in_time else -math.inf

    def _at_time(self, t: float, of: Callable[[Nest], np.ndarray]) -> np.ndarray | float:
        with _blaming(self.name):
            if not self.varies_in_time or t >= self.settles:
                return of(self._nests[-1])
            if not t >= self._times[0]:
                return 0.0
            level = int(self._times.searchsorted(t, "right")) - 1
            start, end = self._times[level : level + 2]
            before, after = (of(nest) for nest in self._nests[level : level + 2])
        return before + (t - start) / (end - start) * (after - before)

    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any:
        if np.ndim(t) == 0 or not self.varies_in_time:
            return self._at_time(t, lambda nest: nest.stack.at(x, y))
        x, y, t = np.broadcast_arrays(x, y, t)
        values = np.empty(t.shape)
        for time in np.unique(t):
            values[t == time] = self._evaluate(x[t == time], y[t == time], time)
        return values

    def extremes(self, points: np.ndarray, start: float, end: float) -> tuple[Any, Any]:
        between = self._times[(start < self._times) & (self._times < end)].tolist()
        times = [start, *between, end] if self.varies_in_time else [start]
        values = np.array([self(points, time) for time in times])
        return values.min(axis=0), values.max(axis=0)

    def mean_over(self, corners: np.ndarray, t: float = 0.0) -> np.ndarray:
        def means(nest: Nest) -> np.ndarray:
            values, bare = nest.stack.means(corners)
            if bare:
                raise InputError(f"it has no data within {describe(bare)}; give data there")
            return values

        return np.zeros(len(corners)) + self._at_time(t, means)

    def over(
        self,
        roots: Roots,
        fill: float | None = None,
        fill_name: str = "",
        *,
        lonlat: bool = False,
        zero_outside: bool = False,
    ) -> Field:
        use = Use(roots, fill, fill_name, lonlat, zero_outside)
        if before := self._nests[0].use:
            if before.roots is roots or before.roots.fingerprint == roots.fingerprint:
                return self
            use = replace(
                use,
                fill=before.fill if fill is None else fill,
                lonlat=lonlat or before.lonlat,
                zero_outside=zero_outside or before.zero_outside,
            )
        with _blaming(self.name):
            nests = [Nest(nest.sources, use) for nest in self._nests]
            for nest in nests:
                _ = nest.stack  # so that faults show now, and on all ranks alike
        return _Rasters(self.name, self._times, nests)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def names_file(text: str, folder: Path) -> bool:
    """Whether a field's text stands for a file, or several. A valid formula never does."""
    try:
        Formula(text)
    except InputError:
        if has_suffix(text.rstrip(", ")) or _LOOKS_LIKE_PATH.search(text):
            return True
        files = files_in(text, folder)
        return os.path.exists(resolve_path(text, folder)) or any(map(is_file, files))
    return False


def file_named(text: str) -> Path | None:
    """The file that a script's text stands for, unless it is a formula."""
    return resolve_path(text, Path()) if names_file(text, Path()) else None


def as_field(source: FieldLike, name: str) -> Field:
    """A field from a number, a formula, files, or a function of arrays x and y, and maybe t."""
    if isinstance(source, Field):
        return source
    with _blaming(name):
        if isinstance(source, str) and not names_file(source, Path()):
            formula = Formula(source)
            return _Function(name, formula, formula.variables)
        if isinstance(source, str):
            return _read_field(files_in(source, Path()), name)
        items: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
        if items and all(isinstance(item, str | os.PathLike) for item in items):
            paths = [resolve_path(p, Path()) if isinstance(p, str) else Path(p) for p in items]
            return _read_field(paths, name)
    if isinstance(source, numbers.Real):
        return _Function(name, lambda x, y: source, set())
    if not callable(source) or hasattr(source, "ufl_shape"):
        raise TypeError(
            f"{name} must be a number, a formula, paths, or a function of the arrays x and y, "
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


def _read_field(paths: Sequence[Path], name: str) -> Field:
    if len(paths := list(dict.fromkeys(paths))) > MAX_FILES:
        raise InputError(f"{len(paths)} files are past the limit of {MAX_FILES}; merge some")
    sources: list[Source] = []
    for path in paths:
        data = read_data(path)
        if not isinstance(data, Table) and len(data[0]) == 1:
            sources += data[1]
        elif len(paths) > 1:
            raise InputError(f"{path} changes in time, so it cannot be nested; give it alone")
        elif isinstance(data, Table):
            return _Series(name, data)
        else:
            return _Rasters(name, data[0], [Nest([level]) for level in data[1]])
    return _Rasters(name, np.zeros(1), [Nest(sources)])
