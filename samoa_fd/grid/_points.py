"""Finds the points of a `VertexOnlyMesh` again in another mesh."""

from __future__ import annotations

from typing import Any

import firedrake as fd


def parent_of_points(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    """The mesh in which a `VertexOnlyMesh` lies, or for its `input_ordering` that mesh itself."""
    is_points = isinstance(mesh.topology, fd.mesh.VertexOnlyMeshTopology)
    return mesh._parent_mesh if is_points else None


def points_in(old: fd.MeshGeometry, parent: fd.MeshGeometry) -> fd.MeshGeometry:
    """The same points in the successor of their parent. Each rank gives those that it gave before.

    So `input_ordering` stays as it was, with any points that lie outside the domain.
    """
    if parent_of_points(parent) is not None:
        return parent.input_ordering
    given = old.input_ordering.coordinates
    positions = fd.Function(given.function_space()).assign(given)
    _send(old.coordinates, positions)  # a script may have moved them
    total = old.comm.allreduce
    is_whole = total(old.cell_set.size) == total(len(positions.dat.data_ro))
    return fd.VertexOnlyMesh(
        parent,
        positions.dat.data_ro.real.reshape(-1, 2),
        missing_points_behaviour="error" if is_whole else "ignore",
        redundant=False,
        name=old.name,
    )


def copy_point_data(old: fd.Function, new: fd.Function) -> None:
    """Gives each point its value, through the order in which the points were given."""
    meshes = [each.function_space().mesh() for each in (old, new)]
    if parent_of_points(meshes[0]._parent_mesh) is not None:  # that order itself
        new.dat.data_wo[...] = old.dat.data_ro
        return
    before, after = (
        fd.Function(fd.FunctionSpace(mesh.input_ordering, old.ufl_element())) for mesh in meshes
    )
    _send(old, before)
    after.dat.data_wo[...] = before.dat.data_ro
    _send(after, new)


def _send(source: fd.Function, target: Any) -> None:
    """Between points and their input ordering. Points outside the domain keep their values."""
    target.interpolate(source, allow_missing_dofs=True)
