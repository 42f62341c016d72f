"""What the steady and the time-dependent solver share: the solution on its grid, and output."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import firedrake as fd
import numpy as np
from petsctools import flatten_parameters

from samoa_fd import AccuracyWarning, InputError, SierpinskiGrid
from samoa_fd.toolkit import (
    MAX_LEVEL,
    Simulation,
    Span,
    State,
    forest_of,
    numbering_of,
    one_of,
    whole,
    within,
)

from ._continuous import Galerkin, StreamlineUpwind, UpwindQuadrature
from ._interior_penalty import IncompletePenalty, NonSymmetricPenalty, SymmetricPenalty
from ._problem import Data, Problem
from ._refinement import MARKINGS, Refinement
from ._solving import Solving
from ._terms import Terms

METHODS: dict[str, type[Galerkin]] = {
    "galerkin": Galerkin,
    "supg": StreamlineUpwind,
    "upwind": UpwindQuadrature,
    "sipg": SymmetricPenalty,
    "iipg": IncompletePenalty,
    "nipg": NonSymmetricPenalty,
}
MAX_DEGREE = 10
DEFAULT_TOLERANCE = 0.1


class Solution(Simulation):
    columns: ClassVar[tuple[str, ...]]  # of `history`
    _default_marking: ClassVar[str]

    def __init__(
        self,
        grid: SierpinskiGrid,
        problem: Problem,
        default_max_level: int,
        *,
        degree: int = 1,
        method: str = "galerkin",
        penalty: float = 1.0,
        picard: bool = False,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        adapt_every: int = 1,
        min_level: int | None = None,
        max_level: int | None = None,
        max_cells: int = 500_000,
        marking: str | None = None,
        fraction: float | None = None,
        smoothing: int | None = None,
    ) -> None:
        super().__init__(grid, whole("adapt_every", adapt_every, 0))
        self._team, self._span = forest_of(grid).team, Span()
        self.degree = whole("`degree`", degree, 1, MAX_DEGREE)
        self.method = one_of("method", method, METHODS)
        if method == "upwind" and degree != 1:
            raise InputError(f"`method` upwind is for `degree` 1, not {degree}; use supg")
        self._penalty = within("penalty", penalty, 0)
        self._data = Data(problem, grid)
        parameters = flatten_parameters(dict(solver_parameters or {}))
        self._solving = Solving(self._team, picard, parameters, options_prefix)

        lowest = whole("`min_level`", min_level or 0, 0, MAX_LEVEL)
        if max_level is None:
            max_level = max(lowest, default_max_level)
            if not adapt_every and min_level is not None:
                max_level = lowest
        elif not adapt_every and min_level is None:
            lowest = max_level
        marking = one_of("marking", marking or self._default_marking, MARKINGS)
        self._refinement = Refinement(
            min_level=lowest,
            max_level=max_level,
            max_cells=max_cells,
            marking=marking,
            fraction=MARKINGS[marking] if fraction is None else fraction,
            smoothing=int(marking == "fixed_number") if smoothing is None else smoothing,
        )
        self.history: list[list[float]] = []  # a row of `columns` for each step
        self.warnings: list[str] = []

    @property
    def unknowns(self) -> int:
        return int(self.u.function_space().dim())

    def adapt(self) -> None:
        """Nothing is left to do: each step finds its own grid."""

    def mass(self) -> float:
        return float(fd.assemble(self.u * fd.dx))

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        space = self.u.function_space()
        return numbering_of(self.grid).values_in(space, self._coefficients, cells, weights)

    def snapshot(self) -> Mapping[str, np.ndarray]:
        u = numbering_of(self.grid).at_corners(self.u.function_space(), self._coefficients)
        return {"u": u, "indicator": np.sqrt(self._squares)[:, None]}

    def summary(self) -> dict[str, Any]:
        unknowns = self.columns.index("unknowns")
        return {
            "unknowns_final": self.unknowns,
            "unknown_updates": int(sum(row[unknowns] for row in self.history)),
            "warnings": self.warnings,
        }

    def export_state(self) -> State:
        arrays = {"u": numbering_of(self.grid).coefficients(self.u), "squares": self._squares}
        scalars = {"kind": self._kind(), "history": self.history, "warnings": self.warnings}
        return State(arrays, scalars)

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        if (kind := state.scalars.get("kind")) != self._kind():
            raise InputError(f"it holds {kind}, not {self._kind()}; keep the degree and the method")
        u = fd.Function(fd.FunctionSpace(grid.mesh, METHODS[self.method].family, self.degree))
        numbering_of(grid).set_coefficients(u, state.arrays["u"])
        self._hold(grid, u, state.arrays["squares"])
        self.history = list(state.scalars["history"])
        self.warnings = list(state.scalars["warnings"])

    def _kind(self) -> str:
        return f"{type(self).__name__} in {METHODS[self.method].family}{self.degree}"

    def _first_grid(self, cells: int) -> SierpinskiGrid:
        grid = self._refinement.first_grid(self.grid, cells)
        self._data.check_on(grid)
        return grid

    def _method_on(self, grid: SierpinskiGrid) -> Galerkin:
        return METHODS[self.method](Terms(self._data, grid, self._span, self.degree), self._penalty)

    def _hold(self, grid: SierpinskiGrid, u: fd.Function, squares: np.ndarray) -> None:
        """Takes a copy of `u` as the solution, so that one which a user kept never changes."""
        self.grid, self._squares = grid, squares
        self.u: fd.Function = fd.Function(u.function_space(), name="u").assign(u)
        self._coefficients = numbering_of(grid).coefficients(u)

    def _warn(self, cause: str, detail: str) -> None:
        """Once for each cause."""
        if not any(each.startswith(cause) for each in self.warnings):
            self.warnings.append(f"{cause}{detail}")
            warnings.warn(self.warnings[-1], AccuracyWarning, stacklevel=4)

    def _warn_of_space(self, excess: float, when: str) -> None:
        self._warn(
            "the spatial tolerance is missed",
            f"{when}: the estimate is {excess:.3g} times too great, and the grid of "
            f"{self.grid.num_cells:,} cells may not be refined where it counts; raise the "
            f"tolerance, the finest level ({self._refinement.max_level}) or the most cells "
            f"({self._refinement.max_cells:,})",
        )
