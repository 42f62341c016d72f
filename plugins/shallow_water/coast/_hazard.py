"""Maps of the greatest depth, surface, speed and depth times speed, and of the time of arrival.

Each cell keeps its own maxima, which are rasterised onto a lattice of pixels before it is split or
merged. Maxima do not depend on the order of their terms, so no partition or restart changes them.
Each rank holds the whole lattice.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from samoa_fd import AccuracyWarning, InputError
from samoa_fd.toolkit import Field, Forest, Map, Record, Round, check_crs, within

from ..reports._runup import runup_table
from ._earth import Box

if TYPE_CHECKING:
    from ..scheme._workspace import Workspace

_DEFAULT_PIXELS, _MAX_PIXELS = 2**20, 2**24
_REFERENCE_SURFACE, _DEPTH_LIMIT, _LEVEL_MEAN, _PER_CELL = 5, 6, 8, 14  # as in hazard.c, to MAXIMA
_DEPTH_SPEED, _PER_PIXEL = 4, 5  # MAX_DEPTH_SPEED and MAPS in hazard.c
_MAPS = {  # label, unit and colours
    "max_depth": ("greatest depth", "m", "viridis"),
    "max_surface": ("highest surface", "m", "inferno"),
    "max_speed": ("greatest speed", "m/s", "inferno"),
    "arrival_time": ("time of arrival", "s", "turbo"),
    "max_depth_speed": ("greatest depth times speed", "m²/s", "magma_r"),
    "inundation": ("greatest depth on ground that was dry", "m", "cool"),
}


@dataclass(frozen=True)
class Lattice:
    """The pixels of the maps."""

    box: Box  # the pixels' outer edges
    shape: tuple[int, int]
    crs: str | None

    @classmethod
    def over(cls, box: Box, pixel: float | None, finest_area: float, crs: str | None) -> Lattice:
        """Pixels of a given side over a box. With None, about one for each finest cell fills it."""
        x0, x1, y0, y1 = box
        try:
            crs = crs and check_crs(crs)
        except InputError as error:
            raise InputError(f"`crs`: {error}") from None
        if pixel is None:
            pixel = math.sqrt(max(finest_area, (x1 - x0) * (y1 - y0) / _DEFAULT_PIXELS))
            nx, ny = (min(math.ceil(side / pixel), _DEFAULT_PIXELS) for side in (x1 - x0, y1 - y0))
            return cls(box, (nx, ny), crs)
        pixel = within("hazard_pixel", pixel, 0, open=True)
        counts = np.ceil(np.array([x1 - x0, y1 - y0]) / pixel - 1e-9).clip(1, 1e100)
        if counts.prod() > _MAX_PIXELS:
            raise InputError(
                f"`hazard_pixel` gives {counts.prod():.3g} pixels of side {pixel:g}, but the limit "
                f"is {_MAX_PIXELS:,}; give larger pixels, or a smaller `hazard_box`"
            )
        nx, ny = map(int, counts)
        return cls((x0, x0 + nx * pixel, y0, y0 + ny * pixel), (nx, ny), crs)

    def centres(self) -> np.ndarray:
        """The pixels' centres, of shape (nx, ny, 2)."""
        return self._origin + self._pixel * (np.moveaxis(np.indices(self.shape), 0, -1) + 0.5)

    def in_pixels(self, points: np.ndarray) -> np.ndarray:
        """Points in units of pixels, with whole numbers at the pixels' centres."""
        return (points - self._origin) / self._pixel - 0.5

    @property
    def _origin(self) -> np.ndarray:
        return np.array(self.box[::2])

    @property
    def _pixel(self) -> np.ndarray:
        return (self.box[1::2] - self._origin) / self.shape


class Hazard:
    """The maxima of the cells and of the pixels.

    Only water deeper than `depth` (m) counts. A wave has arrived once the surface is more than
    `height` (m) from the initial `surface`, with the bed's displacement at time 0. If it
    `rains`, water can reach any bank.
    """

    def __init__(
        self,
        work: Workspace,
        lattice: Lattice,
        surface: Field,
        depth: float,
        height: float,
        rains: bool,
    ) -> None:
        self._rains = rains
        self._work, self._lattice, self._surface = work, lattice, surface
        self._depth, self._height = depth, within("arrival_height", height, 0, open=True)
        self._pixels = np.full((*lattice.shape, _PER_PIXEL), -np.inf)
        self._forest, self._maxima = work.forest, self._initial_maxima(work.forest, slice(None))
        self._resting = work.bed.at_rest(lattice.centres(), unchecked=True)
        self._resting += work.bed.structures.building_heights(lattice.centres())
        self.follow_bed()

    @property
    def signature(self) -> list[float]:
        """The box, the pixel counts and the datum, in which a checkpoint's maps must agree."""
        return [*self._lattice.box, *self._lattice.shape, self._work.bed.datum]

    def cell_arrays(self) -> dict[str, np.ndarray]:
        """The cells' maxima, for a `State`. Older checkpoints hold only the first array."""
        first, rest = np.hsplit(self._maxima, [_DEPTH_LIMIT])
        return {"hazard": first, "hazard_depths": rest}

    def restore_cells(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Takes up the `cell_arrays` of the workspace's cells."""
        self._forest, self._maxima = (
            self._work.forest,
            np.full((self._work.cells, _PER_CELL), -np.inf),
        )
        self._maxima[:, :_DEPTH_LIMIT] = arrays["hazard"]
        if "hazard_depths" in arrays:
            self._maxima[:, _DEPTH_LIMIT:] = arrays["hazard_depths"]
        else:
            self._maxima[np.isfinite(self._maxima[:, 0]), _DEPTH_LIMIT] = np.inf

    def pixel_arrays(self) -> dict[str, np.ndarray]:
        """The pixels' maxima over all ranks, which call it together."""
        first, rest = np.dsplit(self._work.forest.team.max(self._pixels), [_DEPTH_SPEED])
        return {"hazard": first, "hazard_depth_speed": rest}

    def restore_pixels(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Takes up the `pixel_arrays` of a checkpoint."""
        self._pixels[..., :_DEPTH_SPEED] = arrays["hazard"]
        self._pixels[..., _DEPTH_SPEED:] = arrays.get("hazard_depth_speed", -np.inf)
        if "hazard_depth_speed" not in arrays:
            warnings.warn(
                "the checkpoint holds no map of depth times speed, so max_depth_speed covers only "
                "the steps after it; start the run anew for the whole map",
                AccuracyWarning,
                stacklevel=1,
            )

    def update(self, time: float) -> None:
        """Takes the workspace's present state into the cells' maxima."""
        work = self._work
        work.call("update_maxima", work.state, self._maxima, time, self._depth, self._height)

    def follow(self, change: Round) -> None:
        """Rasterises the cells that a round of adaptation removes, and starts the new ones."""
        source, forest = change.source, change.forest
        maxima = (
            self._maxima if source is self._forest else self._forest.carried(self._maxima, source)
        )
        stays = forest.level == source.level[change.origin]
        goes = np.ones(source.num_cells, bool)
        goes[change.origin[stays]] = False
        self._rasterise(source, np.flatnonzero(goes), maxima, self._pixels)
        self._forest, self._maxima = forest, maxima.take(change.origin, axis=0)
        new = np.flatnonzero(~stays)
        self._maxima[new] = self._initial_maxima(forest, new)
        # A film that is left on a drained bank must still be known as one; see hazard.c.
        first, merges = change.origin[new], forest.level[new] < source.level[change.origin[new]]
        level, sheet = maxima[[first, first + merges], _LEVEL_MEAN : _LEVEL_MEAN + 2].max(axis=0).T
        self._maxima[new, _LEVEL_MEAN] = np.where(merges | (sheet > 0), level, -np.inf)

    def flush_maxima(self) -> None:
        """Rasterises and resets the maxima. Call it before `follow_bed`: they need the old bed."""
        self._rasterise(self._forest, slice(None), self._maxima, self._pixels)
        self._maxima[:, np.delete(range(_PER_CELL), [_REFERENCE_SURFACE, _LEVEL_MEAN])] = -np.inf

    def follow_bed(self) -> None:
        """Updates the pixels' bed, after it has moved."""
        bed = self._work.bed
        self._bed = self._resting + bed.motion(self._lattice.centres(), bed.time, True) - bed.datum

    def maps(self) -> dict[str, Map]:
        """The maps so far, by name. All ranks call it together."""
        work, pixels = self._work, self._pixels.copy()
        self._rasterise(self._forest, slice(None), self._maxima, pixels)
        pixels = work.forest.team.max(pixels)
        pixels = np.where(pixels > -np.inf, pixels, np.nan)
        depth, surface, speed, arrival, depth_speed = np.moveaxis(pixels, -1, 0)
        ground = self._ground()
        flooded = np.where(ground >= 0, depth, np.nan)
        x0, x1, y0, y1 = self._lattice.box
        shift = 360 * math.floor((x0 + 180) / 360) if work.earth.lonlat else 0  # as a GIS expects
        place = (x0 - shift, x1 - shift, y0, y1), self._lattice.crs, work.earth.lonlat
        found = depth, surface + work.bed.datum, speed, 0.0 - arrival, depth_speed, flooded
        return {
            name: Map(label, unit, values, ground, *place, colours)
            for values, (name, (label, unit, colours)) in zip(found, _MAPS.items(), strict=True)
        }

    def records(self) -> dict[str, Record]:
        """The run-up's table, if there was a shore at the start. All ranks call it together."""
        ground = self._ground()
        if not ((ground < 0).any() and (ground >= 0).any() and min(ground.shape) > 1):
            return {}
        work, surface = self._work, self.maps()["max_surface"]
        return {"runup": runup_table(surface, self._bed + work.bed.datum, work.earth)}

    def _ground(self) -> np.ndarray:
        """How far each pixel's bed stood above the surface at the start, in m."""
        return self._resting - self._surface.unchecked(self._lattice.centres())

    def _initial_maxima(self, forest: Forest, cells: np.ndarray | slice) -> np.ndarray:
        with forest.team.together():
            centres = forest.centres(cells)
            reference = self._surface(centres) + self._work.bed.motion(centres, 0.0)
        maxima = np.full((len(reference), _PER_CELL), -np.inf)
        maxima[:, _REFERENCE_SURFACE] = reference - self._work.bed.datum
        return maxima

    def _rasterise(
        self, forest: Forest, cells: np.ndarray | slice, maxima: np.ndarray, pixels: np.ndarray
    ) -> None:
        corners, lattice = self._lattice.in_pixels(forest.corners(cells)), self._lattice
        arguments = len(corners), corners, maxima[cells], *lattice.shape, self._bed, self._depth
        self._work.variant.sweeps.call("rasterise_maxima", *arguments, self._rains, pixels)
