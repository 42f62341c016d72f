"""Reads the labels of a DMPlex as strata of a forest, and finds a stratum's points again."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from samoa_fd.forest._forest import Forest, edges_on
from samoa_fd.forest._labels import CELL, Key, Labels, Stratum
from samoa_fd.forest._roots import Roots

CELL_TAGS, EDGE_TAGS = "Cell Sets", "Face Sets"

# What PETSc and Firedrake derive for each mesh. `mark_entities` refuses the same names.
_DERIVED = {"depth", "celltype", "ghost", "exterior_facets", "interior_facets"}
_DERIVED |= {"pyop2_core", "pyop2_owned", "pyop2_ghost"}
_NO_POINTS = np.empty(0, PETSc.IntType)


def keys_in(plex: PETSc.DMPlex) -> set[Key]:
    """The labels and values that this rank's part of a plex has, but for the derived ones."""
    names = {plex.getLabelName(index) for index in range(plex.getNumLabels())} - _DERIVED
    return {(name, value) for name in names for value in plex.getLabelIdIS(name).indices.tolist()}


def points_with(plex: PETSc.DMPlex, key: Key) -> np.ndarray:
    has_points = plex.hasLabel(key[0]) and plex.getStratumSize(*key)
    return plex.getStratumIS(*key).indices if has_points else _NO_POINTS


def stratum_of(forest: Forest, name: str, parts: np.ndarray) -> Stratum:
    """The stratum of the label `name` on these parts (cells, 7) of the cells. It is collective."""
    cells = parts[:, CELL] & (name != EDGE_TAGS)
    vertices, edges = _vertices_and_edges(forest, slice(None), parts & (name != CELL_TAGS))
    is_closed = False
    if name != CELL_TAGS:
        forest.shared_vertices.maximise(vertices)
        forest.shared_edges.maximise(edges)
        ends, sides = _closure(forest, cells, edges)
        # Firedrake completes the facets' label of every new mesh.
        is_open = (ends > vertices).any() or (sides > edges).any()
        if is_closed := name == EDGE_TAGS or not forest.team.any(is_open):
            vertices, edges = vertices > ends, edges > sides
    columns = [vertices[forest.cell_vertices], edges[forest.cell_edges], cells]
    return Stratum.of_parts(forest, np.column_stack(columns).astype(bool), is_closed)


def points_of(forest: Forest, stratum: Stratum) -> np.ndarray:
    """The stratum's points among the forest's cells, vertices and edges. It is collective."""
    if (sides := stratum.root_sides) is None:
        touched, parts = stratum.parts(forest)
    else:
        touched, parts = np.zeros(0, np.intp), np.zeros((0, 7), bool)
    cells, (vertices, edges) = touched[parts[:, CELL]], _vertices_and_edges(forest, touched, parts)
    if sides is not None:
        edges[edges_on(forest, forest.roots.cell_edges.ravel()[sides])] = 1
    if stratum.is_closed:
        ends, sides = _closure(forest, cells, edges)
        vertices, edges = vertices | ends, edges | sides
    others = np.flatnonzero(np.concatenate([vertices, edges]).view(bool))
    return np.concatenate([cells, forest.num_cells + others])


def _vertices_and_edges(
    forest: Forest, cells: np.ndarray | slice, parts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    vertices = np.zeros(len(forest.points), np.uint8)
    edges = np.zeros(len(forest.edge_root), np.uint8)
    vertices[forest.cell_vertices[cells][parts[:, :3]]] = 1
    edges[forest.cell_edges[cells][parts[:, 3:6]]] = 1
    return vertices, edges


def _closure(forest: Forest, cells: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the vertices of the cells and edges, and of the edges of the cells, on any rank."""
    ends, sides = np.zeros(len(forest.points), np.uint8), np.zeros_like(edges)
    sides[forest.cell_edges[cells]] = 1
    ends[forest.edge_vertices(np.flatnonzero((sides | edges).view(bool)))] = 1
    forest.shared_vertices.maximise(ends)
    forest.shared_edges.maximise(sides)
    return ends, sides


def stratum_in(labels: Labels, roots: Roots, key: Key) -> Stratum:
    """What carries a value of a label: by `labels`, or else by the tags of the roots."""
    if key in labels:
        return labels[key]
    (name, value), parts = key, np.zeros((len(roots.cell_vertices), 7), bool)
    if name == CELL_TAGS and value in roots.cell_tags:
        parts[roots.cell_tags[value], CELL] = True
    elif name == EDGE_TAGS and value in roots.edge_tags:
        parts[:, 3:6] = np.isin(roots.cell_edges, roots.edge_tags[value])
    return Stratum.of_root_parts(parts, name == EDGE_TAGS)


def labels_beyond_tags(plex: PETSc.DMPlex, closure: np.ndarray, origin: RootOrigin) -> Labels:
    """The labels of the plex that gave the roots, but for what the roots' tags say already.

    `closure` is that of this rank's cells in the plex. It is collective.
    """
    forest, labels = origin.forest, {}
    own = [key for key in keys_in(plex) if _may_exceed_tag(plex, closure, key)]
    for key in sorted(set().union(*forest.team.comm.allgather(own))):
        parts = by_corner(origin.moved(np.isin(closure, points_with(plex, key))), origin.nodes)
        stratum = stratum_of(forest, key[0], parts)
        if not stratum.equals(stratum_in({}, forest.roots, key)):
            labels[key] = stratum
    return labels


def _may_exceed_tag(plex: PETSc.DMPlex, closure: np.ndarray, key: Key) -> bool:
    """False for tags of cells, and for tags of facets that have no vertex but the facets' ends."""
    if key[0] != EDGE_TAGS:
        return key[0] != CELL_TAGS
    points = points_with(plex, key)
    first, stop = plex.getDepthStratum(0)
    cell, side = np.nonzero(np.isin(closure[:, 3:6], points))
    ends = closure[cell[:, None], np.array([[1, 2], [0, 2], [0, 1]]).take(side, axis=0)]
    return not np.isin(points[(first <= points) & (points < stop)], ends).all()


class RootOrigin:
    """Finds this rank's roots among the cells of the mesh that gave them. It is collective.

    `corners` (cells, 3, 2) are those of this rank's cells in that mesh.
    """

    def __init__(self, forest: Forest, corners: np.ndarray) -> None:
        self.forest, self._own_corners = forest, corners

    def moved(self, values: np.ndarray) -> np.ndarray:
        """Values for this rank's roots, from those for its cells in the mesh."""
        return self._gathered(values)[self._cells]

    @cached_property
    def nodes(self) -> np.ndarray:
        """For each corner (roots, 3), its number in the mesh's cell."""
        apart = self.forest.corners()[:, :, None] - self.moved(self._own_corners)[:, None]
        return np.abs(apart).sum(axis=-1).argmin(axis=-1)

    @cached_property
    def _cells(self) -> np.ndarray:
        from scipy.spatial import KDTree  # which is slow to import, and seldom needed

        centres = self._gathered(self._own_corners).mean(axis=1)
        return np.asarray(KDTree(centres).query(self.forest.centres())[1])

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.forest.team.comm.allgather(values))


class PlexLabels:
    """The labels of a grid's mesh, with whatever a script has marked since the mesh was built.

    PETSc does not count every change of a label, so its points are compared with a copy.
    """

    def __init__(
        self, plex: PETSc.DMPlex, closure: np.ndarray, rows: np.ndarray, labels: Labels
    ) -> None:
        self._plex, self._closure, self._rows, self._labels = plex, closure, rows, labels
        self._points = {key: points_with(plex, key) for key in keys_in(plex)}
        self.marked_here: set[Key] = set()

    def __call__(self, forest: Forest, keys: Iterable[Key] | None = None) -> Labels:
        """The labels, of which `keys`, or else all, are up to date. It is collective."""
        keys = keys_in(self._plex) | self._points.keys() if keys is None else keys
        changed = [
            key
            for key in keys
            if not np.array_equal(points_with(self._plex, key), self._points.get(key, _NO_POINTS))
        ]
        if forest.team.any(len(changed)):
            for key in sorted(set().union(*forest.team.comm.allgather(changed))):
                self._read(forest, key)
        return self._labels

    def _read(self, forest: Forest, key: Key) -> None:
        self._points[key] = points_with(self._plex, key)
        by_age = np.isin(self._closure[self._rows], self._points[key])
        parts = by_corner(by_age, forest.corners_by_age().argsort(axis=1))
        # A cleared label stays as an empty one, so that it replaces a tag of the roots.
        self._labels = {**self._labels, key: stratum_of(forest, key[0], parts)}
        self.marked_here.add(key)


def by_corner(parts: np.ndarray, node_of_corner: np.ndarray) -> np.ndarray:
    """Reorders rows of a cell closure (cells, 7) to the corners and sides of a forest."""
    columns = [node_of_corner, node_of_corner + 3, np.full(len(parts), CELL)]
    return np.take_along_axis(parts, np.column_stack(columns), axis=1)
