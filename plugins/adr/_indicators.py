"""A posteriori error indicators of a time step and of a steady solution, and the true error.

The indicators are those of Verfürth (2003), as Kramer and Kozarevska (2006) state them for this
equation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

import samoa_fd as sfd
from samoa_fd.toolkit import forest_of, from_inside, numbering_of

from ._assembly import assembler_of
from ._continuous import Galerkin
from ._solvers import Solver, SolverOptions

_GAUSS_POINTS = 0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12)  # on [0, 1]


class Indicators:
    """The indicators of the steady solution `new`, which the caller assigns."""

    def __init__(self, method: Galerkin) -> None:
        self._method, self.terms = method, method.terms
        self.new, self._test = fd.Function(method.space), fd.TestFunction(method.space)
        self._team = forest_of(self.terms.grid).team

    def spatial(self) -> np.ndarray:
        """The square of the residual indicator in each of this rank's cells, in curve order."""
        return self._squared_indicator(self._spatial_estimator)

    def error(self) -> np.ndarray:
        """The squares of the H¹ norms of the error and of the exact solution."""
        by_cell = self._error_assembler.assemble().dat.data_ro
        return np.array([self._team.total(each) for each in by_cell.T])

    def _residual(self) -> ufl.Form:
        return self._unstabilised_form(self.new, self.terms.span.end)

    def _solution_and_time(self) -> tuple[Any, Any]:
        """The numerical solution that `error` compares with the exact one, and its time."""
        return self.new, self.terms.span.end

    def _unstabilised_form(self, u: Any, t: Any) -> ufl.Form:
        """The weak form without stabilisation, whose residual is that of the equation itself."""
        terms, v = self.terms, self._test
        form = terms.weak(u, v, t)
        if self._method.family == "DG":  # on a Dirichlet boundary, the residual is u - data
            outward = ufl.dot(from_inside(terms.flux(u, ufl.grad(u), t)), terms.normal)
            for tag, value in terms.dirichlet(t).items():
                form += ((u - value) / ufl.FacetArea(terms.mesh) - outward) * v * terms.ds_on(tag)
        return form

    @cached_property
    def _spatial_estimator(self) -> sfd.ResidualEstimator:
        fixed = self.terms.data.dirichlet if self._method.family == "CG" else ()
        bcs = [fd.DirichletBC(self._method.space, 0, tag) for tag in fixed]
        return sfd.ResidualEstimator(
            self._residual(), self.new, bcs, degree=2 * self.terms.degree + 2
        )

    @cached_property
    def _error_assembler(self) -> Any:
        (u, t), dx = self._solution_and_time(), self.terms.dx(degree=2 * self.terms.degree + 4)
        value, gradient = self.terms.exact(t)
        pairs = (u - value, ufl.grad(u) - gradient), (value, gradient)
        squares = ufl.as_vector([v**2 + ufl.dot(g, g) + 1e-300 for v, g in pairs])
        # One form for both norms evaluates the exact solution once.
        test = fd.TestFunction(fd.VectorFunctionSpace(self.terms.mesh, "DG", 0, dim=2))
        return assembler_of(ufl.dot(squares, test) * dx)

    def _squared_indicator(self, estimator: sfd.ResidualEstimator) -> np.ndarray:
        eta = estimator.indicator(flux_jump=0.25)  # (1/2)²: an edge's residual is half the jump
        return numbering_of(self.terms.grid).read(eta)[:, 0] ** 2


class StepIndicators(Indicators):
    """The indicators of a time step, on a grid that represents both `old` and `new` exactly."""

    def __init__(self, method: Galerkin, solver_options: SolverOptions, theta: float) -> None:
        super().__init__(method)
        self._solver_options, self._theta = solver_options.auxiliary(), theta
        self.old, self._fraction = fd.Function(method.space), fd.Constant(0.0)

    def temporal(self) -> float:
        """The square of the temporal indicator: the H⁻¹ norm of the operator's change in the step.

        If only the flux a changes, the L² norm of its change bounds that norm, and equals it for
        the heat equation. Otherwise an auxiliary Poisson problem approximates it: the result is the
        square of its solution's energy norm, plus the square of that solution's own error estimate.
        """
        if self._flux_change is not None:
            return float(self._flux_change.assemble())
        solver, energy, estimator = self._auxiliary
        solver.solve()
        return float(energy.assemble()) + self._team.total(self._squared_indicator(estimator))

    def error(self) -> np.ndarray:
        """The time means of both squared norms over the step, with the solution linear in time."""
        total = np.zeros(2)
        for point in _GAUSS_POINTS:
            self._fraction.assign(point)
            total += super().error() / 2
        return total

    def _solution_and_time(self) -> tuple[Any, Any]:
        span, fraction = self.terms.span, self._fraction
        return self.old + fraction * (self.new - self.old), span.start + fraction * span.size

    def _residual(self) -> ufl.Form:
        span, theta = self.terms.span, self._theta
        form = (self.new - self.old) / span.size * self._test * self.terms.dx
        for weight, u, t in ((theta, self.new, span.end), (1 - theta, self.old, span.start)):
            if weight:
                form += weight * self._unstabilised_form(u, t)
        return form

    def _change_of(self, term: Callable[[Any, Any], Any]) -> Any:
        """How `term(u, t)` changes with u over the step, linearised where the scheme takes it."""
        span, change = self.terms.span, self.new - self.old
        epsilon = ufl.variable(fd.Constant(0.0))
        perturbed = term(
            self.old + (self._theta + epsilon) * change, span.start + self._theta * span.size
        )
        return ufl.replace(expand_derivatives(ufl.diff(perturbed, epsilon)), {epsilon: ufl.zero()})

    @cached_property
    def _flux_change(self) -> Any:
        """The assembler of the squared norm of the change in a; None if other terms change too."""
        terms = self.terms
        lower_order = self._change_of(lambda u, t: terms.lower_order(u, ufl.grad(u), t))
        if terms.data.robin or not isinstance(lower_order, ufl.classes.Zero):
            return None
        flux = self._change_of(lambda u, t: terms.flux(u, ufl.grad(u), t))
        return assembler_of((ufl.dot(flux, flux) + 1e-300) * terms.dx)

    @cached_property
    def _auxiliary(self) -> tuple[Solver, Any, sfd.ResidualEstimator]:
        """The auxiliary Poisson problem's solver, energy assembler and error estimator."""
        terms = self.terms
        space = fd.FunctionSpace(terms.mesh, "CG", 1)
        w, v = fd.Function(space), fd.TestFunction(space)
        bcs = [fd.DirichletBC(space, 0, tag) for tag in terms.data.dirichlet]

        def energy_product(a: Any, b: Any) -> ufl.Form:
            gradients = ufl.dot(ufl.grad(a), ufl.grad(b))
            return (gradients if bcs else gradients + a * b) * terms.dx

        def operator(u: Any, t: Any) -> ufl.Form:
            return terms.diffusive(u, v, t) + terms.lower_order(u, ufl.grad(u), t) * v * terms.dx

        form = energy_product(w, v) - self._change_of(operator)
        estimator = sfd.ResidualEstimator(form, w, bcs, degree=2 * terms.degree + 2)
        options = self._solver_options
        return (
            Solver(options, form, w, bcs, options.for_many_solves(space)),
            assembler_of(energy_product(w, w)),
            estimator,
        )
