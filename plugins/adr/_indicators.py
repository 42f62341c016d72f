"""The indicators of a step and of a steady solution, and the error where it is known.

They are those of Verfürth (2003), as Kramer and Kozarevska (2006) state them for this equation.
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
from ._solving import Solver, Solving
from ._terms import Terms

_GAUSS_POINTS = 0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12)


class Indicators:
    """For the solution `new`, which the caller sets. Squares come by cell, in curve order."""

    def __init__(self, method: Galerkin) -> None:
        self._method, self.terms = method, method.terms
        self.new, self._test = fd.Function(method.space), fd.TestFunction(method.space)
        self._team = forest_of(self.terms.grid).team

    def spatial(self) -> np.ndarray:
        return self._squares(self._spatial)

    def error(self) -> np.ndarray:
        """The squares of the H¹ norms of the error and of the exact solution."""
        return np.array([float(each.assemble()) for each in self._errors])

    def _residual(self) -> ufl.Form:
        return self._physical(self.new, self.terms.span.end)

    def _compared(self) -> tuple[Any, Any]:
        return self.new, self.terms.span.end

    def _physical(self, u: Any, t: Any) -> ufl.Form:
        """The form without any stabilisation, whose residual is that of the equation itself."""
        terms, v = self.terms, self._test
        form = terms.weak(u, v, t)
        if self._method.family == "DG":  # the boundary's residual is then the jump to its data
            outward = ufl.dot(from_inside(terms.flux(u, ufl.grad(u), t)), terms.normal)
            for tag, value in terms.dirichlet(t).items():
                form += ((u - value) / ufl.FacetArea(terms.mesh) - outward) * v * terms.ds_on(tag)
        return form

    @cached_property
    def _spatial(self) -> sfd.ResidualEstimator:
        fixed = self.terms.data.dirichlet if self._method.family == "CG" else ()
        bcs = [fd.DirichletBC(self._method.space, 0, tag) for tag in fixed]
        return sfd.ResidualEstimator(
            self._residual(), self.new, bcs, degree=2 * self.terms.degree + 2
        )

    @cached_property
    def _errors(self) -> list[Any]:
        (u, t), dx = self._compared(), self.terms.dx(degree=2 * self.terms.degree + 4)
        value, gradient = self.terms.exact(t)
        pairs = (u - value, ufl.grad(u) - gradient), (value, gradient)
        return [get_assembler((v**2 + ufl.dot(g, g) + 1e-300) * dx) for v, g in pairs]

    def _squares(self, estimator: sfd.ResidualEstimator) -> np.ndarray:
        eta = estimator.indicator(flux_jump=0.25)  # their edge residual is half the jump
        return numbering_of(self.terms.grid).read(eta)[:, 0] ** 2


class StepIndicators(Indicators):
    """On a grid that holds both the `old` and the `new` solution of a step."""

    def __init__(self, method: Galerkin, solving: Solving, theta: float) -> None:
        super().__init__(method)
        self._solving, self._theta = solving.auxiliary(), theta
        self.old, self._share = fd.Function(method.space), fd.Constant(0.0)

    def temporal(self) -> float:
        """The square of the auxiliary Poisson problem's energy norm, and of its own indicator."""
        solver, energy, estimator = self._auxiliary
        solver.solve()
        return float(energy.assemble()) + self._team.total(self._squares(estimator))

    def error(self) -> np.ndarray:
        """Their means over the step, in which the solution counts as linear."""
        total = np.zeros(2)
        for point in _GAUSS_POINTS:
            self._share.assign(point)
            total += super().error() / 2
        return total

    def _compared(self) -> tuple[Any, Any]:
        span, share = self.terms.span, self._share
        return self.old + share * (self.new - self.old), span.start + share * span.size

    def _residual(self) -> ufl.Form:
        span, theta = self.terms.span, self._theta
        form = (self.new - self.old) / span.size * self._test * self.terms.dx
        for weight, u, t in ((theta, self.new, span.end), (1 - theta, self.old, span.start)):
            if weight:
                form += weight * self._physical(u, t)
        return form

    @cached_property
    def _auxiliary(self) -> tuple[Solver, Any, sfd.ResidualEstimator]:
        terms, theta = self.terms, self._theta
        space = fd.FunctionSpace(terms.mesh, "CG", 1)
        w, v = fd.Function(space), fd.TestFunction(space)
        bcs = [fd.DirichletBC(space, 0, tag) for tag in terms.data.dirichlet]

        def product(a: Any, b: Any) -> ufl.Form:
            gradients = ufl.dot(ufl.grad(a), ufl.grad(b))
            return (gradients if bcs else gradients + a * b) * terms.dx

        # How the operator changes over the step, linearised where the scheme evaluates it.
        change, time = self.new - self.old, terms.span.start + theta * terms.span.size
        form = product(w, v) - _derivative(terms, self.old + theta * change, change, v, time)
        estimator = sfd.ResidualEstimator(form, w, bcs, degree=2 * terms.degree + 2)
        return Solver(self._solving, form, w, bcs), get_assembler(product(w, w)), estimator


def _derivative(terms: Terms, u: Any, direction: Any, v: Any, t: Any) -> ufl.Form:
    """Of the Galerkin form."""
    size = ufl.variable(fd.Constant(0.0))
    moved = u + size * direction
    form = (
        terms.diffusive(moved, v, t) + terms.lower_order(moved, ufl.grad(moved), t) * v * terms.dx
    )
    return ufl.replace(expand_derivatives(ufl.diff(form, size)), {size: ufl.zero()})
