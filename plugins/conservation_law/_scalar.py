"""One conservation law, whose wave speeds come from its flux."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import FieldLike

from ._boundaries import WORDS, Boundaries, Side
from ._code import Code, as_expression
from ._knots import Curve, Knots
from ._solver import Solver
from ._workspace import FLUXES, Law

Flux = float | str | Callable[..., Any]


class ConservationLaw(Solver):
    """u_t + div f(u) = 0 for a scalar u, on a grid that follows it.

    A flux is a formula in u, and maybe x, y and t; or a function from u, and maybe arguments named
    x and t, to UFL. `initial` is a field. `boundaries` maps ids to "open" (the default), "wall",
    or a field that is the state beyond. docs/conservation-laws.md has the rest.
    """

    def __init__(
        self,
        grid: SierpinskiGrid,
        *,
        flux_x: Flux = 0.0,
        flux_y: Flux = 0.0,
        initial: FieldLike = 0.0,
        boundaries: Mapping[int, FieldLike] | None = None,
        numerical_flux: str = "godunov",
        degree: int = 1,
        cfl: float = 0.9,
        min_level: int | None = None,
        max_level: int | None = None,
        adapt_every: int | None = None,
        tolerance: float = 1.0,
    ) -> None:
        forest, code, given = toolkit.forest_of(grid), Code(1), boundaries or {}
        toolkit.one_of("numerical_flux", numerical_flux, FLUXES)
        u = ufl.variable(code.u[0])
        flux = ufl.as_vector(
            [_flux(flux_x, "`flux_x`", grid, code, u), _flux(flux_y, "`flux_y`", grid, code, u)]
        )
        code.add("flux", flux, "the flux", (2,))
        code.add("slope", ufl.diff(flux, u), "the flux's derivative", (2,))
        code.add_choice("pointwise", {0: "flux", 1: "slope"})

        def side(tag: int, state: FieldLike) -> Side:
            if isinstance(state, str) and state.lower() in WORDS:
                return Side(WORDS[state.lower()])
            return Side.of([toolkit.as_field(state, f"boundaries[{tag}]").over(forest.roots)])

        def curve(which: int) -> Curve:
            return lambda states: self._work.evaluate(which, 2, (0, 0), states[:, None], 0.0)

        with forest.team.together():
            self._initial = toolkit.as_field(initial, "initial").over(forest.roots)
            sides = Boundaries(forest, {tag: side(tag, given[tag]) for tag in given}, given)
        self._knots = Knots(None if code.uses["flux"] & {"x", "t"} else (curve(0), curve(1)))
        law = Law(code, 1, numerical_flux, sides, knots=self._knots)
        levels = min_level, max_level
        super().__init__(grid, law, ["u"], degree, cfl, levels, adapt_every, tolerance)

    def solution(self) -> fd.Function:
        """u as a new DG Function on the grid."""
        return self._function("u", 0)

    def summary(self) -> dict[str, Any]:
        values, team = self._at_nodes(), self._work.forest.team
        return {
            "min_u": team.min(values.min(initial=np.inf)),
            "max_u": team.max(values.max(initial=-np.inf)),
        }

    def _initial_at(self, points: np.ndarray) -> np.ndarray:
        return self._initial(points)[..., None]

    def _with_outputs(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        return states.clip(self._knots.low, self._knots.high)  # against rounding, as the sweeps do


def _flux(given: Flux, name: str, grid: SierpinskiGrid, code: Code, u: Any) -> Any:
    if callable(given):
        flux = as_expression(code.call(given, name, u=u), name)
    elif formula := toolkit.Datum(given, name, grid, takes_u=True).expression:
        try:
            flux = formula(code.x, u, code.t)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    else:
        raise InputError(f"{name} must be a formula in u, without floor, ceil, % or //")
    if flux.ufl_shape:
        raise InputError(f"{name} must be a scalar, not of the shape {flux.ufl_shape}")
    return flux
