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

    The unknowns are this rank's. Every method is collective.
    """

    def __init__(self, team: Team, matrix: PETSc.Mat, fixed: np.ndarray) -> None:
        self._team, self._matrix, self._fixed = team, matrix, fixed
        if team.any(fixed.any()):
            rows = matrix.getOwnershipRange()[0] + np.flatnonzero(fixed)
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType))

    def make_regular(self, name: str, pinned: Any = ()) -> None:
        """For a weighted matrix, which may be singular. `name` is the field's."""
        diagonal = self._matrix.getDiagonal()
        if self._team.any(not (diagonal.array_r >= 0).all()):
            raise InputError(
                f"the weight for {name} is negative or NaN somewhere on the new grid; "
                "give one that is finite and not negative on both grids"
            )
        diagonal.array[list(pinned)] *= 2  # removes the constants from the null space
        diagonal.array[diagonal.array_r == 0] = 1  # where the weight is 0, keep the initial guess
        self._matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def solved(
        self,
        residual: np.ndarray,
        defaults: Mapping[str, Any],
        options: SolverOptions,
        name: str,
        shift: float = 0,
    ) -> np.ndarray:
        """The change for a residual of the field with this name.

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
            names = {value: key for key, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise SimulationError(
                f"the solve that migrates {name} failed with {names[reason]}; "
                "check the weight, or give other solver_parameters"
            )
        return result
