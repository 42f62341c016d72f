"""The one bed that all grids of a run share: planes on the leaves of a tree below each root."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from samoa_fd.toolkit import Field, Forest, Team, bisect, combine

from ._layout import WEIGHT, Variant
from ._motion import Motion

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

    `struct` is the tree as the `motion` has left it at `time`, and `resting` as it was before.
    """

    def __init__(self, source: Field, is_depth: bool, motion: Motion, variant: Variant) -> None:
        self._source, self._variant, self._basis = source, variant, variant.basis
        self._sign = -1.0 if is_depth else 1.0
        self.motion, self.time = motion, 0.0

    @property
    def is_moving(self) -> bool:
        return self.time < self.motion.settles

    def at_rest(self, points: np.ndarray, unchecked: bool = False) -> np.ndarray:
        """The source's own elevation at points (..., 2), not counted from the datum."""
        return self._sign * (self._source.unchecked if unchecked else self._source)(points) + 0.0

    def elevation(self, points: np.ndarray) -> np.ndarray:
        """The same after the motion."""
        return self.at_rest(points) + self.motion(points, self.time)

    def build(
        self,
        forest: Forest,
        datum: float,
        levels: tuple[int, int],
        ceiling: Callable[[np.ndarray], np.ndarray | int],
    ) -> None:
        """Samples the source, each rank under its own stretch.

        `ceiling` gives the deepest level that is needed under each of some triangles.
        """
        self.datum, self._min_level, self._ceiling = datum, levels[0], ceiling
        is_even = not (self._source.varies_in_space or self._variant.sphere or self.motion.fields)
        self._team, self._last = forest.team, 0 if is_even else levels[1]
        self._area = np.abs(forest.roots.signed_areas).sum()
        width, self._children = self._variant.ground_rows, np.zeros(0, np.int32)
        self._trees = [np.zeros((0, width)) for _ in range(1 + bool(self.motion.fields))]
        self._below: list[np.ndarray] = []  # the nodes of the tiles that are held
        self._movable: list[tuple[np.ndarray, np.ndarray]] = []  # their leaves, with corners
        self._tiles = tiles = self._grow_top(forest)
        self._above = np.flatnonzero(self._children >= 0)
        self._held = np.zeros(len(tiles.node), dtype=bool)
        self._tolerated: list[float] = []  # the worst misfit that is left unsplit, by level

        team, under = forest.team, self._under(forest)
        taken = team.gather(np.array([under.stop]))[: team.rank].max(initial=0)
        share = np.arange(max(taken, under.start), under.stop)
        self._grow(share, team)
        self._own_tiles = tiles.node[share]
        self._join_tiles()

    def move(self, time: float) -> None:
        """All ranks call this together. If the motion is not finite, nothing changes."""
        with self._team.together():
            moved = [self._displaced(*leaves, time) for leaves in self._movable]
        self.time = time
        for (leaves, _), planes in zip(self._movable, moved, strict=True):
            self._trees[1][leaves, : self._basis.modes] = planes
        for nodes in self._below:
            self._summarise(nodes)
        self._join_tiles()

    def cover(self, forest: Forest) -> None:
        """Makes sure of the tree under this rank's stretch."""
        under = self._under(forest)
        if (missing := under.start + np.flatnonzero(~self._held[under])).size:
            self._grow(missing, None)

    def _join_tiles(self) -> None:
        for tree in self._trees:
            tree[self._tiles.node] = np.vstack(self._team.comm.allgather(tree[self._own_tiles]))
        self._summarise(self._above)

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
        tiles, first_new, budget = self._tiles, len(self._children), _EXTRA_NODES
        node, corners, area = tiles.node[:0], tiles.corners[:0], tiles.area[:0]
        for level in range(self._last + 1):
            if (joining := chosen[tiles.level[chosen] == level]).size:
                node = np.concatenate([node, tiles.node[joining]])
                corners = np.concatenate([corners, tiles.corners[joining]])
                area = np.concatenate([area, tiles.area[joining]])
            deeper = self._last - level
            may_split = (level < self._ceiling(corners)) & np.full(len(node), deeper > 0)
            splits = ((area > self._area / _SCANNED_LEAVES) | (level < self._min_level)) & may_split
            misfit = np.zeros(len(node))
            with team.together() if team else contextlib.nullcontext():
                sampled = np.flatnonzero(~splits)
                for start in range(0, len(sampled), _CHUNK):
                    chunk = sampled[start : start + _CHUNK]
                    misfit[chunk] = self._sample(node[chunk], corners[chunk]) * may_split[chunk]
            if team and deeper:
                self._tolerated.append(_all_but(team, misfit, budget // (2 * deeper)))
                budget -= 2 * team.sum(np.count_nonzero(misfit > self._tolerated[level]))
            if deeper:
                splits |= misfit > self._tolerated[level]
            if self.motion.settles > -np.inf:
                leaves = np.array_split(np.flatnonzero(~splits), len(node) // _CHUNK + 1)
                self._movable += [(node[each], corners[each]) for each in leaves if len(each)]
            node, corners = self._split(node[splits]), bisect(corners[splits])
            area = np.repeat(area[splits] / 2, 2)
        self._held[chosen] = True
        nodes = np.concatenate([tiles.node[chosen], np.arange(first_new, len(self._children))])
        self._summarise(nodes)
        self._below += [nodes] * (self.motion.settles > -np.inf)

    def _add(self, count: int) -> np.ndarray:
        first = len(self._children)
        for tree in self._trees:  # `_summarise` renews the structs
            tree.resize((first + count, tree.shape[1]), refcheck=False)
        self._children.resize(first + count, refcheck=False)
        self._children[first:] = -1
        return np.arange(first, first + count)

    def _split(self, nodes: np.ndarray) -> np.ndarray:
        children = self._add(2 * len(nodes))
        self._children[nodes] = children[::2]
        return children

    def _summarise(self, nodes: np.ndarray) -> None:
        library = self._variant.sweeps
        structs = [library.struct("Bed", nodes=t, children=self._children) for t in self._trees]
        self.resting, self.struct = structs[0], structs[-1]
        for struct in structs:
            library.call("summarise_bed", struct, nodes, len(nodes))

    def _sample(self, nodes: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Makes leaves of some nodes. Returns by how much they miss the source, beyond rounding."""
        basis, points = self._basis, self._basis.sample_points(corners)
        elevation = self.at_rest(points)
        samples = elevation - self.datum
        planes, relief = basis.project(samples), np.ptp(samples, axis=0)
        misfit = np.abs(combine(basis.at(basis.points), planes) - samples).max(axis=0)
        level = (misfit > _CLIFF * relief) | (basis.degree == 0)
        misfit[level], kept = relief[level], np.zeros(level.sum())
        if (mean := self._source.mean_over(corners)) is not None:
            unseen = self._sign * mean - self.datum - planes[0]
            planes[0], misfit = planes[0] + unseen, np.maximum(misfit, np.abs(unseen))
            if basis.degree:  # surveys are rough, and a staircase in their place would damp waves
                around = self.at_rest(corners[level]).T - self.datum
                kept = _share_within(planes[:3, level], np.vstack([samples[:, level], around]))
        planes[1:3, level] *= kept
        planes[3:, level] = 0.0
        for tree in self._trees:
            tree[nodes, : basis.modes] = planes.T
            if self._variant.sphere:
                tree[nodes, WEIGHT] = basis.mean(np.cos(np.radians(points[..., 1])))
        if self.motion.fields:
            self._trees[1][nodes, : basis.modes] = self._displaced(nodes, corners, self.time)
        return np.where(misfit > 1e-13 * np.abs(elevation[0]) + 1e-13, misfit, 0.0)

    def _displaced(self, leaves: np.ndarray, corners: np.ndarray, time: float) -> np.ndarray:
        lift = self._basis.project(self.motion(self._basis.sample_points(corners), time))
        return self._trees[0][leaves, : self._basis.modes] + lift.T


def _share_within(planes: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The share of the planes' tilts with which their corners keep within the samples' range."""
    mean, tilts = planes[0], np.vstack([planes[1:], -planes[1] - planes[2]])
    room = np.where(tilts > 0, samples.max(axis=0) - mean, mean - samples.min(axis=0)).clip(0)
    return (room / np.maximum(np.abs(tilts), room + 1e-300)).min(axis=0)


def _all_but(team: Team, values: np.ndarray, most: int) -> float:
    """The least bound, from 0 up, that at most `most` of all ranks' values pass."""
    positive = values[values > 0]
    spare = team.sum(len(positive)) - most
    return team.nth_smallest(positive, spare - 1) if spare > 0 else 0.0
