"""The leaves of a forest of bisection trees in curve order, one segment of them on each rank."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from mpi4py import MPI

from samoa_fd._errors import InputError
from samoa_fd.forest._labels import Labels, LabelStore, without_merges_across
from samoa_fd.forest._leaves import AdaptationPlan, Arrays, connect, find_links
from samoa_fd.forest._partition import (
    Partition,
    even_offsets,
    imbalance,
    offsets_of,
    redistribute,
    weighted_offsets,
)
from samoa_fd.forest._roots import Roots
from samoa_fd.parallel._shared import Shared
from samoa_fd.parallel._team import Team, team_of

MAX_LEVEL = 60  # the conforming closure adds at most one level, and a path has 64 bits
MAX_CELLS = 2**28  # on a rank; keeps every index that is derived from a cell's within 32 bits

_ARRAYS = "root path level cell_vertices cell_edges edge_sides edge_root points"
# The imbalance that is allowed in an adapted grid, and between the rounds that lead to it.
_FINAL_IMBALANCE, _INTERMEDIATE_IMBALANCE = 0.01, 0.25


@dataclass(frozen=True, eq=False)
class Round:
    """The result of one round of adaptation, from `Forest.adaptation`.

    To transfer cell values, first move them with `old.carried(values, round.source)`, and then
    index them by `origin`.

    Parameters
    ----------
    source : Forest
        The old cells, repartitioned if necessary so that two cells that merge are on one rank.
    forest : Forest
        The new cells. Each rank's cover the same part of the domain as its cells in `source`.
    origin : numpy.ndarray
        For each new cell, the first cell of `source` that it overlaps. A merged cell also covers
        the one after that.
    """

    source: Forest
    forest: Forest
    origin: np.ndarray


@dataclass(frozen=True, eq=False)
class Forest:
    """One rank's part of a conforming grid, as read-only arrays.

    Get one from `forest_of(grid)`, or by adapting another. The cells are the leaves of bisection
    trees, sorted by `(root, path)`, which is the order of the Sierpinski curve. Each rank holds one
    segment of that curve, and all indices are local to the rank.

    The curve enters a cell at corner 0 and leaves it at corner 2. Side k lies opposite corner k. A
    bisection splits side 1, and the new vertex is corner 1 of both children. Methods that return a
    new forest are collective.

    Parameters
    ----------
    roots : Roots
        The coarsest triangles with their tags, which every rank holds in full.
    root : numpy.ndarray
        (cells,): the index of each cell's root.
    path : numpy.ndarray
        (cells,) of uint64: bit 63 - k is 1 if the path from the root takes the second child of
        the ancestor at level k.
    level : numpy.ndarray
        (cells,) of uint8: the number of bisections below the root.
    cell_vertices : numpy.ndarray
        (cells, 3): the vertex at each corner.
    cell_edges : numpy.ndarray
        (cells, 3): the edge on each side.
    edge_sides : numpy.ndarray
        (edges, 2): an edge's two cells as 3 * cell + side, the earlier on the curve first. The
        second entry is -1 on the domain's boundary. It is -2 - j on shared edge j, across which
        lies a ghost, that is, another rank's cell.
    edge_root : numpy.ndarray
        (edges,): the edge of the roots on which an edge lies, or -1 inside a root.
    boundary_edges : numpy.ndarray
        The edges on the domain's boundary, in ascending order.
    points : numpy.ndarray
        (vertices, 2): the coordinates. They are NaN in a periodic grid, for which see `flat`.
    team : Team
        The ranks that share the grid.
    shared_edges, shared_vertices : Shared
        Those that other ranks have too. Entry j is the edge or vertex `numbers[j]`, shared with
        the rank `ranks[j]`, and `swap(values)` exchanges one row of values for each entry.
    partition : Partition
        Where the segment of each rank starts.
    """

    roots: Roots
    root: np.ndarray
    path: np.ndarray
    level: np.ndarray
    cell_vertices: np.ndarray
    cell_edges: np.ndarray
    edge_sides: np.ndarray
    edge_root: np.ndarray
    boundary_edges: np.ndarray
    points: np.ndarray
    team: Team
    shared_edges: Shared
    shared_vertices: Shared
    partition: Partition
    _store: LabelStore = field(default_factory=LabelStore, init=False, repr=False)

    def __post_init__(self) -> None:
        for array in self._arrays().values():
            array.flags.writeable = False

    @classmethod
    def of_roots(cls, roots: Roots, team: Team | None = None) -> Forest:
        """The forest in which every root is a leaf.

        Parameters
        ----------
        roots : Roots
            The roots, such as those of another forest.
        team : Team or None, default None
            The ranks among which the cells are divided evenly. With None, this rank holds them all.
        """
        team = team or team_of(MPI.COMM_SELF)
        offsets = even_offsets(len(roots.cell_vertices), team.size)
        root = np.arange(*offsets[team.rank : team.rank + 2], dtype=np.int32)
        return of_leaves(roots, team, root, *(np.zeros(len(root), t) for t in ("u8", "u1")))

    @property
    def num_cells(self) -> int:
        """The number of cells on this rank."""
        return len(self.root)

    @property
    def offsets(self) -> np.ndarray:
        """The number of cells before each rank's segment, and last the total, as (ranks + 1,)."""
        return self.partition.offsets

    def areas(self) -> np.ndarray:
        """The areas (cells,) of this rank's cells. A child's is exactly half its parent's."""
        return np.ldexp(np.abs(self.roots.signed_areas)[self.root], -self.level.astype(np.int32))

    @cached_property
    def flat(self) -> tuple[np.ndarray, np.ndarray]:
        """`points` and `cell_vertices` for geometry in the plane, which suit periodic grids too.

        In a periodic grid, a vertex on the periodic boundary has a point for each of its positions.
        """
        if self.roots.cut_open is None:
            return self.points, self.cell_vertices
        arrays = connect(self.roots.cut_open, self.root, self.path, self.level)
        return arrays["points"], arrays["cell_vertices"]

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The coordinates (cells, 3, 2) of the cells' corners.

        Parameters
        ----------
        cells : numpy.ndarray or slice, default slice(None)
            The cells to take, by default all of this rank's.
        """
        points, cell_points = self.flat
        return points[cell_points[cells]]

    def centres(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The coordinates (cells, 2) of the cells' centroids.

        Parameters
        ----------
        cells : numpy.ndarray or slice, default slice(None)
            The cells to take, by default all of this rank's.
        """
        points, cell_points = self.flat
        first, *others = cell_points[cells].T
        sums = points.take(first, axis=0)
        for corner in others:
            sums += points.take(corner, axis=0)
        return np.divide(sums, 3, out=sums)

    def anticlockwise(self, cells: slice = slice(None)) -> np.ndarray:
        """Whether each cell's corners 0, 1, 2 run anticlockwise. A bisection reverses the sense.

        Parameters
        ----------
        cells : slice, default slice(None)
            The cells to take, by default all of this rank's.
        """
        return (self.roots.signed_areas[self.root[cells]] > 0) ^ (self.level[cells] % 2 == 1)

    def turned_anticlockwise(self, by_corner: np.ndarray, cells: slice = slice(None)) -> np.ndarray:
        """An array by corner, reordered so that each cell's corners run anticlockwise.

        Parameters
        ----------
        by_corner : numpy.ndarray
            (cells, 3): an entry for each corner of the `cells`, such as its vertex.
        cells : slice, default slice(None)
            The cells to which the rows belong, by default all of this rank's.
        """
        return np.where(self.anticlockwise(cells)[:, None], by_corner, by_corner[:, ::-1])

    def corners_by_age(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each cell's corner numbers (cells, 3), from its oldest vertex to its newest.

        A vertex is newer than those of the cell whose bisection made it, and the roots' vertices go
        by their index. No partition changes this order, and the cells of `grid.mesh` use it.

        Parameters
        ----------
        cells : numpy.ndarray or slice, default slice(None)
            The cells to take, by default all of this rank's.
        """
        return self.roots.corners_by_age(self.root[cells], self.path[cells], self.level[cells])

    @cached_property
    def shared_ends(self) -> np.ndarray:
        """The older and the newer end (shared edges, 2) of shared edges, as 3 * cell + corner."""
        cell, side = np.divmod(self.edge_sides[self.shared_edges.numbers, 0], 3)
        order = self.corners_by_age(cell)
        return (3 * cell[:, None] + order[order != side[:, None]].reshape(-1, 2)).astype(np.int32)

    def edge_vertices(self, edges: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The two vertices (edges, 2) of edges.

        Parameters
        ----------
        edges : numpy.ndarray or slice, default slice(None)
            The edges to take, by default all of this rank's.
        """
        cell, side = np.divmod(self.edge_sides[edges, :1], 3)
        return self.cell_vertices[cell, (side + [1, 2]) % 3]

    def edge_middles(self, edges: np.ndarray) -> np.ndarray:
        """The midpoints (edges, 2) of edges; on a periodic boundary, beside the edge's first cell.

        Parameters
        ----------
        edges : numpy.ndarray
            The edges' indices.
        """
        (points, cell_points), (cell, side) = self.flat, np.divmod(self.edge_sides[edges, :1], 3)
        return points[cell_points[cell, (side + [1, 2]) % 3]].mean(axis=1)

    def tagged_cells(self, tag: int) -> np.ndarray:
        """The indices of this rank's cells that carry a tag.

        Parameters
        ----------
        tag : int
            A cell tag of the roots, as in `dx(tag)`. Any other raises KeyError.
        """
        return np.flatnonzero(np.isin(self.root, self.roots.cell_tags[tag]))

    def tagged_edges(self, tag: int) -> np.ndarray:
        """The indices of this rank's edges that carry a tag, on the boundary or inside the domain.

        Parameters
        ----------
        tag : int
            A facet tag of the roots, as in `ds(tag)` or `dS(tag)`. Any other raises KeyError.
        """
        return edges_on(self, self.roots.edge_tags[tag])

    @cached_property
    def _edges_on_roots(self) -> tuple[np.ndarray, np.ndarray]:
        edges = np.flatnonzero(self.edge_root >= 0)
        return edges, self.edge_root[edges]

    def adaptation(self, marks: np.ndarray) -> Round | None:
        """One round of conforming refinement and coarsening, without load balancing.

        Parameters
        ----------
        marks : numpy.ndarray
            (cells,) of int8, contiguous. A cell with a positive mark is bisected once, and the
            conforming closure may bisect any cell once or twice. A vertex is removed, and its cells
            merge in pairs, if it is the newest vertex of them all and all their marks are negative.
            Cells do not merge across the border of a label that was marked on the grid's mesh.

        Returns
        -------
        Round or None
            None if nothing changes on any rank.

        Raises
        ------
        InputError
            If a rank would have over 2**28 cells.
        """
        if marks.shape != self.root.shape:
            raise ValueError(
                f"the marks have the shape {marks.shape}; give one for each of this rank's "
                f"{self.num_cells} cells"
            )
        if labels := labels_of(self):
            marks = without_merges_across(labels, self, marks)
        plan = self._plan(marks)
        outcome = np.array([*plan.count(), self._merges_with_next_rank(plan)], np.int64)
        cells, changes, split_pairs = self.team.gather(outcome).T
        if not changes.any():
            return None
        if split_pairs.any():  # move those cuts by one cell, so that each pair is on one rank
            offsets = self.offsets
            source = self._repartitioned(offsets + np.isin(offsets, offsets[1:][split_pairs > 0]))
            return source.adaptation(self.carried(marks, source))
        _check_size(cells.max())
        arrays, origin = plan.rewrite()
        partition = Partition(offsets_of(cells), self.partition.starts)
        forest = _with_neighbour_ranks(self.roots, self.team, arrays, partition)
        return Round(self, labelled(forest, labels), origin)

    def adapted_once(self, marks: np.ndarray) -> tuple[Forest, np.ndarray] | None:
        """One round of adaptation for a forest on one rank, where `Round.source` is this forest.

        Parameters
        ----------
        marks : numpy.ndarray
            (cells,) of int8: positive to bisect, and negative to allow merging, as in `adaptation`.

        Returns
        -------
        tuple of Forest and numpy.ndarray, or None
            The new forest, and the first old cell that each new cell overlaps; or None if nothing
            changes.
        """
        change = self.adaptation(marks)
        return None if change is None else (change.forest, change.origin)

    def with_levels(self, target: np.ndarray) -> Forest:
        """The coarsest conforming forest that has level `target[c]` or more all over each cell c.

        It takes as many rounds as that needs, and then balances the ranks' cells to about 1 %.

        Parameters
        ----------
        target : numpy.ndarray
            (cells,) of integers, from 0 to `MAX_LEVEL`. A cell whose level is above its target
            merges if its neighbours allow it.

        Raises
        ------
        InputError
            If a target passes `MAX_LEVEL`, or a rank would have over 2**28 cells.
        """
        bisections = np.maximum(target - self.level, 0)
        if (deepest := self.team.max(int(target[bisections > 0].max(initial=0)))) > MAX_LEVEL:
            raise InputError(
                f"a cell would reach level {deepest}, past the limit of {MAX_LEVEL} bisections; "
                "ask for fewer levels, or start from finer roots"
            )
        _check_size(self.team.total(np.exp2(bisections)) / self.team.size)
        forest, target = self, target.astype(np.int8)
        while change := forest.adaptation(target - forest.level.view(np.int8)):
            target = np.maximum.reduceat(forest.carried(target, change.source), change.origin)
            forest = change.forest.balanced(threshold=_INTERMEDIATE_IMBALANCE)
            target = change.forest.carried(target, forest)
        return forest.balanced()

    def balanced(
        self, weights: np.ndarray | None = None, threshold: float = _FINAL_IMBALANCE
    ) -> Forest:
        """The same cells, repartitioned so that each rank has about the same sum of weights.

        Parameters
        ----------
        weights : numpy.ndarray or None, default None
            (cells,): the cost of each cell in any unit, not negative. With None all cost the same.
        threshold : float, default 0.01
            This forest itself is returned if the greatest load exceeds the mean load by no more
            than this fraction of it.
        """
        loads = np.diff(self.offsets)
        if weights is not None:
            loads = self.team.gather(np.array([weights.sum()], np.float64))
        if imbalance(loads) <= threshold:
            return self
        weights = np.ones(self.num_cells) if weights is None else weights
        return self._repartitioned(weighted_offsets(self.team, self.offsets, self.path, weights))

    def carried(self, values: np.ndarray, to: Forest) -> np.ndarray:
        """Moves cell values to another partition of the same cells. It is collective.

        Parameters
        ----------
        values : numpy.ndarray
            (cells, ...): the values of this rank's cells.
        to : Forest
            A forest with the same cells, such as `balanced()` or a `Round.source`.

        Returns
        -------
        numpy.ndarray
            The values of this rank's cells in `to`. It may be `values` itself if they are the same.
        """
        return redistribute(self.team, values, self.offsets, to.offsets)

    def _plan(self, marks: np.ndarray) -> AdaptationPlan:
        plan, edges = AdaptationPlan(self._arrays(), marks), self.shared_edges
        while self.team.size > 1:  # continue the closure across ranks until no cut is new
            mine = plan.cut[edges.numbers]
            arrived = edges.numbers[edges.swap(mine) > mine]
            if not self.team.any(len(arrived)):
                break
            plan.cut_shared_edges(arrived)
        plan.find_kept_vertices()
        self.shared_vertices.maximise(plan.kept)
        return plan

    def _merges_with_next_rank(self, plan: AdaptationPlan) -> bool:
        """Whether this rank's last cell merges with a sibling on a later rank."""
        if not self.num_cells or plan.kept[self.cell_vertices[-1, 1]]:
            return False
        return not int(self.path[-1]) >> (64 - int(self.level[-1])) & 1

    def _repartitioned(self, offsets: np.ndarray) -> Forest:
        if np.array_equal(offsets, self.offsets):
            return self
        keys = (self.root, self.path, self.level)
        moved = (redistribute(self.team, key, self.offsets, offsets) for key in keys)
        return labelled(of_leaves(self.roots, self.team, *moved), labels_of(self))

    def _arrays(self) -> Arrays:
        arrays = {name: getattr(self, name) for name in _ARRAYS.split()}
        # The C code reads `open_edges` only of a forest under construction, so any array will do.
        return arrays | {"open_edges": self.boundary_edges}


def of_leaves(
    roots: Roots, team: Team, root: np.ndarray, path: np.ndarray, level: np.ndarray
) -> Forest:
    """The forest with these leaves, of which each rank gives its own segment. It is collective."""
    partition = Partition.agreed(team, root, path)
    _check_size(np.diff(partition.offsets).max())
    return _with_neighbour_ranks(roots, team, connect(roots, root, path, level), partition)


def edges_on(forest: Forest, root_edges: np.ndarray) -> np.ndarray:
    """The indices of this rank's edges that lie on some edges of the roots."""
    edges, roots = forest._edges_on_roots
    is_chosen = np.zeros(len(forest.roots.edge_sides), bool)
    is_chosen[root_edges] = True
    return edges[is_chosen[roots]]


def labels_of(forest: Forest) -> Labels:
    """The labels beyond the roots' tags, with those just marked on a mesh. It is collective."""
    return forest._store.current(forest)


def labelled(
    forest: Forest, labels: Labels, reader: Callable[[Forest], Labels] | None = None
) -> Forest:
    """Gives the forest the labels that its adaptation respects, or their reader, and returns it."""
    forest._store.labels, forest._store.reader = labels, reader
    return forest


def level_for(forest: Forest, cells: float) -> int:
    """The lowest level at which a uniform refinement of the roots has at least so many cells.

    That is ceil(log2(cells / roots)), or 0 if there are enough roots.

    Parameters
    ----------
    forest : Forest
        Any forest on those roots.
    cells : float
        The number of cells on all ranks together.
    """
    return max(0, math.ceil(math.log2(max(cells, 1) / len(forest.roots.cell_vertices)) - 1e-6))


def _with_neighbour_ranks(roots: Roots, team: Team, arrays: Arrays, partition: Partition) -> Forest:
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
