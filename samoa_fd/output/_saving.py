"""`save` and `load`: a grid and Firedrake functions in a checkpoint."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import labels_of
from samoa_fd.grid._elements import basis_table, describe_space, is_mixed, space_from
from samoa_fd.grid._mesh_settings import CellSizes, Settings, overlap_in
from samoa_fd.grid._mesh_state import MeshState, require_follows
from samoa_fd.grid._sierpinski import (
    SierpinskiGrid,
    forest_of,
    numbering_of,
    numbering_under,
    state_of,
)
from samoa_fd.output._checkpoint import Checkpoint, open_checkpoint, write_checkpoint
from samoa_fd.parallel._team import team_of


def save(path: str | os.PathLike[str], grid: SierpinskiGrid, **functions: fd.Function) -> None:
    """Writes a grid and Functions on its mesh to a checkpoint, for `load` on any number of ranks.

    All ranks call it together.

    Parameters
    ----------
    path : str or path-like
        The HDF5 file to write. An existing file is replaced atomically.
    grid : SierpinskiGrid
        The grid to save, with the labels, name, tolerance, overlap and `cell_sizes` of its mesh.
    **functions : firedrake.Function or firedrake.Cofunction
        Functions on `grid.mesh`, of any element, mixed ones too. `load` returns them under these
        keywords. An element's quadrature rule must be given by name, not as a Python object.

    Raises
    ------
    InputError
        If a Function does not live on `grid.mesh`, or its coordinates have been changed.
    TypeError
        If a value is not a Function or a Cofunction.
    OSError
        If the file cannot be written. An existing file then stays as it was.

    Examples
    --------
    >>> save("state.h5", grid, velocity=u, pressure=p)
    >>> grid, functions = load("state.h5")
    >>> u = functions["velocity"]
    """
    forest, entries, tables, values = forest_of(grid), [], {}, {}
    settings = state_of(grid).settings
    if settings.cell_sizes:
        values["mesh/cell_sizes"] = settings.cell_sizes.on(forest)
    for number, (key, function) in enumerate(functions.items()):
        numbering = numbering_under(function, key)
        if numbering.forest is not forest:
            raise InputError(
                f"{key} lives on another grid's mesh than that of the grid given; save it with its "
                "own grid, or migrate it first"
            )
        for part in function.function_space():
            require_follows(part.mesh(), grid.mesh)
        is_dual = isinstance(function, fd.Cofunction)
        space = function.function_space().dual() if is_dual else function.function_space()
        entries.append(
            {
                "key": key,
                "name": function.name(),
                "dual": is_dual,
                "mixed": is_mixed(space),
                "parts": [describe_space(part) for part in space],
            }
        )
        for index, (part, subspace) in enumerate(zip(function.subfunctions, space, strict=True)):
            values[f"functions/{number}/{index}/coefficients"] = numbering.coefficients(part)
            table = basis_table(subspace)
            tables[f"functions/{number}/{index}/basis"] = np.empty(0) if table is None else table
    header = {"functions": entries, "mesh": settings.described()}
    write_checkpoint(Path(path), forest, header, tables, values)


def load(
    path: str | os.PathLike[str],
    *,
    comm: Any = fd.COMM_WORLD,
    distribution_parameters: Mapping[str, Any] | None = None,
) -> tuple[SierpinskiGrid, dict[str, fd.Function]]:
    """Reads the grid and the Functions in a checkpoint, on any number of ranks.

    Parameters
    ----------
    path : str or path-like
        A file that `save`, `Simulation.save_checkpoint` or a run of the command line wrote.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The ranks that share the grid. All of them call this function together.
    distribution_parameters : dict or None, default None
        As for Firedrake's meshes, but with the key "overlap_type" only. With None the overlap is
        that of the saved grid.

    Returns
    -------
    grid : SierpinskiGrid
        The grid, with its cells divided evenly among the ranks.
    functions : dict of str to firedrake.Function
        The Functions on `grid.mesh`, by their keywords in `save`. For a simulation's checkpoint,
        the arrays of its state as DG0 Functions.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, is not a checkpoint, or has a newer format.
    """
    overlap = overlap_in(distribution_parameters)
    with open_checkpoint(Path(path), team_of(comm)) as checkpoint:
        grid, header = _read_grid(checkpoint, overlap), checkpoint.header
        functions = {
            entry["key"]: _read_function(checkpoint, grid, entry, f"functions/{number}")
            for number, entry in enumerate(header.get("functions", ()))
        }
        for number, name in enumerate(header.get("arrays", ())):
            values = checkpoint.file.read_distributed(f"arrays/{number}", forest_of(grid).offsets)
            functions[name] = _dg0_function(grid, values, name)
    return grid, functions


def _read_grid(checkpoint: Checkpoint, overlap: tuple[Any, int] | None) -> SierpinskiGrid:
    forest, entry, settings = checkpoint.forest(), checkpoint.header.get("mesh"), Settings()
    if entry is not None:
        with checkpoint.file.checking():
            settings, has_sizes = Settings.from_description(entry), entry["cell_sizes"]
        if has_sizes:
            sizes = checkpoint.file.read_distributed("mesh/cell_sizes", forest.offsets)
            settings = replace(settings, cell_sizes=CellSizes(forest, sizes))
    settings = replace(settings, overlap=overlap or settings.overlap)
    return SierpinskiGrid._of(forest, MeshState(labels_of(forest), settings))


def _read_function(
    checkpoint: Checkpoint, grid: SierpinskiGrid, entry: Any, group: str
) -> fd.Function:
    file, parts = checkpoint.file, [space_from(part, grid.mesh) for part in entry["parts"]]
    space = fd.MixedFunctionSpace(parts) if entry["mixed"] else parts[0]
    function = fd.Function(space.dual() if entry["dual"] else space, name=entry["name"])
    for index, (part, subspace) in enumerate(zip(function.subfunctions, parts, strict=True)):
        values = file.read_distributed(f"{group}/{index}/coefficients", forest_of(grid).offsets)
        stored, table = file.read_replicated(f"{group}/{index}/basis"), basis_table(subspace)
        if stored.size and table is not None and not _nearly_equal(stored, table):
            with file.checking():
                values = _in_current_basis(values, stored, table, entry)
        numbering_of(grid).set_coefficients(part, values)
    return function


def _nearly_equal(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and bool(np.abs(a - b).max() <= 1e-9 * np.abs(a).max())


def _in_current_basis(
    values: np.ndarray, stored: np.ndarray, table: np.ndarray, entry: Any
) -> np.ndarray:
    """Converts coefficients where Firedrake has changed an element's nodes since they were saved.

    `stored` and `table` hold the saved and the current basis functions at the same points.
    """
    if stored.shape == table.shape and not entry["dual"]:
        change = np.linalg.lstsq(table.T, stored.T, rcond=None)[0]
        if _nearly_equal(stored, change.T @ table):
            return np.einsum("ij,cj...->ci...", change, values)
    raise InputError(
        f"this Firedrake defines the element of {entry['key']} differently from the one that saved "
        "it, and it cannot be converted; load it with that Firedrake, and save it in a Lagrange "
        "space"
    )


def _dg0_function(grid: SierpinskiGrid, values: np.ndarray, name: str) -> fd.Function:
    if values.ndim == 1:
        space = fd.FunctionSpace(grid.mesh, "DG", 0)
    elif values.ndim == 2:
        space = fd.VectorFunctionSpace(grid.mesh, "DG", 0, dim=values.shape[1])
    else:
        space = fd.TensorFunctionSpace(grid.mesh, "DG", 0, shape=values.shape[1:])
    function = fd.Function(space, name=name)
    numbering_of(grid).set_coefficients(function, values[:, None])
    return function
