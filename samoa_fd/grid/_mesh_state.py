"""What a script has done to a grid's mesh: it follows to the next grid, or it is refused."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from pyadjoint import stop_annotating

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest, labelled
from samoa_fd.forest._labels import Labels
from samoa_fd.grid._checkpoint_names import name_meshes_on_saving
from samoa_fd.grid._mesh_labels import (
    CELL_TAGS,
    EDGE_TAGS,
    RootOrigin,
    labels_beyond_tags,
    stratum_in,
)
from samoa_fd.grid._mesh_settings import CellSizes, Settings, own_cell_sizes
from samoa_fd.grid._plex import Numbering, cell_coefficients, cell_corners, mesh_of, numbering_on
from samoa_fd.grid.multigrid._below_roots import levels_below
from samoa_fd.grid.multigrid._lineage import Lineage

_LABEL_OF_KIND = {"cell": CELL_TAGS, "facet": EDGE_TAGS}
_serial_numbers = itertools.count()


@dataclass(frozen=True, eq=False)
class MeshState:
    """All that a grid's mesh has beyond its forest."""

    labels: Labels
    settings: Settings


def state_of_roots(mesh: fd.MeshGeometry, forest: Forest) -> MeshState:
    """The state of any mesh, for the forest whose roots are its cells. It is collective."""
    origin, sizes = RootOrigin(forest, cell_corners(mesh)), None
    labels = labels_beyond_tags(mesh.topology_dm, mesh.cell_closure[: mesh.cell_set.size], origin)
    if (function := own_cell_sizes(mesh)) is not None:
        values = origin.moved(cell_coefficients(function))
        sizes = CellSizes(forest, np.take_along_axis(values, origin.nodes, axis=1))
    # The levels of a grid's own mesh are made on demand, so they are not a script's to keep.
    had_levels = numbering_on(mesh) is None and bool(get_level(mesh)[1])
    lineage = Lineage(had_levels, levels_below(mesh, forest) if had_levels else (), labels)
    return MeshState(labels, Settings.of_mesh(mesh, lineage, sizes))


def state_of_mesh(mesh: fd.MeshGeometry) -> MeshState:
    """The present state of a grid's mesh. It is collective, and refuses changed coordinates."""
    _require_unmoved(mesh)
    return MeshState(labels_on(mesh), settings_of(mesh))


def labels_on(mesh: fd.MeshGeometry) -> Labels:
    """The present labels of a grid's mesh, which its forest then respects. It is collective."""
    forest, reader = numbering_of_mesh(mesh).forest, mesh.topology._samoa_labels
    labels: Labels = reader(forest)
    labelled(forest, labels, reader)
    return labels


def settings_of(mesh: fd.MeshGeometry) -> Settings:
    """The present settings of a grid's mesh. It is collective."""
    numbering, sizes = numbering_of_mesh(mesh), None
    if (function := own_cell_sizes(mesh)) is not None:
        values = numbering.at_corners(function.function_space(), numbering.coefficients(function))
        sizes = CellSizes(numbering.forest, values)
    return Settings.of_mesh(mesh, mesh.topology._samoa_lineage, sizes)


def build_mesh(forest: Forest, state: MeshState) -> fd.MeshGeometry:
    """The Firedrake mesh of a forest, in this state. It is collective."""
    settings = state.settings
    mesh = mesh_of(forest, state.labels, settings.overlap)
    topology, coordinates = mesh.topology, mesh.coordinates.topological
    topology._samoa_serial_number = next(_serial_numbers)
    topology._samoa_coordinates = coordinates.function_space(), coordinates.dat.data_ro.copy()
    topology._samoa_lineage = settings.lineage
    labelled(forest, state.labels, topology._samoa_labels)
    mesh.name, mesh.tolerance = settings.name, settings.tolerance
    vars(mesh).update(settings.flags)
    if settings.cell_sizes:
        sizes = fd.Function(fd.FunctionSpace(mesh, "Lagrange", 1))
        mesh.cell_sizes = numbering_of_mesh(mesh).write(sizes, settings.cell_sizes.on(forest))
    name_meshes_on_saving()
    return mesh


def require_follows(old_mesh: fd.MeshGeometry, new_mesh: fd.MeshGeometry) -> None:
    """Raises an InputError if the coordinates of either grid's mesh have been changed.

    That includes a `Mesh(coordinates)` with other coordinates on a grid's cells. It is collective.
    """
    for mesh in dict.fromkeys((old_mesh, new_mesh)):
        _require_unmoved(mesh)


def require_label_follows(
    old_mesh: fd.MeshGeometry, new_mesh: fd.MeshGeometry, kind: str, ids: Any, strict: bool = False
) -> None:
    """Raises an InputError if a "cell" or "facet" id covers different parts of two grids' meshes.

    `ids` is a number, a word such as "on_boundary", or nested tuples of them. It is collective if
    there is a number. Unless `strict`, an id may differ if the script has marked it anew on
    `new_mesh` itself, and that was built after `old_mesh`.
    """
    values = sorted(set(_numbers_in(ids)))
    if not values or old_mesh.topology is new_mesh.topology:
        return
    name, topologies = _LABEL_OF_KIND[kind], (old_mesh.topology, new_mesh.topology)
    forests = [numbering_of_mesh(mesh).forest for mesh in (old_mesh, new_mesh)]
    names_unmarked = kind == "facet" and fd.UNMARKED in values  # which depends on every other id
    keys = {(name, value) for value in values}
    old, new = (
        topology._samoa_labels(forest, None if names_unmarked else keys)
        for topology, forest in zip(topologies, forests, strict=True)
    )
    old_roots, new_roots = (forest.roots for forest in forests)
    if old_roots is not new_roots and old_roots.fingerprint != new_roots.fingerprint:
        return  # the transfer refuses these with a better message
    if names_unmarked:
        keys |= {key for key in (*old, *new) if key[0] == name}
        keys |= {(name, tag) for tag in (*old_roots.edge_tags, *new_roots.edge_tags)}
    if not strict and topologies[0]._samoa_serial_number < topologies[1]._samoa_serial_number:
        keys -= topologies[1]._samoa_labels.marked_here
    for key in sorted(keys):
        if old_roots is new_roots and old.get(key) is new.get(key):
            continue
        if not stratum_in(old, old_roots, key).equals(stratum_in(new, new_roots, key)):
            raise InputError(
                f"the {kind} id {key[1]} does not cover the same part of the old and the new "
                "grid's mesh; mark it on grid.mesh before making the new grid from that grid"
            )


def _numbers_in(ids: Any) -> Iterator[int]:
    if isinstance(ids, numbers.Integral):
        yield int(ids)
    elif ids is not None and not isinstance(ids, str):
        for each in ids:
            yield from _numbers_in(each)


def numbering_of_mesh(mesh: fd.MeshGeometry) -> Numbering:
    if (numbering := numbering_on(mesh)) is None:
        raise InputError(
            "the mesh is not a grid's own grid.mesh; make a SierpinskiGrid of it, and build "
            "everything on grid.mesh"
        )
    return numbering


def is_moved(mesh: fd.MeshGeometry) -> bool:
    """Compares all coordinates, since a script can write to their array without a trace."""
    forest = numbering_of_mesh(mesh).forest
    now, built = mesh.coordinates.dat.data_ro, _built_coordinates(mesh)
    differs = built is None
    if built is not None and not np.array_equal(now, built):
        # Undoing a change leaves rounding errors.
        x0, x1, y0, y1 = box = forest.roots.box
        rounding = 1e-12 * max(x1 - x0, y1 - y0) + 1e-14 * np.abs(box).max()
        differs = not (np.abs(now - built) <= rounding).all()
    return forest.team.any(differs)


def _require_unmoved(mesh: fd.MeshGeometry) -> None:
    if is_moved(mesh):
        raise InputError(
            "the coordinates of grid.mesh have been changed, or replaced by Mesh(coordinates), "
            "and no other grid or checkpoint would have them; move the mesh before giving it to "
            "SierpinskiGrid, or restore the coordinates first"
        )


def _built_coordinates(mesh: fd.MeshGeometry) -> np.ndarray | None:
    """The grid's own coordinates in the mesh's element, or None if that has another shape."""
    (space, values), element = mesh.topology._samoa_coordinates, mesh.coordinates.ufl_element()
    if element == space.ufl_element():
        return np.asarray(values)
    if mesh.geometric_dimension != 2:
        return None
    with stop_annotating():
        coordinates = fd.CoordinatelessFunction(space)
        coordinates.dat.data_wo[...] = values
        built = fd.Mesh(coordinates)
        function = fd.Function(fd.FunctionSpace(built, element)).interpolate(built.coordinates)
    return np.asarray(function.dat.data_ro)
