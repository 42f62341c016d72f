"""The linear system of a projection, and its solve by PETSc."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from samoa_fd._errors import InputError, SimulationError
from samoa_fd.parallel._team import Team

ITERATIVE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_max_it": 2000}
# A discontinuous space gives one dense block for each cell, for which ILU is exact.
BLOCK_DIAGONAL = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@dataclass(frozen=True)
class SolverOptions:
    parameters: Mapping[str, Any]
    prefix: str


class System:
    """Takes over a matrix, and solves with it for a change that is zero at the `fixed` unknowns.

    The unknowns are this rank's, and `name` is the field's. Every method is collective.
    """

    def __init__(
        self, team: Team, matrix: PETSc.Mat, fixed: np.ndarray, name: str, pinned: Any = ()
    ) -> None:
        self._matrix, self._fixed, self._name = matrix, fixed, name
        if team.any(fixed.any()):
            rows = matrix.getOwnershipRange()[0] + np.flatnonzero(fixed)
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        diagonal = matrix.getDiagonal()
        if team.any(not (diagonal.array_r >= 0).all()):
            raise InputError(
                f"the weight for {name} is negative or NaN somewhere on the new grid; "
                "give one that is finite and not negative on both grids"
            )
        diagonal.array[list(pinned)] *= 2  # removes the constants from the null space
        diagonal.array[diagonal.array_r == 0] = 1  # where the weight is 0, keep the initial guess
        matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def solved(
        self,
        residual: np.ndarray,
        defaults: Mapping[str, Any],
        options: SolverOptions,
        shift: float = 0,
    ) -> np.ndarray:
        """The change for a residual.

        With a `shift`, the preconditioner comes from a copy whose diagonal is greater by that
        fraction. That copy can be factorised even if the matrix is singular.
        """
        matrix, solver = self._matrix, PETSc.KSP().create(self._matrix.comm)
        change, right = matrix.createVecs()
        shifted = matrix.copy() if shift else matrix
        if shift:
            matrix.getDiagonal(right)
            right.scale(1 + shift)
            shifted.setDiagonal(right)
        solver.setOperators(matrix, shifted)
        manager = OptionsManager(dict(defaults) | dict(options.parameters), options.prefix)
        right.array[:] = np.where(self._fixed, 0, residual)
        with manager.inserted_options():
            solver.setOptionsPrefix(manager.options_prefix)
            solver.setFromOptions()
            solver.solve(right, change)
        result, reason = np.where(self._fixed, 0, change.array_r), solver.getConvergedReason()
        for each in (solver, change, right, *([shifted] if shift else [])):
            each.destroy()
        if reason < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise SimulationError(
                f"the solve that migrates {self._name} failed with {names[reason]}; "
                "check the weight, or give other solver_parameters"
            )
        return result
