"""Steady problems: solve, estimate, mark and refine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

import samoa_fd as sfd
from samoa_fd import InputError, SierpinskiGrid, SimulationError
from samoa_fd.toolkit import Forest, LevelRequest, Record, State, forest_of, with_forest, within

from ._assembly import copy_values
from ._base import DEFAULT_TOLERANCE, ADRBase
from ._continuous import Galerkin
from ._equidistribution import Equidistribution
from ._indicators import Indicators
from ._problem import Problem
from ._refinement import EQUIDISTRIBUTION
from ._solvers import MULTIGRID, SolveFailed, Solver, linearised

_FIRST_CELLS = 2**7  # the size of the first grid
_DEFAULT_MAX_LEVEL = 50
_MULTIGRID_MIN_UNKNOWNS = 80_000  # on smaller grids, its set-up takes as long as MUMPS


class SteadyADR(ADRBase):
    """Solves a steady advection-diffusion-reaction problem on a grid that it refines.

    The equation is that of `Problem` without u_t, and with its data at t = 0::

        -div a(x, u, grad u) + b(x, u, grad u) = source

    Each step is one cycle of solving, estimating the error by the residual, and marking cells.
    `time` counts the cycles. They end when the estimate is within `tol_space`, or the limits of the
    grid allow no further progress.

    Parameters
    ----------
    grid : SierpinskiGrid
        The domain. The first solve is on its refinement to about 128 cells; finer cells stay, as
        far as the levels allow.
    problem : Problem
        The equation and its data. Its `initial` is the first guess of a nonlinear solve.
    tol_space : float, default 0.1
        The absolute bound on `estimate`, in the unit of u. The estimate is not divided by the
        diffusivity, so scale the tolerance with that.
    **keywords
        Any of the other parameters below.

    Other Parameters
    ----------------
    degree : int, default 1
        The polynomial degree of the elements, from 1 to 10.
    method : str, default "galerkin"
        The method in space. "galerkin", "supg" (streamline upwind Petrov-Galerkin) and "upwind"
        (upwind quadrature with lumped mass, for degree 1 only) have continuous elements. "sipg",
        "iipg" and "nipg" are symmetric, incomplete and non-symmetric interior penalty DG, with
        upwind advection.
    penalty : float, default 1.0
        A factor on the penalty of the DG methods. Any above 1/2 makes them coercive.
    picard : bool, default False
        Whether to solve nonlinear problems by Picard's iteration in place of Newton's method.
    solver_parameters : mapping, optional
        PETSc's options, as for a Firedrake solver. By default, nonlinear iterations reduce the
        residual by 1e-9 and linear systems are solved by LU, or those of large linear problems
        without advection by multigrid; with another "pc_type", by GMRES to 1e-10.
    options_prefix : str, optional
        The prefix under which PETSc's command-line options reach the solver. By default Firedrake
        makes up a new one for each solver.
    adapt_every : int, default 1
        With 0 there is only one solve, on the first grid; if only one of the levels is given, it
        then stands for both. Any other value refines after every solve.
    min_level : int, optional
        The fewest bisections below a root cell. The default is 0. Raise it if the data have
        features that the first grid would miss.
    max_level : int, optional
        The most bisections below a root cell. The default is 50.
    max_cells : int, default 500_000
        Refinement stops at this many cells.
    marking : str, optional
        The strategy: "equidistribution", which predicts each cell's level from its indicator, or
        one of `samoa_fd.marking`, which refine by one level at a time: "fixed_number", "doerfler"
        or "maximum". The default is "doerfler".
    fraction : float, optional
        That strategy's parameter, above 0 and at most 1. In the order above, it is a fraction of
        the squared tolerance at which a new grid aims (default 0.6), of the cells (0.15), of the
        squared estimate (0.5), or of the greatest indicator (0.5).
    smoothing : int, optional
        The layers of cells that are refined around the marked ones. The default is 1 for
        "fixed_number", else 0.

    Attributes
    ----------
    u : firedrake.Function
        The solution on `grid.mesh`, a new Function after each cycle.
    finished : bool
        Whether the cycles have ended.
    history : list of list of float
        A row for each cycle, with the `columns` cycle, cells, unknowns, estimate and error. The
        error is NaN without an exact solution.
    warnings : list of str
        The text of each warning so far.
    degree, method, tol_space
        As given.

    Raises
    ------
    InputError
        If a parameter or a datum is not valid, or the problem has no Dirichlet boundary, Robin
        boundary or term in u itself, so that its solution is not unique.

    Warns
    -----
    AccuracyWarning
        If `max_level` or `max_cells` keeps an adaptive run from meeting the tolerance.

    Examples
    --------
    >>> grid = SierpinskiGrid.rectangle(1, 1, 1, 1)
    >>> problem = Problem(source=1, dirichlet={"on_boundary": 0})
    >>> u = SteadyADR(grid, problem, tol_space=0.01, degree=2).solve()
    """

    columns = ("cycle", "cells", "unknowns", "estimate", "error")
    _default_markings = "doerfler", "doerfler"

    def __init__(
        self,
        grid: SierpinskiGrid,
        problem: Problem,
        *,
        tol_space: float = DEFAULT_TOLERANCE,
        **keywords: Any,
    ) -> None:
        super().__init__(grid, problem, _DEFAULT_MAX_LEVEL, **keywords)
        self.tol_space, self.finished = within("tol_space", tol_space, 0, open=True), False
        self._span.set(-1.0, 1.0)  # the data are evaluated at the span's end, t = 0
        grid = self._first_grid(_FIRST_CELLS)
        method = self._method_on(grid)
        terms, u = method.terms, fd.Function(method.space)
        terms.check(u)
        value = ufl.variable(u)
        self._check_unique(terms.lower_order(value, ufl.grad(u), self._span.end), value)
        form = method.operator(u, fd.TestFunction(method.space), self._span.end, terms)
        advection = terms.velocity(u, self._span.end) + terms.drift(u, self._span.end)
        self._suits_multigrid = (
            self.method == "galerkin"
            and self.degree <= 2
            and isinstance(advection, ufl.classes.Zero)
            and linearised(form, u)[1]
            and not self._solver_options.chooses_linear_solver
        )
        u.interpolate(terms.scalar(self._data.initial, self._span.end))
        self._set_solution(grid, u, np.zeros(forest_of(grid).num_cells))
        self._next_grid: SierpinskiGrid | None = grid

    def solve(self) -> fd.Function:
        """Solves and refines until the tolerance is met, or cannot be met.

        Returns
        -------
        firedrake.Function
            The solution `u`, on the final `grid.mesh`.

        Raises
        ------
        SimulationError
            If a solve does not converge.
        """
        while not self.finished:
            self.step()
        return self.u

    def take_step(self, until: float) -> None:
        """Solves on the next grid, estimates the error, and chooses the grid after that.

        Parameters
        ----------
        until : float
            It is ignored: `time` counts the cycles, and grows by 1.
        """
        with self.adapting():
            grid = self._next_grid or self.grid
            u, method = sfd.migrate(self.u, grid), self._method_on(grid)
        try:
            self._solve(method, u)
        except SolveFailed as failure:
            raise SimulationError(
                f"the solve on {grid.num_cells:,} cells failed ({failure}); give a better first "
                "guess as the initial data, or other solver options"
            ) from None
        with self.adapting():
            indicators = Indicators(method)
            copy_values(u, indicators.new)
            self._set_solution(grid, u, indicators.spatial())
            self._choose_next_grid()
        error = math.sqrt(indicators.error()[0]) if self._data.exact else math.nan
        self.time += 1
        self.history.append([self.time, grid.num_cells, self.unknowns, self.estimate, error])

    @property
    def estimate(self) -> float:
        """The residual estimate of the error of `u` in the H¹ norm; 0 before the first solve."""
        return math.sqrt(self._team.total(self._eta_squared))

    @property
    def error(self) -> float | None:
        """The error of `u` in the H¹ norm; None without an exact solution, or before a solve."""
        return self.history[-1][-1] if self._data.exact and self.history else None

    def moment(self) -> str:
        """The current estimate, which messages and titles give in place of a time."""
        return f"an estimate of {self.estimate:.3g}"

    def summary(self) -> dict[str, Any]:
        """The entries for `summary.json`.

        Returns
        -------
        dict
            "estimate"; "error", if there is an exact solution; "unknowns_final"; "unknown_updates",
            the sum of the unknowns over the cycles; and "warnings".
        """
        known = {"error": self.error} if self._data.exact else {}
        return {"estimate": self.estimate, **known, **super().summary()}

    def records(self) -> Mapping[str, Record]:
        """The table "history", for `history.csv` and `history.png`."""
        count = len(self.columns) - (not self._data.exact)
        panels = {"H¹ norm": self.columns[3:count], "count": ("cells", "unknowns")}
        rows = [row[:count] for row in self.history]
        return {"history": Record(self.columns[:count], rows, panels, logarithmic=True)}

    def import_state(self, grid: SierpinskiGrid, state: State) -> None:
        super().import_state(grid, state)
        self._next_grid = grid
        if self.history:
            self._choose_next_grid()

    def _solve(self, method: Galerkin, u: fd.Function) -> None:
        """Solves for `u`: by multigrid where that is faster, and else or if it fails by LU."""
        time, options = self._span.end, self._solver_options
        form = method.operator(u, fd.TestFunction(method.space), time, method.terms)
        bcs = method.bcs(time)

        def solve_by(solver: Solver) -> None:
            # The stabilisation lags behind u. So the first nonlinear solve is repeated, with
            # parameters from a solution in place of the first guess.
            for _ in range(1 if self.history or solver.is_linear else 2):
                method.prepare(u)
                solver.solve()

        if self._suits_multigrid and method.space.dim() >= _MULTIGRID_MIN_UNKNOWNS:
            guess = u.copy(deepcopy=True)
            try:
                return solve_by(Solver(options, form, u, bcs, MULTIGRID))
            except SolveFailed:  # as for strong anisotropy, which finer grids will have too
                self._suits_multigrid = False
                copy_values(guess, u)
        solve_by(Solver(options, form, u, bcs))

    def _choose_next_grid(self) -> None:
        """Chooses the grid of the next solve, or sets `finished` if none is needed or possible."""

        def take_next(forest: Forest) -> None:
            self._next_grid = with_forest(self.grid, forest)

        def request() -> LevelRequest | None:
            grid, eta_squared, allowed = self.grid, self._eta_squared, self.tol_space**2
            if refinement.marking != EQUIDISTRIBUTION:
                return refinement.refinement(grid, eta_squared, allowed)
            plan = Equidistribution(refinement, grid, self.degree, eta_squared, allowed)
            return plan.request() if plan.is_needed() else None

        self._next_grid, refinement = None, self._refinement
        self._controller(lambda: self.grid).adapt(request, take_next)
        self.finished = self._next_grid is None or not self.adapt_every
        is_uniform = refinement.min_level == refinement.max_level or not self.adapt_every
        if self.finished and self.estimate > self.tol_space and not is_uniform:
            self._warn_spatial_tolerance(self.estimate / self.tol_space, "")

    def _check_unique(self, lower_order: Any, u: Any) -> None:
        """Refuses a pure Neumann problem without a term in u: it fixes u only up to a constant."""
        if self._data.dirichlet or self._data.robin:
            return
        if isinstance(expand_derivatives(ufl.diff(lower_order, u)), ufl.classes.Zero):
            raise InputError(
                "a steady problem needs a Dirichlet or a Robin boundary, or a reaction in u, but "
                "this one has none, so any constant could be added to u; give one of them"
            )
