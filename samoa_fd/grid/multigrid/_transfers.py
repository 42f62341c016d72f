"""Firedrake's transfers of Functions, and PETSc's of vectors, by the levels' sparse matrices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.matrix import AssembledMatrix
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from samoa_fd.grid._elements import index_in_mixed, is_mixed
from samoa_fd.grid.multigrid._hierarchy import Level, levels_between
from samoa_fd.grid.multigrid._matrices import injection, prolongation


def are_levels(coarse: Any, fine: Any) -> bool:
    """Whether two spaces have the same elements, on a level of a grid and on a finer one."""
    return len(coarse) == len(fine) and all(
        a.ufl_element() == b.ufl_element() and levels_between(a.mesh(), b.mesh())
        for a, b in zip(coarse, fine, strict=True)
    )


def prolong(coarse: fd.Function, fine: fd.Function) -> fd.Function:
    for source, target in _fields(coarse, fine):
        steps = _steps(_unrestricted(source), _unrestricted(target))
        _apply([each.matrix(prolongation, a, b) for each, a, b in steps][::-1], source, target)
    return fine


def inject(fine: fd.Function, coarse: fd.Function) -> fd.Function:
    for source, target in _fields(fine, coarse):
        steps = _steps(_unrestricted(target), _unrestricted(source))
        _apply([each.matrix(injection, b, a) for each, a, b in steps], source, target)
    return coarse


def restrict(fine: fd.Cofunction, coarse: fd.Cofunction) -> fd.Cofunction:
    for source, target in _fields(fine, coarse):
        steps = _steps(target.function_space().dual(), source.function_space().dual())
        with source.dat.vec_ro as values, target.dat.vec_wo as result:
            for level, low, high in steps:
                matrix, finer = level.matrix(prolongation, low, high), values
                values = matrix.createVecRight()
                matrix.multTranspose(finer, values)
            values.copy(result)
    return coarse


def assembled_prolongation(coarse: Any, fine: Any, bcs: Any = None) -> AssembledMatrix:
    """As Firedrake's `assemble_prolongation_aij`."""
    matrix = _prolongation(coarse, fine)
    matrix.diagonalScale(free_unknowns(fine, bcs or ()), free_unknowns(coarse, bcs or ()))
    return AssembledMatrix(
        (fd.TestFunction(fine.dual()), fd.TrialFunction(coarse)), matrix, bcs=bcs
    )


def correction_matrix(coarse: Any, fine: Any, bcs: Any, for_galerkin: bool) -> PETSc.Mat:
    """The prolongation of corrections, which vanish where the two levels' `bcs` hold.

    A Galerkin product with that would have empty rows. So `for_galerkin`, the fixed unknowns are
    prolonged too, but only to each other.
    """
    matrix, free = (
        _prolongation(coarse, fine),
        [free_unknowns(each, bcs) for each in (fine, coarse)],
    )
    among_fixed = matrix.copy() if for_galerkin else None
    matrix.diagonalScale(*free)
    if among_fixed is not None:
        among_fixed.diagonalScale(*(1 - each for each in free))
        matrix.axpy(1, among_fixed, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return matrix


def free_unknowns(space: Any, bcs: Any) -> PETSc.Vec:
    """A vector of ones, with zeros where those of the Dirichlet conditions on this mesh hold."""
    parts = []
    for index, part in enumerate(space):
        is_free = np.ones((part.node_set.total_size, part.block_size))
        for bc in bcs:
            own = bc.function_space()
            if own.mesh() is part.mesh() and (len(space) == 1 or index_in_mixed(own) == index):
                is_free[bc.nodes, slice(None) if own.component is None else own.component] = 0
        parts.append(is_free.ravel()[: part.dof_dset.layout_vec.getLocalSize()])
    vector = space.dof_dset.layout_vec.duplicate()
    vector.array[:] = np.concatenate(parts)
    return vector


def _prolongation(coarse: Any, fine: Any) -> PETSc.Mat:
    """A new matrix, for any space."""
    if not is_mixed(fine):
        matrices = (
            each.matrix(prolongation, low, high) for each, low, high in _steps(coarse, fine)
        )
        product = next(matrices).copy()
        for matrix in matrices:
            product = product.matMult(matrix)
        return product
    blocks = [[None] * len(fine) for _ in fine]
    for index, parts in enumerate(zip(coarse, fine, strict=True)):
        blocks[index][index] = _prolongation(*parts)
    return PETSc.Mat().createNest(blocks, comm=fine.comm).convert("aij")


def _steps(coarse: Any, fine: Any) -> Iterator[tuple[Level, Any, Any]]:
    """From the finest down, each level with the spaces on the coarser one and on itself."""
    for level in levels_between(coarse.mesh(), fine.mesh()) or ():
        low = coarse
        if level.coarser.topology is not coarse.mesh().topology:
            low = fd.FunctionSpace(level.coarser, coarse.ufl_element())
        yield level, low, fine
        fine = low


def _fields(source: Any, target: Any) -> Iterator[tuple[Any, Any]]:
    """The pairs of subfunctions, but for Real ones, which are copied."""
    for old, new in zip(source.subfunctions, target.subfunctions, strict=True):
        if old.ufl_element().family() == "Real":
            new.dat.data_wo[...] = old.dat.data_ro
        else:
            yield old, new


def _unrestricted(function: fd.Function) -> Any:
    """Its space, or the whole of a restricted one, whose vectors lack the boundary values."""
    space = function.function_space()
    return fd.FunctionSpace(space.mesh(), space.ufl_element()) if space.boundary_set else space


def _apply(matrices: list[PETSc.Mat], source: fd.Function, target: fd.Function) -> fd.Function:
    if source.function_space().boundary_set or target.function_space().boundary_set:
        with stop_annotating():
            whole = [fd.Function(_unrestricted(each)) for each in (source, target)]
            return target.assign(_apply(matrices, whole[0].assign(source), whole[1]))
    with source.dat.vec_ro as values, target.dat.vec_wo as result:
        for matrix in matrices:
            values = matrix @ values
        values.copy(result)
    return target
