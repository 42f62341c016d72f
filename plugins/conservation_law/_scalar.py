"""One conservation law, whose wave speeds come from its flux."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import FieldLike

from ._boundaries import KINDS_BY_NAME, Boundaries, Side
from ._codegen import Code, as_expression
from ._knots import Curve, Knots
from ._solver import Solver
from ._workspace import FLUXES, Law

Flux = float | str | Callable[..., Any]


class ConservationLaw(Solver):
    """A scalar conservation law with any flux, on a grid that adapts to the solution.

    It finds the entropy solution of::

        u_t + div f(u, x, t) = 0,    f = (flux_x, flux_y)

    by discontinuous Galerkin, with a vertex-based slope limiter and strong-stability-preserving
    Runge-Kutta steps. The flux need not be convex, and its derivative is found symbolically. The
    solution stays within the range of the initial and boundary values, unless the flux depends on
    x or t, a boundary is a wall, or the numerical flux is "central".

    Any consistent units will do. Lengths are in the grid's unit, and messages call the time's unit
    s. A field is a number, a formula in x and y, a file, or a function of the arrays x and y.

    Parameters
    ----------
    grid : SierpinskiGrid
        The domain. The solver starts from a refinement of it that is fitted to `initial`.
    flux_x, flux_y : float, str or callable, default 0.0
        The flux's components, in the unit of u times a speed. Each is a formula in u, and
        optionally x, y and t, such as ``"u**2/2"``; or a function of u, and optionally of
        arguments named x (the position vector) and t, that returns UFL. Constants in that UFL may
        change between steps. The flux must be continuous in u, with a finite derivative.
    initial : field, default 0.0
        u at time 0.
    boundaries : mapping of int to str or field, optional
        The condition for each boundary id; by default all are "open". Waves leave through an
        "open" boundary, and those that enter carry the mean of the cell beside it. Nothing passes
        a "wall". A field, which may depend on t or be a time series, is the exterior value of u.
        It acts only where waves enter, and outside the span of a series the boundary is open.
    numerical_flux : {"godunov", "rusanov", "upwind", "central"}, default "godunov"
        The flux between two cells. "upwind" is Rusanov's where waves run both ways. "central" has
        no dissipation, and suits only smooth solutions.
    degree : {0, 1, 2}, default 1
        The degree of the polynomials in each cell.
    cfl : float, default 0.9
        The time step as a fraction of the longest stable one: above 0, and at most 1.
    min_level : int, optional
        The fewest bisections of a root cell. By default it is the first level at which a uniform
        grid has 512 cells, or the coarsest level of `grid` if that is finer; but no more than
        `max_level`.
    max_level : int, optional
        The most bisections of a root cell. By default it is the last level at which a uniform
        grid has at most 2¹⁷, 2¹⁶ or 2¹⁵ cells, for degree 0, 1 or 2, or the finest level of `grid`
        if that is finer; but no less than `min_level`.
    adapt_every : int, optional
        The number of steps between adaptations; by default 4, 6 or 10, for degree 0, 1 or 2. With
        0 the grid is only fitted to the initial state. If `grid` is uniform and a level is left
        out, it then stays uniform, at the level that is given or else at the default `min_level`.
    tolerance : float, default 1.0
        A factor on the jump between cells that is tolerated without refining. Less refines more.

    Attributes
    ----------
    min_level, max_level : int
        The levels in use. `Simulation` describes `grid`, `time`, `inflow` and the counters.

    Raises
    ------
    InputError
        If an argument is not valid, or the flux jumps or has no finite derivative within the range
        of the data.

    See Also
    --------
    ConservationSystem : For several coupled laws, or a source term.

    Examples
    --------
    A shock of Burgers' equation enters from the left, at the speed 1/2:

    >>> grid = SierpinskiGrid.rectangle(10, 1, 1.0, 0.1)
    >>> law = ConservationLaw(grid, flux_x="u**2/2", boundaries={1: 1.0}, max_level=5)
    >>> law.advance(1.0)
    >>> law.probe([(0.4, 0.05), (0.6, 0.05)]).round(3)
    array([1., 0.])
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
        code.add("flux_derivative", ufl.diff(flux, u), "the flux's derivative", (2,))
        code.add_dispatcher("pointwise", {0: "flux", 1: "flux_derivative"})

        def side(tag: int, state: FieldLike) -> Side:
            if isinstance(state, str) and state.lower() in KINDS_BY_NAME:
                return Side(KINDS_BY_NAME[state.lower()])
            return Side.prescribed(
                [toolkit.as_field(state, f"boundaries[{tag}]").over(forest.roots)]
            )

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
        """The solution as a Firedrake Function.

        Returns
        -------
        firedrake.Function
            A copy of u on the present `grid.mesh`, in DG of the solver's degree.
        """
        return self._function("u", 0)

    def summary(self) -> dict[str, Any]:
        """`min_u` and `max_u`: the extremes of the present solution over the cells' nodes."""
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
    """One component of the flux as scalar UFL, from a number, a formula or a function."""
    if callable(given):
        flux = as_expression(code.call(given, name, u=u), name)
    elif formula := toolkit.Datum(given, name, grid, takes_u=True).expression:
        try:
            flux = formula(code.x, u, code.t)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    else:
        raise InputError(
            f"{name} is {given!r}, which UFL cannot express; give a formula in u without "
            "floor, ceil, % or //"
        )
    if flux.ufl_shape:
        raise InputError(
            f"{name} must be a scalar, but has the shape {flux.ufl_shape}; give one component in "
            "each of `flux_x` and `flux_y`"
        )
    return flux
