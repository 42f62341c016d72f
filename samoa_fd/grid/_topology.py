"""Builds Firedrake's mesh topology for a forest, from the closures that the forest knows.

Most of a new mesh's cost are loops that find the closure of each point, and label and number points
one at a time. Firedrake's constructor gets the same results here as whole arrays. If a later
Firedrake renames one of the replaced steps, its own slower version of that step runs instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._labels import Labels
from samoa_fd.grid._dag import broadcast, global_numbers, plex_of, set_tag, with_ends
from samoa_fd.grid._mesh_labels import EDGE_TAGS
from samoa_fd.grid.discretisation._closures import Closures, section_of
from samoa_fd.grid.discretisation._facets import provide_facets
from samoa_fd.grid.discretisation._forms import keep_expansions
from samoa_fd.grid.discretisation._kernels import share_global_kernels
from samoa_fd.grid.discretisation._spaces import provide_spaces

TOPOLOGY_NAME = "firedrake_default_topology"

_CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")
_CORE, _OWNED, _GHOST = range(3)


@contextmanager
def topology_of(
    forest: Forest, labels: Labels, overlap: tuple[Any, int]
) -> Iterator[tuple[Any, np.ndarray]]:
    """The topology, and Firedrake's number for each of the forest's cells.

    Firedrake would order each cell's vertices by numbers that depend on the partition. Here they
    go from the oldest to the newest, so a cell's nodes mean the same on any number of ranks. The
    replaced steps stay in force within the block, for the geometry.
    """
    plex, closures = plex_of(forest, labels)
    plex.setName(TOPOLOGY_NAME)
    topology = object.__new__(fd.mesh.MeshTopology)
    topology._ufl_cell = fd.triangle
    vectorised = _VectorisedDmcommon(topology, forest, plex, closures)
    original, fd.mesh.dmcommon = fd.mesh.dmcommon, vectorised
    try:
        topology.__init__(
            plex,
            plex.getName(),
            reorder=False,
            distribution_parameters={"partition": False, "overlap_type": overlap},
            comm=forest.team.user_comm,
        )
        yield topology, vectorised.complete_topology()
    finally:
        fd.mesh.dmcommon = original


def vertex_coordinates(topology: Any) -> np.ndarray:
    """The plex's coordinates (vertices, 2), in Firedrake's order."""
    plex, order = topology.topology_dm, topology._dm_renumbering.indices
    first, stop = plex.getDepthStratum(0)
    vertices = order.compress((first <= order) & (order < stop))
    return plex.getCoordinatesLocal().array_r.reshape(-1, 2).take(vertices - first, axis=0)


class _VectorisedDmcommon:
    """Replaces Firedrake's module `dmcommon`, and does some of its steps on whole arrays."""

    def __init__(self, topology: Any, forest: Forest, plex: PETSc.DMPlex, own: Closures) -> None:
        self._topology, self._forest, self._own = topology, forest, own
        self._boundary = forest.num_cells + len(forest.points) + forest.boundary_edges
        self._own_points = plex.getChart()[1]
        if forest.team.size > 1:
            self._numbers = global_numbers(plex, forest.team.rank << 40)

    def __getattr__(self, name: str) -> Any:
        return getattr(dmcommon, name)

    def complete_topology(self) -> np.ndarray:
        """Adds what Firedrake would search for, and returns the rows of the forest's cells."""
        topology, (closures, own) = self._topology, self._closures
        in_order, rows = closures, np.arange(len(closures), dtype=PETSc.IntType)
        if topology.comm.size > 1:
            order = self._order[self._order < len(closures)]
            in_order, rows[order] = closures.taken(order), rows.copy()
        topology.cell_closure = in_order.points.astype(PETSc.IntType, copy=False)
        topology.entity_orientations = np.zeros(in_order.points.shape, PETSc.IntType)
        topology.entity_orientations[:, 6] = in_order.permutation
        provide_facets(topology, closures, rows, self._is_exterior, self._classes)
        provide_spaces(topology, in_order, self._order)
        share_global_kernels()
        keep_expansions()
        return rows[own]

    def validate_mesh(self, plex: PETSc.DMPlex) -> None:
        """Does nothing, since a forest has no points outside its cells."""

    def label_facets(self, plex: PETSc.DMPlex) -> None:
        """Does nothing. Firedrake calls it twice, and then `complete_facet_labels` labels all."""

    def complete_facet_labels(self, plex: PETSc.DMPlex) -> None:
        self._is_exterior = np.zeros(self._own_points, bool)
        self._is_exterior[self._boundary] = True
        self._is_exterior = self._after_halo(self._is_exterior)
        outer, inner = np.flatnonzero(self._is_exterior), np.zeros_like(self._is_exterior)
        inner[slice(*plex.getHeightStratum(1))], inner[outer] = True, False
        self._closures[0].add_ends(inner)
        set_tag(plex, "interior_facets", 1, np.flatnonzero(inner))
        if plex.comm.size == 1:  # `plex_of` has given the tagged edges their ends
            set_tag(
                plex, "exterior_facets", 1, with_ends(self._forest, self._forest.boundary_edges)
            )
            return
        set_tag(plex, "exterior_facets", 1, outer)
        for name in (EDGE_TAGS, "exterior_facets"):
            if plex.hasLabel(name):
                plex.labelComplete(plex.getLabel(name))

    def mark_entity_classes(self, plex: PETSc.DMPlex) -> None:
        """Labels points as ghost (another rank's), owned (in a cell with a ghost) or core."""
        classes = np.full(plex.getChart()[1], _CORE, np.int8)
        if plex.comm.size > 1:
            ghosts, closure = plex.getPointSF().getGraph()[1], self._closures[0].points
            classes[ghosts] = _GHOST
            classes[closure[classes[closure].any(axis=1)]] = _OWNED
            classes[ghosts] = _GHOST
        for kind, name in enumerate(_CLASSES):
            set_tag(plex, name, 1, np.flatnonzero(classes == kind))
        self._classes = classes

    def get_entity_classes(self, plex: PETSc.DMPlex) -> np.ndarray:
        strata = (self._classes[slice(*plex.getDepthStratum(depth))] for depth in range(3))
        return np.array([[np.count_nonzero(each <= k) for k in range(3)] for each in strata])

    def plex_renumbering(self, plex: PETSc.DMPlex, *_: Any) -> PETSc.IS:
        """Orders the points by class, and within a class by a cell whose closure has them."""
        order = self._closures[0].point_order(plex.getChart()[1])
        if plex.comm.size > 1:
            order = order[self._classes[order].argsort(kind="stable")]
        self._order = order
        return PETSc.IS().createGeneral(order, comm=plex.comm)

    def create_section(self, topology: Any, counts: np.ndarray, **_: Any) -> tuple[Any, int]:
        """The numbering of cells or of vertices. Only `get_facet_ordering` gets that of facets."""
        if counts[1]:
            return None, 0
        return section_of(topology.topology_dm, topology._dm_renumbering, counts.tolist()), 0

    def get_facet_ordering(self, plex: PETSc.DMPlex, *_: Any) -> np.ndarray:
        first, stop = plex.getHeightStratum(1)
        is_facet = (first <= self._order) & (self._order < stop)
        return self._order.compress(is_facet).astype(PETSc.IntType, copy=False)

    def get_dm_cell_types(self, plex: PETSc.DMPlex) -> tuple[int]:
        return (PETSc.DM.PolytopeType.TRIANGLE,)

    def _after_halo(self, values: np.ndarray) -> np.ndarray:
        """Maps integers on the plex's points to the points of the plex with its halo added."""
        if (star_forest := self._topology.sfBC) is None:
            return values
        mapped = np.empty(self._topology.topology_dm.getChart()[1], np.int64)
        return broadcast(star_forest, values.astype(np.int64), mapped).astype(values.dtype)

    @cached_property
    def _closures(self) -> tuple[Closures, np.ndarray | slice]:
        """The closures of all cells, the halo's too, and the plex points of the forest's cells."""
        if self._topology.sfBC is None:
            return self._own, slice(None)
        own, numbers = self._own, self._numbers
        new_numbers = self._after_halo(numbers)
        points = np.argsort(new_numbers)
        ascending, cells = new_numbers[points], self._topology.topology_dm.getHeightStratum(0)[1]
        column = np.zeros_like(numbers)

        def on_all_cells(values: np.ndarray) -> np.ndarray:
            column[: len(own)] = values
            return self._after_halo(column)[:cells]

        closure = np.empty((cells, 7), np.int32)
        for k in range(7):
            closure[:, k] = points[ascending.searchsorted(on_all_cells(numbers[own.points[:, k]]))]
        closures = Closures(closure, on_all_cells(own.permutation).astype(np.int8))
        return closures, points[ascending.searchsorted(numbers[: len(own)])]
