"""Files of data as one surface: the finest wins wherever it has data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._roots import Roots
from samoa_fd.io._crs import are_alike
from samoa_fd.io._layers import Lattice, Layer, Stack, Triangles
from samoa_fd.io._raster import MAX_SAMPLES, Box, box_around, describe
from samoa_fd.io._windows import (
    Source,
    Window,
    area_of,
    overlap,
    turns_towards,
    whole,
    windows_on,
)

MAX_FILES = 256

_SAME_PIXEL = 1e-3  # the share by which the pixel areas of tiles may differ
_GAPS_AT_ONCE = 2**20
_LONLAT = "-sw_lonlat (lonlat=True)"


@dataclass(frozen=True)
class Use:
    """What `Field.over` was told."""

    roots: Roots
    fill: float | None
    fill_name: str
    lonlat: bool
    zero_outside: bool


@dataclass(frozen=True)
class _Piece:
    window: Window
    data: Lattice | Triangles
    box: Box  # where it wins over coarser data

    @property
    def spare_layer(self) -> Layer:
        """For the half pixel around it, where no other file has data."""
        is_lattice = isinstance(self.data, Lattice)
        return self.data, self.window.within(self.window.slack_box) if is_lattice else self.box


class Nest:
    """Without a use it reads its files whole, when values are first asked for."""

    def __init__(self, sources: Sequence[Source], use: Use | None = None) -> None:
        self.sources, self.use = sources, use
        self.main = min(sources, key=lambda source: (-area_of(source.extent), source.path))
        if use:
            for source in sources:
                _check_unit(source, use.lonlat)
            self._windows = [
                window
                for source in sources
                for window in windows_on(source, use.roots.box, use.lonlat)
            ]
        else:
            self._windows = [whole(source, self._turns(source)) for source in sources]
        _check_systems(sources)

    def _turns(self, source: Source) -> float:
        if source is self.main or not (_is_on_globe(source) and self.in_degrees):
            return 0.0
        return turns_towards(source.extent, self.main.extent)

    @cached_property
    def in_degrees(self) -> bool:
        if self.use:
            return self.use.lonlat
        return any(_evidence_of_degrees(source) for source in self.sources)

    @cached_property
    def _touching(self) -> list[Window]:
        """Of each file that has a share in the domain, the window with the greatest."""
        if not self.use:
            return self._windows
        domain, best = self.use.roots.box, {}
        for window in sorted(self._windows, key=lambda each: overlap(each.extent, domain)):
            if min(overlap(window.extent, domain)) > 0:
                best[window.source] = window
        return list(best.values()) or self._windows or [whole(self.main, 0.0)]

    @property
    def extent(self) -> Box:
        return _union(window.extent for window in self._touching)

    @property
    def pixel_area(self) -> float:
        return min(math.prod(window.source.pixel) for window in self._touching)

    @property
    def crs(self) -> str | None:
        return next(filter(None, (source.crs for source in (self.main, *self.sources))), None)

    @cached_property
    def stack(self) -> Stack:
        """The data, read and checked against the domain."""
        use = self.use
        if use and (not use.zero_outside or (self._may_need_lonlat(use) and not self._windows)):
            self._check_cover(use)
        self._check_size()
        pieces = [piece for tiles in _by_fineness(self._windows) for piece in _joined(tiles)]
        has_gaps = any(np.isnan(piece.data.values).any() for piece in pieces)
        if has_gaps and (use or len(pieces) > 1):
            self._mend(pieces)
        stack = self._stacked(pieces)
        # A domain may reach into a gap without holding any of its samples.
        if use and has_gaps and (bare := stack.means(use.roots.corners())[1]):
            raise self._gap_error(use, self._paths, "in part of", bare)
        return stack

    def _stacked(self, pieces: Sequence[_Piece]) -> Stack:
        use = self.use
        layers: list[Layer] = [(piece.data, piece.box) for piece in pieces]
        boxes = [piece.box for piece in pieces]
        if not (use and use.zero_outside):
            # On the nest's outer sides the data go on level, without end.
            outer = _union(piece.window.slack_box for piece in pieces)
            boxes = [each.window.within(_opened(each.window.slack_box, outer)) for each in pieces]
            layers += [piece.spare_layer for piece in pieces]
            layers += [
                (piece.data, box)
                for piece, box in zip(pieces, boxes, strict=True)
                if isinstance(piece.data, Lattice)
            ]
        if use and use.fill is not None:
            layers += [(Lattice.constant(use.fill), box) for box in boxes]
        return Stack(layers, 0.0 if use and use.zero_outside else math.nan)

    @property
    def _paths(self) -> str:
        return " and ".join(dict.fromkeys(str(window.source.path) for window in self._touching))

    def _check_size(self) -> None:
        if (size := sum(window.size for window in self._windows)) > MAX_SAMPLES:
            raise InputError(
                f"{size:,} samples of {self._paths} are needed, past the limit of {MAX_SAMPLES:,}; "
                "shrink the domain, or give a coarser file with fine ones where they matter"
            )

    def _may_need_lonlat(self, use: Use) -> bool:
        """Whether the data could be in degrees, on a domain that cannot be."""
        if use.lonlat or self.main.says_degrees is False:
            return False
        return _is_on_globe(self.main) and not _box_on_globe(use.roots.box)

    def _check_cover(self, use: Use) -> None:
        domain = use.roots.box
        boxes = Stack([(Lattice.constant(0), window.slack_box) for window in self._windows])
        if not (bare := boxes.means(use.roots.corners())[1]):
            return
        covers = ", and ".join(
            f"{source.path} covers {describe(source.extent)}" for source in self.sources[:8]
        )
        where = f", and lacks data within {describe(bare)}" * (len(self.sources) > 1)
        raise InputError(
            f"{covers}, but the domain spans {describe(domain)}{where}; shrink the domain, or give "
            "data that cover it" + f"; data in degrees need {_LONLAT}" * self._may_need_lonlat(use)
        )

    def _mend(self, pieces: Sequence[_Piece]) -> None:
        """Gives values to the gaps beside data, so that every sample with data counts in full.

        They come from the other files, or are the fill, or else those of the nearest sample.
        """
        layers: list[Layer] = [(piece.data, piece.box) for piece in pieces]
        known = Stack(layers + [piece.spare_layer for piece in pieces])
        fill = self.use.fill if self.use else math.nan
        rims = []
        for piece in pieces:
            if isinstance(data := piece.data, Lattice) and (gaps := np.isnan(data.values)).any():
                if self.use and fill is None:
                    self._refuse_gaps_within(self.use, piece.window, data, gaps, known)
                (column, row), nearest = _rim(data.values, gaps)
                values = known.at(data.x[column], data.y[row], or_nearest=True)
                spare = nearest if fill is None else fill
                rims.append((data.values, column, row, np.where(np.isnan(values), spare, values)))
        for samples, column, row, values in rims:
            samples[column, row] = values

    def _refuse_gaps_within(
        self, use: Use, window: Window, data: Lattice, gaps: np.ndarray, known: Stack
    ) -> None:
        count, boxes, step = 0, [], max(1, _GAPS_AT_ONCE // len(data.y))
        for start in range(0, len(data.x), step):
            column, row = np.nonzero(gaps[start : start + step])
            x, y = data.x[start + column], data.y[row]
            bare = np.isnan(known.at(x, y, or_nearest=True))
            if bare.any():
                bare[bare] = self._in_domain(x[bare], y[bare])
            if bare.any():
                count += int(bare.sum())
                boxes.append(box_around(x[bare], y[bare]))
        if count:
            path, where = str(window.source.path), f"at {count:,} point(s) in"
            raise self._gap_error(use, path, where, _union(boxes))

    @cached_property
    def _in_domain(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        from matplotlib.tri import Triangulation

        assert self.use
        flat = self.use.roots.flat
        x, y = flat.points.T
        find = Triangulation(x, y, flat.cell_vertices).get_trifinder()
        return lambda x, y: np.asarray(find(x, y)) >= 0

    @staticmethod
    def _gap_error(use: Use, paths: str, where: str, box: Box) -> InputError:
        return InputError(
            f"{paths} has no data (NODATA, NaN, or beyond its scattered points) {where} the "
            f"domain, within {describe(box)}; mend the file"
            + (f", or give a fill value with {use.fill_name}" if use.fill_name else "")
        )


def _union(boxes: Iterable[Box]) -> Box:
    ends = np.array(list(boxes))
    return box_around(ends[:, :2], ends[:, 2:])


def _opened(box: Box, outer: Box) -> Box:
    """Endless on the sides that it shares with the outer box."""
    x0, x1, y0, y1 = np.where(np.equal(box, outer), [-math.inf, math.inf] * 2, box).tolist()
    return x0, x1, y0, y1


def _by_fineness(windows: Sequence[Window]) -> list[list[Window]]:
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


def _joined(tiles: Sequence[Window]) -> list[_Piece]:
    """Reads tiles of one pixel size, so that they interpolate across their seams like one file."""
    pieces = [_Piece(tile, tile.read(), tile.within(tile.extent)) for tile in tiles]
    lattices = [piece for piece in pieces if isinstance(piece.data, Lattice)]
    if len(lattices) < 2:
        return pieces
    layers = [(each.data, each.window.within(each.window.pixel_box)) for each in lattices]
    together, outer = Stack(layers), _union(box for _, box in layers)
    return [_with_ring(piece, together, outer) for piece in pieces]


def _with_ring(piece: _Piece, tiles: Stack, outer: Box) -> _Piece:
    """With one more sample all round: a neighbouring tile's, or else its own outermost."""
    if not isinstance(data := piece.data, Lattice):
        return piece
    x, y = (np.pad(axis, 1, "reflect", reflect_type="odd") for axis in (data.x, data.y))
    values = np.pad(data.values, 1, "edge")
    box, reach = list(piece.box), piece.window.within(piece.window.pixel_box)
    sides = np.s_[:1, :], np.s_[-1:, :], np.s_[:, :1], np.s_[:, -1:]
    for side, (columns, rows) in enumerate(sides):
        east, north = x[columns, None], y[None, rows]
        lent = tiles.at(east.clip(*outer[:2]), north.clip(*outer[2:]), or_nearest=True)
        np.copyto(values[columns, rows], lent, where=~np.isnan(lent))
        if not np.isnan(tiles.at(east, north, or_nearest=True).ravel()[1:-1]).all():
            box[side] = reach[side]
    return _Piece(piece.window, Lattice(x, y, values), (box[0], box[1], box[2], box[3]))


def _rim(values: np.ndarray, gaps: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The indices of the gaps that have data beside them, and the nearest of those data."""
    from scipy.ndimage import binary_dilation

    column, row = np.nonzero(gaps & binary_dilation(~gaps, np.ones((3, 3))))
    nearest = np.full(len(row), np.nan)
    for i, j in sorted(itertools.product((-1, 0, 1), repeat=2), key=lambda step: math.hypot(*step)):
        beside = (column + i).clip(0, len(values) - 1), (row + j).clip(0, values.shape[1] - 1)
        nearest = np.where(np.isnan(nearest), values[beside], nearest)
    return (column, row), nearest


def _box_on_globe(box: Box) -> bool:
    return max(-box[0], box[1]) <= 541 and box[1] - box[0] <= 370 and max(-box[2], box[3]) <= 91


def _is_on_globe(source: Source) -> bool:
    return _box_on_globe(source.sampled_box)


def _evidence_of_degrees(source: Source) -> str:
    """Empty if there is none."""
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
        if _box_on_globe((*source.sampled_box[2:], *source.sampled_box[:2])):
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
        if not are_alike(crs, other):
            raise InputError(
                f"{path} and {other_path} are in different coordinate systems, {crs[:40]} and "
                f"{other[:40]}; convert one to the other's, as gdalwarp does"
            )
