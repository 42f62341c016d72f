"""The water at the start, put onto a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from samoa_fd.toolkit import Field, Forest

from ._layout import HIGH
from ._workspace import Workspace

_CHUNK = 2**14  # cells sampled at once
_NEARLY = 0.1  # of the depth: by how much a shore cell's water may fall short of level
_ROUNDING = 1e-14  # relative: surfaces that differ by less are level


@dataclass(frozen=True)
class InitialWater:
    """The surface and the two components of velocity. Ground above the surface is dry."""

    surface: Field
    velocity: tuple[Field, Field]

    def datum(self, forest: Forest, bed: Callable[[np.ndarray], np.ndarray]) -> float:
        """A typical height of the water's surface, or of the ground if there is no water."""
        team, points = forest.team, forest.centres()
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
        work.shed()
        chunks = [
            slice(start, min(start + _CHUNK, work.cells)) for start in range(0, work.cells, _CHUNK)
        ]
        (pool, ceiling), lake = np.empty((2, work.cells)), np.full(len(forest.points), -np.inf)
        with forest.team.together():
            for chunk in chunks:
                planes[..., chunk], velocity, pool[chunk], ceiling[chunk] = self._sample(
                    work, chunk
                )
                planes[1:, 0, chunk] = velocity  # until the depth is known
                with_water = np.where(planes[0, 0, chunk] > 0, pool[chunk], np.nan)
                np.fmax.at(lake, forest.cell_vertices[chunk].ravel(), np.repeat(with_water, 3))

        # A lake's edge may wet a sliver of a cell between its samples.
        forest.shared_vertices.maximise(lake)
        for chunk in chunks:
            dry = chunk.start + np.flatnonzero(~np.isnan(ceiling[chunk]))
            pool[dry] = np.minimum(lake[forest.cell_vertices[dry]].max(axis=1), ceiling[dry])

        # Level water takes its volume from the bed's own tree, and is then exactly at rest.
        pool -= bed.datum
        work.call("flood", bed.resting, pool, work.state)
        planes[1:, 0] *= planes[0, 0]
        if bed.motion.fields:
            work.follow_bed()
        else:
            work.report = work.settle(work.state)

    def _sample(self, work: Workspace, chunk: slice) -> tuple[np.ndarray, ...]:
        """For some cells: planes, mean velocity, `pool` and `ceiling`.

        `pool` is the height of a surface that is level, and otherwise NaN. Such a cell has, for its
        depth, the share of that pool that it holds. `ceiling` is the lowest given surface in any
        other cell that is dry at every sample, and otherwise NaN.
        """
        basis = work.basis
        points = basis.sample_points(work.forest.corners(chunk))
        surface, bed = self.surface(points), work.bed.at_rest(points)
        depth = np.maximum(surface - bed, 0.0)
        wet = depth > 0
        top = np.where(wet, surface, -np.inf).max(axis=0)
        lack = np.abs(np.maximum(top, bed) - np.maximum(surface, bed))
        level = wet.any(axis=0) & (lack.max(axis=0) <= _ROUNDING * np.abs(surface).max(axis=0))

        water = basis.project(surface - work.bed.datum)
        covered = wet.all(axis=0) & (water[0] >= work.ground[HIGH, chunk])
        mean_depth = basis.mean(depth)
        water[0] = np.where(covered, np.maximum(water[0] - work.ground[0, chunk], 0), mean_depth)
        water[1:, ~covered] = 0.0
        weights = np.where(wet.any(axis=0), depth, 1.0)
        flows = [component(points) for component in self.velocity]
        uniform = (surface == surface[0]).all(axis=0)
        # A few samples miss much of a rough shore's volume, and the error would start a wave.
        mean_lack = np.where(level, 0.0, basis.mean(lack))
        level |= ~covered & (mean_lack < _NEARLY * mean_depth)
        water[0, level] = mean_depth[level] / (mean_depth + mean_lack)[level]
        return (
            np.stack([water, *(basis.project(depth * flow) for flow in flows)]),
            np.stack([basis.mean(weights * f) / basis.mean(weights) for f in flows]),
            np.where(uniform, surface[0], np.where(level, top, np.nan)),
            np.where(wet.any(axis=0) | uniform, np.nan, surface.min(axis=0)),
        )
