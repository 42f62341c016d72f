"""A posteriori error indicators of a time step and of a steady solution, and the true error.

The indicators are those of Verfürth (2003), as Kramer and Kozarevska (2006) state them for this
equation.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

import samoa_fd as sfd
from samoa_fd.toolkit import forest_of, from_inside, numbering_of

from ._continuous import Galerkin
from ._solvers import Solver, SolverOptions
from ._terms import Terms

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
        return np.array([float(each.assemble()) for each in self._error_assemblers])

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
    def _error_assemblers(self) -> list[Any]:
        (u, t), dx = self._solution_and_time(), self.terms.dx(degree=2 * self.terms.degree + 4)
        value, gradient = self.terms.exact(t)
        pairs = (u - value, ufl.grad(u) - gradient), (value, gradient)
        return [get_assembler((v**2 + ufl.dot(g, g) + 1e-300) * dx) for v, g in pairs]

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

        An auxiliary Poisson problem approximates that norm. The result is the square of its
        solution's energy norm, plus the square of that solution's own error estimate.
        """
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

    @cached_property
    def _auxiliary(self) -> tuple[Solver, Any, sfd.ResidualEstimator]:
        """The auxiliary Poisson problem's solver, energy assembler and error estimator."""
        terms, theta = self.terms, self._theta
        space = fd.FunctionSpace(terms.mesh, "CG", 1)
        w, v = fd.Function(space), fd.TestFunction(space)
        bcs = [fd.DirichletBC(space, 0, tag) for tag in terms.data.dirichlet]

        def energy_product(a: Any, b: Any) -> ufl.Form:
            gradients = ufl.dot(ufl.grad(a), ufl.grad(b))
            return (gradients if bcs else gradients + a * b) * terms.dx

        # How the operator changes over the step, linearised where the scheme evaluates it.
        change, time = self.new - self.old, terms.span.start + theta * terms.span.size
        form = energy_product(w, v) - _derivative(terms, self.old + theta * change, change, v, time)
        estimator = sfd.ResidualEstimator(form, w, bcs, degree=2 * terms.degree + 2)
        return (
            Solver(self._solver_options, form, w, bcs),
            get_assembler(energy_product(w, w)),
            estimator,
        )


def _derivative(terms: Terms, u: Any, direction: Any, v: Any, t: Any) -> ufl.Form:
    """The Gateaux derivative of the Galerkin form at `u`, in the given direction."""
    epsilon = ufl.variable(fd.Constant(0.0))
    perturbed = u + epsilon * direction
    form = (
        terms.diffusive(perturbed, v, t)
        + terms.lower_order(perturbed, ufl.grad(perturbed), t) * v * terms.dx
    )
    return ufl.replace(expand_derivatives(ufl.diff(form, epsilon)), {epsilon: ufl.zero()})
