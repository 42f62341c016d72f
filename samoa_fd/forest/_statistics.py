"""Counts of a forest's cells, edges, vertices and stacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samoa_fd.forest._forest import Forest


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """The counts of a grid. docs/grid.md gives the relations between them."""

    cells: int
    edges: int
    inner_edges: int
    boundary_edges: int
    crossed_edges: int  # between cells that follow each other on the curve
    colour_edges: int  # all other inner edges
    vertices: int
    inner_vertices: int
    boundary_vertices: int
    min_level: int
    max_level: int
    curve_pieces: int  # stretches in which the curve is continuous
    left_stack_size: int  # the most vertices that lie on that stack at once, in any piece
    right_stack_size: int
    left_boundary_edges: int
    right_boundary_edges: int
    left_boundary_vertices: int
    right_boundary_vertices: int


def count(forest: Forest) -> Statistics:
    """Everything in `Statistics`."""
    earlier, later = (forest.edge_sides // 3).T
    crossed = later == earlier + 1
    outer = forest.boundary_edges
    edges, vertices = len(earlier), len(forest.points)
    on_boundary = np.zeros(vertices, dtype=bool)
    on_boundary[forest.edge_vertices(outer)] = True

    joined = np.zeros(forest.num_cells, dtype=bool)  # to the cell before
    joined[later[crossed]] = True
    joined[1:] &= forest.cell_vertices[1:, 0] == forest.cell_vertices[:-1, 2]
    piece = np.cumsum(~joined) - 1

    # The curve runs between side 1 and corner 1, which is on its right in an anticlockwise cell.
    apex_right = forest.anticlockwise()
    corner_right = _corners_on_the_right(forest, apex_right, joined, crossed)
    cell, side = np.divmod(forest.edge_sides[outer, 0], 3)
    edges_right = int((apex_right[cell] ^ (side == 1)).sum())
    left, right = (
        np.unique(forest.cell_vertices[corners]) for corners in (~corner_right, corner_right)
    )
    return Statistics(
        cells=forest.num_cells,
        edges=edges,
        inner_edges=edges - len(outer),
        boundary_edges=len(outer),
        crossed_edges=int(crossed.sum()),
        colour_edges=edges - len(outer) - int(crossed.sum()),
        vertices=vertices,
        inner_vertices=int((~on_boundary).sum()),
        boundary_vertices=int(on_boundary.sum()),
        min_level=int(forest.level.min()),
        max_level=int(forest.level.max()),
        curve_pieces=int(piece[-1]) + 1,
        left_stack_size=_stack_size(forest, piece, ~corner_right),
        right_stack_size=_stack_size(forest, piece, corner_right),
        left_boundary_edges=len(outer) - edges_right,
        right_boundary_edges=edges_right,
        left_boundary_vertices=int(on_boundary[left].sum()),
        right_boundary_vertices=int(on_boundary[right].sum()),
    )


def _corners_on_the_right(
    forest: Forest, apex_right: np.ndarray, joined: np.ndarray, crossed: np.ndarray
) -> np.ndarray:
    """Which corners (cells, 3) lie on the right of the curve.

    The two ends of a crossed edge lie on opposite sides. So corners 0 and 2 lie opposite
    corner 1, unless the curve enters or leaves beside them through side 1.
    """
    base = forest.cell_edges[:, 1]
    earlier = forest.edge_sides[base, 0] // 3 == np.arange(forest.num_cells)
    enters = crossed[base] & ~earlier & joined
    leaves = crossed[base] & earlier & np.append(joined[1:], False)
    return apex_right[:, None] ^ np.column_stack([~enters, np.zeros_like(enters), ~leaves])


def _stack_size(forest: Forest, piece: np.ndarray, on_side: np.ndarray) -> int:
    """The greatest depth of a stack on which a vertex lies from its first cell to its last."""
    cells = np.nonzero(on_side)[0]
    keys = piece[cells] * len(forest.points) + forest.cell_vertices[on_side]
    first = cells[np.unique(keys, return_index=True)[1]]
    last = cells[::-1][np.unique(keys[::-1], return_index=True)[1]]
    size = forest.num_cells + 1
    change = np.bincount(first, minlength=size) - np.bincount(last + 1, minlength=size)
    return int(np.cumsum(change).max())
