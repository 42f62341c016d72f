"""Fields: a number, a formula, a Python function, rasters, polygons or a time series."""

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
from samoa_fd.fields._data_files import (
    files_in,
    has_suffix,
    is_file,
    number_in,
    read_data,
    resolve_path,
)
from samoa_fd.fields._formula import Formula
from samoa_fd.forest._roots import Roots
from samoa_fd.rasters._crests import Crests, joined
from samoa_fd.rasters._features import Features, read_features
from samoa_fd.rasters._layers import Stack
from samoa_fd.rasters._nest import MAX_FILES, DomainRequest, Nest
from samoa_fd.rasters._raster import Box, describe, split_choice
from samoa_fd.rasters._vector_files import is_vector_file
from samoa_fd.rasters._windows import Source
from samoa_fd.tables._tables import Table

# The fractions of a time interval at which a formula is sampled for its extremes. They are uneven,
# so that a periodic formula is not always met at the same phase.
_TIME_SAMPLES = np.linspace(0, 1, 12)[:, None] ** 1.5
_LOOKS_LIKE_PATH = re.compile(r"^[~/]|^\.+/|\$")


class Field(ABC):
    """A scalar function of x, y and t, such as a bed, a boundary value or a source.

    Make one with `as_field`, fit it to a domain with `over`, and call it for its values. Points are
    in the domain's coordinates (m, or degrees of longitude and latitude), and times in s.

    Parameters
    ----------
    name : str
        What the user calls the field, such as its option. Its error messages begin with that.

    Attributes
    ----------
    name : str
        As given.
    varies_in_space, varies_in_time : bool
        Whether it may depend on the position, and on the time.
    extent : tuple of float or None
        The box (x0, x1, y0, y1) around its rasters or scattered points; None if it has none.
    pixel_area : float
        The area of its finest pixel, in the square of the coordinates' unit; 0 if it has no pixels.
    span : tuple of float
        The first and the last time (s) for which it is given. Only a time series has finite ones.
    crs : str or None
        The coordinate system that its files state, as a code or WKT; the widest file's comes first.
    says_which_way_is_up : bool
        Whether a file states the direction of its values, which were then made positive up.
    """

    varies_in_space = True
    varies_in_time = False
    extent: Box | None = None
    pixel_area = 0.0
    span = (-math.inf, math.inf)
    crs: str | None = None
    says_which_way_is_up = False
    _formula: Formula | None = None
    _times = np.zeros(0)  # of a series' rows or of snapshots, between which it is linear

    def __init__(self, name: str) -> None:
        self.name = name

    @functools.cached_property
    def in_degrees(self) -> bool:
        """Whether the field comes from files in longitude and latitude."""
        return False

    @functools.cached_property
    def settles(self) -> float:
        """The time (s) of the field's last change: -inf if it is steady, inf if it has no last."""
        return self.span[1] if self.varies_in_time else -math.inf

    @abstractmethod
    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any: ...

    def __call__(self, points: np.ndarray, t: float | np.ndarray = 0.0) -> np.ndarray:
        """The values at points, which must be finite.

        Parameters
        ----------
        points : numpy.ndarray
            Positions (x, y), of shape (..., 2).
        t : float or numpy.ndarray, default 0.0
            The time (s), or times that broadcast against ``points[..., 0]``.

        Returns
        -------
        numpy.ndarray
            One value for each point and time.

        Raises
        ------
        InputError
            If a value is NaN or infinite. The message says where.
        """
        x, y, values = points[..., 0], points[..., 1], self.unchecked(points, t)
        if not np.isfinite(values).all():
            first = np.isfinite(values).argmin()
            at = [each.flat[first] for each in np.broadcast_arrays(values, x, y, t)]
            raise self.error(
                "it is {} at x = {:.6g}, y = {:.6g}, t = {:.6g}; make it finite there".format(*at)
            )
        return values

    def unchecked(self, points: np.ndarray, t: float | np.ndarray = 0.0) -> np.ndarray:
        """The values at points, as a call gives them, but with NaN and infinities allowed.

        Parameters
        ----------
        points : numpy.ndarray
            Positions (x, y), of shape (..., 2).
        t : float or numpy.ndarray, default 0.0
            The time (s), or times that broadcast against ``points[..., 0]``.
        """
        values = np.empty(np.broadcast(points[..., 0], t).shape)
        values[...] = self._evaluate(points[..., 0], points[..., 1], t)
        return values

    def error(self, problem: str) -> InputError:
        """An `InputError` whose message begins with this field's name, for the caller to raise.

        Parameters
        ----------
        problem : str
            The rest of the message: what was found, and what to do.
        """
        return InputError(f"{self.name}: {problem}")

    def extremes(self, points: np.ndarray, start: float, end: float) -> tuple[Any, Any]:
        """The least and the greatest value at each point over an interval of time.

        They are exact for files. A formula or a function is sampled at 12 times. Its values must be
        finite only at the start, since the interval may reach past the end of a run.

        Parameters
        ----------
        points : numpy.ndarray
            Positions (x, y), of shape (n, 2).
        start, end : float
            The ends of the interval (s).

        Returns
        -------
        least, greatest : numpy.ndarray or float
            Of shape (n,); for a time series, one number for all points.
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
        """The exact mean of the field over each triangle, if it comes from rasters or points.

        Parameters
        ----------
        corners : numpy.ndarray
            The triangles' corners, of shape (n, 3, 2).
        t : float, default 0.0
            The time (s).

        Returns
        -------
        numpy.ndarray or None
            The n means, or None for any other field, which the caller must integrate itself.

        Raises
        ------
        InputError
            If a part of a triangle has no data.
        """
        return None

    def crests(self, cell: float, coarsest: float, sign: float = 1.0) -> Crests:
        """The long, narrow embankments in the field's rasters, which cells would smooth away.

        Parameters
        ----------
        cell : float
            The cells' longest side, in the coordinates' unit.
        coarsest : float
            Rasters with larger pixels are not searched.
        sign : float, default 1.0
            The factor that makes elevations of the values.

        Returns
        -------
        ends : numpy.ndarray
            The ends (n, 2, 2) of short, straight pieces along the crests.
        heights : numpy.ndarray
            Their n elevations.
        openings : numpy.ndarray
            The positions (m, 2) of gaps and channels that such cells would close if they took a
            crest's height. The pieces beside them are left out.
        """
        return joined([])

    def over(
        self,
        roots: Roots,
        fill: float | None = None,
        fill_name: str = "",
        *,
        lonlat: bool = False,
        zero_outside: bool = False,
        crs: str | None = None,
    ) -> Field:
        """The field for use on a domain, checked, and with just the data read that this needs.

        Parameters
        ----------
        roots : Roots
            The domain, as ``forest_of(grid).roots``.
        fill : float, default None
            The value in gaps of the data. With None, a gap in the domain is an error.
        fill_name : str, default ""
            The option by which a user gives `fill`, to be named in that error.
        lonlat : bool, default False
            Whether the domain is in degrees of longitude and latitude, and not in metres.
        zero_outside : bool, default False
            Whether the field is 0 beyond its data. Otherwise they must cover the domain, to within
            half a pixel.
        crs : str, default None
            The domain's coordinate system, into which polygons are projected. With None it is not
            known.

        Returns
        -------
        Field
            The field itself if it has no rasters, points or polygons, or was already made for
            this domain; otherwise a new one.

        Raises
        ------
        InputError
            If the data miss a part of the domain, have unfilled gaps in it, or are in the wrong
            coordinates.
        """
        return self


PathLike = str | os.PathLike[str]
FieldLike = float | PathLike | Sequence[PathLike] | Callable[..., Any] | Field


class _Function(Field):
    """A number, a formula or a Python function."""

    def __init__(self, name: str, function: Callable[..., Any], variables: set[str]) -> None:
        super().__init__(name)
        self._function = function
        self._formula = function if isinstance(function, Formula) else None
        self.varies_in_space = bool(variables & {"x", "y"})
        self.varies_in_time = "t" in variables

    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any:
        return self._function(x, y, t) if self.varies_in_time else self._function(x, y)


class _Series(Field):
    """A time series, linear between its rows."""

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
            raise InputError(
                f"{table.path} has the one time {times[0]:g}, but a time series needs two or more; "
                "add rows, or give a constant as a number"
            )
        self.span = float(times[0]), float(times[-1])

    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any:
        return np.interp(t, self._times, self._values)

    def extremes(self, points: np.ndarray, start: float, end: float) -> tuple[Any, Any]:
        first, last = self._times.searchsorted((start, end))
        values = np.interp((start, end), self._times, self._values).tolist()
        values += self._values[first:last].tolist()
        return min(values), max(values)


class _Rasters(Field):
    """Nested rasters, or snapshots of one raster in time.

    With snapshots, the field is 0 before the first, linear between them, and keeps the last.
    """

    def __init__(self, name: str, times: np.ndarray, nests: Sequence[Nest]) -> None:
        super().__init__(name)
        self._times, self._nests, first = times, nests, nests[0]
        self.varies_in_time = len(nests) > 1
        self.extent, self.pixel_area, self.crs = first.extent, first.pixel_area, first.crs
        self.says_which_way_is_up = any(each.says_which_way_is_up for each in first.sources)

    @functools.cached_property
    def in_degrees(self) -> bool:
        with _naming_errors(self.name):
            return self._nests[-1].in_degrees

    @functools.cached_property
    def settles(self) -> float:
        return float(self._times[-1]) if self.varies_in_time else -math.inf

    def _at_time(self, t: float, of: Callable[[Nest], np.ndarray]) -> np.ndarray | float:
        with _naming_errors(self.name):
            if not self.varies_in_time or t >= self.settles:
                return of(self._nests[-1])
            if not t >= self._times[0]:
                return 0.0
            snapshot = int(self._times.searchsorted(t, "right")) - 1
            start, end = self._times[snapshot : snapshot + 2]
            before, after = (of(nest) for nest in self._nests[snapshot : snapshot + 2])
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
            values, uncovered = nest.stack.means(corners)
            if uncovered:
                raise InputError(f"it has no data within {describe(uncovered)}; give data there")
            return values

        return np.zeros(len(corners)) + self._at_time(t, means)

    def crests(self, cell: float, coarsest: float, sign: float = 1.0) -> Crests:
        return self._nests[-1].crests(sign, cell, coarsest)

    def over(
        self,
        roots: Roots,
        fill: float | None = None,
        fill_name: str = "",
        *,
        lonlat: bool = False,
        zero_outside: bool = False,
        crs: str | None = None,
    ) -> Field:
        request = DomainRequest(roots, fill, fill_name, lonlat, zero_outside)
        if before := self._nests[0].request:
            if before.roots is roots or before.roots.fingerprint == roots.fingerprint:
                return self
            request = replace(
                request,
                fill=before.fill if fill is None else fill,
                lonlat=lonlat or before.lonlat,
                zero_outside=zero_outside or before.zero_outside,
            )
        with _naming_errors(self.name):
            nests = [Nest(nest.sources, request) for nest in self._nests]
            for nest in nests:
                _ = nest.stack  # reads the data, so that errors arise now and on every rank
        return _Rasters(self.name, self._times, nests)


class _Polygons(Field):
    """The value of an attribute within each polygon, and any other field around them."""

    def __init__(
        self, name: str, features: Features, around: Field | None, roots: Roots | None = None
    ) -> None:
        super().__init__(name)
        self._features, self._around, self._roots = features, around, roots
        self._values = _values_of(features, name)
        if around:
            self.extent, self.pixel_area, self.crs = around.extent, around.pixel_area, around.crs
            self.says_which_way_is_up = around.says_which_way_is_up
            if around.varies_in_time:
                raise InputError(f"{features.path} lies over data that change in time; give one")

    @functools.cached_property
    def _stack(self) -> Stack:
        return self._features.as_stack(self._values, self._roots.box if self._roots else None)

    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any:
        values = self._stack.at(x, y)
        if self._around:
            return np.where(np.isnan(values), self._around._evaluate(x, y, t), values)
        return values

    def crests(self, cell: float, coarsest: float, sign: float = 1.0) -> Crests:
        if not self._around:
            return joined([])
        ends, heights, openings = self._around.crests(cell, coarsest, sign)
        shows = np.isnan(self._stack.at(*ends.mean(axis=1).T))
        return Crests(ends[shows], heights[shows], openings)

    def over(
        self,
        roots: Roots,
        fill: float | None = None,
        fill_name: str = "",
        *,
        lonlat: bool = False,
        zero_outside: bool = False,
        crs: str | None = None,
    ) -> Field:
        if self._roots and self._roots.fingerprint == roots.fingerprint:
            return self
        around, crs = self._around, crs or self.crs
        if not around and (zero_outside or fill is not None):
            around = as_field(0.0 if zero_outside or fill is None else fill, self.name)
        with _naming_errors(self.name):
            features = self._features.placed(roots.box, crs, lonlat)
        if around:
            around = around.over(
                roots, fill, fill_name, lonlat=lonlat, zero_outside=zero_outside, crs=crs
            )
        elif gap := features.uncovered(roots.corners()):
            raise self.error(
                f"the polygons of {features.path} leave out a part of the domain within "
                f"{describe(gap)}; give a number or a raster for that after a comma, as in "
                f"{features.path.name},0.03"
            )
        return _Polygons(self.name, features, around, roots)


def _values_of(features: Features, name: str) -> np.ndarray:
    """The chosen attribute, or else that which is named as the field, or the only numeric one."""
    own = re.sub(r"^-[a-z]+_", "", name.partition(" ")[0])  # an option, less its prefix
    named = [key for key in features.attributes if key.lower() in (own, "value")]
    options = [features.attribute] if features.attribute else named or features.numeric_attributes()
    if len(options) != 1:
        raise InputError(
            f"it is unclear which attribute of {features.path} holds the values; it has "
            f"{', '.join(features.attributes) or 'none'}; choose one as in "
            f"{features.path.name}:{[*options, 'value'][0]}"
        )
    values = features.numbers(options)
    if (missing := np.flatnonzero(np.isnan(values))).size:
        raise InputError(f"{features.label(missing[0])}: it has no {options[0]}; give it one")
    return values


@contextmanager
def _naming_errors(name: str) -> Iterator[None]:
    """Puts a field's name before the message of any InputError raised within."""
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
    """The path that a field's text names, or None if the text is to be read as a formula.

    Parameters
    ----------
    text : str
        A formula or a path. It is a path if it is no valid formula, and either exists or looks like
        one, as by a suffix. ``~`` and environment variables are expanded.
    """
    return resolve_path(text, Path()) if names_file(text, Path()) else None


def as_field(source: FieldLike, name: str) -> Field:
    """A `Field` from a number, a formula, files or a function.

    Parameters
    ----------
    source : float, str, path, list of paths, callable or Field
        One of these:

        - A number.
        - A formula in x, y and t, such as ``"2*exp(-x**2)"``. It may hold arithmetic, comparisons,
          ``pi``, ``e``, ``where``, ``min``, ``max`` and the usual functions, and is never run as
          Python.
        - The path of a raster (GeoTIFF, NetCDF, an ESRI or GeoClaw grid), of an x-y-z table, of a
          GeoClaw dtopo file, or of a table of times (s) and values. The content tells the format.
          ``"ocean.nc:elevation"`` chooses a variable or a band.
        - Several rasters or x-y-z tables, in a list or between commas. At each point the finest
          that has data gives the value.
        - Polygons in GeoJSON, a GeoPackage or a shapefile, likewise with rasters or a number for
          the ground around them, as in ``"roads.gpkg:manning,0.04"``.
        - A function ``f(x, y)`` or ``f(x, y, t)`` of NumPy arrays x and y, and a number t.
        - A `Field`, which is returned as it is.
    name : str
        What the user calls the field, such as its option. Its error messages begin with that.

    Returns
    -------
    Field
        Of a GeoTIFF or NetCDF file, only the header and the axes have been read so far.

    Raises
    ------
    InputError
        If the formula or a file cannot be used.
    TypeError
        If the source is none of the above, as a UFL expression is.

    Examples
    --------
    >>> as_field("x + 2*y", "bed")(np.array([[1.0, 2.0]]))
    array([5.])
    """
    if isinstance(source, Field):
        return source
    with _naming_errors(name):
        if isinstance(source, str) and not names_file(source, Path()):
            formula = Formula(source)
            return _Function(name, formula, formula.variables)
        if isinstance(source, str):
            return _read_field(files_in(source, Path()), name)
        items: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
        if len(items) > 1:  # the number around polygons
            items = [str(item) if isinstance(item, numbers.Real) else item for item in items]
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
        return _Function(name, functools.partial(_call_for_each_time, source), {"x", "y", "t"})
    return _Function(name, source, {"x", "y"})


def _call_for_each_time(function: Callable[..., Any], x: np.ndarray, y: np.ndarray, t: Any) -> Any:
    """Calls a user's function for each time in turn, so that it may use `math` and `if` on t."""
    if np.ndim(t) == 0:
        return function(x, y, t)
    return [np.broadcast_to(function(x, y, time), x.shape) for time in t.ravel().tolist()]


def _polygons_over(others: Sequence[Path], path: Path, name: str) -> Field:
    around = None
    if len(others) == 1 and (number := number_in(others[0])) is not None:
        around = as_field(number, name)
    elif others:
        around = _read_field(others, name)
    return _Polygons(name, read_features(path, "polygon"), around)


def _read_field(paths: Sequence[Path], name: str) -> Field:
    if len(paths := list(dict.fromkeys(paths))) > MAX_FILES:
        raise InputError(
            f"it has {len(paths)} files, past the limit of {MAX_FILES} for one field; merge some"
        )
    if polygons := next((path for path in paths if is_vector_file(split_choice(path)[0])), None):
        return _polygons_over([path for path in paths if path != polygons], polygons, name)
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
            return _Rasters(name, data[0], [Nest([snapshot]) for snapshot in data[1]])
    return _Rasters(name, np.zeros(1), [Nest(sources)])
