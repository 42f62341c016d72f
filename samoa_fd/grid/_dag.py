"""A forest as a distributed DMPlex: each rank's cells, joined by a star forest, without overlap."""

from __future__ import annotations

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._labels import Labels
from samoa_fd.grid._mesh_labels import CELL_TAGS, EDGE_TAGS, points_of
from samoa_fd.grid.discretisation._closures import Closures, closures_of
from samoa_fd.grid.discretisation._petsc import c_function, check


def plex_of(forest: Forest, labels: Labels | None = None) -> tuple[PETSc.DMPlex, Closures]:
    """The DMPlex of a forest, and its cells' closures.

    The plex's points are the forest's cells, then its vertices, then its edges.
    """
    cells, vertices, edges = forest.num_cells, len(forest.points), len(forest.edge_root)
    closures, cones, orientations = closures_of(forest)
    plex = _create_from_dag(
        forest,
        [vertices, edges, cells],
        np.repeat(np.array([3, 0, 2], PETSc.IntType), [cells, vertices, edges]),
        cones,
        orientations,
    )
    _label_cell_types(plex, [cells, vertices, edges])
    if forest.team.size > 1:
        _set_point_sf(plex, forest)
    for tag in forest.roots.cell_tags:
        set_tag(plex, CELL_TAGS, tag, forest.tagged_cells(tag))
    for tag in forest.roots.edge_tags:
        set_tag(plex, EDGE_TAGS, tag, with_ends(forest, forest.tagged_edges(tag)))
    for (name, value), stratum in (labels or {}).items():
        set_tag(plex, name, value, points_of(forest, stratum))
    return plex, closures


def with_ends(forest: Forest, edges: np.ndarray) -> np.ndarray:
    """The plex's points for some edges, in ascending order, and for their vertices."""
    vertices = np.unique(forest.edge_vertices(edges))
    return forest.num_cells + np.concatenate([vertices, len(forest.points) + edges])


def _create_from_dag(forest: Forest, *graph: np.ndarray | list[int]) -> PETSc.DMPlex:
    """Calls DMPlexCreateFromDAG, which petsc4py lacks. Its own constructors read rank 0 only."""
    plex = PETSc.DMPlex().create(comm=forest.team.user_comm)
    plex.setDimension(2)
    arrays = [np.ascontiguousarray(each, PETSc.IntType) for each in graph]
    points = forest.points
    if forest.roots.cut_open is not None:  # periodic: the plex gets one of a vertex's positions
        points = np.empty_like(points)
        points[forest.cell_vertices] = forest.corners()
    arrays.append(np.ascontiguousarray(points, PETSc.ScalarType))
    status = c_function("DMPlexCreateFromDAG")(
        ctypes.c_void_p(plex.handle),
        np.ctypeslib.as_ctypes_type(PETSc.IntType)(2),
        *(ctypes.c_void_p(each.ctypes.data) for each in arrays),
    )
    check(status)
    return plex


def _label_cell_types(plex: PETSc.DMPlex, counts: list[int]) -> None:
    """Labels the cell types by strided index sets.

    PETSc's own label holds general index sets, which it would search for the type of each point.
    """
    if not plex.hasLabel("celltype"):
        plex.createLabel("celltype")
    cell_types, first = PETSc.DM.PolytopeType, 0
    for shape, count in zip(
        (cell_types.TRIANGLE, cell_types.POINT, cell_types.SEGMENT), counts, strict=True
    ):
        if count:
            stratum = PETSc.IS().createStride(count, first, 1, comm=PETSc.COMM_SELF)
            plex.getLabel("celltype").setStratumIS(shape, stratum)
        first += count


def _set_point_sf(plex: PETSc.DMPlex, forest: Forest) -> None:
    """Sets the point star forest: a shared vertex or edge belongs to the lowest rank with it."""
    rows = []
    for depth, shared in enumerate((forest.shared_vertices, forest.shared_edges)):
        points = shared.numbers + forest.num_cells + depth * len(forest.points)
        links = np.column_stack([points, shared.ranks, shared.swap(points)])
        links = links[np.unique(points, return_index=True)[1]]
        rows.append(links[links[:, 1] < forest.team.rank])
    leaves = np.vstack(rows).astype(PETSc.IntType)
    star_forest = plex.getPointSF()
    star_forest.setGraph(plex.getChart()[1], leaves[:, 0].copy(), leaves[:, 1:].ravel())
    plex.setPointSF(star_forest)
    plex.getCoordinateDM().setPointSF(star_forest)


def set_tag(plex: PETSc.DMPlex, name: str, tag: int, points: np.ndarray) -> None:
    if not plex.hasLabel(name):
        plex.createLabel(name)
    stratum = PETSc.IS().createGeneral(points.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(name).setStratumIS(tag, stratum)


def global_numbers(plex: PETSc.DMPlex, first: int) -> np.ndarray:
    """A number for each point, on which all ranks agree. Owned points count up from `first`."""
    numbers = first + np.arange(plex.getChart()[1], dtype=np.int64)
    if plex.comm.size > 1:
        broadcast(plex.getPointSF(), numbers.copy(), numbers)
    return numbers


def broadcast(star_forest: PETSc.SF, roots: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """Copies 64-bit integers from the roots of a star forest to its leaves."""
    star_forest.bcastBegin(MPI.INT64_T, roots, leaves, MPI.REPLACE)
    star_forest.bcastEnd(MPI.INT64_T, roots, leaves, MPI.REPLACE)
    return leaves
