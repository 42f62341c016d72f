"""The multigrid cycle for a solver that asks for `pc_type: mg` and leaves the rest open.

A mesh, forms and a matrix on each level cost more than solving a problem of 50,000 unknowns. For
Lagrange elements, linear functions on the coarser forests do as well, and need none of those: the
levels' matrices are Galerkin products.
"""

from __future__ import annotations

import ctypes
import itertools
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.matrix import MatrixBase
from firedrake.petsc import PETSc
from ufl.algorithms.analysis import extract_type

from samoa_fd.forest._forest import Forest
from samoa_fd.grid._elements import component_of
from samoa_fd.grid._mesh_state import numbering_of_mesh
from samoa_fd.grid.multigrid._coarsening import DIRECT_CELLS, coarsened
from samoa_fd.grid.multigrid._hierarchy import is_in_other_hierarchy, level_of, warn_of_lost_levels
from samoa_fd.grid.multigrid._matrices import Nodes, by_rows
from samoa_fd.grid.multigrid._nesting import Nesting
from samoa_fd.grid.multigrid._transfers import free_unknowns

# Cells that fall by less lie in thin chains around singularities, where a direct solver takes
# linear time, or are roots.
_LEAST_REDUCTION = 1.5
_NEWTON_METHODS = ("ksponly", "newtonls", "newtontr")
_GALERKIN_BOTH = 0  # of PETSc's enum PCMGGalerkinType


def suits_galerkin(solver: fd.NonlinearVariationalSolver) -> bool:
    """Whether a solver with `pc_type: mg` has a problem for this cycle, and sets nothing else."""
    context, problem = solver._ctx, solver._problem
    space = problem.u_restrict.function_space()
    if len(space) > 1 or (level := level_of(space.mesh())) is None:
        return False
    element, pc = component_of(space.ufl_element()), solver.snes.ksp.pc
    options = [*solver.parameters, *PETSc.Options(solver.options_prefix).getAll()]
    return (
        type(element) is fd.FiniteElement
        and element.family() == "Lagrange"
        and not space.finat_element.complex.is_macrocell()
        and not is_in_other_hierarchy(space.mesh())
        and not any(name.startswith(("mg_", "pc_mg_")) for name in options)
        and solver.snes.getType() in _NEWTON_METHODS
        and solver.snes.ksp.getType() != "preonly"
        and {context.mat_type, context.pmat_type} <= {"aij", None}
        and is_default_manager(context._transfer_manager)
        and context._nullspace is None
        and context._marking_callback is None
        and all(isinstance(bc, fd.DirichletBC) for bc in problem.bcs)
        and not any(_depends_on_cells(form) for form in (problem.J, problem.Jp) if form is not None)
        and _is_untouched(pc, level.solver_index + 1)
    )


def is_default_manager(manager: Any) -> bool:
    """Whether a transfer manager, or None, would do what Firedrake's default one does."""
    if manager is None:
        return True
    if type(manager) is not fd.TransferManager or any(map(callable, vars(manager).values())):
        return False
    usual = {fd.prolong, fd.restrict, fd.inject, manager._prolong_aij, manager._restrict_aij}
    given = {each for operators in manager.native_transfers.values() for each in operators}
    return manager.use_averaging and given <= usual


def set_galerkin_levels(solver: fd.NonlinearVariationalSolver) -> None:
    """Gives the solver's preconditioner its transfers and smoothers. It is collective."""
    problem, pc = solver._problem, solver.snes.ksp.pc
    space = problem.u_restrict.function_space()
    bcs = [*problem.bcs, *(problem.J.bcs if isinstance(problem.J, MatrixBase) else ())]
    matrices = list(_without_fixed_unknowns(_prolongations(space), free_unknowns(space, bcs)))
    if not matrices:  # the coarse solver takes the whole problem
        ones = space.dof_dset.layout_vec.duplicate()
        ones.set(1)
        matrices = [PETSc.Mat().createAIJ((ones.sizes, ones.sizes), nnz=1, comm=space.comm)]
        matrices[0].setDiagonal(ones)
    pc.setDM(PETSc.DMShell().create(comm=pc.comm))  # or it would take the space's number of levels
    pc.setMGLevels(len(matrices) + 1)
    library = ctypes.PyDLL(PETSc.__file__)
    if status := library.PCMGSetGalerkin(ctypes.c_void_p(pc.handle), _GALERKIN_BOTH):
        raise PETSc.Error(status)
    for index, matrix in enumerate(reversed(matrices), 1):
        pc.setMGInterpolation(index, matrix)
        # One symmetric Gauss-Seidel sweep, which unlike Chebyshev's method needs no eigenvalues.
        for smoother in (pc.getMGSmootherDown(index), pc.getMGSmootherUp(index)):
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)


def _depends_on_cells(form: Any) -> bool:
    """Whether a form has jumps or sizes of cells, so that a coarse level needs its own."""
    form = form.a if isinstance(form, MatrixBase) else form
    if not isinstance(form, ufl.Form):
        return True
    geometry = extract_type(form, ufl.classes.GeometricQuantity)
    return any(each.integral_type() == "interior_facet" for each in form.integrals()) or not all(
        isinstance(each, ufl.SpatialCoordinate | ufl.FacetNormal) for each in geometry
    )


def _is_untouched(pc: PETSc.PC, levels: int) -> bool:
    """Whether a script has left the levels as PETSc made them."""
    if pc.getType() != "mg" or pc.getMGLevels() != levels:
        return False
    coarse, *smoothers = solvers = [pc.getMGSmoother(index) for index in range(levels)]
    return (
        pc.getMGType() == PETSc.PC.MGType.MULTIPLICATIVE
        and coarse.getType() == "preonly"
        and coarse.pc.getType() == ("lu" if pc.comm.size == 1 else "redundant")
        and coarse.pc.getFactorSolverType() in (None, "petsc")
        and all(
            (each.getType(), each.pc.getType(), each.max_it) == ("chebyshev", "sor", 2)
            for each in smoothers
        )
        and not any(each.getMonitor() for each in solvers)
        and not any(pc.getMGInterpolation(index) for index in range(1, levels))
    )


def _prolongations(space: Any) -> Iterator[PETSc.Mat]:
    """From the finest level down. The first lowers the degree, if that is above 1."""
    forest, fine = numbering_of_mesh(space.mesh()).forest, Nodes.of_space(space)
    element = space.finat_element
    element = getattr(element, "base_element", element).fiat_equivalent
    # The coefficients of the three barycentric coordinates.
    linear = np.array(
        [
            sum(w * np.array([1 - x - y, x, y]) for (x, y), ((w, _),) in node.pt_dict.items())
            for node in element.dual_basis()
        ]
    )
    levels = _coarser_levels(space.mesh())
    if element.degree() > 1:
        levels = itertools.chain([(forest, Nesting.of_same_cells(forest))], levels)
    for forest, nesting in levels:
        coarse, tables = Nodes.of_vertices(forest, space.block_size), linear @ nesting.corners
        yield by_rows(nesting, np.where(np.abs(tables) > 1e-12, tables, 0), coarse, fine)
        fine, linear = coarse, np.eye(3)


def _coarser_levels(mesh: fd.MeshGeometry) -> Iterator[tuple[Forest, Nesting]]:
    fine, lineage = numbering_of_mesh(mesh).forest, mesh.topology._samoa_lineage
    while fine.offsets[-1] > DIRECT_CELLS:
        coarse = coarsened(fine)
        if coarse.offsets[-1] * _LEAST_REDUCTION > fine.offsets[-1]:
            break
        yield coarse, Nesting.of_forests(coarse, fine)
        fine = coarse
    else:
        return
    if not lineage.below_roots:
        if lineage.had_levels:
            warn_of_lost_levels()
        return
    if fine.offsets[-1] > len(fine.roots.cell_vertices):
        coarse = Forest.of_roots(fine.roots, fine.team)
        yield coarse, Nesting.of_forests(coarse, fine)
        fine = coarse
    for level in reversed(lineage.below_roots):
        if fine.offsets[-1] > DIRECT_CELLS:
            yield level.forest, level.nesting(fine)
            fine = level.forest


def _without_fixed_unknowns(matrices: Iterator[PETSc.Mat], free: PETSc.Vec) -> Iterator[PETSc.Mat]:
    """Leaves out each coarse function that does not vanish where a Dirichlet condition holds."""
    fixed, rows = 1 - free, None
    for matrix in matrices:
        finer, fixed = fixed, matrix.createVecRight()
        matrix.multTranspose(finer, fixed)
        if rows is None:
            first, stop = matrix.getOwnershipRange()
            rows = PETSc.IS().createStride(stop - first, first, 1, comm=matrix.comm)
        kept = fixed.getOwnershipRange()[0] + np.flatnonzero(fixed.array_r == 0)
        columns = PETSc.IS().createGeneral(kept.astype(PETSc.IntType), comm=matrix.comm)
        if not 0 < columns.getSize() < rows.getSize():
            return
        yield matrix.createSubMatrix(rows, columns)
        rows = columns
