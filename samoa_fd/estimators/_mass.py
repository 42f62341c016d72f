"""Solves with mass matrices, and with what takes their place in a form."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

_MAX_ITERATIONS = 200  # enough for a mass matrix; any other is then factorised


def solve_mass(
    matrix: PETSc.Mat, right: PETSc.Vec, solution: PETSc.Vec, method: str, tolerance: float
) -> bool:
    """Solves by the Krylov `method` to a relative `tolerance`. False means a singular matrix."""
    if not np.isfinite(right.norm()):
        solution.set(np.nan)  # which the indicator reports
        return True
    for krylov, preconditioner in ((method, "jacobi"), ("preonly", "lu")):
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix)
        solver.setType(krylov)
        solver.setTolerances(rtol=tolerance, max_it=_MAX_ITERATIONS)
        solver.getPC().setType(preconditioner)
        if preconditioner == "lu":
            solver.getPC().setFactorSolverType(fd.petsc.DEFAULT_DIRECT_SOLVER)
        solver.solve(right, solution)
        has_converged = solver.getConvergedReason() > 0
        solver.destroy()
        if has_converged:
            return True
    return False
