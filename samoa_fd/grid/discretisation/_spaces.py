"""The numberings and maps of function spaces on a grid's mesh.

Firedrake keeps them in dicts on the topology, and works out a missing entry point by point. These
dicts fill in such an entry from whole arrays. Restricted spaces are left to Firedrake.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from firedrake import functionspacedata
from firedrake.halo import Halo
from firedrake.petsc import PETSc
from pyop2 import op2

from samoa_fd.grid.discretisation._closures import Closures, offsets_of, section_of
from samoa_fd.grid.discretisation._facets import facet_nodes
from samoa_fd.grid.discretisation._sparsity import keep_patterns_on

_KINDS = ("interior", "exterior")
_PERMUTATIONS = 6  # of a triangle's corners


class _Filling(dict[Any, Any]):
    """A dict that makes its missing entries, unless `make` returns None."""

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self._make = make

    def __missing__(self, key: Any) -> Any:
        if (value := self._make(key)) is None:
            raise KeyError(key)
        self[key] = value
        return value


def provide_spaces(topology: Any, closures: Closures, order: np.ndarray) -> None:
    """The `closures` are in Firedrake's order of cells, and `order` is its order of points."""
    plex, caches = topology.topology_dm, topology._shared_data_cache
    kind_of = {getattr(topology, f"_{k}_facet_numbers_classes_set")[2]: k for k in _KINDS}

    def global_numbering(key: Any) -> Any:
        counts, _, boundary_set = key
        if boundary_set:
            return None
        made = {(1, 0, 0): topology._vertex_numbering, (0, 0, 1): topology._cell_numbering}
        return made.get(counts) or section_of(plex, topology._dm_renumbering, counts), 0

    def node_set(key: Any) -> op2.Set | None:
        counts, _, boundary_set = key
        if boundary_set:
            return None
        section, _ = functionspacedata.get_global_numbering(topology, key)
        halo = Halo(plex, section, comm=topology.comm)
        nodes = op2.Set(topology.node_classes(counts), halo=halo, comm=topology.comm)
        if nodes.total_size >= 2**28:  # Firedrake checks this limit
            return None
        if plex.comm.size == 1:
            halo.local_to_global_numbering = np.arange(nodes.size, dtype=PETSc.IntType)
        return keep_patterns_on(nodes)

    def entity_node_lists(key: Any) -> _Filling | None:
        entity_dofs, _, permutations, boundary_set = key
        counts = [len(by_entity[1]) for by_entity in entity_dofs]
        if boundary_set or np.dot(counts, topology._entity_classes[:, 2]) >= 2**31:
            return None
        if counts == [0, 0, 1]:
            cell_nodes = np.arange(len(closures), dtype=PETSc.IntType)[:, None]
        else:
            layout = _layout(entity_dofs, permutations)
            cell_nodes = closures.nodes(offsets_of(plex, order, counts), *layout)
        lists = _Filling(
            lambda s: facet_nodes(getattr(topology, f"{kind_of[s]}_facets"), cell_nodes)
        )
        lists[topology.cell_set] = cell_nodes
        return lists

    caches["get_global_numbering"] = _Filling(global_numbering)
    caches["get_node_set"] = _Filling(node_set)
    caches["get_entity_node_lists"] = _Filling(entity_node_lists)
    caches["get_map_cache"] = _Filling(
        lambda _: dict.fromkeys([topology.cell_set, *kind_of, "boundary_node"])
    )


@cache
def _layout(entity_dofs: Any, permutations: Any) -> tuple[np.ndarray, np.ndarray]:
    """For `Closures.nodes`, from Firedrake's keys for an element's nodes and their permutations."""
    nodes = [each for _, *by_entity in entity_dofs for each in by_entity]
    by_point = [dict(each[1:]) for _, *by_entity in permutations or () for each in by_entity]
    entity = np.empty(sum(map(len, nodes)), np.int32)
    place = np.empty((_PERMUTATIONS, len(entity)), np.int32)
    for point, own in enumerate(map(list, nodes)):
        entity[own] = point
        for permutation, row in enumerate(place):
            orientation = permutation if point == 6 else 0
            row[own] = by_point[point][orientation] if by_point and own else range(len(own))
    return entity, place
