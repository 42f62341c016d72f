"""Reads a grid's roots from a mesh file, and explains the errors of Firedrake's readers."""

from __future__ import annotations

import tempfile
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest
from samoa_fd.forest._roots import Roots
from samoa_fd.grid._plex import roots_of
from samoa_fd.grid._sierpinski import SierpinskiGrid
from samoa_fd.parallel._team import team_of


def read_grid(path: Path) -> SierpinskiGrid:
    """The grid whose roots are the triangles in a file that Firedrake can read."""
    team = team_of(fd.COMM_WORLD)
    with team.together():  # one rank reads, since a reader that fails would leave the rest waiting
        roots = _read_roots(path) if team.rank == 0 else None
    return SierpinskiGrid._of(Forest.of_roots(team.comm.bcast(roots), team))


def _read_roots(path: Path) -> Roots:
    if not path.is_file():
        raise InputError(f"there is no file {path}; give the path of a mesh, such as a Gmsh file")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            readable = _readable_path(path, Path(scratch) / "mesh.msh")
            return roots_of(fd.Mesh(str(readable), comm=fd.COMM_SELF))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the readers raise anything from AssertionError to PETSc.Error
        raise InputError(f"{path}: {_explain(error)}") from error


def _readable_path(path: Path, copy: Path) -> Path:
    """A path that PETSc can read: for a Gmsh file `copy`, made a link or a copy in UTF-8.

    PETSc refuses Gmsh files with another suffix than .msh, a byte order mark or UTF-16.
    """
    with path.open("rb") as file:
        head = file.read(64)
    for encoding in ("utf-8-sig", "utf-16"):
        if head.decode(encoding, "ignore").startswith("$MeshFormat"):
            if head.startswith(b"$M"):
                copy.symlink_to(path.absolute())
            else:
                copy.write_text(path.read_text(encoding), encoding="utf-8")
            return copy
    return path


def _explain(error: Exception) -> str:
    lines = str(error).strip().splitlines() or [type(error).__name__]
    if "rogue vertices" in lines[0]:
        return "the mesh has stray points or lines that belong to no triangle; remove them"
    detail = lines[-1].removeprefix("[0] ") if isinstance(error, PETSc.Error) else lines[0]
    return (
        f"it cannot be read as a mesh ({detail.rstrip('.')}); "
        "save it whole from Gmsh, as a .msh file of version 2.2 or 4.1"
    )
