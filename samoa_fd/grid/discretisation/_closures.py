"""The closures of a DMPlex's cells as arrays, and what follows from them without a search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc

from samoa_fd.forest._forest import Forest
from samoa_fd.grid.discretisation._petsc import address_of, check
from samoa_fd.parallel._compiler import Library

_library = Library(
    Path(__file__).with_name("closures.c"), INDEX_BYTES=np.dtype(PETSc.IntType).itemsize
)


@dataclass(frozen=True, eq=False)
class Closures:
    """A row of `points` (cells, 7) is a cell's closure, as points of the plex.

    It has the cell's vertices from the oldest to the newest, the edges opposite them, and the cell.
    An edge starts at its older vertex, so Firedrake's orientation of every edge is 0, and ranks
    agree on it. That of the cells is `permutation` (cells,).
    """

    points: np.ndarray
    permutation: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def taken(self, cells: np.ndarray) -> Closures:
        return Closures(self.points.take(cells, axis=0), self.permutation.take(cells))

    def point_order(self, count: int) -> np.ndarray:
        """All `count` points, in the order of the last closure that has each."""
        order = np.empty(count, np.int32)
        seen = np.zeros(count, np.uint8)
        _library.call("order_points", len(self), self.points, count, seen, order)
        return order

    def sides(self, first_edge: int, stop: int) -> np.ndarray:
        """Each edge's cells (edges, 2) as 3 * cell + side, ascending, and then -1 if it has one."""
        sides = np.full((stop - first_edge, 2), -1, np.int32)
        _library.call("find_sides", len(self), self.points, first_edge, sides)
        return sides

    def add_ends(self, mask: np.ndarray) -> None:
        """Adds the edges' vertices to a mask of points."""
        _library.call("add_ends", len(self), self.points, mask.view(np.uint8))

    def nodes(self, offsets: np.ndarray, entity: np.ndarray, place: np.ndarray) -> np.ndarray:
        """The nodes (cells, size) of an element, from each point's first node.

        Node j lies on the point `entity[j]` of the closure, at `place[permutation, j]` among its
        nodes.
        """
        size = len(entity)
        nodes = np.empty((len(self), size), np.int32)
        cells = len(self), self.points, self.permutation
        _library.call("list_nodes", *cells, offsets, size, entity, place, nodes)
        return nodes.astype(PETSc.IntType, copy=False)


def closures_of(forest: Forest) -> tuple[Closures, np.ndarray, np.ndarray]:
    """The closures, and the cones and their orientations for `DMPlexCreateFromDAG`.

    The plex's points are the forest's cells, then its vertices, then its edges.
    """
    cells = forest.num_cells
    closures = Closures(np.empty((cells, 7), np.int32), np.empty(cells, np.int8))
    cones = np.empty(3 * cells + 2 * len(forest.edge_root), np.int32)
    orientations = np.zeros(len(cones), np.int32)
    _library.call(
        "close_cells",
        cells,
        len(forest.points),
        forest.cell_vertices,
        forest.cell_edges,
        forest.corners_by_age(),
        forest.anticlockwise().view(np.uint8),
        closures.points,
        cones,
        orientations,
        closures.permutation,
    )
    return closures, cones, orientations


def section_of(plex: PETSc.DMPlex, order: PETSc.IS, counts: Sequence[int]) -> PETSc.Section:
    """The section with `counts[d]` nodes on each point of dimension d, numbered in this order."""
    section = PETSc.Section().create(comm=plex.comm)
    section.setChart(*plex.getChart())
    section.setPermutation(order)
    for dimension, count in enumerate(counts):
        if count:
            points = plex.getDepthStratum(dimension)
            setter = address_of("PetscSectionSetDof")
            check(_library.call("set_counts", setter, section.handle, *points, int(count)))
    section.setUp()
    return section


def offsets_of(plex: PETSc.DMPlex, order: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    """The first node of each point in that section."""
    by_point, offsets = np.empty((2, len(order)), np.int32)
    for dimension, count in enumerate(counts):
        by_point[slice(*plex.getDepthStratum(dimension))] = count
    _library.call("find_offsets", len(order), order, by_point, offsets)
    return offsets
