"""The bed that all grids of a run share: polynomials on the leaves of a tree below each root."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from samoa_fd.toolkit import Field, Forest, Team, bisect, combine

from ..kernels import AREA_WEIGHT, Variant
from ._motion import Motion
from ._structures import File, Structures

_SCANNED_LEAVES = 2**20  # the source is sampled this finely everywhere, if the levels allow
_EXTRA_NODES = 2**22  # for finer detail, where the polynomials fit worst
_TILES = 2**12  # about this many subtrees, each of which a rank holds wholly or not at all
_CLIFF = 0.1  # a fit that misses by this share of the relief spans a step, and would overshoot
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
    tiles, which a rank samples when its cells first reach them, always to the same bits.

    `struct` is the tree as the `motion` has left it at `time`, and `resting` as it was before.
    `needed_levels` has, by node, the level of the finest leaf under it that `structures` touch.
    """

    def __init__(
        self,
        source: Field,
        is_depth: bool,
        motion: Motion,
        variant: Variant,
        structures: Structures,
    ) -> None:
        self.structures = structures
        self._source, self._variant, self._basis = source, variant, variant.basis
        self._sign = -1.0 if is_depth else 1.0
        self.motion, self.time = motion, 0.0

    @property
    def is_moving(self) -> bool:
        return self.time < self.motion.end_time

    def at_rest(self, points: np.ndarray, unchecked: bool = False) -> np.ndarray:
        """The source's elevation (m) at points (..., 2) before any motion, without the datum."""
        return self._sign * (self._source.unchecked if unchecked else self._source)(points) + 0.0

    def elevation(self, points: np.ndarray) -> np.ndarray:
        """The elevation (m) at points (..., 2), with buildings and the displacement to `time`."""
        roofs = self.structures.building_heights(points)
        return self.at_rest(points) + roofs + self.motion(points, self.time)

    def add_structures(
        self, buildings: File | None, dikes: File | None, levels: tuple[int, int]
    ) -> None:
        """Reads the structures, for the run's `max_level` and the deepest level of any region."""
        self.structures.add_raster_crests(self._source, self._sign, levels)
        if buildings is not None:
            self.structures.add_buildings(buildings, levels[1])
        if dikes is not None:
            self.structures.add_dikes(dikes, self.at_rest, levels[1])

    def smooth_crests(self, forest: Forest) -> None:
        """Builds the tree again without the rasters' crests, as an older checkpoint has it."""
        self.structures.remove_raster_crests()
        self.build(forest, self.datum, self._levels, self._max_level_under)

    def build(
        self,
        forest: Forest,
        datum: float,
        levels: tuple[int, int],
        max_level_under: Callable[[np.ndarray], np.ndarray | int],
    ) -> None:
        """Samples the source, each rank under its own cells.

        `max_level_under` gives the deepest level that is needed under each of some triangles.
        """
        self.datum, self._levels, self._max_level_under = datum, levels, max_level_under
        is_uniform = not (
            self._source.varies_in_space
            or self._variant.sphere
            or self.motion.fields
            or self.structures
        )
        self._team, self._max_level = forest.team, 0 if is_uniform else levels[1]
        self._area = np.abs(forest.roots.signed_areas).sum()
        width, self.children = self._variant.bed_rows, np.zeros(0, np.int32)
        self.needed_levels = np.zeros(0, np.uint8)
        self._trees = [np.zeros((0, width)) for _ in range(1 + bool(self.motion.fields))]
        self._below: list[np.ndarray] = []  # the nodes of the tiles that are held
        self._movable: list[tuple[np.ndarray, np.ndarray]] = []  # their leaves, with corners
        self._tiles = tiles = self._build_top(forest)
        self._above = np.flatnonzero(self.children >= 0)
        self._held = np.zeros(len(tiles.node), dtype=bool)
        self._misfit_limits: list[float] = []  # the worst misfit that is left unsplit, by level

        team, under = forest.team, self._tiles_under(forest)
        taken = team.gather(np.array([under.stop]))[: team.rank].max(initial=0)
        share = np.arange(max(taken, under.start), under.stop)
        self._sample_tiles(share, team)
        self._own_tiles = tiles.node[share]
        self._gather_tiles()

    def move(self, time: float) -> None:
        """Displaces the tree to where it is at `time`.

        All ranks call this together. If the displacement is not finite, nothing changes.
        """
        with self._team.together():
            moved = [self._displaced(*leaves, time) for leaves in self._movable]
        self.time = time
        for (leaves, _), coefficients in zip(self._movable, moved, strict=True):
            self._trees[1][leaves, : self._basis.modes] = coefficients
        for nodes in self._below:
            self._update_nodes(nodes)
        self._gather_tiles()

    def cover(self, forest: Forest) -> None:
        """Samples the tiles under this rank's cells that it does not hold yet."""
        under = self._tiles_under(forest)
        if (missing := under.start + np.flatnonzero(~self._held[under])).size:
            self._sample_tiles(missing, None)

    def _gather_tiles(self) -> None:
        """Gives all ranks each tile's top node, and updates the nodes above the tiles."""
        for tree in self._trees:
            tree[self._tiles.node] = np.vstack(self._team.comm.allgather(tree[self._own_tiles]))
        self._update_nodes(self._above)

    def _build_top(self, forest: Forest) -> _Tiles:
        """Splits the roots until they are small enough to be tiles."""
        roots, found = forest.roots, []
        corners, area = roots.corners(), np.abs(roots.signed_areas)
        root, path, node = (
            np.arange(len(area)),
            np.zeros(len(area), np.uint64),
            self._add(len(area)),
        )
        for level in range(self._max_level + 1):
            splits = (area > self._area / _TILES) & (level < self._max_level)
            columns = root, path, np.full(len(area), level), node, corners, area
            found.append([column[~splits] for column in columns])
            root, path, area = (np.repeat(each[splits], 2) for each in (root, path, area / 2))
            path[1::2] |= np.uint64(1 << 63 - level)
            node, corners = self._split(node[splits]), bisect(corners[splits])
        tiles = _Tiles(*map(np.concatenate, zip(*found, strict=True)))
        order = np.lexsort((tiles.path, tiles.root))
        return _Tiles(*(column[order] for column in tiles))

    def _tiles_under(self, forest: Forest) -> slice:
        """The tiles that this rank's cells overlap."""

        def tiles_up_to(root: int, path: int) -> int:
            first, last = self._tiles.root.searchsorted([root, root + 1])
            return int(first + self._tiles.path[first:last].searchsorted(np.uint64(path), "right"))

        if not forest.num_cells:
            return slice(0, 0)
        end = int(forest.path[-1]) | (2**64 - 1) >> int(forest.level[-1])
        start = tiles_up_to(int(forest.root[0]), int(forest.path[0])) - 1
        return slice(start, tiles_up_to(int(forest.root[-1]), end))

    def _sample_tiles(self, chosen: np.ndarray, team: Team | None) -> None:
        """Builds the tree below some tiles.

        The first call has a `team`, which agrees on the misfit above which a leaf of each level is
        split. Later calls use the same limits, so that a tile is the same on any rank.
        """
        tiles, first_new, budget = self._tiles, len(self.children), _EXTRA_NODES
        node, corners, area = tiles.node[:0], tiles.corners[:0], tiles.area[:0]
        near = np.zeros(0, bool)  # whether a structure may touch a node
        for level in range(self._max_level + 1):
            if (joining := chosen[tiles.level[chosen] == level]).size:
                node = np.concatenate([node, tiles.node[joining]])
                corners = np.concatenate([corners, tiles.corners[joining]])
                area = np.concatenate([area, tiles.area[joining]])
                near = np.append(near, np.full(len(joining), bool(self.structures)))
            if near.any():
                near[near] = self.structures.are_near(corners[near])
            deeper = self._max_level - level
            may_split = (level < self._max_level_under(corners)) & np.full(len(node), deeper > 0)
            splits = (
                (area > self._area / _SCANNED_LEAVES) | (level < self._levels[0]) | near
            ) & may_split
            misfit = np.zeros(len(node))
            with team.together() if team else contextlib.nullcontext():
                sampled = np.flatnonzero(~splits)
                for start in range(0, len(sampled), _CHUNK):
                    chunk = sampled[start : start + _CHUNK]
                    misfit[chunk] = self._sample(node[chunk], corners[chunk]) * may_split[chunk]
            if team and deeper:
                self._misfit_limits.append(_threshold(team, misfit, budget // (2 * deeper)))
                budget -= 2 * team.sum(np.count_nonzero(misfit > self._misfit_limits[level]))
            if deeper:
                splits |= misfit > self._misfit_limits[level]
            if self.structures:
                self._raise(node[~splits], corners[~splits], near[~splits], level)
            if self.motion.end_time > -np.inf:
                leaves = np.array_split(np.flatnonzero(~splits), len(node) // _CHUNK + 1)
                self._movable += [(node[each], corners[each]) for each in leaves if len(each)]
            node, corners = self._split(node[splits]), bisect(corners[splits])
            area, near = np.repeat(area[splits] / 2, 2), np.repeat(near[splits], 2)
        self._held[chosen] = True
        nodes = np.concatenate([tiles.node[chosen], np.arange(first_new, len(self.children))])
        self._update_nodes(nodes)
        if self.structures:
            self._pass_levels_up(np.concatenate([self._above, nodes]))
        self._below += [nodes] * (self.motion.end_time > -np.inf)

    def _add(self, count: int) -> np.ndarray:
        first = len(self.children)
        for tree in self._trees:  # the structs then point nowhere, until `_update_nodes`
            tree.resize((first + count, tree.shape[1]), refcheck=False)
        self.children.resize(first + count, refcheck=False)
        self.children[first:] = -1
        self.needed_levels.resize(first + count, refcheck=False)
        return np.arange(first, first + count)

    def _split(self, nodes: np.ndarray) -> np.ndarray:
        children = self._add(2 * len(nodes))
        self.children[nodes] = children[::2]
        return children

    def _update_nodes(self, nodes: np.ndarray) -> None:
        """Renews the structs, and completes some nodes from their polynomials or children."""
        library, children = self._variant.sweeps, self.children
        structs = [library.struct("BedTree", nodes=t, children=children) for t in self._trees]
        self.resting, self.struct = structs[0], structs[-1]
        for struct in structs:
            library.call("update_bed_nodes", struct, nodes, len(nodes))

    def _sample(self, nodes: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Makes leaves of some nodes, and returns each one's misfit in m, or 0 for rounding."""
        basis, points = self._basis, self._basis.sample_points(corners)
        elevation = self.at_rest(points)
        samples = elevation - self.datum
        coefficients, relief = basis.project(samples), np.ptp(samples, axis=0)
        misfit = np.abs(combine(basis.at(basis.points), coefficients) - samples).max(axis=0)
        flat = (misfit > _CLIFF * relief) | (basis.degree == 0)
        misfit[flat], slope_factor = relief[flat], np.zeros(flat.sum())
        if (mean := self._source.mean_over(corners)) is not None:
            mean_error = self._sign * mean - self.datum - coefficients[0]
            coefficients[0] += mean_error
            misfit = np.maximum(misfit, np.abs(mean_error))
            if basis.degree:  # surveys are rough, and a staircase in their place would damp waves
                around = self.at_rest(corners[flat]).T - self.datum
                with_corners = np.vstack([samples[:, flat], around])
                slope_factor = _slope_factor(coefficients[:3, flat], with_corners)
        coefficients[1:3, flat] *= slope_factor
        coefficients[3:, flat] = 0.0
        for tree in self._trees:
            tree[nodes, : basis.modes] = coefficients.T
            if self._variant.sphere:
                tree[nodes, AREA_WEIGHT] = basis.mean(np.cos(np.radians(points[..., 1])))
        if self.motion.fields:
            self._trees[1][nodes, : basis.modes] = self._displaced(nodes, corners, self.time)
        return np.where(misfit > 1e-13 * np.abs(elevation[0]) + 1e-13, misfit, 0.0)

    def _raise(self, leaves: np.ndarray, corners: np.ndarray, near: np.ndarray, level: int) -> None:
        """Lifts the leaves whose centres lie in buildings, and those that crests touch."""
        tree, modes = self._trees[0], self._basis.modes
        tree[leaves, 0] += self.structures.building_heights(corners.mean(axis=1))
        crest = self.structures.highest_in(corners[near]) - self.datum
        touched, crest = leaves[near][~np.isnan(crest)], crest[~np.isnan(crest)]
        self.needed_levels[touched] = level
        at_corners = tree[touched, :1] + np.zeros(3)
        if self._basis.degree:
            first, second = tree[touched, 1], tree[touched, 2]
            at_corners += np.column_stack([first, second, -first - second])
        is_low = at_corners.min(axis=1) < crest
        above = (at_corners[is_low] - crest[is_low, None]).clip(0)
        low, mean = touched[is_low], above.mean(axis=1)
        tree[low, 0], tree[low, 1:modes] = crest[is_low] + mean, 0.0
        if self._basis.degree:
            tree[low, 1:3] = above[:, :2] - mean[:, None]
        if self.motion.fields:
            self._trees[1][leaves, :modes] = self._displaced(leaves, corners, self.time)

    def _pass_levels_up(self, nodes: np.ndarray) -> None:
        parents, needed = nodes[self.children[nodes] >= 0], self.needed_levels
        first = self.children[parents]
        for _ in range(self._max_level):
            needed[parents] = np.maximum(needed[first], needed[first + 1])

    def _displaced(self, leaves: np.ndarray, corners: np.ndarray, time: float) -> np.ndarray:
        displacement = self._basis.project(self.motion(self._basis.sample_points(corners), time))
        return self._trees[0][leaves, : self._basis.modes] + displacement.T


def _slope_factor(coefficients: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The factor on the linear modes that keeps the corner values within the samples' range."""
    mean, first, second = coefficients
    offsets = np.vstack([first, second, -first - second])
    room = np.where(offsets > 0, samples.max(axis=0) - mean, mean - samples.min(axis=0)).clip(0)
    return (room / np.maximum(np.abs(offsets), room + 1e-300)).min(axis=0)


def _threshold(team: Team, values: np.ndarray, most: int) -> float:
    """The least bound, from 0 up, that at most `most` of all ranks' values exceed."""
    positive = values[values > 0]
    excess = team.sum(len(positive)) - most
    return team.nth_smallest(positive, excess - 1) if excess > 0 else 0.0
