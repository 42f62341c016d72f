"""What the steady and the time-dependent solver share: the solution on its grid, and output."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import firedrake as fd
import numpy as np
from petsctools import flatten_parameters

from samoa_fd import AccuracyWarning, InputError, SierpinskiGrid
from samoa_fd.toolkit import (
    Controller,
    Simulation,
    Span,
    State,
    choose_levels,
    first_look,
    forest_of,
    level_for,
    numbering_of,
    one_of,
    whole,
    with_forest,
    within,
)

from ._assembly import copy_values
from ._continuous import Galerkin, StreamlineUpwind, UpwindQuadrature
from ._interior_penalty import IncompletePenalty, NonSymmetricPenalty, SymmetricPenalty
from ._problem import Problem, ProblemData
from ._refinement import MARKINGS, Refinement
from ._solvers import SolverOptions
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


class ADRBase(Simulation):
    """The base class of `ADR` and `SteadyADR`, which describe its keywords."""

    columns: ClassVar[tuple[str, ...]]  # the names of the columns of `history`
    # The default strategy, and the one that a `fraction` or `smoothing` given alone is for.
    _default_markings: ClassVar[tuple[str, str]]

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
            raise InputError(
                f"`method` upwind is for `degree` 1, but the degree is {degree}; use degree 1, or "
                "the method supg"
            )
        self._penalty = within("penalty", penalty, 0)
        self._data = ProblemData(problem, grid)
        parameters = flatten_parameters(dict(solver_parameters or {}))
        self._solver_options = SolverOptions(self._team, picard, parameters, options_prefix)

        defaults, adapts = (0, default_max_level), bool(adapt_every)
        self._levels = choose_levels(min_level, max_level, defaults, adapts=adapts)
        is_tuned = fraction is not None or smoothing is not None
        marking = one_of("marking", marking or self._default_markings[is_tuned], MARKINGS)
        self._refinement = Refinement(
            min_level=self._levels[0],
            max_level=self._levels[1],
            max_cells=max_cells,
            marking=marking,
            fraction=MARKINGS[marking] if fraction is None else fraction,
            smoothing=int(marking == "fixed_number") if smoothing is None else smoothing,
        )
        self.history: list[list[float]] = []  # a row of `columns` for each step
        self.warnings: list[str] = []

    @property
    def unknowns(self) -> int:
        """The number of degrees of freedom of `u`, over all ranks."""
        return int(self.u.function_space().dim())

    def adapt(self) -> None:
        """Does nothing, since `take_step` adapts the grid by itself."""

    def mass(self) -> float:
        """The integral of `u` over the domain."""
        return float(fd.assemble(self.u * fd.dx))

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        space = self.u.function_space()
        return numbering_of(self.grid).values_in(space, self._coefficients, cells, weights)

    def snapshot(self) -> Mapping[str, np.ndarray]:
        """The fields for ParaView: "u" at the cells' corners, and the spatial "indicator"."""
        u = numbering_of(self.grid).at_corners(self.u.function_space(), self._coefficients)
        return {"u": u, "indicator": np.sqrt(self._eta_squared)[:, None]}

    def summary(self) -> dict[str, Any]:
        unknowns = self.columns.index("unknowns")
        return {
            "unknowns_final": self.unknowns,
            "unknown_updates": int(sum(row[unknowns] for row in self.history)),
            "warnings": self.warnings,
        }

    def export_state(self) -> State:
        arrays = {"u": numbering_of(self.grid).coefficients(self.u), "squares": self._eta_squared}
        scalars = {"kind": self._kind(), "history": self.history, "warnings": self.warnings}
        return State(arrays, scalars)

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        if (kind := state.scalars.get("kind")) != self._kind():
            raise InputError(
                f"the checkpoint holds a solution of {kind}, but this run is {self._kind()}; "
                "keep the degree, the method and the choice of steady or not of the saved run"
            )
        u = fd.Function(fd.FunctionSpace(grid.mesh, METHODS[self.method].family, self.degree))
        numbering_of(grid).set_coefficients(u, state.arrays["u"])
        self._set_solution(grid, u, state.arrays["squares"])
        self.history = list(state.scalars["history"])
        self.warnings = list(state.scalars["warnings"])

    def _kind(self) -> str:
        """The class and the element, as checkpoints store them, such as "ADR in CG2"."""
        return f"{type(self).__name__} in {METHODS[self.method].family}{self.degree}"

    def _first_grid(self, cells: int) -> SierpinskiGrid:
        """The given grid, refined to the level of about `cells` cells if the limits allow."""
        forest = forest_of(self.grid)
        level = level_for(forest, min(cells, self._refinement.max_cells // 4))
        grid = with_forest(self.grid, first_look(forest, self._levels, level))
        self._data.check_on(grid)
        return grid

    def _controller(self, grid: Callable[[], SierpinskiGrid]) -> Controller:
        return Controller(lambda: forest_of(grid()), self._levels, timing=self.adapting)

    def _method_on(self, grid: SierpinskiGrid) -> Galerkin:
        return METHODS[self.method](Terms(self._data, grid, self._span, self.degree), self._penalty)

    def _set_solution(self, grid: SierpinskiGrid, u: fd.Function, eta_squared: np.ndarray) -> None:
        """Stores a copy of `u` as the solution, so that one which a user has kept never changes."""
        self.grid, self._eta_squared = grid, eta_squared
        self.u: fd.Function = fd.Function(u.function_space(), name="u")
        copy_values(u, self.u)
        self._coefficients = numbering_of(grid).coefficients(u)

    def _warn(self, cause: str, detail: str) -> None:
        """Issues an AccuracyWarning, once for each cause.

        Checkpoints store the warnings, and a restart recognises a cause by its text.
        """
        if not any(each.startswith(cause) for each in self.warnings):
            self.warnings.append(f"{cause}{detail}")
            warnings.warn(self.warnings[-1], AccuracyWarning, stacklevel=4)

    def _warn_spatial_tolerance(self, excess: float, when: str) -> None:
        self._warn(
            "the spatial tolerance is missed",
            f"{when}: the estimate is {excess:.3g} times what it allows, and the grid of "
            f"{self.grid.num_cells:,} cells cannot be refined where the error is; raise the "
            f"tolerance, the maximum level ({self._refinement.max_level}) or the limit on cells "
            f"({self._refinement.max_cells:,})",
        )
