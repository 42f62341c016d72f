"""A problem's terms in UFL, on one grid."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.toolkit import Datum, FormData, Span, forest_of

from ._problem import EVERYWHERE, Data
from ._source import SourceValues


class Terms:
    """`t` is the span's start or end, or any expression for a time between."""

    def __init__(self, data: Data, grid: SierpinskiGrid, span: Span, degree: int) -> None:
        self.data, self.grid, self.span, self.degree = data, grid, span, degree
        self.mesh, self.placed = grid.mesh, FormData(grid, span)
        self.x, self.normal = fd.SpatialCoordinate(self.mesh), fd.FacetNormal(self.mesh)
        self.dx, self.ds, self.dS = (
            measure(domain=self.mesh, degree=2 * degree + 2) for measure in (fd.dx, fd.ds, fd.dS)
        )
        self._source_values: SourceValues | None = None

    def refresh(self) -> None:
        """Catches up with the times, and with the user's Constants and Functions."""
        self.placed.refresh()
        if self._source_values:
            self._source_values.refresh()

    def flux(self, u: Any, gradient: Any, t: Any) -> Any:
        """a."""
        data = self.data
        if data.a:
            return _shaped("a", self.placed.local(data.a(self.x, u, gradient, t)), (2,))
        diffusion = self.placed(data.diffusion, t, u)
        if diffusion.ufl_shape != (2, 2):
            _shaped(data.diffusion.name, diffusion, ())
        return diffusion * gradient

    def lower_order(self, u: Any, gradient: Any, t: Any) -> Any:
        """b, without the source."""
        data = self.data
        if data.b:
            return _shaped("b", self.placed.local(data.b(self.x, u, gradient, t)), ())
        parts = [self.placed(each, t, u) for each in data.velocity]
        velocity = _shaped("velocity", parts[0] if len(parts) == 1 else ufl.as_tensor(parts), (2,))
        return ufl.dot(velocity, gradient) + self.scalar(data.reaction, t, u)

    def source(self, t: Any) -> Any:
        """For integrals over `dx`. It holds a time that is no plain Constant symbolically."""
        if not isinstance(t, fd.Constant):
            return self._source(t)
        if self._source_values is None:
            team, degree = forest_of(self.grid).team, self.dx.metadata()["quadrature_degree"]
            self._source_values = SourceValues(self._source, self.mesh, degree, team)
        return self._source_values.at(t)

    def scalar(self, datum: Datum, t: Any, u: Any = None) -> Any:
        return _shaped(datum.name, self.placed(datum, t, u), ())

    def exact(self, t: Any) -> tuple[Any, Any]:
        """The exact solution and its gradient."""
        assert self.data.exact
        value = self.scalar(self.data.exact, t)
        return value, ufl.grad(value) if ufl.domain.extract_domains(value) else ufl.zero(2)

    def dirichlet(self, t: Any) -> dict[Any, Any]:
        return {tag: self.scalar(datum, t) for tag, datum in self.data.dirichlet.items()}

    def ds_on(self, tag: Any) -> ufl.Measure:
        return self.ds if tag == EVERYWHERE else self.ds(tag)

    def strong(self, u: Any, gradient: Any, t: Any) -> Any:
        """-div a + b, without the source."""
        flux = self.flux(u, gradient, t)
        divergence = ufl.div(flux) if ufl.domain.extract_domains(flux) else 0
        return self.lower_order(u, gradient, t) - divergence

    def weak(self, u: Any, v: Any, t: Any) -> ufl.Form:
        """The Galerkin form, with Neumann and Robin data."""
        rest = self.lower_order(u, ufl.grad(u), t) - self.source(t)
        return self.diffusive(u, v, t) + rest * v * self.dx

    def diffusive(self, u: Any, v: Any, t: Any) -> ufl.Form:
        """Its part from a."""
        form = ufl.dot(self.flux(u, ufl.grad(u), t), ufl.grad(v)) * self.dx
        for tag, datum in self.data.neumann.items():
            form -= self.scalar(datum, t) * v * self.ds(tag)
        for tag, datum in self.data.robin.items():
            form += self.scalar(datum, t) * u * v * self.ds(tag)
        return form

    def diffusion(self, u: Any, t: Any) -> Any:
        """The tensor da/d(grad u)."""
        gradient = ufl.variable(ufl.grad(u))
        return _slope(self.flux(u, gradient, t), gradient)

    def velocity(self, u: Any, t: Any) -> Any:
        """db/d(grad u)."""
        gradient = ufl.variable(ufl.grad(u))
        return _slope(self.lower_order(u, gradient, t), gradient)

    def drift(self, u: Any, t: Any) -> Any:
        """The velocity of what a itself carries: -da/du where u is level."""
        value = ufl.variable(u)
        return -_slope(self.flux(value, ufl.zero(2), t), value)

    def check(self, u: fd.Function) -> None:
        """The derivatives above would miss a gradient that a user's function takes itself."""
        value, gradient = ufl.variable(u), ufl.variable(ufl.grad(u))
        for name, term in (("a", self.flux), ("b", self.lower_order)):
            for node in unique_pre_traversal(term(value, gradient, self.span.end)):
                if isinstance(node, ufl.classes.CompoundDerivative) and any(
                    each is value or each is gradient for each in unique_pre_traversal(node)
                ):
                    raise InputError(f"{name} differentiates u; use its argument grad_u instead")

    def _source(self, t: Any) -> Any:
        if self.data.source or not self.data.exact:
            return self.scalar(self.data.source, t) if self.data.source else ufl.zero()
        time = ufl.variable(t)
        rate = _slope(self.scalar(self.data.exact, time), time)
        return expand_derivatives(rate + self.strong(*self.exact(t), t))


def _slope(expression: Any, variable: Any) -> Any:
    return expand_derivatives(ufl.diff(expression, variable))


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if value.ufl_shape != shape:
        kind = "a vector of two" if shape else "a scalar"
        raise InputError(f"{name} must be {kind}, not of shape {value.ufl_shape}")
    return value


def largest_eigenvalue(tensor: Any) -> Any:
    """Of a 2 by 2 tensor's symmetric part."""
    (xx, xy), (yx, yy) = ((tensor[i, 0], tensor[i, 1]) for i in (0, 1))
    return (xx + yy + ufl.sqrt((xx - yy) ** 2 + (xy + yx) ** 2)) / 2
