"""The water beyond open sides: the initial state, less any wave that touches the side.

A wave that was held there would flow in for ever. It is told from a lake by its tilted surface, and
from a river by the lack of anything to balance that tilt. Each rank samples the whole domain from
the roots, so that neither the grid nor its partition matters.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from samoa_fd.toolkit import Field, bisect

from ..sources._discs import ends_of
from ._initial import InitialWater
from ._workspace import Workspace

_AREA_SAMPLES, _SIDE_SAMPLES = 2**13, 2**11
_PLATEAU = 0.1, 0.01  # water is still if this share of it lies within this share of its range
_SMALL = 0.1  # of the depth: a surface that stays so near to 0 is a wave on a sea at 0
_BALANCE = 0.25  # of a tilt: friction and rotation that hold as much make it a current's
_ROUNDING = 1e-12


class _Sea(NamedTuple):
    level: float
    current: np.ndarray  # (2, 1), in m/s
    is_at_rest: bool
    noise: float  # m: less is no difference in level


class WaterBeyond:
    """The surface and the velocity beyond some sides, each given as a mask of the roots' edges."""

    def __init__(
        self, work: Workspace, initial: InitialWater, manning: Field, sides: Iterable[np.ndarray]
    ) -> None:
        self._work, self._initial, self._manning, self._nearest = work, initial, manning, None
        if not (initial.surface.varies_in_space and (sea := self._find_sea())):
            return
        from scipy.spatial import KDTree  # slow to import

        samples = [self._find_waves(side, sea) for side in sides]
        points, self._in_wave = (np.concatenate(each) for each in zip(*samples, strict=True))
        if self._in_wave.any():
            self._sea, self._nearest = sea, KDTree(points)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The surface (n,) and the velocity (2, n) beyond points of those sides."""
        surface, velocity = self._initial.surface(points), self._velocity(points)
        if self._nearest:
            in_wave = self._in_wave[self._nearest.query(points)[1]]
            surface[in_wave], velocity[:, in_wave] = self._sea.level, self._sea.current
        return surface, velocity

    def _velocity(self, points: np.ndarray) -> np.ndarray:
        return np.array([component(points) for component in self._initial.velocity])

    def _find_sea(self) -> _Sea | None:
        """The still water on which waves stand, if the initial state shows any."""
        corners = self._work.forest.roots.corners()
        corners = corners[:: max(1, len(corners) // _AREA_SAMPLES)]
        while len(corners) < _AREA_SAMPLES:
            corners = bisect(corners)
        points = corners.mean(axis=1)
        surface = self._initial.surface(points)
        depth = surface - self._work.bed.at_rest(points)
        if not (wet := depth > 0).any():
            return None
        order = surface[wet].argsort(kind="stable")
        surface, velocity = surface[wet][order], self._velocity(points[wet][order])
        count, highest = math.ceil(_PLATEAU[0] * len(surface)), np.abs(surface).max()
        widths = surface[count - 1 :] - surface[: len(surface) - count + 1]
        first, narrow = widths.argmin(), _PLATEAU[1] * (surface[-1] - surface[0])
        typical = float(np.median(depth[wet]))
        noise = _ROUNDING * (highest + typical)
        if widths[first] > narrow:
            is_sea = highest < _SMALL * typical and not velocity.any()
            return _Sea(0.0, np.zeros((2, 1)), True, noise) if is_sea else None
        level = float(surface[first + count // 2])
        current = np.median(velocity[:, first : first + count], axis=1, keepdims=True)
        is_at_rest = bool(np.abs(current).max() <= _PLATEAU[1] * np.abs(velocity).max())
        level *= abs(level) > narrow or widths[first] <= noise  # a wave's tails round to 0
        return _Sea(level, current * (not is_at_rest), is_at_rest, noise)

    def _find_waves(self, side: np.ndarray, sea: _Sea) -> tuple[np.ndarray, np.ndarray]:
        """Points along a side, and whether each is in a stretch of water that a wave touches."""
        from scipy.sparse import coo_array, csgraph  # slow to import

        roots, bed = self._work.forest.roots, self._work.bed
        cells, sides = np.divmod(roots.edge_sides[side, 0], 3)
        corners = roots.corners()[cells]
        ends, count = ends_of(corners, sides), max(2, _SIDE_SAMPLES // len(cells))
        along = ((np.arange(count) + 0.5) / count)[:, None, None]
        points = (ends[:, 0] + along * (ends[:, 1] - ends[:, 0])).reshape(-1, 2)  # by place, edge
        # Two short steps into the root, which give gradients.
        steps = np.tile(corners[np.arange(len(cells)), sides][:, None] - ends, (count, 1, 1))
        steps *= 0.25 / count
        stencil = np.concatenate([points[:, None], points[:, None] + steps], axis=1)
        surface, ground = self._initial.surface(stencil), bed.at_rest(stencil, unchecked=True)
        wet = (surface > ground).all(axis=1)
        is_free = (
            wet & (sea.level > ground[:, 0]) & ~self._is_current(stencil, surface, ground, sea)
        )

        # Neighbours along an edge are linked, and so are the samples around a vertex of the roots.
        numbers = np.arange(len(points)).reshape(count, -1)
        vertices = np.unique(ends.swapaxes(0, 1).reshape(-1, 2), axis=0, return_inverse=True)[1]
        at_ends, order = numbers[[0, -1]].ravel(), vertices.ravel().argsort(kind="stable")
        meet = np.flatnonzero(np.diff(vertices.ravel()[order]) == 0)
        links = np.hstack(
            [[numbers[:-1].ravel(), numbers[1:].ravel()], at_ends[order[[meet, meet + 1]]]]
        )
        links = links[:, is_free[links].all(axis=0)]
        graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(len(points),) * 2)
        stretch = csgraph.connected_components(graph, directed=False)[1]
        is_tilted = is_free & (np.ptp(surface, axis=1) > sea.noise)
        is_tilted[links[0, np.ptp(surface[links, 0], axis=0) > sea.noise]] = True
        return points, np.isin(stretch, stretch[is_tilted])

    def _is_current(
        self, stencil: np.ndarray, surface: np.ndarray, ground: np.ndarray, sea: _Sea
    ) -> np.ndarray:
        """Whether the water at each stencil's first point may be part of a steady flow."""
        work, points = self._work, stencil[:, 0]
        steps = (stencil[:, 1:] - points[:, None]) * work.earth.metres
        if work.earth.lonlat:
            steps[..., 0] *= np.cos(np.radians(points[:, 1:]))
        tilt, deepening = (
            np.hypot(*np.linalg.solve(steps, (each[:, 1:] - each[:, :1])[..., None])[..., 0].T)
            for each in (surface, surface - ground)
        )
        velocity, depth = self._velocity(points), np.fmax(surface - ground, sea.noise)[:, 0]
        speed = np.hypot(*velocity)
        held = (self._manning(points) * speed) ** 2 / depth ** (4 / 3)
        held += abs(work.earth.coriolis_parameter) * speed / work.gravity
        is_stream = (velocity != sea.current).any(axis=0) & (not sea.is_at_rest)
        return is_stream | (held > _BALANCE * tilt) | (deepening < tilt / 2)
