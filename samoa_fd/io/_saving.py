"""`save` and `load`: a grid and Firedrake functions in a checkpoint."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._team import team_of
from samoa_fd.grid._elements import basis_table, describe_space, is_mixed, space_from
from samoa_fd.grid._sierpinski import SierpinskiGrid, forest_of, numbering_of, numbering_under
from samoa_fd.io._checkpoint import Checkpoint, open_checkpoint, write_checkpoint


def save(path: str | os.PathLike[str], grid: SierpinskiGrid, **functions: fd.Function) -> None:
    """Writes a grid and Functions on its mesh, of any element, for `load` on any number of ranks.

    A file of that name is replaced in one step, and stays as it was if writing fails.
    """
    forest, entries, tables, values = forest_of(grid), [], {}, {}
    for number, (key, function) in enumerate(functions.items()):
        numbering = numbering_under(function, key)
        if numbering.forest is not forest:
            raise InputError(f"{key} lives on another grid's mesh; save it with that grid")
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
    write_checkpoint(Path(path), forest, {"functions": entries}, tables, values)


def load(
    path: str | os.PathLike[str], *, comm: Any = fd.COMM_WORLD
) -> tuple[SierpinskiGrid, dict[str, fd.Function]]:
    """The grid and the Functions in a checkpoint. A run's own gives its state as DG0 Functions."""
    with open_checkpoint(Path(path), team_of(comm)) as checkpoint:
        grid, header = SierpinskiGrid._of(checkpoint.forest()), checkpoint.header
        functions = {
            entry["key"]: _function(checkpoint, grid, entry, f"functions/{number}")
            for number, entry in enumerate(header.get("functions", ()))
        }
        for number, name in enumerate(header.get("arrays", ())):
            values = checkpoint.file.spread(f"arrays/{number}", forest_of(grid).offsets)
            functions[name] = _constant_on_cells(grid, values, name)
    return grid, functions


def _function(checkpoint: Checkpoint, grid: SierpinskiGrid, entry: Any, group: str) -> fd.Function:
    file, parts = checkpoint.file, [space_from(part, grid.mesh) for part in entry["parts"]]
    space = fd.MixedFunctionSpace(parts) if entry["mixed"] else parts[0]
    function = fd.Function(space.dual() if entry["dual"] else space, name=entry["name"])
    for index, (part, subspace) in enumerate(zip(function.subfunctions, parts, strict=True)):
        values = file.spread(f"{group}/{index}/coefficients", forest_of(grid).offsets)
        stored, table = file.whole(f"{group}/{index}/basis"), basis_table(subspace)
        if stored.size and table is not None and not _same(stored, table):
            with file.checking():
                values = _converted(values, stored, table, entry)
        numbering_of(grid).set_coefficients(part, values)
    return function


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and bool(np.abs(a - b).max() <= 1e-9 * np.abs(a).max())


def _converted(values: np.ndarray, stored: np.ndarray, table: np.ndarray, entry: Any) -> np.ndarray:
    """Coefficients for today's basis, where Firedrake has changed an element's nodes."""
    if stored.shape == table.shape and not entry["dual"]:
        change = np.linalg.lstsq(table.T, stored.T, rcond=None)[0]
        if _same(stored, change.T @ table):
            return np.einsum("ij,cj...->ci...", change, values)
    raise InputError(
        f"this Firedrake defines the element of {entry['key']} otherwise than the one that saved "
        "it; load it with that one, and save it in a Lagrange space"
    )


def _constant_on_cells(grid: SierpinskiGrid, values: np.ndarray, name: str) -> fd.Function:
    if values.ndim == 1:
        space = fd.FunctionSpace(grid.mesh, "DG", 0)
    elif values.ndim == 2:
        space = fd.VectorFunctionSpace(grid.mesh, "DG", 0, dim=values.shape[1])
    else:
        space = fd.TensorFunctionSpace(grid.mesh, "DG", 0, shape=values.shape[1:])
    function = fd.Function(space, name=name)
    numbering_of(grid).set_coefficients(function, values[:, None])
    return function
