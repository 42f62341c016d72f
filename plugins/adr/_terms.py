"""A problem's terms in UFL, on one grid."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.toolkit import Datum, FormData, Span, forest_of

from ._assembly import SourceValues
from ._problem import WHOLE_BOUNDARY, ProblemData


class Terms:
    """The terms of u_t - div a + b = source on one grid, for elements of the given degree.

    In the methods, the time `t` is `span.start`, `span.end` or an expression for a time between.
    """

    def __init__(self, data: ProblemData, grid: SierpinskiGrid, span: Span, degree: int) -> None:
        self.data, self.grid, self.span, self.degree = data, grid, span, degree
        self.mesh, self.form_data = grid.mesh, FormData(grid, span)
        self.x, self.normal = fd.SpatialCoordinate(self.mesh), fd.FacetNormal(self.mesh)
        self.dx, self.ds, self.dS = (
            measure(domain=self.mesh, degree=2 * degree + 2) for measure in (fd.dx, fd.ds, fd.dS)
        )
        self._source_values: SourceValues | None = None

    def refresh(self) -> None:
        """Updates sampled data after the span, or a user's Constant or Function, has changed."""
        self.form_data.refresh()
        if self._source_values:
            self._source_values.refresh()

    def flux(self, u: Any, gradient: Any, t: Any) -> Any:
        """The flux a, a vector."""
        data = self.data
        if data.a:
            return _checked_shape("a", self.form_data.local(data.a(self.x, u, gradient, t)), (2,))
        diffusion = self.form_data(data.diffusion, t, u)
        if diffusion.ufl_shape != (2, 2):
            _checked_shape(data.diffusion.name, diffusion, ())
        return diffusion * gradient

    def lower_order(self, u: Any, gradient: Any, t: Any) -> Any:
        """The lower-order term b of advection and reaction, without the source."""
        data = self.data
        if data.b:
            return _checked_shape("b", self.form_data.local(data.b(self.x, u, gradient, t)), ())
        parts = [self.form_data(each, t, u) for each in data.velocity]
        velocity = _checked_shape(
            "velocity", parts[0] if len(parts) == 1 else ufl.as_tensor(parts), (2,)
        )
        return ufl.dot(velocity, gradient) + self.scalar(data.reaction, t, u)

    def source(self, t: Any) -> Any:
        """The source, for integrals over `dx` only.

        If `t` is a Constant, it is a Function of cached values at the quadrature points. For any
        other `t` it is the symbolic expression.
        """
        if not isinstance(t, fd.Constant):
            return self._source(t)
        if self._source_values is None:
            team, degree = forest_of(self.grid).team, self.dx.metadata()["quadrature_degree"]
            self._source_values = SourceValues(self._source, self.mesh, degree, team)
        return self._source_values.at(t)

    def scalar(self, datum: Datum, t: Any, u: Any = None) -> Any:
        return _checked_shape(datum.name, self.form_data(datum, t, u), ())

    def exact(self, t: Any) -> tuple[Any, Any]:
        """The exact solution and its gradient."""
        assert self.data.exact
        value = self.scalar(self.data.exact, t)
        return value, ufl.grad(value) if ufl.domain.extract_domains(value) else ufl.zero(2)

    def dirichlet(self, t: Any) -> dict[Any, Any]:
        return {tag: self.scalar(datum, t) for tag, datum in self.data.dirichlet.items()}

    def ds_on(self, tag: Any) -> ufl.Measure:
        return self.ds if tag == WHOLE_BOUNDARY else self.ds(tag)

    def strong(self, u: Any, gradient: Any, t: Any) -> Any:
        """The operator in strong form, -div a + b, without the source."""
        flux = self.flux(u, gradient, t)
        divergence = ufl.div(flux) if ufl.domain.extract_domains(flux) else 0
        return self.lower_order(u, gradient, t) - divergence

    def weak(self, u: Any, v: Any, t: Any) -> ufl.Form:
        """The Galerkin form, with Neumann and Robin data."""
        rest = self.lower_order(u, ufl.grad(u), t) - self.source(t)
        return self.diffusive(u, v, t) + rest * v * self.dx

    def diffusive(self, u: Any, v: Any, t: Any) -> ufl.Form:
        """The part of the Galerkin form that comes from -div a, with its boundary terms."""
        form = ufl.dot(self.flux(u, ufl.grad(u), t), ufl.grad(v)) * self.dx
        for tag, datum in self.data.neumann.items():
            form -= self.scalar(datum, t) * v * self.ds(tag)
        for tag, datum in self.data.robin.items():
            form += self.scalar(datum, t) * u * v * self.ds(tag)
        return form

    def diffusion(self, u: Any, t: Any) -> Any:
        """The diffusion tensor da/d(grad u)."""
        gradient = ufl.variable(ufl.grad(u))
        return _derivative(self.flux(u, gradient, t), gradient)

    def velocity(self, u: Any, t: Any) -> Any:
        """The advection velocity db/d(grad u)."""
        gradient = ufl.variable(ufl.grad(u))
        return _derivative(self.lower_order(u, gradient, t), gradient)

    def drift(self, u: Any, t: Any) -> Any:
        """The velocity of any advection within the flux a: -da/du at grad u = 0."""
        value = ufl.variable(u)
        return -_derivative(self.flux(value, ufl.zero(2), t), value)

    def check(self, u: fd.Function) -> None:
        """Refuses terms of the wrong shape, and functions a or b that differentiate u themselves.

        `diffusion` and `velocity` would miss such a derivative.
        """
        value, gradient = ufl.variable(u), ufl.variable(ufl.grad(u))
        for name, term in (("a", self.flux), ("b", self.lower_order)):
            for node in unique_pre_traversal(term(value, gradient, self.span.end)):
                if isinstance(node, ufl.classes.CompoundDerivative) and any(
                    each is value or each is gradient for each in unique_pre_traversal(node)
                ):
                    raise InputError(
                        f"the function {name} differentiates u itself, which the stabilisation "
                        "cannot see; use its argument grad_u instead"
                    )

    def _source(self, t: Any) -> Any:
        """The given source, or else the one with which the exact solution solves the equation."""
        if self.data.source or not self.data.exact:
            return self.scalar(self.data.source, t) if self.data.source else ufl.zero()
        time = ufl.variable(t)
        return ufl.diff(self.scalar(self.data.exact, time), time) + self.strong(*self.exact(t), t)


def _derivative(expression: Any, variable: Any) -> Any:
    return expand_derivatives(ufl.diff(expression, variable))


def _checked_shape(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if value.ufl_shape != shape:
        kind = "a vector of two components" if shape else "a scalar"
        raise InputError(
            f"{name} must be {kind}, but has the shape {value.ufl_shape}; give an expression of "
            f"shape {shape}"
        )
    return value


def largest_eigenvalue(tensor: Any) -> Any:
    """The largest eigenvalue of the symmetric part of a 2 by 2 tensor."""
    (xx, xy), (yx, yy) = ((tensor[i, 0], tensor[i, 1]) for i in (0, 1))
    return (xx + yy + ufl.sqrt((xx - yy) ** 2 + (xy + yx) ** 2)) / 2
