"""Builds Firedrake's mesh topology for a forest, from the closures that the forest knows.

Three quarters of a new mesh's cost are loops that find the closure of each point and label points
one at a time. Firedrake's constructor gets the same labels here as whole arrays. If a later
Firedrake renames one of the replaced steps, its own slower version of that step runs instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._labels import Labels
from samoa_fd.grid._dag import broadcast, global_numbers, plex_of, set_tag
from samoa_fd.grid._mesh_labels import EDGE_TAGS

TOPOLOGY_NAME = "firedrake_default_topology"

_CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")
_CORE, _OWNED, _GHOST = range(3)


def topology_of(forest: Forest, labels: Labels, overlap: tuple[Any, int]) -> tuple[Any, np.ndarray]:
    """The topology, and Firedrake's number for each of the forest's cells.

    Firedrake would order each cell's vertices by numbers that depend on the partition. Here they
    go from the oldest to the newest, so a cell's nodes mean the same on any number of ranks.
    """
    plex, closure = plex_of(forest, labels)
    plex.setName(TOPOLOGY_NAME)
    topology = object.__new__(fd.mesh.MeshTopology)
    vectorised = _VectorisedDmcommon(topology, forest, plex, closure)
    with _replacing_dmcommon(vectorised):
        topology.__init__(
            plex,
            plex.getName(),
            reorder=False,
            distribution_parameters={"partition": False, "overlap_type": overlap},
            comm=forest.team.user_comm,
        )
    closure, own = vectorised.closures()
    order = topology._dm_renumbering.indices
    order = order[order < len(closure)]
    topology.cell_closure = closure.take(order, axis=0)
    rows = np.empty_like(order)
    rows[order] = np.arange(len(order))
    return topology, rows[own]


@contextmanager
def _replacing_dmcommon(vectorised: _VectorisedDmcommon) -> Iterator[None]:
    original, fd.mesh.dmcommon = fd.mesh.dmcommon, vectorised
    try:
        yield
    finally:
        fd.mesh.dmcommon = original


class _VectorisedDmcommon:
    """Replaces Firedrake's module `dmcommon`, and does some of its steps on whole arrays."""

    def __init__(
        self, topology: Any, forest: Forest, plex: PETSc.DMPlex, closure: np.ndarray
    ) -> None:
        self._topology, self._closure = topology, closure
        self._numbers = global_numbers(plex, forest.team.rank << 40)
        self._on_boundary = np.zeros_like(self._numbers)
        self._on_boundary[forest.num_cells + len(forest.points) + forest.boundary_edges] = 1
        self._closures_with_halo: tuple[np.ndarray, np.ndarray] | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(dmcommon, name)

    def closures(self) -> tuple[np.ndarray, np.ndarray]:
        """The closures of all cells, the halo's too, and the plex points of the forest's cells."""
        if self._topology.sfBC is None:
            return self._closure, self._closure[:, 6]
        self._closures_with_halo = self._closures_with_halo or self._find_closures_with_halo()
        return self._closures_with_halo

    def validate_mesh(self, plex: PETSc.DMPlex) -> None:
        """Does nothing, since a forest has no points outside its cells."""

    def label_facets(self, plex: PETSc.DMPlex) -> None:
        """Does nothing. Firedrake calls it twice, and then `complete_facet_labels` labels all."""

    def complete_facet_labels(self, plex: PETSc.DMPlex) -> None:
        outer = np.flatnonzero(self._after_halo(self._on_boundary))
        set_tag(plex, "exterior_facets", 1, outer)
        closure, inner = self.closures()[0], np.zeros(plex.getChart()[1], bool)
        inner[slice(*plex.getHeightStratum(1))] = True
        inner[outer] = False
        sides = inner[closure[:, 3:6]]
        inner[closure[:, :3][sides[:, [1, 2, 0]] | sides[:, [2, 0, 1]]]] = True
        set_tag(plex, "interior_facets", 1, np.flatnonzero(inner))
        for name in (EDGE_TAGS, "exterior_facets"):
            if plex.hasLabel(name):
                plex.labelComplete(plex.getLabel(name))

    def mark_entity_classes(self, plex: PETSc.DMPlex) -> None:
        """Labels points as ghost (another rank's), owned (in a cell with a ghost) or core."""
        classes = np.full(plex.getChart()[1], _CORE, np.int8)
        if plex.comm.size > 1:
            ghosts, closure = plex.getPointSF().getGraph()[1], self.closures()[0]
            classes[ghosts] = _GHOST
            classes[closure[classes[closure].any(axis=1)]] = _OWNED
            classes[ghosts] = _GHOST
        for kind, name in enumerate(_CLASSES):
            set_tag(plex, name, 1, np.flatnonzero(classes == kind))
        self._classes = classes

    def get_entity_classes(self, plex: PETSc.DMPlex) -> np.ndarray:
        strata = (self._classes[slice(*plex.getDepthStratum(depth))] for depth in range(3))
        return np.cumsum([np.bincount(each, minlength=3) for each in strata], axis=1)

    def plex_renumbering(self, plex: PETSc.DMPlex, *_: Any) -> PETSc.IS:
        """Orders the points by class, and within a class by a cell whose closure has them."""
        points = self.closures()[0].ravel()
        places, chosen = np.arange(len(points), dtype=points.dtype), np.empty_like(points)
        chosen[points] = places
        order = points[chosen[points] == places]
        if plex.comm.size > 1:
            order = order[self._classes[order].argsort(kind="stable")]
        return PETSc.IS().createGeneral(order, comm=plex.comm)

    def get_facet_ordering(self, plex: PETSc.DMPlex, *_: Any) -> np.ndarray:
        order = self._topology._dm_renumbering.indices
        first, stop = plex.getHeightStratum(1)
        return order[(first <= order) & (order < stop)]

    def _after_halo(self, values: np.ndarray) -> np.ndarray:
        """Maps integers on the plex's points to the points of the plex with its halo added."""
        if (star_forest := self._topology.sfBC) is None:
            return values
        size = self._topology.topology_dm.getChart()[1]
        return broadcast(star_forest, values, np.empty(size, np.int64))

    def _find_closures_with_halo(self) -> tuple[np.ndarray, np.ndarray]:
        plex, closure, numbers = self._topology.topology_dm, self._closure, self._numbers
        new_numbers = self._after_halo(numbers)
        points = np.argsort(new_numbers)
        ascending, cells = new_numbers[points], plex.getHeightStratum(0)[1]
        new_closure, column = np.empty((cells, 7), closure.dtype), np.zeros_like(numbers)
        for k in range(7):
            column[: len(closure)] = numbers[closure[:, k]]
            new_closure[:, k] = points[ascending.searchsorted(self._after_halo(column)[:cells])]
        return new_closure, points[ascending.searchsorted(numbers[: len(closure)])]
