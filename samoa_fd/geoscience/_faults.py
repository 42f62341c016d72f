"""The uplift by a fault model, as a field that is quick to evaluate at millions of points."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._checks import within
from samoa_fd._errors import InputError
from samoa_fd.fields._fields import Field
from samoa_fd.forest._roots import Roots
from samoa_fd.geoscience._frames import Frame
from samoa_fd.geoscience._okada import uplift
from samoa_fd.geoscience._subfaults import (
    Subfault,
    check_on_globe,
    check_proportions,
    read_fault,
    read_subfaults,
    upper_edge,
)

__all__ = ["Subfault", "fault_field", "read_subfaults"]

EARTH_RADIUS = 6367.5e3  # m: the mean of the polar and the equatorial one, as in GeoClaw

# The uplift varies on the scale of the distance to the fault. As fractions of that distance, these
# are the spacing of the table's nodes, and of the subset at which one subfault is evaluated.
_TABLE_STEP, _SUBFAULT_STEP = 0.04, 0.2
_MAX_NODES = 1200  # along an axis; the finest step grows until they suffice
_CUTOFF = 200  # fault sizes, beyond which the uplift counts as 0; it falls with the square
_MAX_DISTANCE = 3  # fault sizes: a domain that is farther off feels next to nothing
_BATCH = 2**14  # points, so that the work stays in the cache


def fault_field(
    source: str | os.PathLike[str] | Sequence[Subfault],
    name: str,
    lonlat: bool,
    radius: float = EARTH_RADIUS,
) -> Field:
    """The vertical displacement (m) of the ground by slip on a fault, positive up.

    It is the sum over the subfaults of the solution for an elastic half-space with a Poisson's
    ratio of 0.25 (Okada 1985, Bulletin of the Seismological Society of America 75, 1135-1154),
    tabulated once and interpolated. That smooths it above a shallow edge, by 0.7 % of the peak in a
    test at a depth of 3 km, and rounds off a scarp at the surface.

    Parameters
    ----------
    source : str, path or sequence of Subfault
        The subfaults, or a text table of them. Its header names the columns ``longitude`` and
        ``latitude`` (or ``x`` and ``y``), ``depth``, ``strike``, ``dip``, ``rake``, ``length``,
        ``width``, ``slip`` and ``reference_point``. They have the units of `Subfault`, unless a
        label gives another, as ``depth_km`` does.
    name : str
        What the user calls the field, such as its option. Its error messages begin with that.
    lonlat : bool
        Whether positions are in degrees of longitude and latitude, and not in metres.
    radius : float, default 6367.5e3
        The radius of the sphere (m), which is used only with `lonlat`.

    Returns
    -------
    Field
        A steady field. Its `over` refuses a domain that lies over three fault sizes away.

    Raises
    ------
    InputError
        If the table cannot be read, or the subfaults suggest a mistaken unit or sign.
    """
    try:
        within("radius", radius, 0, open=True)
        if isinstance(source, str | os.PathLike):
            subfaults = read_fault(Path(source), lonlat)
        else:
            subfaults = _checked(source, lonlat)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return _FaultField(name, subfaults, radius if lonlat else None)


def _checked(source: Sequence[Subfault], lonlat: bool) -> list[Subfault]:
    subfaults = list(source)
    if not subfaults or not all(isinstance(each, Subfault) for each in subfaults):
        found = ", ".join(sorted({type(each).__name__ for each in subfaults})) or "nothing"
        raise InputError(f"it is a list of {found}; give a file, or a list of one Subfault or more")
    if lonlat:  # on a plane, a script may mean a model of any scale
        for subfault in subfaults:
            check_on_globe(subfault)
        check_proportions(subfaults)
    return subfaults


class _Patch:
    """A subfault in its own frame."""

    def __init__(self, subfault: Subfault, radius: float | None) -> None:
        self._subfault = subfault
        self.frame = Frame(subfault.x, subfault.y, subfault.strike, radius)
        self._offset, self.top = upper_edge(subfault)
        horizontal_width = subfault.width * math.cos(math.radians(subfault.dip))
        along = subfault.length * np.array([-0.5, -0.5, 0.5, 0.5])
        self.corners = self.frame.position(
            along, self._offset - horizontal_width * np.array([0, 1, 0, 1])
        )

    def uplift(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        (along, across), subfault = self.frame.local(x, y), self._subfault
        shape = {
            "length": subfault.length,
            "width": subfault.width,
            "dip": subfault.dip,
            "rake": subfault.rake,
        }
        return subfault.slip * uplift(along, across - self._offset, top=self.top, **shape)


class _FaultField(Field):
    """The sum over the subfaults, tabulated once on a lattice that widens away from them."""

    def __init__(self, name: str, subfaults: Sequence[Subfault], radius: float | None) -> None:
        from scipy.interpolate import PchipInterpolator

        super().__init__(name)
        self._radius = radius
        patches = [_Patch(subfault, radius) for subfault in subfaults]
        tops = np.array([patch.top for patch in patches])
        # The sharpest feature is the shallowest edge, so the lattice follows that.
        shallowest = np.flatnonzero(tops == tops.min())
        self._frame = patches[shallowest[len(shallowest) // 2]].frame
        self._corners = np.array([patch.corners for patch in patches]).swapaxes(0, 1)
        corners = np.array(self._frame.local(*self._corners))
        lows, highs = corners.min(axis=2), corners.max(axis=2)  # (axes, subfaults)
        deepest = max(top + each.width for top, each in zip(tops, subfaults, strict=True))
        self._size = max(deepest, (highs.max(axis=1) - lows.min(axis=1)).max())
        if radius and self._size > 2 * radius:  # a quarter of the globe, on this map
            raise self.error(
                "its subfaults spread over more than a quarter of the globe, which no fault does; "
                "check the signs of their positions"
            )

        axes = [_nodes(low, high, tops, self._size) for low, high in zip(lows, highs, strict=True)]
        self._to_index = [PchipInterpolator(nodes, np.arange(len(nodes))) for nodes in axes]
        self._table = np.zeros([len(nodes) for nodes in axes])
        for index, patch in enumerate(patches):
            if subfaults[index].slip:
                self._add(patch, axes, lows[:, index], highs[:, index])
        self._table[[0, 1, -2, -1]] = self._table[:, [0, 1, -2, -1]] = 0

    def _add(
        self, patch: _Patch, axes: Sequence[np.ndarray], low: np.ndarray, high: np.ndarray
    ) -> None:
        """Adds a subfault's uplift to the table: exact at a subset of the nodes, cubic between."""
        from scipy.interpolate import make_interp_spline

        along, across = (_thinned(axes[k], low[k], high[k], patch.top) for k in (0, 1))
        values = patch.uplift(*self._frame.position(along[:, None], across))
        values = make_interp_spline(across, values, axis=1)(axes[1])
        self._table += make_interp_spline(along, values)(axes[0])

    def _evaluate(self, x: np.ndarray, y: np.ndarray, t: Any) -> Any:
        from scipy.ndimage import map_coordinates

        values = np.empty(np.size(x))
        flat_x, flat_y = np.ravel(x), np.ravel(y)
        for start in range(0, len(values), _BATCH):
            batch = slice(start, start + _BATCH)
            local = self._frame.local(flat_x[batch].astype(float), flat_y[batch].astype(float))
            indices = [
                to_index(np.clip(each, to_index.x[0], to_index.x[-1]))
                for to_index, each in zip(self._to_index, local, strict=True)
            ]
            # Unfiltered, the quadratic spline has no kinks and cannot overshoot at a scarp.
            values[batch] = map_coordinates(
                self._table, indices, order=2, mode="nearest", prefilter=False
            )
        return values.reshape(np.shape(x))

    def over(self, roots: Roots, *args: Any, **kwargs: Any) -> Field:
        x0, x1, y0, y1 = roots.box
        x, y = self._corners
        if self._radius:
            x = x + 360 * np.round(((x0 + x1) / 2 - x) / 360)
        east, north = x - np.clip(x, x0, x1), y - np.clip(y, y0, y1)
        if self._radius:
            east, north = self._radius * np.radians([east * np.cos(np.radians(y)), north])
        if (distance := np.hypot(east, north).min()) > _MAX_DISTANCE * self._size:
            raise self.error(
                f"the fault, near ({x.mean():.6g}, {y.mean():.6g}), lies about "
                f"{distance / 1e3:,.4g} km from the domain, which spans x {x0:.9g} to {x1:.9g}, "
                f"y {y0:.9g} to {y1:.9g}; check the order, signs and units of its coordinates"
            )
        return self


def _distance(at: Any, low: Any, high: Any, depth: Any) -> Any:
    """A lower bound on the distance to a subfault that spans `low` to `high` on one axis."""
    return np.hypot(at - np.clip(at, low, high), depth)


def _nodes(lows: np.ndarray, highs: np.ndarray, tops: np.ndarray, size: float) -> np.ndarray:
    """The nodes (m) along one axis of the table, spaced by their distance to the subfaults."""
    end = highs.max() + _CUTOFF * size
    finest = max((highs - lows).max(), size / 20) / _MAX_NODES
    while True:
        nodes = [lows.min() - _CUTOFF * size]
        while nodes[-1] < end and len(nodes) <= _MAX_NODES:
            distance = _distance(nodes[-1], lows, highs, tops).min()
            nodes.append(nodes[-1] + math.hypot(finest, _TABLE_STEP * distance))
        if nodes[-1] >= end:
            return np.array(nodes)
        finest *= 1.3


def _thinned(nodes: np.ndarray, low: float, high: float, top: float) -> np.ndarray:
    """The subset of the nodes that is enough to resolve one subfault."""
    steps = np.diff(nodes)
    fractions = steps / np.maximum(steps, _SUBFAULT_STEP * _distance(nodes[1:], low, high, top))
    # A fraction of 1 must always reach the next whole number, whatever the rounding.
    kept = (np.diff(np.floor(np.cumsum(fractions)), prepend=0) > 0) | (fractions == 1)
    return np.concatenate([nodes[:1], nodes[1:-1][kept[:-1]], nodes[-1:]])
