"""A weak form, integrated by parts on each cell.

For each component v of the test function, the cell integrand is `source v + flux · grad v`. So the
form is the sum of `(source - div flux) v` over cells and of `flux · n v` over their sides, plus
its own facet integrals.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd._errors import InputError
from samoa_fd.estimators._checks import MEASURES, checked_integrand, mesh_of, residual_form
from samoa_fd.estimators._substitution import factor_of, from_inside, holds_gradient, is_zero
from samoa_fd.grid._elements import is_mixed


@dataclass(frozen=True, eq=False)
class Equation:
    """What one scalar component of the test function is multiplied by."""

    field: int  # in a mixed space
    component: tuple[int, ...]
    is_broken: bool  # its functions may jump
    source: Any
    flux: Any
    cell: Any  # the strong residual
    interior: Any  # the flux jump, with any line source
    boundary: Any  # the Neumann, Robin or Nitsche residual
    boundary_moment: Any  # what multiplies the gradient on the boundary, as in Nitsche's method
    interior_moment: Any

    @cached_property
    def diffuses(self) -> bool:
        """If not, it is a constraint or of first order, and is tested in L² rather than H¹."""
        return holds_gradient(self.flux)


class StrongForm:
    """The `equations` of F(u; v) = 0. Real fields have none, since the solve meets them."""

    def __init__(self, F: Any, u: fd.Function, bcs: Any) -> None:
        self.u, self.mesh = u, mesh_of(u, "u")
        self._bcs = list(bcs) if isinstance(bcs, Sequence) else [] if bcs is None else [bcs]
        for bc in self._bcs:
            self._check(bc)
        self._masks: dict[tuple[str, Any], fd.Function] = {}
        self._terms: dict[str, list[tuple[Any, Any]]] = {kind: [] for kind in MEASURES}
        for integral in residual_form(F, u).integrals():
            integrand = checked_integrand(integral, u)
            self._terms[integral.integral_type()].append((integrand, integral.subdomain_id()))
        self.equations = list(self._equations())

    def _check(self, bc: Any) -> None:
        if not isinstance(bc, fd.DirichletBC):
            raise InputError(f"no residual is derived for a {type(bc).__name__}; only DirichletBC")
        space = bc.function_space()
        while space.parent is not None:
            space = space.parent
        if space.ufl_element() != self.u.ufl_element() or space[0].mesh() is not self.mesh:
            raise InputError("one of the bcs is for another space than that of u")

    def _equations(self) -> Iterator[Equation]:
        space = self.u.function_space()
        components = np.ndindex(self.u.ufl_shape)
        for field, part in enumerate(space):
            for place in range(part.value_size):
                component = next(components)
                if part.ufl_element().family() != "Real":
                    fixed = self._fixed(field if is_mixed(space) else None, place, part)
                    is_broken = part.ufl_element().sobolev_space == ufl.L2
                    yield self._equation(field, component, is_broken, fixed)

    def _fixed(self, field: int | None, place: int, part: Any) -> list[Any]:
        """The facet ids on which a component is prescribed."""
        ids = list(part.boundary_set or ())
        for bc in self._bcs:
            space = bc.function_space()
            whole = space if space.component is None else space.parent
            if field in (None, whole.index) and space.component in (None, place):
                ids += [bc.sub_domain] if isinstance(bc.sub_domain, str) else bc.sub_domain
        return ids

    def _equation(
        self, field: int, component: tuple[int, ...], is_broken: bool, fixed: list[Any]
    ) -> Equation:
        def vector(kind: str, side: str = "+") -> Any:
            return ufl.as_vector([self._sum(kind, component, k, side) for k in (0, 1)])

        source, flux = self._sum("cell", component), vector("cell")
        interior = sum(self._sum("interior_facet", component, None, side) for side in "+-")
        boundary, cell = self._sum("exterior_facet", component), source
        if not is_zero(flux):
            outward = ufl.dot(from_inside(flux), ufl.FacetNormal(self.mesh))
            interior, boundary = interior + outward("+") + outward("-"), boundary + outward
            cell = source - ufl.div(flux)
        # In a DG form these only make it symmetric, and the solution's jump stands for them.
        moment = ufl.zero(2) if is_broken else vector("interior_facet")
        if lines := [each for each in fixed if each != "on_boundary"]:
            is_fixed = self._fixed_facets(lines)
            boundary = ufl.conditional(is_fixed < 0.5, boundary, 0)
            interior = ufl.conditional(is_fixed("+") < 0.5, interior, 0)
        if "on_boundary" in fixed:
            boundary = ufl.zero()
        residuals = cell, interior, boundary, vector("exterior_facet"), moment
        return Equation(field, component, is_broken, source, flux, *residuals)

    def _sum(
        self, kind: str, component: tuple[int, ...], direction: int | None = None, side: str = "+"
    ) -> Any:
        parts = []  # since += would change a lone Function in place
        for integrand, subdomain in self._terms[kind]:
            factor = factor_of(integrand, component, direction, side)
            if subdomain == "everywhere" or is_zero(factor):
                parts.append(factor)
                continue
            for each in subdomain if isinstance(subdomain, tuple) else [subdomain]:
                mask = self._subdomain(kind, each)
                inside = ufl.gt(mask("+") if kind == "interior_facet" else mask, 0)
                parts.append(ufl.conditional(inside, factor, 0))  # it may be NaN elsewhere
        return sum(parts, ufl.zero())

    def _subdomain(self, kind: str, tag: int) -> fd.Function:
        """Positive on the cells or facets that carry a tag, and 0 on the others."""
        if (kind, tag) not in self._masks:
            space = fd.FunctionSpace(self.mesh, "DG" if kind == "cell" else "HDiv Trace", 0)
            test = fd.TestFunction(space)
            measure = ufl.Measure(kind, self.mesh, tag)
            sizes = fd.assemble((test("+") if kind == "interior_facet" else test) * measure)
            self._masks[kind, tag] = sizes.riesz_representation("l2")
        return self._masks[kind, tag]

    def _fixed_facets(self, tags: list[Any]) -> fd.Function:
        """1 on the facets that carry one of the tags. A tuple in them names a point."""
        key = "fixed", tuple(tag for tag in tags if not isinstance(tag, tuple))
        if key not in self._masks:
            self._masks[key] = mask = fd.Function(fd.FunctionSpace(self.mesh, "HDiv Trace", 0))
            if key[1]:
                fd.DirichletBC(mask.function_space(), 1, key[1]).apply(mask)
        return self._masks[key]
