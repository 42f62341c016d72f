"""The part of a file that a domain needs, read into memory and placed at its longitudes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from samoa_fd.rasters._layers import Lattice, Triangles
from samoa_fd.rasters._raster import Box, Raster, pixel_edges
from samoa_fd.rasters._scattered import Scattered

Source = Raster | Scattered

_MARGIN = 3  # samples read beyond the domain, for interpolation and for filling the edges of gaps
_READ_WHOLE = 2**20  # samples; a file of up to this size is read whole, whatever the domain
_READ_AT_ONCE = 2**22  # samples in one call of a reader, which bounds its temporary arrays
_COVER_TOLERANCE = 0.5001  # pixels by which data may fall short of a domain


@dataclass(frozen=True, eq=False)
class Window:
    """The columns and rows to read of a raster. Scattered points are always taken whole."""

    source: Source
    shift: float  # added to the longitudes; a multiple of 360 degrees
    columns: slice
    rows: slice

    @property
    def size(self) -> int:
        return (self.columns.stop - self.columns.start) * (self.rows.stop - self.rows.start)

    @property
    def extent(self) -> Box:
        """The extent of the whole file, after the shift."""
        return shifted(self.source.extent, self.shift)

    def clip_to_window(self, box: Box) -> Box:
        """A box, cut back to the window on each side where the file has unread samples."""
        if not isinstance(raster := self.source, Raster):
            return box
        ends = list(box)
        axes = (raster.x + self.shift, self.columns), (raster.y, self.rows)
        for axis, (knots, taken) in enumerate(axes):
            if taken.start > 0:
                ends[2 * axis] = knots[taken.start]
            if taken.stop < len(knots):
                ends[2 * axis + 1] = knots[taken.stop - 1]
        return ends[0], ends[1], ends[2], ends[3]

    @property
    def pixel_box(self) -> Box:
        """The box half a pixel around the samples, in which tiles join even if they are nodes."""
        if not isinstance(raster := self.source, Raster):
            return self.extent
        return shifted(pixel_edges(raster.x, raster.y), self.shift)

    @property
    def covered_box(self) -> Box:
        return covered_box(self.source, self.shift)

    def read(self) -> Lattice | Triangles:
        if not isinstance(raster := self.source, Raster):
            return raster.triangles(self.shift)
        x, y, first = raster.x[self.columns] + self.shift, raster.y[self.rows], self.rows.start
        values, step = np.empty((len(x), len(y))), max(1, _READ_AT_ONCE // len(x))
        for start in range(0, len(y), step):
            rows = slice(first + start, first + min(start + step, len(y)))
            values[:, start : start + step] = raster.read(self.columns, rows)
        return Lattice(x, y, values)


def shifted(box: Box, shift: float) -> Box:
    return box[0] + shift, box[1] + shift, box[2], box[3]


def covered_box(source: Source, shift: float = 0.0) -> Box:
    """The box that a file counts as covering: its extent, and half a pixel all round."""
    x0, x1, y0, y1 = shifted(source.extent, shift)
    dx, dy = (_COVER_TOLERANCE * size for size in source.pixel)
    return x0 - dx, x1 + dx, y0 - dy, y1 + dy


def overlap(first: Box, second: Box) -> tuple[float, float]:
    """The lengths by which two boxes overlap along x and y; negative where they lie apart."""
    return (
        min(first[1], second[1]) - max(first[0], second[0]),
        min(first[3], second[3]) - max(first[2], second[2]),
    )


def longitude_shift(box: Box, target: Box) -> float:
    """The multiple of 360 that brings a box's longitudes nearest to the target's."""
    return 360.0 * round((target[0] + target[1] - box[0] - box[1]) / 720)


def whole(source: Source, shift: float) -> Window:
    nx, ny = (len(source.x), len(source.y)) if isinstance(source, Raster) else (0, 0)
    return Window(source, shift, slice(0, nx), slice(0, ny))


def windows_on(source: Source, domain: Box, lonlat: bool) -> list[Window]:
    """The windows that a domain needs: none if the file misses it, several if it wraps round."""
    nearest = longitude_shift(source.extent, domain)
    shifts = [nearest + turn for turn in (0, -360, 360)] if lonlat else [0.0]
    windows = []
    for shift in shifts:
        # A tile up to half a pixel further off is still needed, to interpolate across the seam.
        along_x, along_y = overlap(covered_box(source, shift), domain)
        if along_x < -source.pixel[0] / 2 or along_y < -source.pixel[1] / 2:
            continue
        window = whole(source, shift)
        if isinstance(source, Raster) and window.size > _READ_WHOLE:
            columns = _around(source.x + shift, domain[0], domain[1])
            window = Window(source, shift, columns, _around(source.y, domain[2], domain[3]))
        windows.append(window)
    return windows


def _around(knots: np.ndarray, low: float, high: float) -> slice:
    first, end = knots.searchsorted(low, "left"), knots.searchsorted(high, "right")
    return slice(max(int(first) - _MARGIN, 0), min(int(end) + _MARGIN, len(knots)))


def area_of(box: Box) -> float:
    return math.prod(overlap(box, box))
