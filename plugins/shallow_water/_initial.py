"""The water at the start, put onto a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from samoa_fd.toolkit import Field, Forest

from ._layout import HIGH
from ._workspace import Workspace

_CHUNK = 2**14  # cells sampled at once
_ROUNDING = 1e-14  # relative: surfaces that differ by less are level


@dataclass(frozen=True)
class InitialWater:
    """The surface and the two components of velocity. Ground above the surface is dry."""

    surface: Field
    velocity: tuple[Field, Field]

    def datum(self, forest: Forest, bed: Callable[[np.ndarray], np.ndarray]) -> float:
        """A typical height of the water's surface, or of the ground if there is no water."""
        team, points = forest.team, forest.corners().mean(axis=1)
        with team.together():
            surface, ground = self.surface(points), bed(points)
        wet = surface > ground
        heights = surface[wet] if team.any(wet.any()) else ground
        return team.nth_smallest(heights, (team.sum(len(heights)) - 1) // 2)

    def pour(self, work: Workspace) -> None:
        """Writes the state on the workspace's grid, lifts it with the bed, and settles it."""
        forest, planes, bed = work.forest, work.planes(work.state), work.bed
        if bed.motion.fields:
            work.call("lay_ground", bed.resting)
        pool, ceiling = np.empty(work.cells), np.empty(work.cells)
        velocity = np.empty((2, work.cells))
        with forest.team.together():
            for start in range(0, work.cells, _CHUNK):
                chunk = slice(start, min(start + _CHUNK, work.cells))
                sampled = self._sample(work, chunk)
                planes[..., chunk], velocity[:, chunk], pool[chunk], ceiling[chunk] = sampled

        # A lake's edge may wet a sliver of a cell between its samples.
        lake = np.full(len(forest.points), -np.inf)
        with_water = np.where(planes[0, 0] > 0, pool, np.nan)
        np.fmax.at(lake, forest.cell_vertices.ravel(), np.repeat(with_water, 3))
        forest.shared_vertices.maximise(lake)
        reaching = np.minimum(lake[forest.cell_vertices].max(axis=1), ceiling)
        pool = np.where(np.isnan(ceiling), pool, reaching)

        # Level water takes its volume from the bed's own tree, and is then exactly at rest.
        level, depth = ~np.isnan(pool), np.empty(work.cells)
        work.call("flood", bed.resting, np.where(level, pool - bed.datum, -np.inf), depth)
        planes[0, 0, level], planes[0, 1:, level] = depth[level], 0.0
        planes[1:, 0] = planes[0, 0] * velocity
        if bed.motion.fields:
            work.follow_bed()
        else:
            work.report = work.settle(work.state)

    def _sample(self, work: Workspace, chunk: slice) -> tuple[np.ndarray, ...]:
        """For some cells: planes, mean velocity, `pool` and `ceiling`.

        `pool` is the height of a surface that is level, and otherwise NaN. `ceiling` is the lowest
        given surface in any other cell that is dry at every sample, and otherwise NaN.
        """
        basis = work.basis
        points = basis.sample_points(work.forest.corners(chunk))
        surface, bed = self.surface(points), work.bed.at_rest(points)
        depth = np.maximum(surface - bed, 0.0)
        wet = depth > 0
        top = np.where(wet, surface, -np.inf).max(axis=0)
        unevenness = np.abs(np.maximum(top, bed) - np.maximum(surface, bed)).max(axis=0)
        level = wet.any(axis=0) & (unevenness <= _ROUNDING * np.abs(surface).max(axis=0))

        water = basis.project(surface - work.bed.datum)
        covered = wet.all(axis=0) & (water[0] >= work.ground[HIGH, chunk])
        mean_depth = basis.mean(depth)
        water[0] = np.where(covered, np.maximum(water[0] - work.ground[0, chunk], 0), mean_depth)
        water[1:, ~covered] = 0.0
        weights = np.where(wet.any(axis=0), depth, 1.0)
        flows = [component(points) for component in self.velocity]
        uniform = (surface == surface[0]).all(axis=0)
        return (
            np.stack([water, *(basis.project(depth * flow) for flow in flows)]),
            np.stack([basis.mean(weights * f) / basis.mean(weights) for f in flows]),
            np.where(uniform, surface[0], np.where(level, top, np.nan)),
            np.where(wet.any(axis=0) | uniform, np.nan, surface.min(axis=0)),
        )
