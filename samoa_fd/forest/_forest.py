"""The leaves of a forest of bisection trees, in curve order, with one stretch on each rank."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from samoa_fd._errors import InputError
from samoa_fd.forest._leaves import Arrays, Plan, connect, find_links
from samoa_fd.forest._partition import Partition, carry, cut, even_offsets, imbalance, offsets_of
from samoa_fd.forest._roots import Roots
from samoa_fd.forest._shared import Shared
from samoa_fd.forest._team import Team, team_of

MAX_LEVEL = 60  # closure adds at most one, and a path has 64 bits
MAX_CELLS = 2**28  # on a rank; keeps every index that is derived from a cell's within 32 bits

_ARRAYS = "root path level cell_vertices cell_edges edge_sides edge_root points"
_EVEN, _ROUGHLY_EVEN = 0.01, 0.25  # the imbalance of a finished grid, and of one on the way


@dataclass(frozen=True, eq=False)
class Round:
    """One round of adaptation."""

    source: Forest  # the old leaves, shared out so that the two cells of each merge are together
    forest: Forest
    origin: np.ndarray  # the first cell of `source` that each new cell overlaps


@dataclass(frozen=True, eq=False)
class Forest:
    """This rank's stretch of a conforming grid, as read-only arrays.

    Cells are sorted by `(root, path)`, which is the order of the curve. The curve enters a cell
    at corner 0 and leaves at corner 2. Side k lies opposite corner k; a bisection cuts side 1.
    Methods that give a new forest are collective.
    """

    roots: Roots
    root: np.ndarray  # (cells,)
    path: np.ndarray  # (cells,): bit 63 - k says which child was taken at level k
    level: np.ndarray  # (cells,)
    cell_vertices: np.ndarray  # (cells, 3)
    cell_edges: np.ndarray  # (cells, 3)
    # (edges, 2): 3 * cell + side, earlier cell first. The second is -1 outside the domain, and
    # -2 - j for the ghost, another rank's cell, across shared edge j.
    edge_sides: np.ndarray
    edge_root: np.ndarray  # (edges,): the roots' edge on which an edge lies, or -1
    boundary_edges: np.ndarray  # of the domain, ascending
    points: np.ndarray  # (vertices, 2); NaN in a periodic grid, for which see `flat`
    team: Team
    shared_edges: Shared
    shared_vertices: Shared
    partition: Partition

    def __post_init__(self) -> None:
        for array in self._arrays().values():
            array.flags.writeable = False

    @classmethod
    def of_roots(cls, roots: Roots, team: Team | None = None) -> Forest:
        """The forest in which every root is a leaf. Without a team, this rank holds them all."""
        team = team or team_of(MPI.COMM_SELF)
        offsets = even_offsets(len(roots.cell_vertices), team.size)
        root = np.arange(*offsets[team.rank : team.rank + 2], dtype=np.int32)
        return of_leaves(roots, team, root, *(np.zeros(len(root), t) for t in ("u8", "u1")))

    @property
    def num_cells(self) -> int:
        """On this rank."""
        return len(self.root)

    @property
    def offsets(self) -> np.ndarray:
        """The number of cells before each rank's stretch, and last the number of all."""
        return self.partition.offsets

    def areas(self) -> np.ndarray:
        """Cell areas, with each child's exactly half its parent's."""
        return np.ldexp(np.abs(self.roots.signed_areas)[self.root], -self.level.astype(np.int32))

    @cached_property
    def flat(self) -> tuple[np.ndarray, np.ndarray]:
        """`points` and `cell_vertices` in the plane, with a periodic grid's seams cut open."""
        if self.roots.cut_open is None:
            return self.points, self.cell_vertices
        arrays = connect(self.roots.cut_open, self.root, self.path, self.level)
        return arrays["points"], arrays["cell_vertices"]

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Corner coordinates, of shape (cells, 3, 2)."""
        points, cell_points = self.flat
        return points[cell_points[cells]]

    def centres(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Centroids, of shape (cells, 2)."""
        points, cell_points = self.flat
        first, *others = cell_points[cells].T
        sums = points.take(first, axis=0)
        for corner in others:
            sums += points.take(corner, axis=0)
        return np.divide(sums, 3, out=sums)

    def anticlockwise(self, cells: slice = slice(None)) -> np.ndarray:
        """Whether each cell's corners run anticlockwise. A bisection reverses them."""
        return (self.roots.signed_areas[self.root[cells]] > 0) ^ (self.level[cells] % 2 == 1)

    def turned_anticlockwise(self, by_corner: np.ndarray, cells: slice = slice(None)) -> np.ndarray:
        """An array (cells, 3), reversed for the cells that run clockwise."""
        return np.where(self.anticlockwise(cells)[:, None], by_corner, by_corner[:, ::-1])

    def corners_by_age(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each cell's corners (cells, 3), as `Roots.corners_by_age` orders them."""
        return self.roots.corners_by_age(self.root[cells], self.path[cells], self.level[cells])

    @cached_property
    def shared_ends(self) -> np.ndarray:
        """The older and the newer end of each shared edge, as 3 * cell + corner."""
        cell, side = np.divmod(self.edge_sides[self.shared_edges.numbers, 0], 3)
        order = self.corners_by_age(cell)
        return (3 * cell[:, None] + order[order != side[:, None]].reshape(-1, 2)).astype(np.int32)

    def edge_vertices(self, edges: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The ends of edges, of shape (edges, 2)."""
        cell, side = np.divmod(self.edge_sides[edges, :1], 3)
        return self.cell_vertices[cell, (side + [1, 2]) % 3]

    def edge_middles(self, edges: np.ndarray) -> np.ndarray:
        """Coordinates (edges, 2), as each edge's first cell sees them."""
        (points, cell_points), (cell, side) = self.flat, np.divmod(self.edge_sides[edges, :1], 3)
        return points[cell_points[cell, (side + [1, 2]) % 3]].mean(axis=1)

    def tagged_cells(self, tag: int) -> np.ndarray:
        return np.flatnonzero(np.isin(self.root, self.roots.cell_tags[tag]))

    def tagged_edges(self, tag: int) -> np.ndarray:
        return np.flatnonzero(np.isin(self.edge_root, self.roots.edge_tags[tag]))

    def adaptation(self, marks: np.ndarray) -> Round | None:
        """Bisects cells with positive marks, and merges patches whose marks are all negative.

        Closure may bisect a cell twice. Returns None if nothing changes on any rank.
        """
        if marks.shape != self.root.shape:
            raise ValueError(f"{marks.shape} marks for {self.num_cells} cells")
        plan = self._plan(marks)
        outcome = np.array([*plan.count(), self._merges_across_end(plan)], np.int64)
        cells, changes, parted = self.team.gather(outcome).T
        if not changes.any():
            return None
        if parted.any():
            offsets = self.offsets
            source = self._recut(offsets + np.isin(offsets, offsets[1:][parted > 0]))
            return source.adaptation(self.carried(marks, source))
        _check_size(cells.max())
        arrays, origin = plan.rewrite()
        partition = Partition(offsets_of(cells), self.partition.starts)
        return Round(self, _linked(self.roots, self.team, arrays, partition), origin)

    def adapted_once(self, marks: np.ndarray) -> tuple[Forest, np.ndarray] | None:
        """The `forest` and `origin` of `adaptation`, which suffice on one rank."""
        change = self.adaptation(marks)
        return None if change is None else (change.forest, change.origin)

    def with_levels(self, target: np.ndarray) -> Forest:
        """The coarsest conforming forest that has level `target[c]` or more all over cell c."""
        gain = np.maximum(target - self.level, 0)
        if (deepest := self.team.max(int(target[gain > 0].max(initial=0)))) > MAX_LEVEL:
            raise InputError(f"level {deepest} is past the limit of {MAX_LEVEL} bisections")
        _check_size(self.team.total(np.exp2(gain)) / self.team.size)
        forest, target = self, target.astype(np.int8)
        while change := forest.adaptation(target - forest.level.view(np.int8)):
            target = np.maximum.reduceat(forest.carried(target, change.source), change.origin)
            forest = change.forest.balanced(threshold=_ROUGHLY_EVEN)
            target = change.forest.carried(target, forest)
        return forest.balanced()

    def balanced(self, weights: np.ndarray | None = None, threshold: float = _EVEN) -> Forest:
        """The same cells with an even weight on each rank, if the imbalance passes `threshold`."""
        loads = np.diff(self.offsets)
        if weights is not None:
            loads = self.team.gather(np.array([weights.sum()], np.float64))
        if imbalance(loads) <= threshold:
            return self
        weights = np.ones(self.num_cells) if weights is None else weights
        return self._recut(cut(self.team, self.offsets, self.path, weights))

    def carried(self, values: np.ndarray, to: Forest) -> np.ndarray:
        """Values (cells, ...) for a forest that has the same cells on other ranks."""
        return carry(self.team, values, self.offsets, to.offsets)

    def _plan(self, marks: np.ndarray) -> Plan:
        plan, edges = Plan(self._arrays(), marks), self.shared_edges
        while self.team.size > 1:
            mine = plan.cut[edges.numbers]
            arrived = edges.numbers[edges.swap(mine) > mine]
            if not self.team.any(len(arrived)):
                break
            plan.cut_too(arrived)
        plan.find_staying()
        self.shared_vertices.maximise(plan.stays)
        return plan

    def _merges_across_end(self, plan: Plan) -> bool:
        """Whether the last cell merges with one after it."""
        if not self.num_cells or plan.stays[self.cell_vertices[-1, 1]]:
            return False
        return not int(self.path[-1]) >> (64 - int(self.level[-1])) & 1

    def _recut(self, offsets: np.ndarray) -> Forest:
        if np.array_equal(offsets, self.offsets):
            return self
        keys = (self.root, self.path, self.level)
        return of_leaves(
            self.roots, self.team, *(carry(self.team, key, self.offsets, offsets) for key in keys)
        )

    def _arrays(self) -> Arrays:
        arrays = {name: getattr(self, name) for name in _ARRAYS.split()}
        return arrays | {"open_edges": self.boundary_edges}  # only new forests need them all


def of_leaves(
    roots: Roots, team: Team, root: np.ndarray, path: np.ndarray, level: np.ndarray
) -> Forest:
    """The forest of which each rank gives a stretch."""
    partition = Partition.agreed(team, root, path)
    _check_size(np.diff(partition.offsets).max())
    return _linked(roots, team, connect(roots, root, path, level), partition)


def level_for(forest: Forest, cells: float) -> int:
    """The first level at which a uniform grid on the forest's roots has that many cells."""
    return max(0, math.ceil(math.log2(max(cells, 1) / len(forest.roots.cell_vertices)) - 1e-6))


def _linked(roots: Roots, team: Team, arrays: Arrays, partition: Partition) -> Forest:
    edges, vertices = (
        Shared(team, rows) for rows in find_links(roots, arrays, partition, team.rank)
    )
    across, open_edges = arrays["edge_sides"][:, 1], arrays.pop("open_edges")
    across[edges.numbers] = -2 - np.arange(len(edges.numbers))
    return Forest(
        roots,
        **arrays,
        boundary_edges=open_edges[across[open_edges] == -1],
        team=team,
        shared_edges=edges,
        shared_vertices=vertices,
        partition=partition,
    )


def _check_size(cells: float) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"the grid would have {cells:.3g} cells on a rank, and the limit is {MAX_CELLS:,}; "
            "ask for fewer levels"
        )
