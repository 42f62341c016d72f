"""Maps of the greatest depth, surface and speed, and of the time of arrival.

Cells keep their own records, and hand them to a lattice of pixels when they split or merge. All
are maxima, so no partition or restart changes them. Each rank holds the whole lattice.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Field, Forest, Map, Round, check_crs, within

from ._earth import Box
from ._workspace import Workspace

_USUAL_PIXELS, _MOST_PIXELS = 2**20, 2**24
_AT_FIRST, _SEEN, _RECORDS = 5, 6, 4  # as in hazard.c
_MAPS = {  # label, unit and colours
    "max_depth": ("greatest depth", "m", "viridis"),
    "max_surface": ("highest surface", "m", "inferno"),
    "max_speed": ("greatest speed", "m/s", "inferno"),
    "arrival_time": ("time of arrival", "s", "turbo"),
    "inundation": ("greatest depth on ground that was dry", "m", "cool"),
}


@dataclass(frozen=True)
class Lattice:
    box: Box  # the pixels' outer edges
    shape: tuple[int, int]
    crs: str | None

    @classmethod
    def over(cls, box: Box, pixel: float | None, finest_area: float, crs: str | None) -> Lattice:
        """By default it fills the box, with about one pixel for each finest cell."""
        x0, x1, y0, y1 = box
        try:
            crs = crs and check_crs(crs)
        except InputError as error:
            raise InputError(f"`crs`: {error}") from None
        if pixel is None:
            pixel = math.sqrt(max(finest_area, (x1 - x0) * (y1 - y0) / _USUAL_PIXELS))
            nx, ny = (min(math.ceil(side / pixel), _USUAL_PIXELS) for side in (x1 - x0, y1 - y0))
            return cls(box, (nx, ny), crs)
        pixel = within("hazard_pixel", pixel, 0, open=True)
        counts = np.ceil(np.array([x1 - x0, y1 - y0]) / pixel - 1e-9).clip(1, 1e100)
        if counts.prod() > _MOST_PIXELS:
            raise InputError(
                f"`hazard_pixel` gives {counts.prod():.3g} pixels, and the limit is "
                f"{_MOST_PIXELS:,}; raise it, or give a smaller `hazard_box`"
            )
        nx, ny = map(int, counts)
        return cls((x0, x0 + nx * pixel, y0, y0 + ny * pixel), (nx, ny), crs)

    def centres(self) -> np.ndarray:
        """Of shape (nx, ny, 2)."""
        return self._origin + self._pixel * (np.moveaxis(np.indices(self.shape), 0, -1) + 0.5)

    def in_pixels(self, points: np.ndarray) -> np.ndarray:
        return (points - self._origin) / self._pixel - 0.5

    @property
    def _origin(self) -> np.ndarray:
        return np.array(self.box[::2])

    @property
    def _pixel(self) -> np.ndarray:
        return (self.box[1::2] - self._origin) / self.shape


class Hazard:
    """Water counts from a `depth` on. It arrives a `height` from the first `surface`."""

    def __init__(
        self, work: Workspace, lattice: Lattice, surface: Field, depth: float, height: float
    ) -> None:
        self._work, self._lattice, self._surface = work, lattice, surface
        self._depth, self._height = depth, within("arrival_height", height, 0, open=True)
        self.pixels = np.full((*lattice.shape, _RECORDS), -np.inf)
        self.take_up(self._fresh(work.forest, slice(None)))
        self._resting = work.bed.at_rest(lattice.centres(), unchecked=True)
        self.follow_bed()

    @property
    def kind(self) -> list[float]:
        """What a checkpoint's records must share with these."""
        return [*self._lattice.box, *self._lattice.shape, self._work.bed.datum]

    def take_up(self, seen: np.ndarray) -> None:
        """Sets the records of the workspace's cells."""
        self._forest, self.seen = self._work.forest, np.array(seen, order="C")

    def watch(self, time: float) -> None:
        work = self._work
        work.call("watch", work.state, self.seen, time, self._depth, self._height)

    def follow(self, change: Round) -> None:
        """Goes through a round of adaptation."""
        source, forest = change.source, change.forest
        seen = self.seen if source is self._forest else self._forest.carried(self.seen, source)
        stays = forest.level == source.level[change.origin]
        goes = np.ones(source.num_cells, bool)
        goes[change.origin[stays]] = False
        self._hand_over(source, np.flatnonzero(goes), seen, self.pixels)
        self._forest, self.seen = forest, seen.take(change.origin, axis=0)
        new = np.flatnonzero(~stays)
        self.seen[new] = self._fresh(forest, new)

    def close_records(self) -> None:
        """Before `follow_bed`, since depths count from the bed."""
        self._hand_over(self._forest, slice(None), self.seen, self.pixels)
        self.seen[:, :_AT_FIRST] = -np.inf

    def follow_bed(self) -> None:
        bed = self._work.bed
        self._bed = self._resting + bed.motion(self._lattice.centres(), bed.time, True) - bed.datum

    def maps(self) -> dict[str, Map]:
        work, pixels = self._work, self.pixels.copy()
        self._hand_over(self._forest, slice(None), self.seen, pixels)
        pixels = work.forest.team.max(pixels)
        pixels = np.where(pixels > -np.inf, pixels, np.nan)
        depth, surface, speed, arrival = np.moveaxis(pixels, -1, 0)
        ground = self._resting - self._surface.unchecked(self._lattice.centres())
        flooded = np.where(ground >= 0, depth, np.nan)
        x0, x1, y0, y1 = self._lattice.box
        shift = 360 * math.floor((x0 + 180) / 360) if work.earth.lonlat else 0  # as a GIS expects
        place = (x0 - shift, x1 - shift, y0, y1), self._lattice.crs, work.earth.lonlat
        found = depth, surface + work.bed.datum, speed, 0.0 - arrival, flooded
        return {
            name: Map(label, unit, values, ground, *place, colours)
            for values, (name, (label, unit, colours)) in zip(found, _MAPS.items(), strict=True)
        }

    def _fresh(self, forest: Forest, cells: np.ndarray | slice) -> np.ndarray:
        with forest.team.together():
            centres = forest.centres(cells)
            at_first = self._surface(centres) + self._work.bed.motion(centres, 0.0)
        seen = np.full((len(at_first), _SEEN), -np.inf)
        seen[:, _AT_FIRST] = at_first - self._work.bed.datum
        return seen

    def _hand_over(
        self, forest: Forest, cells: np.ndarray | slice, seen: np.ndarray, pixels: np.ndarray
    ) -> None:
        corners, lattice = self._lattice.in_pixels(forest.corners(cells)), self._lattice
        arguments = len(corners), corners, seen[cells], *lattice.shape, self._bed, self._depth
        self._work.variant.sweeps.call("hand_over", *arguments, pixels)
