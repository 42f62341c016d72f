"""Matrices from the cells' own, and PETSc's solvers for them, on plain arrays."""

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

# With steps near the stable one the mass dominates, so the iterations do not grow with the grid.
# What a solve leaves over is lost from the energy and the mass, so it goes to rounding.
_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 1e-300}


@dataclass(frozen=True)
class Solving:
    """How the user wants systems solved."""

    parameters: Mapping[str, Any]
    prefix: str | None


class Matrix:
    """The sum of blocks (cells, nodes, nodes), of all cells or some. All of it is collective."""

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
        return self._applied(self._matrix.mult, vector)

    def inverse(self, held: np.ndarray, solving: Solving) -> Operator:
        """Solves in all rows but the `held` ones, where the result is 0."""
        matrix = self._matrix.copy()
        matrix.zeroRowsColumns((held + self._space.start).astype(PETSc.IntType))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        krylov = PETSc.KSP().create(matrix.comm)
        krylov.setOperators(matrix)
        options = OptionsManager(_SOLVER | dict(solving.parameters), solving.prefix)
        options.set_from_options(krylov)
        with options.inserted_options():
            krylov.setUp()
            krylov.pc.setUpOnBlocks()

        def solve(right: np.ndarray) -> np.ndarray:
            right = right.copy()
            right[held] = 0
            result = self._applied(krylov.solve, right)
            if (reason := krylov.getConvergedReason()) < 0:
                names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
                raise SimulationError(
                    f"a linear solve failed with {names[reason]}; shorten the time step, or "
                    "choose another solver, such as -pc_type cholesky"
                )
            result[held] = 0
            return result

        return solve

    def _applied(self, action: Callable[[Any, Any], None], vector: np.ndarray) -> np.ndarray:
        self._in.array[:] = vector
        action(self._in, self._out)
        return self._out.array_r.copy()


class Lumped:
    """The same, with each row's sum on the diagonal."""

    def __init__(self, space: Space, blocks: np.ndarray, cells: Any = slice(None)) -> None:
        sums = np.zeros(space.numbers.shape)
        sums[cells] = np.einsum("cij->ci", blocks)
        self._diagonal = space.summed(sums)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return self._diagonal * vector

    def inverse(self, held: np.ndarray, solving: Solving) -> Operator:
        factors = 1 / self._diagonal
        factors[held] = 0
        return lambda right: factors * right
