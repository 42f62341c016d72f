"""The coarser meshes of a `MeshHierarchy` whose last mesh gave a grid's roots.

Each becomes the roots of a forest of its own, so the script's hierarchy is left as it is.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest
from samoa_fd.forest._labels import Labels
from samoa_fd.forest._triangles import barycentric
from samoa_fd.grid._mesh_labels import RootOrigin, labels_beyond_tags
from samoa_fd.grid._plex import cell_corners, roots_of
from samoa_fd.grid.multigrid._nesting import Nesting

_FINEST_LATTICE = 2**8  # parts of an edge, on whose ends the vertices of the next mesh may lie


@dataclass(frozen=True, eq=False)
class LevelBelowRoots:
    """A coarser mesh, and how all cells of the next finer one lie in it, as in a `Nesting`."""

    forest: Forest
    labels: Labels
    parent: np.ndarray
    kind: np.ndarray
    corners: np.ndarray

    def nesting(self, fine: Forest) -> Nesting:
        """For a forest of the next finer mesh's cells, in any partition."""
        comm, parent = fine.team.comm, self.parent[fine.root]

        def of_parents(values: np.ndarray) -> np.ndarray:
            return np.concatenate(comm.allgather(values))[parent]

        return Nesting(of_parents, self.kind[fine.root], self.corners)


def levels_below(mesh: fd.MeshGeometry, roots: Forest) -> tuple[LevelBelowRoots, ...]:
    """The levels of a mesh's hierarchy, coarsest first, as far down as they are nested.

    `roots` is the forest of the mesh's own cells. It is collective.
    """
    (hierarchy, index), levels = get_level(mesh), []
    if not index or not hierarchy.nested or index != int(index):
        return ()
    fine, step = RootOrigin(roots, cell_corners(mesh)), hierarchy.refinements_per_level
    for finer in range(int(index), 0, -1):
        coarse_mesh = hierarchy[finer - 1]
        try:
            forest = Forest.of_roots(roots_of(coarse_mesh), roots.team)
        except InputError:
            break
        coarse = RootOrigin(forest, cell_corners(coarse_mesh))
        parent = _parents(hierarchy, finer, coarse, fine)
        if (corners := _corners_in_parents(forest, fine.forest, parent, 2**step)) is None:
            break
        closure = coarse_mesh.cell_closure[: coarse_mesh.cell_set.size]
        labels = labels_beyond_tags(coarse_mesh.topology_dm, closure, coarse)
        corners, kind = np.unique(corners, axis=0, return_inverse=True)
        levels.append(LevelBelowRoots(forest, labels, parent, kind.ravel(), corners))
        fine = coarse
    return tuple(reversed(levels))


def _parents(hierarchy: Any, index: int, coarse: RootOrigin, fine: RootOrigin) -> np.ndarray:
    """For all roots of the level `index`, their parents among the roots of the next coarser."""
    team, step = fine.forest.team, hierarchy.refinements_per_level
    parent = np.arange(hierarchy[index].cell_set.size)
    for between in range(step):
        parent = hierarchy.fine_to_coarse_cells[index - Fraction(between, step)][parent, 0]
    counts = team.gather(np.array(hierarchy[index - 1].cell_set.size))
    first = counts[: team.rank].sum()
    cell_of_root, parent_cell = (
        np.concatenate(team.comm.allgather(origin.moved(first + cells)))
        for origin, cells in ((coarse, np.arange(counts[team.rank])), (fine, parent))
    )
    return cell_of_root.argsort().take(parent_cell, mode="clip")


def _corners_in_parents(
    coarse: Forest, fine: Forest, parent: np.ndarray, parts_of_edge: int
) -> np.ndarray | None:
    """Barycentric coordinates (fine roots, 3, 3), or None if the cells do not fill their parents.

    If a script has moved the vertices, as onto a curved boundary, they count as unmoved.
    """
    whole = (Forest.of_roots(each.roots) for each in (coarse, fine))
    outer, inner = (
        np.take_along_axis(each.corners(), each.corners_by_age()[..., None], axis=1)
        for each in whole
    )
    found = barycentric(outer[parent, None], inner)
    corners = np.rint(found * _FINEST_LATTICE) / _FINEST_LATTICE
    if not np.allclose(found, corners, rtol=0, atol=1e-7):
        corners = np.rint(found * parts_of_edge) / parts_of_edge
    shares = np.abs(np.linalg.det(corners))
    is_inside = (corners >= 0).all() and (corners.sum(axis=2) == 1).all() and (shares > 0).all()
    is_filled = np.allclose(np.bincount(parent, shares, len(outer)), 1)
    return corners + 0.0 if is_inside and is_filled else None
