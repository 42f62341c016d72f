"""A forest as a distributed DMPlex: each rank's cells, joined by a star forest, without overlap."""

from __future__ import annotations

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from samoa_fd.forest._forest import Forest

CELL_TAGS, EDGE_TAGS = "Cell Sets", "Face Sets"


def plex_of(forest: Forest) -> tuple[PETSc.DMPlex, np.ndarray]:
    """The plex, and each cell's closure: its vertices by age, the edges opposite, and itself.

    Points are the forest's cells, then its vertices, then its edges. An edge runs from its older
    end, so the ranks that share it agree on its direction.
    """
    cells, vertices, edges = forest.num_cells, len(forest.points), len(forest.edge_root)
    by_age = forest.corners_by_age()
    closure = np.empty((cells, 7), PETSc.IntType)
    closure[:, :3] = np.take_along_axis(forest.cell_vertices, by_age, axis=1) + cells
    closure[:, 3:6] = np.take_along_axis(forest.cell_edges, by_age, axis=1) + cells + vertices
    closure[:, 6] = np.arange(cells)

    edge_cones = np.empty((edges, 2), PETSc.IntType)
    edge_cones[closure[:, 3:6] - cells - vertices] = closure[:, [[1, 2], [0, 2], [0, 1]]]
    # A cell's cone runs anticlockwise from its oldest vertex; -1 marks an edge that runs against.
    rising = (forest.anticlockwise() == ((by_age[:, 1] - by_age[:, 0]) % 3 == 1))[:, None]
    cell_cones = np.where(rising, closure[:, [5, 3, 4]], closure[:, [4, 3, 5]])
    turns = np.where(rising, *np.array([[0, 0, -1], [0, -1, -1]], PETSc.IntType))
    plex = _create(
        forest,
        [vertices, edges, cells],
        np.repeat(np.array([3, 0, 2], PETSc.IntType), [cells, vertices, edges]),
        np.concatenate([cell_cones.ravel(), edge_cones.ravel()]),
        np.concatenate([turns.ravel(), np.zeros(2 * edges, turns.dtype)]),
    )
    _label_shapes(plex, [cells, vertices, edges])
    if forest.team.size > 1:
        _join(plex, forest)
    for tag in forest.roots.cell_tags:
        set_tag(plex, CELL_TAGS, tag, forest.tagged_cells(tag))
    for tag in forest.roots.edge_tags:
        set_tag(plex, EDGE_TAGS, tag, forest.tagged_edges(tag) + cells + vertices)
    return plex, closure


def _create(forest: Forest, *graph: np.ndarray | list[int]) -> PETSc.DMPlex:
    """Calls DMPlexCreateFromDAG, which petsc4py lacks. Its own constructors read rank 0 only."""
    plex = PETSc.DMPlex().create(comm=forest.team.user_comm)
    plex.setDimension(2)
    arrays = [np.ascontiguousarray(each, PETSc.IntType) for each in graph]
    points = forest.points
    if forest.roots.cut_open is not None:  # a vertex on a seam takes one of its places
        points = np.empty_like(points)
        points[forest.cell_vertices] = forest.corners()
    arrays.append(np.ascontiguousarray(points, PETSc.ScalarType))
    status = ctypes.PyDLL(PETSc.__file__).DMPlexCreateFromDAG(
        ctypes.c_void_p(plex.handle),
        np.ctypeslib.as_ctypes_type(PETSc.IntType)(2),
        *(ctypes.c_void_p(each.ctypes.data) for each in arrays),
    )
    if status:
        raise PETSc.Error(status)
    return plex


def _label_shapes(plex: PETSc.DMPlex, counts: list[int]) -> None:
    """As ranges. PETSc's own label has lists, which it searches for each point's shape."""
    if not plex.hasLabel("celltype"):
        plex.createLabel("celltype")
    shapes, first = PETSc.DM.PolytopeType, 0
    for shape, count in zip((shapes.TRIANGLE, shapes.POINT, shapes.SEGMENT), counts, strict=True):
        if count:
            stratum = PETSc.IS().createStride(count, first, 1, comm=PETSc.COMM_SELF)
            plex.getLabel("celltype").setStratumIS(shape, stratum)
        first += count


def _join(plex: PETSc.DMPlex, forest: Forest) -> None:
    """Gives each shared vertex and edge to the lowest rank that has it."""
    rows = []
    for depth, shared in enumerate((forest.shared_vertices, forest.shared_edges)):
        points = shared.numbers + forest.num_cells + depth * len(forest.points)
        links = np.column_stack([points, shared.ranks, shared.swap(points)])
        links = links[np.unique(points, return_index=True)[1]]
        rows.append(links[links[:, 1] < forest.team.rank])
    leaves = np.vstack(rows).astype(PETSc.IntType)
    stars = plex.getPointSF()
    stars.setGraph(plex.getChart()[1], leaves[:, 0].copy(), leaves[:, 1:].ravel())
    plex.setPointSF(stars)
    plex.getCoordinateDM().setPointSF(stars)


def set_tag(plex: PETSc.DMPlex, name: str, tag: int, points: np.ndarray) -> None:
    if not plex.hasLabel(name):
        plex.createLabel(name)
    stratum = PETSc.IS().createGeneral(points.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(name).setStratumIS(tag, stratum)


def global_numbers(plex: PETSc.DMPlex, first: int) -> np.ndarray:
    """A number for each point, on which all ranks agree. This rank's own begin at `first`."""
    numbers = first + np.arange(plex.getChart()[1], dtype=np.int64)
    if plex.comm.size > 1:
        broadcast(plex.getPointSF(), numbers.copy(), numbers)
    return numbers


def broadcast(stars: PETSc.SF, roots: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """Copies 64-bit integers from the roots of a star forest to its leaves."""
    stars.bcastBegin(MPI.INT64_T, roots, leaves, MPI.REPLACE)
    stars.bcastEnd(MPI.INT64_T, roots, leaves, MPI.REPLACE)
    return leaves
