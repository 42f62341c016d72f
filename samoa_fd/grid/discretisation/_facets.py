"""A topology's interior and exterior facets, from the closures of its cells."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2

from samoa_fd.grid._mesh_labels import EDGE_TAGS
from samoa_fd.grid.discretisation._closures import Closures
from samoa_fd.parallel._team import team_of


class _Facets(fd.mesh._Facets):
    @cached_property
    def point2facetnumber(self) -> np.ndarray:
        """Each point's number among these facets, or -1. Only patch solvers need it."""
        numbers = np.full(self.mesh.topology_dm.getChart()[1], -1, PETSc.IntType)
        numbers[self.facets] = np.arange(len(self.facets), dtype=PETSc.IntType)
        return numbers


def provide_facets(
    topology: Any,
    closures: Closures,
    rows: np.ndarray,
    is_exterior: np.ndarray,
    classes: np.ndarray,
) -> None:
    """Gives a new topology its sets of facets, and a way to find their cells. It is collective.

    The `closures` are in the plex's order, and `rows` gives Firedrake's number for each. The last
    two are by point: whether it is an exterior facet, and whether core (0), owned or ghost.
    """
    plex, order = topology.topology_dm, topology._facet_ordering
    outer, markers = is_exterior[order], None
    for kind, facets in (("interior", order[~outer]), ("exterior", order[outer])):
        sizes = tuple(np.searchsorted(classes[facets], np.arange(1, 4, dtype=np.int8)).tolist())
        facet_set = op2.Set(sizes, f"{kind[:3].capitalize()}Facets", comm=topology.comm)
        setattr(topology, f"_{kind}_facet_numbers_classes_set", (facets, sizes, facet_set))
    if plex.hasLabel(EDGE_TAGS):
        by_rank = team_of(topology.comm).comm.allgather(plex.getLabelIdIS(EDGE_TAGS).indices)
        markers = np.unique(np.concatenate(by_rank))

    def facets_of(kind: str) -> Any:
        facets, sizes, facet_set = getattr(topology, f"_{kind}_facet_numbers_classes_set")
        first, stop = plex.getHeightStratum(1)
        sides = closures.sides(first, stop).take(facets - first, axis=0)
        sides = sides.astype(PETSc.IntType, copy=False)[:, : 2 if kind == "interior" else 1]
        cells = sides // 3
        local = sides - 3 * cells
        if plex.comm.size > 1:  # a facet at the edge of the halo has -1 for its second cell
            cells, local[sides < 0] = np.where(sides < 0, -1, rows[cells]), -1
        return _Facets(topology, facets, sizes, facet_set, kind, cells, local, markers)

    topology._facets = facets_of


def facet_nodes(facets: Any, cell_nodes: np.ndarray) -> np.ndarray:
    """The nodes of each facet's cells, or -1 for those of a cell that this rank lacks."""
    cells = facets.facet_cell
    nodes = cell_nodes.take(cells, axis=0)
    if facets.set.total_size > facets.set.core_size:
        nodes[cells < 0] = -1
    return nodes.reshape(len(cells), cells.shape[1] * cell_nodes.shape[1])
