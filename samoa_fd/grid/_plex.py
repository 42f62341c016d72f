"""From Firedrake meshes to roots, and from forests to Firedrake meshes."""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from pyop2 import INC, Dat

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest
from samoa_fd.forest._labels import Labels
from samoa_fd.forest._roots import Roots, make_roots
from samoa_fd.forest._seams import NO_SEAMS, cut_open
from samoa_fd.forest._triangles import side_vertices
from samoa_fd.grid._dag import global_numbers
from samoa_fd.grid._garbage import free_old_meshes, note_mesh
from samoa_fd.grid._mesh_labels import CELL_TAGS, EDGE_TAGS, PlexLabels
from samoa_fd.grid._topology import topology_of, vertex_coordinates
from samoa_fd.parallel._team import Team, team_of

_COORDINATE_ELEMENT = fd.VectorElement("Lagrange", fd.triangle, 1, dim=2)


def roots_of(mesh: fd.MeshGeometry) -> Roots:
    """The triangles and tags of a mesh, from all its ranks, at its present coordinates."""
    _check_mesh(mesh)
    team, plex, own = team_of(mesh.comm), mesh.topology_dm, slice(mesh.cell_set.size)
    # A closure lists a cell's vertices, then the edges opposite them, then the cell.
    closure = mesh.cell_closure[own]
    entities = global_numbers(plex, team.rank << 40)[closure[:, :6]]
    corners, is_broken = cell_corners(mesh), mesh.coordinates.function_space().finat_element.is_dg()
    from_ranks = team.comm.allgather(
        (
            entities,
            corners,
            _indices_by_tag(plex, CELL_TAGS, closure[:, 6]),
            _indices_by_tag(plex, EDGE_TAGS, closure[:, 3:6]),
        )
    )
    entities, corners = (np.concatenate([from_rank[k] for from_rank in from_ranks]) for k in (0, 1))
    if is_broken and np.isfinite(corners).all():
        points, triangles, seams = cut_open(corners, entities[:, :3], entities[:, 3:])
    else:
        vertices, triangles = np.unique(entities[:, :3], return_inverse=True)
        triangles, points, seams = triangles.reshape(-1, 3), np.empty((len(vertices), 2)), NO_SEAMS
        points[triangles] = corners
    tagged: list[dict[int, np.ndarray]] = [{}, {}]
    for kind, per_cell in enumerate((1, 3)):
        starts = np.cumsum([0] + [per_cell * len(from_rank[0]) for from_rank in from_ranks[:-1]])
        parts = [from_rank[2 + kind] for from_rank in from_ranks]
        for tag in sorted(set().union(*parts)):
            found = [part[tag] + at for part, at in zip(parts, starts, strict=True) if tag in part]
            tagged[kind][tag] = np.concatenate(found)
    ends = side_vertices(triangles).reshape(-1, 2)
    edge_tags = {tag: ends[sides] for tag, sides in tagged[1].items()}
    return make_roots(points, triangles, tagged[0], edge_tags, seams=seams)


def cell_corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """The corners (cells, 3, 2) of this rank's cells, in the order of their closures."""
    coordinates = mesh.coordinates
    is_broken = coordinates.function_space().finat_element.is_dg()
    if is_broken and coordinates.ufl_element().variant() != "equispaced":
        coordinates = fd.Function(_dg_coordinate_space(mesh)).interpolate(coordinates)
    return cell_coefficients(coordinates)


def cell_coefficients(function: fd.Function) -> np.ndarray:
    """A Function's coefficients (cells, nodes, ...) on this rank's cells, in the mesh's order."""
    own = function.function_space().mesh().cell_set.size
    return function.dat.data_ro_with_halos.real[_cell_nodes(function)[:own]]


def _dg_coordinate_space(mesh: Any) -> Any:
    """DG1 with its nodes at the corners, which is the space of a periodic mesh's coordinates."""
    return fd.VectorFunctionSpace(mesh, "DG", 1, dim=2, variant="equispaced")


def _check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(
            f"the roots must be a Firedrake mesh, not {type(mesh).__name__}; "
            "to read a file, give firedrake.Mesh(path)"
        )
    if mesh.topological_dimension != 2:
        raise InputError(
            f"the mesh is {mesh.topological_dimension}-D; give a 2-D mesh of triangles"
        )
    if mesh.ufl_cell().cellname != "triangle" or len(mesh.topology.dm_cell_types) > 1:
        raise InputError("the mesh has quadrilaterals; give a mesh that has only triangles")
    if mesh.geometric_dimension != 2:
        raise InputError(
            "the mesh is a surface in 3-D; give a mesh in the x-y plane, with two coordinates"
        )
    space = mesh.coordinates.function_space()
    if (degree := space.ufl_element().embedded_superdegree) > 1:
        raise InputError(
            f"the mesh has curved cells, with coordinates of degree {degree}; "
            "give it coordinates of degree 1"
        )


def _indices_by_tag(plex: PETSc.DMPlex, name: str, points: np.ndarray) -> dict[int, np.ndarray]:
    """For each tag of the label `name`, the indices into `points.ravel()` that carry it."""
    tags = plex.getLabelIdIS(name).indices.tolist() if plex.hasLabel(name) else []
    return {
        tag: np.flatnonzero(
            np.isin(
                points,
                plex.getStratumIS(name, tag).indices if plex.getStratumSize(name, tag) else [],
            )
        )
        for tag in tags
    }


def mesh_of(forest: Forest, labels: Labels, overlap: tuple[Any, int]) -> fd.MeshGeometry:
    """A Firedrake mesh with the forest's cells, partition and tags, and with further labels."""
    free_old_meshes(forest.team, forest.offsets[-1])
    with topology_of(forest, labels, overlap) as (topology, rows):
        topology._samoa_numbering = numbering = Numbering(forest, rows)
        mesh = fd.MeshGeometry(_coordinates(topology, numbering))
    topology._samoa_labels = PlexLabels(topology.topology_dm, topology.cell_closure, rows, labels)
    mesh.name, mesh._tolerance = fd.mesh.DEFAULT_MESH_NAME, 0.5  # as `Mesh` sets them
    note_mesh(mesh)
    return mesh


def _coordinates(topology: Any, numbering: Numbering) -> Any:
    forest, name = numbering.forest, f"{topology.name}_coordinates"
    if forest.roots.cut_open is None:
        space = fd.functionspaceimpl.FunctionSpace(topology, _COORDINATE_ELEMENT)
        return fd.CoordinatelessFunction(space, vertex_coordinates(topology), name)
    space = _dg_coordinate_space(topology)
    coordinates = fd.CoordinatelessFunction(space, name=name)
    corners = np.take_along_axis(forest.corners(), forest.corners_by_age()[..., None], axis=1)
    numbering.set_coefficients(coordinates, corners)
    # The plex needs them too, for `MeshHierarchy` and `CheckpointFile`.
    values = PETSc.Vec().createWithArray(
        coordinates.dat.data_ro_with_halos.copy(), bsize=2, comm=PETSc.COMM_SELF
    )
    dmcommon._set_dg_coordinates(
        topology.topology_dm, space.finat_element, space.dm.getLocalSection(), values
    )
    return coordinates


def ensure_clean_exit(team: Team) -> None:
    """Prevents a deadlock in PetscFinalize on several ranks. The first call is collective."""
    if team.size > 1 and team.user_comm == fd.COMM_WORLD:
        _keep_petsc_communicator()


@cache
def _keep_petsc_communicator() -> None:
    """Keeps PETSc's inner communicator, and its list of garbage, alive on all ranks until exit.

    PetscFinalize cleans up collectively, but only on ranks that still have that list. The list is
    freed with the communicator's last object, and which objects outlive Python differs by rank.
    Ranks that still had the list would wait for the others for ever, so one Vec is leaked here.
    """
    PETSc.Vec().create(comm=fd.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(fd.COMM_WORLD)


def numbering_on(mesh: fd.MeshGeometry) -> Numbering | None:
    """The `Numbering` of a grid's mesh, or None for any mesh that `mesh_of` did not build."""
    return getattr(mesh.topology, "_samoa_numbering", None)


def _cell_nodes(function: fd.Function | fd.Cofunction) -> np.ndarray:
    return function.function_space().cell_node_map().values


class Numbering:
    """Copies values between a forest's arrays and the Functions on its mesh.

    Arrays have the shape (cells, nodes of a cell, ...), for this rank's cells in curve order. In
    `read` and `write`, three nodes stand for the cell's corners, or in a trace space for the sides
    opposite them. The methods are collective, but for `nodes`, `values_in` and `at_corners`.
    """

    def __init__(self, forest: Forest, rows: np.ndarray) -> None:
        self.forest, self._rows = forest, rows

    def write(self, function: fd.Function, values: np.ndarray) -> fd.Function:
        """Sets a DG0, DG1 or trace Function from values (cells, 1 or 3, ...), and returns it.

        For DG1 they are the values at the corners.
        """
        if weights := _corner_weights(function):
            mean = values.mean(axis=1, keepdims=True)
            values = mean + (weights[0] - weights[1]) * (values - mean)
        _assign(function, self._nodes_by_corner(function), values)
        return function

    def read(self, function: fd.Function | fd.Cofunction) -> np.ndarray:
        """A DG0 Function's values, or a DG0 or DG1 Cofunction's moments (cells, 1 or 3, ...).

        For DG1 they are the moments against the barycentric coordinates of the three corners.
        """
        values = function.dat.data_ro.real[self._nodes_by_corner(function)]
        if weights := _corner_weights(function):
            total = values.sum(axis=1, keepdims=True)
            return weights[1] * total + (weights[0] - weights[1]) * values
        return values

    def coefficients(self, function: fd.Function | fd.Cofunction) -> np.ndarray:
        """Each cell's coefficients of any element that is not mixed, in the element's order."""
        if _is_real(function):
            return np.tile(function.dat.data_ro, (len(self._rows), 1))
        return function.dat.data_ro_with_halos.take(self.nodes(function.function_space()), axis=0)

    def nodes(self, space: Any, cells: np.ndarray | None = None) -> np.ndarray:
        """The nodes (cells, size) of some cells or of all, as indices of arrays with the halo."""
        nodes = space.cell_node_list
        if self.forest.team.size == 1:  # then Firedrake's cells are in curve order
            return nodes if cells is None else nodes.take(cells, axis=0)
        return nodes.take(self._rows if cells is None else self._rows[cells], axis=0)

    def with_halo(self, space: Any, values: np.ndarray) -> np.ndarray:
        """Values (nodes, components) at this rank's own nodes, and then at those of its halo."""
        if self.forest.team.size == 1:
            return values
        dat = Dat(space.node_set ** values.shape[1])
        dat.data_wo[...] = values.reshape(dat.data_wo.shape)
        return dat.data_ro_with_halos.reshape(-1, values.shape[1])

    def sums(self, space: Any, values: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """The sums over all ranks of values (cells, size, components), at a rank's own nodes."""
        nodes, node_set = self.nodes(space, cells).ravel(), space.node_set
        columns = values.reshape(-1, values.shape[2]).T
        sums = np.array(
            [np.bincount(nodes, each, node_set.total_size) for each in columns], float
        ).T
        if self.forest.team.size == 1:
            return sums
        dat = Dat(node_set ** len(columns), np.ascontiguousarray(sums))
        dat.local_to_global_begin(INC)
        dat.local_to_global_end(INC)
        return dat.data.reshape(-1, len(columns))

    def values_in(
        self, space: Any, coefficients: np.ndarray, cells: np.ndarray | slice, weights: np.ndarray
    ) -> np.ndarray:
        """A scalar field's values at one point in each of the `cells`. It is not collective.

        The field has these `coefficients` in `space`, and `weights` (points, 3) are the points'
        barycentric coordinates.
        """
        points = np.take_along_axis(weights, self.forest.corners_by_age(cells), axis=1)[:, 1:]
        if not len(points):
            return np.empty(0)
        table = space.finat_element.fiat_equivalent.tabulate(0, points)[0, 0]
        return np.einsum("nc,cn->c", table, coefficients[cells])

    def at_corners(self, space: Any, coefficients: np.ndarray) -> np.ndarray:
        """The values (cells, 3) at the corners of a scalar field with these `coefficients`."""
        weights = (np.tile(corner, (len(coefficients), 1)) for corner in np.eye(3))
        return np.transpose([self.values_in(space, coefficients, slice(None), w) for w in weights])

    def set_coefficients(self, function: fd.Function | fd.Cofunction, values: np.ndarray) -> None:
        """Sets a Function from each cell's coefficients, in the layout of `coefficients`."""
        if _is_real(function):
            firsts = self.forest.team.comm.allgather(values[:1])
            function.dat.data_wo[...] = np.concatenate(firsts)[0]
        else:
            _assign(function, self.nodes(function.function_space()), values)

    def set_sums(self, cofunction: fd.Cofunction, values: np.ndarray) -> None:
        """Assembles a Cofunction: each node gets the sum of its cells' `values`, over all ranks."""
        dat = cofunction.dat
        sums = dat.data_wo_with_halos
        sums[...] = 0
        np.add.at(sums, self.nodes(cofunction.function_space()), values)
        dat.local_to_global_begin(INC)
        dat.local_to_global_end(INC)

    @cached_property
    def _node_of_corner(self) -> np.ndarray:
        return self.forest.corners_by_age().argsort(axis=1)

    def _nodes_by_corner(self, function: fd.Function | fd.Cofunction) -> np.ndarray:
        nodes = self.nodes(function.function_space())
        return (
            nodes
            if nodes.shape[1] == 1
            else np.take_along_axis(nodes, self._node_of_corner, axis=1)
        )


def _assign(function: fd.Function | fd.Cofunction, nodes: np.ndarray, values: np.ndarray) -> None:
    function.dat.data_wo_with_halos[nodes] = values
    function.dat.halo_valid = False


def _is_real(function: fd.Function | fd.Cofunction) -> bool:
    return bool(function.ufl_element().family() == "Real")


def _corner_weights(function: fd.Function | fd.Cofunction) -> tuple[float, float] | None:
    """For DG1, a node's barycentric coordinates for its own corner and for each other corner.

    Firedrake's default DG1 nodes lie inside the cell, not at the corners. Other degrees give None.
    """
    if function.ufl_element().embedded_superdegree != 1:
        return None
    element = function.function_space().finat_element
    ((other, _),) = element.fiat_equivalent.dual_basis()[0].get_point_dict()
    return 1 - 2 * other, other
