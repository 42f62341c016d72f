"""Counts of a forest's cells, edges, vertices and stacks."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._partition import imbalance


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """The counts of a whole grid, from `SierpinskiGrid.statistics`.

    For c cells of which e_b edges are on the boundary, there are (3 c + e_b) / 2 edges, and on a
    connected domain without holes (c + e_b) / 2 + 1 vertices. The attributes from `ranks` on depend
    on the partition, and `==` ignores them.

    Attributes
    ----------
    cells, edges, vertices : int
        The totals.
    inner_edges, boundary_edges, inner_vertices, boundary_vertices : int
        Those inside the domain, and those on its boundary.
    crossed_edges : int
        The edges between two cells that follow each other on the curve.
    colour_edges : int
        All other inner edges.
    min_level, max_level : int
        The lowest and the highest level of a cell.
    curve_pieces : int
        The number of continuous pieces of the curve.
    left_stack_size, right_stack_size : int
        The greatest depth of the vertex stack on that side of the curve, in any piece. A traversal
        pushes a vertex at its first cell, and pops it after its last.
    left_boundary_edges, right_boundary_edges, left_boundary_vertices, right_boundary_vertices : int
        The domain's boundary on each side of the curve. A vertex at which a piece starts or ends
        may be on both.
    ranks : int
        The number of ranks.
    imbalance : float
        The most cells on a rank over the mean, less 1.
    neighbours : int
        The most ranks with which one rank shares a vertex.
    shared_edges, shared_vertices : int
        The edges and vertices that several ranks have.
    longest_border : int
        The most edges that two ranks share.
    vertex_links : int
        The pairs of ranks that share a vertex, summed over all vertices.
    """

    cells: int
    edges: int
    inner_edges: int
    boundary_edges: int
    crossed_edges: int
    colour_edges: int
    vertices: int
    inner_vertices: int
    boundary_vertices: int
    min_level: int
    max_level: int
    curve_pieces: int
    left_stack_size: int
    right_stack_size: int
    left_boundary_edges: int
    right_boundary_edges: int
    left_boundary_vertices: int
    right_boundary_vertices: int
    ranks: int = field(compare=False)
    imbalance: float = field(compare=False)
    neighbours: int = field(compare=False)
    shared_edges: int = field(compare=False)
    shared_vertices: int = field(compare=False)
    longest_border: int = field(compare=False)
    vertex_links: int = field(compare=False)


def count(forest: Forest) -> Statistics:
    """Computes the `Statistics` of a forest. It is collective."""
    team, outer, level = forest.team, forest.boundary_edges, forest.level
    edges, vertices = forest.shared_edges, forest.shared_vertices
    own_edges, own_vertices = edges.owned(len(forest.edge_root)), vertices.owned(len(forest.points))

    def owned_and_listed(some: np.ndarray) -> np.ndarray:
        """A mask of the vertices that this rank owns and any rank lists."""
        listed = np.zeros(len(forest.points), np.uint8)
        listed[some] = 1
        vertices.maximise(listed)
        return (listed > 0) & own_vertices

    curve = _Curve(forest)
    # The curve runs between side 1 and corner 1, which is on its right in an anticlockwise cell.
    apex_right = forest.anticlockwise()
    corner_right = curve.corners_on_the_right(apex_right)
    cell, side = np.divmod(forest.edge_sides[outer, 0], 3)
    edges_right = apex_right[cell] ^ (side == 1)
    on_boundary = owned_and_listed(forest.edge_vertices(outer))
    masks = {
        "edges": own_edges,
        "crossed_edges": curve.crossed & own_edges,
        "vertices": own_vertices,
        "boundary_vertices": on_boundary,
        "left_boundary_edges": ~edges_right,
        "right_boundary_edges": edges_right,
        "left_boundary_vertices": on_boundary
        & owned_and_listed(forest.cell_vertices[~corner_right]),
        "right_boundary_vertices": on_boundary
        & owned_and_listed(forest.cell_vertices[corner_right]),
        "curve_pieces": ~curve.joined[:-1],
        "shared_edges": edges.ranks > team.rank,
        "shared_vertices": own_vertices[np.unique(vertices.numbers)],
        "vertex_links": vertices.ranks > team.rank,
    }
    sums = {name: team.sum(int(mask.sum())) for name, mask in masks.items()}
    boundary_edges = team.sum(len(outer))
    return Statistics(
        **sums,
        cells=int(forest.offsets[-1]),
        inner_edges=sums["edges"] - boundary_edges,
        boundary_edges=boundary_edges,
        colour_edges=sums["edges"] - boundary_edges - sums["crossed_edges"],
        inner_vertices=sums["vertices"] - sums["boundary_vertices"],
        min_level=team.min(int(level.min(initial=255))),
        max_level=team.max(int(level.max(initial=0))),
        left_stack_size=curve.stack_size(~corner_right),
        right_stack_size=curve.stack_size(corner_right),
        ranks=team.size,
        imbalance=imbalance(np.diff(forest.offsets)),
        neighbours=team.max(len(vertices.parts)),
        longest_border=team.max(int(np.bincount(edges.ranks).max(initial=0))),
    )


class _Curve:
    """Where the curve crosses edges and where it jumps, also from rank to rank."""

    def __init__(self, forest: Forest) -> None:
        self._forest, team, shared = forest, forest.team, forest.shared_edges
        start = forest.offsets[team.rank]
        # Each edge's two cells, counted from this rank's first; -2 outside the domain.
        cells = np.where(forest.edge_sides < 0, -2, forest.edge_sides.astype(np.int64) // 3)
        mine = cells[shared.numbers, 0]
        cells[shared.numbers] = np.sort([mine, shared.swap(mine + start) - start], axis=0).T
        self._earlier, later = cells.T
        self.crossed = later == self._earlier + 1

        # Whether each cell, and the next rank's first, continues the curve without a jump.
        self.joined = np.zeros(forest.num_cells + 1, dtype=bool)
        self.joined[later[self.crossed]] = True
        self.joined[1:-1] &= forest.cell_vertices[1:, 0] == forest.cell_vertices[:-1, 2]
        passage = np.where(shared.ranks < team.rank, 0, 2)
        at_end = (forest.shared_ends % 3 == passage[:, None]).astype(np.uint8)
        meets = (at_end & shared.swap(at_end)).any(axis=1)
        self.joined[later[shared.numbers[self.crossed[shared.numbers] & ~meets]]] = False
        pieces = np.cumsum(~self.joined[:-1])
        self._piece = pieces + self._exclusive_scan(pieces[-1:].sum())

    def corners_on_the_right(self, apex_right: np.ndarray) -> np.ndarray:
        """Which corners (cells, 3) lie on the right of the curve.

        The two ends of a crossed edge lie on opposite sides. So corners 0 and 2 lie opposite
        corner 1, unless the curve enters or leaves beside them through side 1.
        """
        base = self._forest.cell_edges[:, 1]
        earlier = self._earlier[base] == np.arange(len(base))
        enters = self.crossed[base] & ~earlier & self.joined[:-1]
        leaves = self.crossed[base] & earlier & self.joined[1:]
        return apex_right[:, None] ^ np.column_stack([~enters, np.zeros_like(enters), ~leaves])

    def stack_size(self, on_side: np.ndarray) -> int:
        """The greatest depth of a stack on which a vertex lies from its first cell to its last."""
        forest, shared = self._forest, self._forest.shared_vertices
        cells, vertices = np.nonzero(on_side)[0], len(forest.points)
        keys = self._piece[cells] * vertices + forest.cell_vertices[on_side]
        stacked, first = np.unique(keys, return_index=True)
        first, last = cells[first], cells[::-1][np.unique(keys[::-1], return_index=True)[1]]

        # Only a rank's first and last piece of the curve can continue on another rank.
        ends = np.concatenate([self._piece[:1], self._piece[-1:], [0, 0]])[:2]
        is_stacked = np.isin(ends * vertices + shared.numbers[:, None], stacked)
        theirs = shared.swap(np.where(is_stacked, ends, -1)) * vertices + shared.numbers[:, None]
        pushed = first[~np.isin(stacked, theirs[shared.ranks < forest.team.rank])]
        popped = last[~np.isin(stacked, theirs[shared.ranks > forest.team.rank])]
        size = forest.num_cells + 1
        change = np.bincount(pushed, minlength=size) - np.bincount(popped + 1, minlength=size)
        return int(forest.team.max(self._exclusive_scan(change.sum()) + np.cumsum(change).max()))

    def _exclusive_scan(self, number: np.integer) -> int:
        """The sum over the ranks before this one."""
        team = self._forest.team
        return int(team.gather(np.array([number], np.int64))[: team.rank].sum())
