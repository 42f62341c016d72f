"""From Firedrake meshes to roots, and from forests to Firedrake meshes.

This is the only module that uses Firedrake's private names and PyOP2's maps.
"""

from __future__ import annotations

import itertools
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc, garbage_cleanup

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest
from samoa_fd.forest._roots import Roots, make_roots
from samoa_fd.forest._triangles import side_vertices

_CELL_TAGS, _EDGE_TAGS = "Cell Sets", "Face Sets"

# Old meshes sit in reference cycles, and PETSc frees their parts only when asked. Asking takes
# a full garbage collection, which is too slow to do for every mesh.
_MESHES_PER_CLEANUP = 10
_meshes_built = itertools.count(1)


def require_one_rank(comm: Any) -> None:
    if comm.size > 1:
        raise InputError(f"this version runs on one MPI rank, not {comm.size}; leave out mpiexec")


def roots_of(mesh: fd.MeshGeometry) -> Roots:
    """The triangles and tags of a mesh, at its present coordinates."""
    _check_mesh(mesh)
    plex, closure = mesh.topology_dm, mesh.cell_closure
    vertices, edges, cells = (plex.getDepthStratum(depth) for depth in range(3))
    # A closure lists a cell's vertices, then the edges opposite them, then the cell.
    triangles = closure[:, :3] - vertices[0]
    points = np.empty((vertices[1] - vertices[0], 2))
    points[triangles] = mesh.coordinates.dat.data_ro.real[_nodes(mesh.coordinates)]
    edge_ends = np.empty((edges[1] - edges[0], 2), dtype=np.int64)
    edge_ends[closure[:, 3:6] - edges[0]] = side_vertices(triangles)
    rows = np.argsort(closure[:, 6])
    return make_roots(
        points,
        triangles,
        {tag: rows[tagged] for tag, tagged in _tags(plex, _CELL_TAGS, cells).items()},
        {tag: edge_ends[tagged] for tag, tagged in _tags(plex, _EDGE_TAGS, edges).items()},
    )


def _check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"the roots must be a Firedrake mesh, not {type(mesh).__name__}")
    require_one_rank(mesh.comm)
    if mesh.topological_dimension != 2:
        raise InputError(f"the mesh is {mesh.topological_dimension}-D; it must be 2-D triangles")
    if mesh.ufl_cell().cellname != "triangle" or len(mesh.topology.dm_cell_types) > 1:
        raise InputError("the mesh has quadrilaterals; mesh with triangles only")
    if mesh.geometric_dimension != 2:
        raise InputError("the mesh is a surface in 3-D; it must lie in the x-y plane")
    space = mesh.coordinates.function_space()
    if space.ufl_element().embedded_superdegree > 1:
        raise InputError("the mesh has curved cells; give it coordinates of degree 1")
    if space.finat_element.is_dg():
        raise InputError(
            "the mesh is periodic (its coordinates are discontinuous), which is not supported; "
            "use one without periodic sides"
        )


def _tags(plex: PETSc.DMPlex, name: str, span: tuple[int, int]) -> dict[int, np.ndarray]:
    """Each tag's points within `span`, counted from its start."""
    if not plex.hasLabel(name):
        return {}
    tags = {}
    for tag in plex.getLabelIdIS(name).indices.tolist():
        points = plex.getStratumIS(name, tag).indices if plex.getStratumSize(name, tag) else []
        points = np.array(points, dtype=np.int64)
        tags[tag] = points[(span[0] <= points) & (points < span[1])] - span[0]
    return tags


def mesh_of(forest: Forest, comm: Any) -> fd.MeshGeometry:
    """A Firedrake mesh with the forest's cells, in curve order, and its tags."""
    if next(_meshes_built) % _MESHES_PER_CLEANUP == 0:
        garbage_cleanup(comm)
    triangles = forest.turned_anticlockwise(forest.cell_vertices).astype(PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(2, triangles, forest.points.copy(), comm=comm)
    first_vertex = plex.getDepthStratum(0)[0]
    for tag in forest.roots.cell_tags:
        _set_tag(plex, _CELL_TAGS, tag, forest.tagged_cells(tag))
    for tag in forest.roots.edge_tags:
        ends = forest.edge_vertices(forest.tagged_edges(tag)) + first_vertex
        _set_tag(plex, _EDGE_TAGS, tag, np.array([plex.getJoin(pair)[0] for pair in ends]))
    return fd.Mesh(plex, reorder=False, comm=comm)


def _set_tag(plex: PETSc.DMPlex, name: str, tag: int, points: np.ndarray) -> None:
    if not plex.hasLabel(name):
        plex.createLabel(name)
    stratum = PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(name).setStratumIS(tag, stratum)


def _nodes(function: fd.Function | fd.Cofunction) -> np.ndarray:
    return function.function_space().cell_node_map().values


class Numbering:
    """Moves values between a forest's arrays and the functions on its mesh.

    A function's nodes come as (cells, nodes of a cell), with cells in curve order. Three nodes
    follow the cell's corners, or for a trace space the sides opposite them.
    """

    def __init__(self, forest: Forest, mesh: fd.MeshGeometry) -> None:
        closure = mesh.cell_closure
        self._rows = np.argsort(closure[:, 6])
        vertices = closure[self._rows, :3] - mesh.topology_dm.getDepthStratum(0)[0]
        self._columns = (forest.cell_vertices[:, :, None] == vertices[:, None, :]).argmax(axis=2)

    def write(self, function: fd.Function, values: np.ndarray) -> fd.Function:
        """Sets a DG0, DG1 or trace function from values (cells, 1 or 3, ...).

        For DG1 they are the values at the corners.
        """
        if weights := _corner_weights(function):
            mean = values.mean(axis=1, keepdims=True)
            values = mean + (weights[0] - weights[1]) * (values - mean)
        function.dat.data_wo[self._nodes(function)] = values
        return function

    def read(self, function: fd.Function | fd.Cofunction) -> np.ndarray:
        """A DG0 function's values, or a DG0 or DG1 cofunction's moments (cells, 1 or 3, ...).

        For DG1 they are the moments against the corners' barycentric weights.
        """
        values = function.dat.data_ro.real[self._nodes(function)]
        if weights := _corner_weights(function):
            total = values.sum(axis=1, keepdims=True)
            return weights[1] * total + (weights[0] - weights[1]) * values
        return values

    def _nodes(self, function: fd.Function | fd.Cofunction) -> np.ndarray:
        nodes = _nodes(function)[self._rows]
        return nodes if nodes.shape[1] == 1 else np.take_along_axis(nodes, self._columns, axis=1)


def _corner_weights(function: fd.Function | fd.Cofunction) -> tuple[float, float] | None:
    """For DG1, whose nodes lie inside the cell: a node's weights of its own and another corner."""
    if function.ufl_element().embedded_superdegree != 1:
        return None
    element = function.function_space().finat_element
    ((other, _),) = element.fiat_equivalent.dual_basis()[0].get_point_dict()
    return 1 - 2 * other, other
