"""Global matrices from element matrices, and PETSc's solvers for them, on NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, get_external_packages

from samoa_fd import SimulationError

from ._space import Space

Operator = Callable[[np.ndarray], np.ndarray]

# With steps near the stability limit the mass matrix dominates, so the number of iterations does
# not grow with the grid. A solve's residual is lost from the balances of energy and mass, so the
# tolerance is near the rounding error.
_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 1e-300}
# On one rank, solving with Cholesky's factors is 2 to 9 times as fast, and making them costs as
# much as 200 to 2,000 iterations.
_ITERATIONS_WORTH_FACTORING = 1000
_MAX_FACTORED_NODES = 500_000


@dataclass(frozen=True)
class SolverOptions:
    """The user's PETSc parameters and options prefix for the linear solver."""

    parameters: Mapping[str, Any]
    prefix: str | None


class Matrix:
    """A sparse matrix, which multiplies a vector when it is called. All methods are collective."""

    def __init__(self, space: Space, matrix: PETSc.Mat) -> None:
        self._space, self._matrix = space, matrix
        self._in, self._out = matrix.createVecs()

    @classmethod
    def assembled(cls, space: Space, blocks: np.ndarray, cells: Any = slice(None)) -> Matrix:
        """The sum of the element matrices `blocks`, of shape (cells, nodes, nodes).

        They belong to the given `cells`: by default all of this rank's. PETSc's assembly from
        coordinates sorts all their entries, and takes as long as fifty explicit steps.
        """
        local, rows = space.local[cells], space.size + len(space.ghosts)
        starts, members = np.zeros(rows + 2, np.int32), np.empty(local.size, np.int32)
        columns, values = np.empty(blocks.size, np.int32), np.empty(blocks.size)
        given = len(local), local, space.numbers[cells], blocks
        count = space.element.library.call(
            "compress_rows", *given, rows, starts, members, columns, values
        )
        sizes, own, comm = [(space.size, None)] * 2, starts[space.size], space.team.user_comm
        own_rows = starts[: space.size + 1], columns[:own], values[:own]
        matrix = PETSc.Mat().createAIJWithArrays(sizes, own_rows, comm=comm)
        if space.team.size > 1:
            ghost_rows = PETSc.Mat().create(comm)
            ghost_rows.setSizes(sizes)
            ghost_rows.setType("aij")
            lengths = np.diff(starts[space.size : -1])
            ghost_rows.setPreallocationCOO(np.repeat(space.ghosts, lengths), columns[own:count])
            ghost_rows.setValuesCOO(values[own:count])
            matrix.axpy(1.0, ghost_rows)
            ghost_rows.destroy()
        return cls(space, matrix)

    def plus(self, factor: float, other: Matrix) -> Matrix:
        matrix = self._matrix.copy()
        matrix.axpy(factor, other._matrix)
        return Matrix(self._space, matrix)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return self._apply(self._matrix.mult, vector)

    def inverse(
        self, dirichlet_nodes: np.ndarray, options: SolverOptions, solves: float
    ) -> Operator:
        """A function that solves with this matrix, for a result of 0 at the Dirichlet nodes.

        It is expected to be called `solves` times, which may be infinite.
        """
        matrix = self._matrix.copy()
        matrix.zeroRowsColumns((dirichlet_nodes + self._space.start).astype(PETSc.IntType))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        solver = _Solver(matrix, options, solves)

        def solve(rhs: np.ndarray) -> np.ndarray:
            rhs = rhs.copy()
            rhs[dirichlet_nodes] = 0
            result = self._apply(solver.solve, rhs)
            result[dirichlet_nodes] = 0
            return result

        return solve

    def _apply(self, action: Callable[[Any, Any], None], vector: np.ndarray) -> np.ndarray:
        self._in.array[:] = vector
        action(self._in, self._out)
        return self._out.array_r.copy()


class _Solver:
    """The solver that the user's options describe, or else the quicker of the two defaults."""

    def __init__(self, matrix: PETSc.Mat, options: SolverOptions, solves: float) -> None:
        self._krylov = krylov = PETSc.KSP().create(matrix.comm)
        krylov.setOperators(matrix)
        given = OptionsManager(dict(options.parameters), options.prefix).parameters
        manager = OptionsManager(_SOLVER | dict(options.parameters), options.prefix)
        manager.set_from_options(krylov)
        with manager.inserted_options():
            krylov.setUp()
            krylov.pc.setUpOnBlocks()
        is_chosen = any(name.startswith(("ksp_", "pc_")) for name in given)
        is_small = matrix.comm.size == 1 and matrix.size[0] <= _MAX_FACTORED_NODES
        self._may_factor, self._solves = is_small and not is_chosen, solves

    def solve(self, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        krylov = self._krylov
        iterations = krylov.getIterationNumber()  # of the last solve
        if self._may_factor and iterations > _ITERATIONS_WORTH_FACTORING / self._solves:
            self._may_factor = False
            krylov.setType("preonly")
            krylov.pc.setType("cholesky")
            krylov.pc.setFactorOrdering("amd" if "amd" in get_external_packages() else "qmd")
            krylov.pc.setFactorPivot(zeropivot=1e-300)  # small cells have small masses
        krylov.solve(rhs, result)
        if (reason := krylov.getConvergedReason()) < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise SimulationError(
                f"a linear solve failed with {names[reason]}; shorten the time step, or "
                "choose another solver, such as -pc_type cholesky"
            )


class LumpedMatrix:
    """A diagonal matrix, such as the sums of a `Matrix`'s rows, with the same methods."""

    def __init__(self, diagonal: np.ndarray) -> None:
        self._diagonal = diagonal

    def plus(self, factor: float, other: LumpedMatrix) -> LumpedMatrix:
        return LumpedMatrix(self._diagonal + factor * other._diagonal)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return self._diagonal * vector

    def inverse(
        self, dirichlet_nodes: np.ndarray, options: SolverOptions, solves: float
    ) -> Operator:
        factors = 1 / self._diagonal
        factors[dirichlet_nodes] = 0
        return lambda rhs: factors * rhs
