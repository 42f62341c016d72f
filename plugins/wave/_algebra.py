"""Global matrices from element matrices, and PETSc's solvers for them, on NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from samoa_fd import SimulationError

from ._space import Space

Operator = Callable[[np.ndarray], np.ndarray]

# With steps near the stability limit the mass matrix dominates, so the number of iterations does
# not grow with the grid. A solve's residual is lost from the balances of energy and mass, so the
# tolerance is near the rounding error.
_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 1e-300}


@dataclass(frozen=True)
class SolverOptions:
    """The user's PETSc parameters and options prefix for the linear solver."""

    parameters: Mapping[str, Any]
    prefix: str | None


class Matrix:
    """A sparse matrix, which multiplies a vector when it is called. All methods are collective.

    It is assembled from the element matrices `blocks`, of shape (cells, nodes, nodes), which belong
    to the given `cells`: by default all of this rank's.
    """

    def __init__(self, space: Space, blocks: np.ndarray, cells: Any = slice(None)) -> None:
        numbers, count = space.numbers[cells], space.element.size
        self._space, sizes = space, (space.size, None)
        self._matrix = matrix = PETSc.Mat().create(space.team.user_comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType("aij")
        matrix.setPreallocationCOO(np.repeat(numbers, count), np.tile(numbers, count).ravel())
        matrix.setValuesCOO(blocks.ravel())
        self._in, self._out = matrix.createVecs()

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return self._apply(self._matrix.mult, vector)

    def inverse(self, dirichlet_nodes: np.ndarray, solver_options: SolverOptions) -> Operator:
        """A function that solves with this matrix, for a result of 0 at the Dirichlet nodes."""
        matrix = self._matrix.copy()
        matrix.zeroRowsColumns((dirichlet_nodes + self._space.start).astype(PETSc.IntType))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        krylov = PETSc.KSP().create(matrix.comm)
        krylov.setOperators(matrix)
        options = OptionsManager(_SOLVER | dict(solver_options.parameters), solver_options.prefix)
        options.set_from_options(krylov)
        with options.inserted_options():
            krylov.setUp()
            krylov.pc.setUpOnBlocks()

        def solve(rhs: np.ndarray) -> np.ndarray:
            rhs = rhs.copy()
            rhs[dirichlet_nodes] = 0
            result = self._apply(krylov.solve, rhs)
            if (reason := krylov.getConvergedReason()) < 0:
                names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
                raise SimulationError(
                    f"a linear solve failed with {names[reason]}; shorten the time step, or "
                    "choose another solver, such as -pc_type cholesky"
                )
            result[dirichlet_nodes] = 0
            return result

        return solve

    def _apply(self, action: Callable[[Any, Any], None], vector: np.ndarray) -> np.ndarray:
        self._in.array[:] = vector
        action(self._in, self._out)
        return self._out.array_r.copy()


class LumpedMatrix:
    """The row-sum lumping of a `Matrix`: a diagonal matrix with the same interface."""

    def __init__(self, space: Space, blocks: np.ndarray, cells: Any = slice(None)) -> None:
        sums = np.zeros(space.numbers.shape)
        sums[cells] = np.einsum("cij->ci", blocks)
        self._diagonal = space.assemble(sums)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return self._diagonal * vector

    def inverse(self, dirichlet_nodes: np.ndarray, solver_options: SolverOptions) -> Operator:
        factors = 1 / self._diagonal
        factors[dirichlet_nodes] = 0
        return lambda rhs: factors * rhs
