"""The sparsity of matrices on a grid's mesh.

PyOP2 inserts each cell's entries twice: into a hash table to count them, and into the matrix. Here
the pattern is found once for a set of maps, and each of its entries is inserted once. PyOP2's two
functions for that are replaced, and go on to serve all other meshes.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2
from pyop2 import sparsity as pyop2_sparsity

from samoa_fd.grid.discretisation._petsc import address_of, c_function, check
from samoa_fd.parallel._compiler import Library

_library = Library(Path(__file__).with_name("sparsity.c"))
_pyop2_build, _pyop2_fill = pyop2_sparsity.build_sparsity, pyop2_sparsity.fill_with_zeros

Maps = Sequence[tuple[op2.Map, op2.Map]]  # to the rows and the columns, for each kind of integral


class Pattern(NamedTuple):
    """The pairs of nodes that a rank's own cells or facets couple, in compressed rows."""

    starts: np.ndarray
    indices: np.ndarray


def keep_patterns_on(nodes: op2.Set) -> op2.Set:
    """Marks a set of nodes as that of a grid's mesh, and returns it."""
    _replace_pyop2_functions()
    nodes._samoa_patterns = {}
    return nodes


def matrix_of_cells(
    space: Any, nodes: np.ndarray, factors: np.ndarray, tables: np.ndarray
) -> PETSc.Mat:
    """The matrix on the nodes of a plain space, whatever its components. It is collective.

    This rank's cells have the `nodes` (cells, size). The matrix of each is the sum of the `tables`
    (terms, size, size) times its `factors` (cells, terms).
    """
    node_map, nodes = space.cell_node_map(), nodes.astype(np.int32, copy=False)
    starts, indices = pattern = _pattern([(node_map, node_map)], diagonal=space.node_set.size)
    values, terms = np.zeros(len(indices)), (len(tables), factors, tables)
    _library.call("add_cell_matrices", *nodes.shape, nodes, *terms, *pattern, values)
    sizes = [(space.node_set.size, None)] * 2
    if space.comm.size == 1:
        rows = starts.astype(PETSc.IntType), indices.astype(PETSc.IntType, copy=False), values
        return PETSc.Mat().createAIJWithArrays(sizes, rows, comm=space.comm)
    numbers = space.node_set.halo.local_to_global_numbering
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes(sizes)
    matrix.setType("aij")
    matrix.setPreallocationCOO(np.repeat(numbers, np.diff(starts)), numbers[indices])
    matrix.setValuesCOO(values)
    return matrix


@cache
def _replace_pyop2_functions() -> None:
    if np.dtype(PETSc.IntType) == np.int32:
        pyop2_sparsity.build_sparsity, pyop2_sparsity.fill_with_zeros = _build, _fill


def _is_on_grid(maps: Maps) -> bool:
    plain = (type(m) is op2.Map and hasattr(m.toset, "_samoa_patterns") for p in maps for m in p)
    return bool(maps) and all(plain)


def _build(sparsity: op2.Sparsity) -> tuple[np.ndarray, np.ndarray]:
    """The number of entries in each row, within this rank's columns and outside them."""
    (rows, columns), blocks = sparsity.dsets, sparsity.rcmaps
    if sparsity.comm.size > 1 or not _is_on_grid([p for maps in blocks.values() for p in maps]):
        return _pyop2_build(sparsity)  # which sends rows to their ranks, and calls `_fill`
    by_row = []
    for i, row in enumerate(rows):
        counts = np.zeros(row.size, PETSc.IntType)
        for j, column in enumerate(columns):
            has_diagonal = i == j and sparsity._has_diagonal
            maps = blocks[i, j]
            lengths = (
                np.diff(_pattern(maps, has_diagonal * row.size).starts)
                if maps
                else int(has_diagonal)
            )
            counts += lengths * column.cdim
        by_row.append(np.repeat(counts, row.cdim))
    counts = np.concatenate(by_row)
    if len(blocks) == 1 and sparsity._block_sparse and rows.cdim == columns.cdim:
        counts = counts[:: rows.cdim] // rows.cdim
    return counts, np.zeros_like(counts)


def _fill(
    mat: PETSc.Mat, dims: tuple[int, int], maps: Maps, iteration_regions: Any, set_diag: bool = True
) -> None:
    if not _is_on_grid(maps):
        _pyop2_fill(mat, dims, maps, iteration_regions, set_diag)
        return
    # A block of a mixed matrix counts its ghosts too, whose diagonal a condition may set.
    diagonal = set_diag * min(n // d for n, d in zip(mat.getLocalSize(), dims, strict=True))
    starts, indices = _pattern(maps, diagonal)
    is_plain = dims == (1, 1) and mat.getType() == "seqaij"
    if is_plain and mat.getInfo()["nz_allocated"] == len(indices):
        set_columns = c_function("MatSeqAIJSetColumnIndices")
        check(set_columns(*map(ctypes.c_void_p, (mat.handle, indices.ctypes.data))))
        mat.zeroEntries()
        return
    zeros = np.zeros(dims[0] * dims[1] * int(np.diff(starts).max(initial=0)))
    target = address_of("MatSetValuesBlockedLocal"), mat.handle, PETSc.InsertMode.INSERT_VALUES
    check(_library.call("insert_zeros", *target, len(starts) - 1, starts, indices, zeros))


def _pattern(maps: Maps, diagonal: int) -> Pattern:
    """The first `diagonal` rows have a diagonal entry in any case."""
    patterns, key = maps[0][0].toset._samoa_patterns, (frozenset(maps), diagonal)
    if key not in patterns:
        patterns[key] = _new_pattern(maps, diagonal)
    return patterns[key]


def _new_pattern(maps: Maps, diagonal: int) -> Pattern:
    (row_starts, rows), (column_starts, columns) = map(_joined, zip(*maps, strict=True))
    row_set, column_set = (each.toset for each in maps[0])
    size = row_set.total_size
    most = diagonal + sum(row.iterset.size * row.arity * column.arity for row, column in maps)
    starts, indices = np.empty(size + 1, np.int64), np.empty(most + 1, np.int32)
    _library.call(
        "find_pattern",
        *(len(row_starts) - 1, row_starts, rows, column_starts, columns, size, diagonal),
        *(np.zeros(size, np.int64), np.empty_like(rows)),
        *(np.full(column_set.total_size, -1, np.int32), starts, indices),
    )
    return Pattern(starts, indices[: starts[-1]].copy())


def _joined(maps: Sequence[op2.Map]) -> tuple[np.ndarray, np.ndarray]:
    """Where each entity's nodes start, and the nodes, for a rank's own entities in all the maps."""
    starts, offset = [], 0
    for each in maps:
        starts.append(offset + each.arity * np.arange(each.iterset.size))
        offset += each.values.size
    nodes = np.concatenate([each.values.ravel() for each in maps], dtype=np.int32)
    return np.concatenate([*starts, [offset]]), nodes
