"""Sparse matrices that transfer the coefficients of a space between two levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from samoa_fd.forest._forest import Forest
from samoa_fd.grid._mesh_state import numbering_of_mesh
from samoa_fd.grid.multigrid._cell_transfers import cell_transfers_of
from samoa_fd.grid.multigrid._nesting import Nesting


@dataclass(frozen=True, eq=False)
class Nodes:
    """The global numbers of a space's nodes. This rank owns `count` of them, from `first` on."""

    of_cells: np.ndarray  # (cells, nodes of a cell) in curve order; -1 if a restriction omits it
    first: int
    count: int
    block_size: int
    comm: Any

    @classmethod
    def of_space(cls, space: Any) -> Nodes:
        """For a space that is not mixed, on a grid's mesh."""
        numbering, block = numbering_of_mesh(space.mesh()), space.block_size
        first, stop = (each // block for each in space.dof_dset.layout_vec.getOwnershipRange())
        numbers = space.dof_dset.lgmap.block_indices.take(numbering.nodes(space))
        return cls(numbers, first, stop - first, block, space.comm)

    @classmethod
    def of_vertices(cls, forest: Forest, block_size: int) -> Nodes:
        """For continuous linear functions, without a mesh. It is collective."""
        team, is_owned = forest.team, forest.shared_vertices.owned(len(forest.points))
        counts = team.gather(np.array(np.count_nonzero(is_owned)))
        first = int(counts[: team.rank].sum())
        numbers = np.where(is_owned, first + is_owned.cumsum() - 1, -1).astype(PETSc.IntType)
        forest.shared_vertices.maximise(numbers)
        vertices = np.take_along_axis(forest.cell_vertices, forest.corners_by_age(), axis=1)
        return cls(
            numbers.take(vertices), first, int(counts[team.rank]), block_size, team.user_comm
        )

    @property
    def sizes(self) -> tuple[int, int]:
        """The local and the global size of a vector, as PETSc takes them."""
        return self.count * self.block_size, PETSc.DETERMINE

    def representatives(self) -> np.ndarray:
        """For each owned node, one of its places in the flattened `of_cells`."""
        own, places = self.of_cells.ravel() - self.first, np.empty(self.count + 1, np.intp)
        if self.comm.size > 1:
            own = np.where((own >= 0) & (own < self.count), own, -1)
        places[own] = np.arange(len(own))
        return places[:-1]


def prolongation(nesting: Nesting, coarse: Any, fine: Any) -> PETSc.Mat:
    """From a space that is not mixed to the same on the finer level. It is collective."""
    if (transfers := cell_transfers_of(fine.ufl_element())) is None:
        return _through_dg(prolongation, nesting, coarse, fine)
    tables = transfers.prolongation(nesting.corners)
    coarse, fine = Nodes.of_space(coarse), Nodes.of_space(fine)
    if transfers.is_continuous:
        return by_rows(nesting, tables, coarse, fine)
    columns = nesting.of_parents(coarse.of_cells)
    return _averaged(_summed(tables, nesting.kind, fine.of_cells, columns, fine, coarse), fine)


def injection(nesting: Nesting, fine: Any, coarse: Any) -> PETSc.Mat:
    """From a space that is not mixed to the same on the coarser level. It is collective."""
    if (transfers := cell_transfers_of(fine.ufl_element())) is None:
        return _through_dg(injection, nesting, fine, coarse)
    coarse, fine = Nodes.of_space(coarse), Nodes.of_space(fine)
    rows = np.full_like(coarse.of_cells, -1)
    rows.flat[coarse.representatives()] = coarse.first + np.arange(coarse.count)
    tables = transfers.injection(nesting.corners)
    return _summed(tables, nesting.kind, nesting.of_parents(rows), fine.of_cells, coarse, fine)


def by_rows(nesting: Nesting, tables: np.ndarray, coarse: Nodes, fine: Nodes) -> PETSc.Mat:
    """The prolongation in which each fine node has the row that one of its cells gives it."""
    cell, node = np.divmod(fine.representatives(), fine.of_cells.shape[1])
    values = tables.reshape(-1, tables.shape[2])
    values = values.take(nesting.kind.take(cell) * tables.shape[1] + node, axis=0)
    columns = nesting.of_parents(coarse.of_cells).take(cell, axis=0)
    if (block := fine.block_size) > 1:
        values = values.repeat(block, axis=0)
        columns = block * columns[:, None] + np.arange(block, dtype=columns.dtype)[:, None]
        columns = columns.reshape(values.shape)
    entries = np.flatnonzero((values != 0) & (columns >= 0))
    starts = np.zeros(len(values) + 1, PETSc.IntType)
    starts[1:] = np.bincount(entries // values.shape[1], minlength=len(values)).cumsum()
    rows = starts, columns.take(entries), values.take(entries)
    return PETSc.Mat().createAIJ((fine.sizes, coarse.sizes), block, csr=rows, comm=fine.comm)


def _summed(
    tables: np.ndarray,
    kind: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    target: Nodes,
    source: Nodes,
) -> PETSc.Mat:
    """The sum of the cells' matrices `tables[kind]`, without the rows and columns numbered -1."""
    cell, row = np.nonzero(tables.any(axis=2).take(kind, axis=0) & (rows >= 0))
    values, columns = tables[kind[cell], row], columns.take(cell, axis=0)
    entries, size = np.flatnonzero((values != 0) & (columns >= 0)), target.block_size
    matrix = PETSc.Mat().create(comm=target.comm)
    matrix.setSizes((target.sizes, source.sizes), size)
    matrix.setType("aij")
    matrix.setPreallocationCOO(
        *(
            (size * nodes[:, None] + np.arange(size)).astype(PETSc.IntType).ravel()
            for nodes in (rows[cell, row].take(entries // values.shape[1]), columns.take(entries))
        )
    )
    matrix.setValuesCOO(values.take(entries).repeat(size))
    return matrix


def _averaged(sums: PETSc.Mat, rows: Nodes) -> PETSc.Mat:
    """Divides each row by the number of cells that have its node."""
    nodes = rows.of_cells
    ones, kind = np.eye(nodes.shape[1])[None], np.zeros(len(nodes), np.intp)
    counts = _summed(ones, kind, nodes, nodes, rows, rows).getDiagonal()
    counts.reciprocal()
    sums.diagonalScale(L=counts)
    return sums


def _through_dg(transfer: Any, nesting: Nesting, source: Any, target: Any) -> PETSc.Mat:
    """The slower way: into a DG space, and on the other level back by projecting on each cell."""
    broken = fd.FiniteElement("DG", fd.triangle, source.finat_element.degree)
    if source.value_shape:
        broken = fd.TensorElement(broken, shape=source.value_shape)
    before, after = (fd.FunctionSpace(space.mesh(), broken) for space in (source, target))
    back = _averaged(_cellwise_projection(after, target), Nodes.of_space(target))
    return back.matMatMult(transfer(nesting, before, after), _cellwise_projection(source, before))


def _cellwise_projection(source: Any, target: Any) -> PETSc.Mat:
    mass, mixed = (
        fd.Tensor(fd.inner(fd.TrialFunction(space), fd.TestFunction(target)) * fd.dx)
        for space in (target, source)
    )
    return fd.assemble(mass.inv * mixed, mat_type="aij").petscmat
