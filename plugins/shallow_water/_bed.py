"""The one bed that all grids of a run share: planes on the leaves of a tree below each root."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from samoa_fd.toolkit import Field, Forest, Team, bisect

from . import _planes
from ._layout import sweeps

_SCANNED_LEAVES = 2**20  # the source is looked at this finely everywhere, if the levels allow
_EXTRA_NODES = 2**22  # for finer detail, where the planes fit worst
_TILES = 2**12
_CLIFF = 0.1  # a plane that misses by this share of the relief spans a step, and would overshoot
_CHUNK = 2**13  # cells sampled at once, so that NumPy works within the cache


class _Tiles(NamedTuple):
    """Subtrees that cover the domain, in curve order."""

    root: np.ndarray
    path: np.ndarray
    level: np.ndarray
    node: np.ndarray
    corners: np.ndarray
    area: np.ndarray


class Bed:
    """The source's elevation, less a datum, sampled down to `max_level`.

    Heights are counted from a datum near the water's surface, so that a lake far from 0 keeps
    as many digits as the sea. All ranks hold the top of the tree. Below that it falls into
    tiles, which a rank samples when its stretch first reaches them, always to the same bits.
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
        """Samples the source, each rank under its own stretch, and leaves the tree in `struct`."""
        self.datum, self._degree, self._min_level = datum, degree, min_level
        self._last = max_level if self._source.varies_in_space else 0
        self._area = np.abs(forest.roots.signed_areas).sum()
        self._nodes, self._children = np.zeros((0, 5)), np.zeros(0, np.int32)
        self._tiles = tiles = self._grow_top(forest)
        above_tiles = np.flatnonzero(self._children >= 0)
        self._held = np.zeros(len(tiles.node), dtype=bool)
        self._tolerated: list[float] = []  # the worst misfit that is left unsplit, by level

        team, under = forest.team, self._under(forest)
        taken = team.gather(np.array([under.stop]))[: team.rank].max(initial=0)
        share = np.arange(max(taken, under.start), under.stop)
        self._grow(share, team)
        self._nodes[tiles.node] = np.vstack(team.comm.allgather(self._nodes[tiles.node[share]]))
        self._summarise(above_tiles)

    def cover(self, forest: Forest) -> None:
        """Makes sure of the tree under this rank's stretch."""
        under = self._under(forest)
        if (missing := under.start + np.flatnonzero(~self._held[under])).size:
            self._grow(missing, None)

    def _grow_top(self, forest: Forest) -> _Tiles:
        roots, found = forest.roots, []
        corners, area = roots.corners(), np.abs(roots.signed_areas)
        root, path, node = (
            np.arange(len(area)),
            np.zeros(len(area), np.uint64),
            self._add(len(area)),
        )
        for level in range(self._last + 1):
            splits = (area > self._area / _TILES) & (level < self._last)
            columns = root, path, np.full(len(area), level), node, corners, area
            found.append([column[~splits] for column in columns])
            root, path, area = (np.repeat(each[splits], 2) for each in (root, path, area / 2))
            path[1::2] |= np.uint64(1 << 63 - level)
            node, corners = self._split(node[splits]), bisect(corners[splits])
        tiles = _Tiles(*map(np.concatenate, zip(*found, strict=True)))
        order = np.lexsort((tiles.path, tiles.root))
        return _Tiles(*(column[order] for column in tiles))

    def _under(self, forest: Forest) -> slice:
        def tiles_up_to(root: int, path: int) -> int:
            first, last = self._tiles.root.searchsorted([root, root + 1])
            return int(first + self._tiles.path[first:last].searchsorted(np.uint64(path), "right"))

        if not forest.num_cells:
            return slice(0, 0)
        end = int(forest.path[-1]) | (2**64 - 1) >> int(forest.level[-1])
        start = tiles_up_to(int(forest.root[0]), int(forest.path[0])) - 1
        return slice(start, tiles_up_to(int(forest.root[-1]), end))

    def _grow(self, chosen: np.ndarray, team: Team | None) -> None:
        """Samples below some tiles. The first time, the team settles how much detail to keep."""
        tiles, first_new, budget = self._tiles, len(self._nodes), _EXTRA_NODES
        node, corners, area = tiles.node[:0], tiles.corners[:0], tiles.area[:0]
        for level in range(self._last + 1):
            if (joining := chosen[tiles.level[chosen] == level]).size:
                node = np.concatenate([node, tiles.node[joining]])
                corners = np.concatenate([corners, tiles.corners[joining]])
                area = np.concatenate([area, tiles.area[joining]])
            deeper = self._last - level
            splits = ((area > self._area / _SCANNED_LEAVES) | (level < self._min_level)) & (
                deeper > 0
            )
            misfit = np.zeros(len(node))
            with team.together() if team else contextlib.nullcontext():
                sampled = np.flatnonzero(~splits)
                for start in range(0, len(sampled), _CHUNK):
                    chunk = sampled[start : start + _CHUNK]
                    self._nodes[node[chunk], :3], misfit[chunk] = self._fit(corners[chunk])
            if not deeper:
                break
            if team:
                self._tolerated.append(_all_but(team, misfit, budget // (2 * deeper)))
                budget -= 2 * team.sum(np.count_nonzero(misfit > self._tolerated[level]))
            splits |= misfit > self._tolerated[level]
            node, corners = self._split(node[splits]), bisect(corners[splits])
            area = np.repeat(area[splits] / 2, 2)
        self._held[chosen] = True
        self._summarise(
            np.concatenate([tiles.node[chosen], np.arange(first_new, len(self._nodes))])
        )

    def _add(self, count: int) -> np.ndarray:
        first = len(self._nodes)
        self._nodes.resize((first + count, 5), refcheck=False)  # `_summarise` renews `struct`
        self._children.resize(first + count, refcheck=False)
        self._children[first:] = -1
        return np.arange(first, first + count)

    def _split(self, nodes: np.ndarray) -> np.ndarray:
        children = self._add(2 * len(nodes))
        self._children[nodes] = children[::2]
        return children

    def _summarise(self, nodes: np.ndarray) -> None:
        library = sweeps(self._degree)
        self.struct = library.struct("Bed", nodes=self._nodes, children=self._children)
        library.call("summarise_bed", self.struct, nodes, len(nodes))

    def _fit(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Planes (cells, 3), and by how much they miss the source, beyond rounding."""
        elevation = self.elevation(_planes.sample_points(corners))
        samples = elevation - self.datum
        planes, relief = _planes.project(samples), np.ptp(samples, axis=0)
        fitted = _planes.combine(_planes.POINTS, _planes.at_corners(planes))
        misfit = np.abs(fitted - samples).max(axis=0)
        level = (misfit > _CLIFF * relief) | (self._degree == 0)
        planes[1:, level], misfit[level] = 0.0, relief[level]
        return planes.T, np.where(misfit > 1e-13 * np.abs(elevation[0]) + 1e-13, misfit, 0.0)


def _all_but(team: Team, values: np.ndarray, most: int) -> float:
    """The least bound, from 0 up, that at most `most` of all ranks' values pass."""
    positive = values[values > 0]
    spare = team.sum(len(positive)) - most
    return team.nth_smallest(positive, spare - 1) if spare > 0 else 0.0
