"""Nested rasters as one surface: at each point, the finest file that has data gives the value."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._roots import Roots
from samoa_fd.rasters._crests import Crests, find_crests, joined
from samoa_fd.rasters._crs import have_same_projection
from samoa_fd.rasters._layers import Lattice, Layer, Stack, Triangles
from samoa_fd.rasters._raster import MAX_SAMPLES, Box, box_around, describe
from samoa_fd.rasters._windows import (
    Source,
    Window,
    area_of,
    longitude_shift,
    overlap,
    whole,
    windows_on,
)

MAX_FILES = 256

_SAME_PIXEL = 1e-3  # the fraction by which the pixel areas of tiles may differ
_GAPS_AT_ONCE = 2**20  # samples that are checked in one batch, to bound the memory
_LONLAT = "-sw_lonlat (lonlat=True)"


@dataclass(frozen=True)
class DomainRequest:
    """The arguments of `Field.over`: a domain, and how the data apply to it."""

    roots: Roots
    fill: float | None
    fill_name: str
    lonlat: bool
    zero_outside: bool


@dataclass(frozen=True)
class _Patch:
    """A window that has been read into memory."""

    window: Window
    data: Lattice | Triangles
    box: Box  # where it takes priority over coarser data

    @property
    def margin_layer(self) -> Layer:
        """The data out to half a pixel beyond their extent, for where no other file has any."""
        is_lattice = isinstance(self.data, Lattice)
        return self.data, self.window.clip_to_window(
            self.window.covered_box
        ) if is_lattice else self.box


class Nest:
    """Several files as one surface, which are read when values are first asked for.

    With a `request`, only the windows that its domain needs are read; without, the whole files.
    `main` is the file with the largest extent.
    """

    def __init__(self, sources: Sequence[Source], request: DomainRequest | None = None) -> None:
        self.sources, self.request = sources, request
        self.main = min(sources, key=lambda source: (-area_of(source.extent), source.path))
        if request:
            for source in sources:
                _check_unit(source, request.lonlat)
            self._windows = [
                window
                for source in sources
                for window in windows_on(source, request.roots.box, request.lonlat)
            ]
        else:
            self._windows = [whole(source, self._longitude_shift(source)) for source in sources]
        _check_systems(sources)

    def _longitude_shift(self, source: Source) -> float:
        """The multiple of 360 that puts a file in the main file's convention of longitude."""
        if source is self.main or not (_is_on_globe(source) and self.in_degrees):
            return 0.0
        return longitude_shift(source.extent, self.main.extent)

    @cached_property
    def in_degrees(self) -> bool:
        if self.request:
            return self.request.lonlat
        return any(_evidence_of_degrees(source) for source in self.sources)

    @cached_property
    def _overlapping(self) -> list[Window]:
        """For each file that overlaps the domain, the window that overlaps it most."""
        if not self.request:
            return self._windows
        domain, best = self.request.roots.box, {}
        for window in sorted(self._windows, key=lambda each: overlap(each.extent, domain)):
            if min(overlap(window.extent, domain)) > 0:
                best[window.source] = window
        return list(best.values()) or self._windows or [whole(self.main, 0.0)]

    @property
    def extent(self) -> Box:
        return _union(window.extent for window in self._overlapping)

    @property
    def pixel_area(self) -> float:
        return min(math.prod(window.source.pixel) for window in self._overlapping)

    @property
    def crs(self) -> str | None:
        return next(filter(None, (source.crs for source in (self.main, *self.sources))), None)

    @cached_property
    def stack(self) -> Stack:
        """The data, read and checked against the domain."""
        request = self.request
        if request and (
            not request.zero_outside or (self._may_need_lonlat(request) and not self._windows)
        ):
            self._check_cover(request)
        self._check_size()
        patches = [patch for tiles in _by_resolution(self._windows) for patch in _read_tiles(tiles)]
        has_gaps = any(np.isnan(patch.data.values).any() for patch in patches)
        if has_gaps and (request or len(patches) > 1):
            self._fill_gap_edges(patches)
        stack, self._patches = self._stacked(patches), patches
        # A domain may reach into a gap without holding any of its samples.
        if request and has_gaps and (uncovered := stack.means(request.roots.corners())[1]):
            raise self._gap_error(request, self._paths, "in part of", uncovered)
        return stack

    def crests(self, sign: float, cell: float, coarsest: float) -> Crests:
        """As `find_crests`, in all lattices whose pixels are no larger than `coarsest`."""
        _, found = self.stack, []  # that reads the patches
        for index, patch in enumerate(self._patches):
            if isinstance(patch.data, Lattice) and max(patch.window.source.pixel) <= coarsest:
                ends, heights, openings = find_crests(patch.data, sign, cell)
                finer = Stack([(each.data, each.box) for each in self._patches[:index]])
                kept = np.isnan(finer.at(*ends.mean(axis=1).T))
                found.append(
                    Crests(ends[kept], heights[kept], openings[np.isnan(finer.at(*openings.T))])
                )
        return joined(found)

    def _stacked(self, patches: Sequence[_Patch]) -> Stack:
        request = self.request
        layers: list[Layer] = [(patch.data, patch.box) for patch in patches]
        boxes = [patch.box for patch in patches]
        if not (request and request.zero_outside):
            # Beyond the nest's outer sides, the outermost values are extrapolated as constants.
            outer = _union(patch.window.covered_box for patch in patches)
            boxes = [
                each.window.clip_to_window(_unbounded(each.window.covered_box, outer))
                for each in patches
            ]
            layers += [patch.margin_layer for patch in patches]
            layers += [
                (patch.data, box)
                for patch, box in zip(patches, boxes, strict=True)
                if isinstance(patch.data, Lattice)
            ]
        if request and request.fill is not None:
            layers += [(Lattice.constant(request.fill), box) for box in boxes]
        return Stack(layers, 0.0 if request and request.zero_outside else math.nan)

    @property
    def _paths(self) -> str:
        return " and ".join(dict.fromkeys(str(window.source.path) for window in self._overlapping))

    def _check_size(self) -> None:
        if (size := sum(window.size for window in self._windows)) > MAX_SAMPLES:
            raise InputError(
                f"{size:,} samples of {self._paths} are needed, past the limit of {MAX_SAMPLES:,}; "
                "shrink the domain, or give a coarser file with fine ones where they matter"
            )

    def _may_need_lonlat(self, request: DomainRequest) -> bool:
        """Whether the data could be in degrees, on a domain that cannot be."""
        if request.lonlat or self.main.says_degrees is False:
            return False
        return _is_on_globe(self.main) and not box_on_globe(request.roots.box)

    def _check_cover(self, request: DomainRequest) -> None:
        domain = request.roots.box
        boxes = Stack([(Lattice.constant(0), window.covered_box) for window in self._windows])
        if not (uncovered := boxes.means(request.roots.corners())[1]):
            return
        covers = ", and ".join(
            f"{source.path} covers {describe(source.extent)}" for source in self.sources[:8]
        )
        where = f", and lacks data within {describe(uncovered)}" * (len(self.sources) > 1)
        raise InputError(
            f"{covers}, but the domain spans {describe(domain)}{where}; shrink the domain, or give "
            "data that cover it"
            + f"; data in degrees need {_LONLAT}"
            * self._may_need_lonlat(request)
        )

    def _fill_gap_edges(self, patches: Sequence[_Patch]) -> None:
        """Fills in the missing samples next to data, whose NaN would spoil the interpolation.

        Each takes the value of another file, or else the fill value, or else the nearest sample.
        """
        layers: list[Layer] = [(patch.data, patch.box) for patch in patches]
        known = Stack(layers + [patch.margin_layer for patch in patches])
        fill = self.request.fill if self.request else math.nan
        edges = []
        for patch in patches:
            if isinstance(data := patch.data, Lattice) and (gaps := np.isnan(data.values)).any():
                if self.request and fill is None:
                    self._refuse_gaps_within(self.request, patch.window, data, gaps, known)
                (column, row), nearest = _gap_edges(data.values, gaps)
                values = known.at(data.x[column], data.y[row], or_nearest=True)
                fallback = nearest if fill is None else fill
                edges.append(
                    (data.values, column, row, np.where(np.isnan(values), fallback, values))
                )
        for samples, column, row, values in edges:
            samples[column, row] = values

    def _refuse_gaps_within(
        self, request: DomainRequest, window: Window, data: Lattice, gaps: np.ndarray, known: Stack
    ) -> None:
        count, boxes, step = 0, [], max(1, _GAPS_AT_ONCE // len(data.y))
        for start in range(0, len(data.x), step):
            column, row = np.nonzero(gaps[start : start + step])
            x, y = data.x[start + column], data.y[row]
            uncovered = np.isnan(known.at(x, y, or_nearest=True))
            if uncovered.any():
                uncovered[uncovered] = self._in_domain(x[uncovered], y[uncovered])
            if uncovered.any():
                count += int(uncovered.sum())
                boxes.append(box_around(x[uncovered], y[uncovered]))
        if count:
            path, where = str(window.source.path), f"at {count:,} point(s) in"
            raise self._gap_error(request, path, where, _union(boxes))

    @cached_property
    def _in_domain(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        from matplotlib.tri import Triangulation

        assert self.request
        flat = self.request.roots.flat
        x, y = flat.points.T
        find = Triangulation(x, y, flat.cell_vertices).get_trifinder()
        return lambda x, y: np.asarray(find(x, y)) >= 0

    @staticmethod
    def _gap_error(request: DomainRequest, paths: str, where: str, box: Box) -> InputError:
        return InputError(
            f"{paths} has no data (NODATA, NaN, or beyond its scattered points) {where} the "
            f"domain, within {describe(box)}; give data there"
            + (f", or give a fill value with {request.fill_name}" if request.fill_name else "")
        )


def _union(boxes: Iterable[Box]) -> Box:
    ends = np.array(list(boxes))
    return box_around(ends[:, :2], ends[:, 2:])


def _unbounded(box: Box, outer: Box) -> Box:
    """A box, extended to infinity on the sides that it shares with the outer box."""
    x0, x1, y0, y1 = np.where(np.equal(box, outer), [-math.inf, math.inf] * 2, box).tolist()
    return x0, x1, y0, y1


def _by_resolution(windows: Sequence[Window]) -> list[list[Window]]:
    """Groups of one pixel size, the finest first. Within a group, a smaller file comes first."""
    groups: list[list[Window]] = []
    finest = 0.0
    for window in sorted(windows, key=lambda window: math.prod(window.source.pixel)):
        if (area := math.prod(window.source.pixel)) > finest * (1 + _SAME_PIXEL) or not groups:
            groups.append([])
            finest = area
        groups[-1].append(window)
    return [
        sorted(group, key=lambda each: (area_of(each.source.extent), each.source.path))
        for group in groups
    ]


def _read_tiles(tiles: Sequence[Window]) -> list[_Patch]:
    """Reads tiles of one pixel size, so that they interpolate across their seams like one file."""
    patches = [_Patch(tile, tile.read(), tile.clip_to_window(tile.extent)) for tile in tiles]
    lattices = [patch for patch in patches if isinstance(patch.data, Lattice)]
    if len(lattices) < 2:
        return patches
    layers = [(each.data, each.window.clip_to_window(each.window.pixel_box)) for each in lattices]
    together, outer = Stack(layers), _union(box for _, box in layers)
    return [_with_ghost_samples(patch, together, outer) for patch in patches]


def _with_ghost_samples(patch: _Patch, tiles: Stack, outer: Box) -> _Patch:
    """A tile with ghost samples all round, from its neighbours or else from its own edge."""
    if not isinstance(data := patch.data, Lattice):
        return patch
    x, y = (np.pad(axis, 1, "reflect", reflect_type="odd") for axis in (data.x, data.y))
    values = np.pad(data.values, 1, "edge")
    box, pixel_box = list(patch.box), patch.window.clip_to_window(patch.window.pixel_box)
    sides = np.s_[:1, :], np.s_[-1:, :], np.s_[:, :1], np.s_[:, -1:]
    for side, (columns, rows) in enumerate(sides):
        east, north = x[columns, None], y[None, rows]
        ghosts = tiles.at(east.clip(*outer[:2]), north.clip(*outer[2:]), or_nearest=True)
        np.copyto(values[columns, rows], ghosts, where=~np.isnan(ghosts))
        if not np.isnan(tiles.at(east, north, or_nearest=True).ravel()[1:-1]).all():
            box[side] = pixel_box[side]
    return _Patch(patch.window, Lattice(x, y, values), (box[0], box[1], box[2], box[3]))


def _gap_edges(values: np.ndarray, gaps: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The indices of the gaps that have data beside them, and the nearest of those data."""
    from scipy.ndimage import binary_dilation

    column, row = np.nonzero(gaps & binary_dilation(~gaps, np.ones((3, 3))))
    nearest = np.full(len(row), np.nan)
    for i, j in sorted(itertools.product((-1, 0, 1), repeat=2), key=lambda step: math.hypot(*step)):
        beside = (column + i).clip(0, len(values) - 1), (row + j).clip(0, values.shape[1] - 1)
        nearest = np.where(np.isnan(nearest), values[beside], nearest)
    return (column, row), nearest


def box_on_globe(box: Box) -> bool:
    """Whether a box could be in longitude and latitude, in any convention and with a margin."""
    return max(-box[0], box[1]) <= 541 and box[1] - box[0] <= 370 and max(-box[2], box[3]) <= 91


def _is_on_globe(source: Source) -> bool:
    return box_on_globe(source.sampled_box)


def _evidence_of_degrees(source: Source) -> str:
    """Why a file is taken to be in degrees, as a phrase for a message; empty if it is not."""
    if source.says_degrees is not None:
        return "is in degrees of longitude and latitude, as it states" * source.says_degrees
    x0, x1, y0, y1 = source.extent
    at_origin = math.hypot(x0, y0) <= math.hypot(*source.pixel)  # as a model basin is
    if not _is_on_globe(source) or at_origin or source.relief <= 10 * math.hypot(x1 - x0, y1 - y0):
        return ""
    return (
        "seems to be in degrees of longitude and latitude: its values vary by "
        f"{source.relief:.6g} over {describe(source.extent)}"
    )


def _check_unit(source: Source, lonlat: bool) -> None:
    if not lonlat and (evidence := _evidence_of_degrees(source)):
        raise InputError(
            f"{source.path} {evidence}; project it to metres, or give shallow water {_LONLAT}"
        )
    if lonlat and source.says_degrees is False:
        evidence = "is in metres, as it states"
    elif lonlat and not _is_on_globe(source):
        evidence = f"covers {describe(source.extent)}, so it seems to be in metres"
        if box_on_globe((*source.sampled_box[2:], *source.sampled_box[:2])):
            evidence += ", or to have latitude before longitude"
    else:
        return
    raise InputError(
        f"{source.path} {evidence}, but {_LONLAT} needs degrees of longitude and latitude; leave "
        "that out, or convert the file"
    )


def _check_systems(sources: Sequence[Source]) -> None:
    stated = [(source.path, source.crs) for source in sources if source.crs]
    for (path, crs), (other_path, other) in itertools.pairwise(stated):
        if not have_same_projection(crs, other):
            raise InputError(
                f"{path} and {other_path} are in different coordinate systems, {crs[:40]} and "
                f"{other[:40]}; convert one to the other's, as gdalwarp does"
            )
