"""The one bed that all grids of a run share: planes on the leaves of a tree below each root."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Field, Forest, bisect

from . import _planes
from ._layout import sweeps

_SCANNED_LEAVES = 2**20  # the source is looked at this finely everywhere, if the levels allow
_EXTRA_NODES = 2**22  # for finer detail, where the planes fit worst
_CLIFF = 0.1  # a plane that misses by this share of the relief spans a step, and would overshoot
_CHUNK = 2**14  # cells sampled at once, so that NumPy works within the cache


class Bed:
    """The source's elevation, less a datum, sampled down to `max_level`.

    Heights are counted from a datum near the water's surface, so that a lake far from 0 keeps
    as many digits as the sea.
    """

    def __init__(self, source: Field, is_depth: bool) -> None:
        self._source = source
        self._sign = -1.0 if is_depth else 1.0

    def elevation(self, points: np.ndarray) -> np.ndarray:
        """The source's own elevation at points (..., 2), not counted from the datum."""
        return self._sign * self._source(points) + 0.0

    def build(
        self, forest: Forest, datum: float, degree: int, min_level: int, max_level: int
    ) -> None:
        """Samples the source, and leaves the tree in `struct`."""
        self.datum, roots = datum, forest.roots
        corners, areas = roots.points[roots.cell_vertices], np.abs(roots.signed_areas)
        scanned_area, budget = areas.sum() / _SCANNED_LEAVES, _EXTRA_NODES
        last = max_level if self._source.varies_in_space else 0
        all_nodes, all_children, count = [], [], 0
        for level in range(last + 1):
            splits = ((areas > scanned_area) | (level < min_level)) & (level < last)
            sampled = np.flatnonzero(~splits)
            nodes, misfit = np.zeros((len(corners), 5)), np.zeros(len(corners))
            for start in range(0, len(sampled), _CHUNK):
                chunk = sampled[start : start + _CHUNK]
                nodes[chunk, :3], misfit[chunk] = self._fit(corners[chunk], degree)
            if level < last:
                worst = _largest(misfit, budget // (2 * (last - level)))
                splits[worst] = True
                budget -= 2 * len(worst)
            count += len(corners)
            all_nodes.append(nodes)
            all_children.append(np.where(splits, count + 2 * np.cumsum(splits) - 2, -1))
            if not splits.any():
                break
            corners, areas = bisect(corners[splits]), np.repeat(areas[splits] / 2, 2)
        children = np.concatenate(all_children, dtype=np.int32)
        self.struct = sweeps(degree).struct("Bed", nodes=np.vstack(all_nodes), children=children)
        sweeps(degree).call("summarise_bed", self.struct, count)

    def _fit(self, corners: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Planes (cells, 3), and by how much they miss the source, beyond rounding."""
        elevation = self.elevation(_planes.sample_points(corners))
        samples = elevation - self.datum
        planes, relief = _planes.project(samples), np.ptp(samples, axis=0)
        misfit = np.abs(_planes.POINTS @ _planes.at_corners(planes) - samples).max(axis=0)
        level = (misfit > _CLIFF * relief) | (degree == 0)
        planes[1:, level], misfit[level] = 0.0, relief[level]
        return planes.T, np.where(misfit > 1e-13 * np.abs(elevation[0]) + 1e-13, misfit, 0.0)


def _largest(values: np.ndarray, most: int) -> np.ndarray:
    """The places of at most `most` of the largest positive values."""
    places = np.flatnonzero(values)
    return (
        places[np.argsort(-values[places], kind="stable")[:most]] if len(places) > most else places
    )
