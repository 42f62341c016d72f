"""Keeps the meshes of several grids apart in one of Firedrake's `CheckpointFile`s.

That file knows a mesh by its name, and its cells by the name of its topology, and takes equal names
for equal meshes. A script names no topology, and `load_mesh()` needs the default name. So the names
can only be settled when the file is known, for which `CheckpointFile` has no hook: two of its
methods are wrapped. They do as before in a file that holds no grid's mesh.
"""

from __future__ import annotations

import functools
import hashlib
import itertools
from typing import Any

import firedrake as fd
from firedrake.logging import warning

from samoa_fd.grid._mesh_labels import keys_in, points_with
from samoa_fd.grid._plex import numbering_on
from samoa_fd.grid._topology import TOPOLOGY_NAME
from samoa_fd.parallel._team import team_of

_PREFIX = "samoa_fd_topology_"


@functools.cache
def name_meshes_on_saving() -> None:
    """Wraps the methods of `CheckpointFile`, once."""
    save_mesh, save_function = fd.CheckpointFile.save_mesh, fd.CheckpointFile.save_function

    @functools.wraps(save_mesh)
    def saving_mesh(self: Any, mesh: Any, *args: Any, **kwargs: Any) -> Any:
        _settle_names(self, mesh.unique())
        return save_mesh(self, mesh, *args, **kwargs)

    @functools.wraps(save_function)
    def saving_function(self: Any, f: Any, *args: Any, **kwargs: Any) -> Any:
        _settle_names(self, f.function_space().mesh().unique())
        return save_function(self, f, *args, **kwargs)

    fd.CheckpointFile.save_mesh, fd.CheckpointFile.save_function = saving_mesh, saving_function


def own_name(mesh: fd.MeshGeometry) -> str:
    """The mesh's name, without the number that it may have got in a file."""
    own, numbered = vars(mesh).get("_samoa_names", (None, None))
    return str(own if mesh.name == numbered else mesh.name)


def _settle_names(file: Any, mesh: fd.MeshGeometry) -> None:
    topology = mesh.topology
    base = topology._base_mesh if mesh.extruded else topology
    is_grid = numbering_on(base) is not None
    if is_grid and base.name == base.topology_dm.getName() == TOPOLOGY_NAME:
        base.name = _PREFIX + _digest(mesh, base)
        base.topology_dm.setName(base.name)
    if is_grid and topology.name == TOPOLOGY_NAME + "_extruded":
        topology.name = base.name + "_extruded"

    stored, own = file._get_mesh_name_topology_name_map(), own_name(mesh)
    if not is_grid and own == mesh.name and not stored.get(own, "").startswith(_PREFIX):
        return
    names = itertools.chain([own], (f"{own}_{number}" for number in itertools.count(1)))
    mesh.name = next(name for name in names if stored.get(name, topology.name) == topology.name)
    mesh._samoa_names = own, mesh.name
    if mesh.name != own and mesh.name not in stored and mesh.comm.rank == 0:
        warning(
            f"{file.filename} has another mesh named '{own}', so this one is saved as "
            f"'{mesh.name}'; give that to load_mesh, or set mesh.name before saving"
        )


def _digest(mesh: fd.MeshGeometry, topology: Any) -> str:
    """A hash of all that the file stores once for a mesh, so that equal grids share an entry."""
    plex, digest = topology.topology_dm, hashlib.sha256(topology._distribution_name.encode())
    digest.update(topology.cell_closure.tobytes())
    digest.update(mesh.coordinates.dat.data_ro.tobytes())
    for key in sorted(keys_in(plex)):
        digest.update(repr(key).encode() + points_with(plex, key).tobytes())
    of_ranks = team_of(mesh.comm).comm.allgather(digest.digest())
    return hashlib.sha256(b"".join(of_ranks)).hexdigest()[:16]
