"""The initial state, and its projection onto a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from samoa_fd.toolkit import Field, Forest

from ..kernels import BED_MAX, BED_MIN
from ._workspace import Workspace

_CHUNK = 2**14  # cells sampled at once
_NEARLY_LEVEL = 0.1  # of the depth: shore water that is this near to level is taken as a pool
_ROUNDING = 1e-14  # relative: surfaces that differ by less are level


@dataclass(frozen=True)
class InitialWater:
    """The surface and the two components of velocity. Ground above the surface is dry."""

    surface: Field
    velocity: tuple[Field, Field]

    def datum(self, forest: Forest, bed: Callable[[np.ndarray], np.ndarray]) -> float:
        """The median elevation of the water's surface, or of the ground if there is no water."""
        team, points = forest.team, forest.centres()
        with team.together():
            surface, ground = self.surface(points), bed(points)
        wet = surface > ground
        heights = surface[wet] if team.any(wet.any()) else ground
        return team.nth_smallest(heights, (team.sum(len(heights)) - 1) // 2)

    def set_state(self, work: Workspace) -> None:
        """Sets the workspace's state, displaces it with the bed, and reconstructs it."""
        forest, coefficients, bed = work.forest, work.coefficients(work.state), work.bed
        if bed.motion.fields:
            work.call("project_bed", bed.resting)
        work.release_scratch()
        chunks = [
            slice(start, min(start + _CHUNK, work.cells)) for start in range(0, work.cells, _CHUNK)
        ]
        (pool, ceiling), lake = np.empty((2, work.cells)), np.full(len(forest.points), -np.inf)
        with forest.team.together():
            for chunk in chunks:
                coefficients[..., chunk], velocity, pool[chunk], ceiling[chunk] = self._sample(
                    work, chunk
                )
                coefficients[1:, 0, chunk] = velocity  # until the depth is known
                with_water = np.where(coefficients[0, 0, chunk] > 0, pool[chunk], np.nan)
                np.fmax.at(lake, forest.cell_vertices[chunk].ravel(), np.repeat(with_water, 3))

        # A lake's edge may wet a sliver of a cell between its samples.
        forest.shared_vertices.maximise(lake)
        for chunk in chunks:
            dry = chunk.start + np.flatnonzero(~np.isnan(ceiling[chunk]))
            pool[dry] = np.minimum(lake[forest.cell_vertices[dry]].max(axis=1), ceiling[dry])

        # Level water takes its volume from the bed's own tree, and is then exactly at rest.
        pool -= bed.datum
        work.call("fill_to_surface", bed.resting, pool, work.state)
        coefficients[1:, 0] *= coefficients[0, 0]
        if bed.motion.fields:
            work.follow_bed()
        else:
            work.report = work.reconstruct(work.state)

    def _sample(self, work: Workspace, chunk: slice) -> tuple[np.ndarray, ...]:
        """For some cells: the state's coefficients, the mean velocity, `pool` and `ceiling`.

        `pool` is the elevation of the surface where that is level, or on the shore nearly so, and
        otherwise NaN. In place of its depth, such a cell holds the share of the full pool's volume
        that it gets, as `fill_to_surface` in bed.c takes it.

        `ceiling` is for cells that are dry at every sample, under a given surface that varies. It
        is the lowest value of that surface, up to which a neighbouring lake may still wet the cell.
        For other cells it is NaN.
        """
        basis = work.basis
        points = basis.sample_points(work.forest.corners(chunk))
        surface, bed = self.surface(points), work.bed.at_rest(points)
        if work.bed.structures:  # they stand in the bed's tree, and not in its source
            bed = np.maximum(bed, work.cell_bed[BED_MIN, chunk] + work.bed.datum)
        depth = np.maximum(surface - bed, 0.0)
        wet = depth > 0
        top = np.where(wet, surface, -np.inf).max(axis=0)
        deficit = np.abs(np.maximum(top, bed) - np.maximum(surface, bed))
        level = wet.any(axis=0) & (deficit.max(axis=0) <= _ROUNDING * np.abs(surface).max(axis=0))

        water = basis.project(surface - work.bed.datum)
        covered = wet.all(axis=0) & (water[0] >= work.cell_bed[BED_MAX, chunk])
        mean_depth = basis.mean(depth)
        water[0] = np.where(covered, np.maximum(water[0] - work.cell_bed[0, chunk], 0), mean_depth)
        water[1:, ~covered] = 0.0
        weights = np.where(wet.any(axis=0), depth, 1.0)
        flows = [component(points) for component in self.velocity]
        uniform = (surface == surface[0]).all(axis=0)
        # A few samples miss much of a rough shore's volume, and the error would start a wave.
        mean_deficit = np.where(level, 0.0, basis.mean(deficit))
        level |= ~covered & (mean_deficit < _NEARLY_LEVEL * mean_depth)
        water[0, level] = mean_depth[level] / (mean_depth + mean_deficit)[level]
        return (
            np.stack([water, *(basis.project(depth * flow) for flow in flows)]),
            np.stack([basis.mean(weights * f) / basis.mean(weights) for f in flows]),
            np.where(uniform, surface[0], np.where(level, top, np.nan)),
            np.where(wet.any(axis=0) | uniform, np.nan, surface.min(axis=0)),
        )
