"""A weak form, integrated by parts on each cell.

For each component v of the test function, the cell integrand is
`source v + flux · grad v + bending : grad grad v`. With `q = flux - div bending`, the form is the
sum of `(source - div q) v` over cells and of `q · n v + (bending n) · grad v` over their sides,
plus its own facet integrals.

A test function in H(div) or H(curl) is the sum of one in H¹ and of the curl or the gradient of a
potential in H¹. Each potential gets an equation of its own, from the same form.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd.estimators._checks import MEASURES, check_derivatives, checked_integrand, mesh_of
from samoa_fd.estimators._fields import Component, Field, fields_of, kernel_maps
from samoa_fd.estimators._geometry import surface_divergence
from samoa_fd.estimators._masks import DirichletMask, Mask, SubdomainMask, place_of
from samoa_fd.estimators._probing import vanishes
from samoa_fd.estimators._substitution import (
    coefficient_of,
    contains_gradient,
    contains_size,
    from_inside,
    is_zero,
    order_in_argument,
    tensor_of,
)
from samoa_fd.grid._elements import is_mixed


@dataclass(frozen=True, eq=False)
class Equation:
    """The residuals that one scalar component of the test function is tested against."""

    field: Field
    component: Component
    source: Any
    flux: Any
    bending: Any
    cell: Any  # the strong residual
    interior: list[Any]  # the factors of v, grad v and so on; first the jump of the flux
    boundary: list[Any]  # the same; first the Neumann, Robin or Nitsche residual
    has_jump: bool = False  # whether the jump of u counts
    has_slope_jump: bool = False  # whether the jump of grad u counts
    row: list[Component] | None = None  # its vector, if that is tested in H(div) or H(curl)
    is_potential: bool = False  # whether it tests a potential of that vector, not a component

    @cached_property
    def has_diffusion(self) -> bool:
        return contains_gradient(self.flux)


class StrongForm:
    """The `equations` of F(u; v) = 0: one for each scalar component of v, and each potential."""

    def __init__(self, F: ufl.Form, u: fd.Function, bcs: list[Any]) -> None:
        self.u, self.mesh, self._bcs = u, mesh_of(u, "u"), bcs
        self.dimension, self._normal = self.mesh.geometric_dimension, ufl.FacetNormal(self.mesh)
        self.masks: dict[Mask, fd.Function] = {}  # those that the equations contain
        self._terms: dict[str, list[tuple[Any, Any]]] = {kind: [] for kind in MEASURES}
        integrands = [checked_integrand(integral, u) for integral in F.integrals()]
        for integral, integrand in zip(F.integrals(), integrands, strict=True):
            self._terms[integral.integral_type()].append((integrand, integral.subdomain_id()))
        self._highest = {
            kind: max((order_in_argument(each) for each, _ in terms), default=0)
            for kind, terms in self._terms.items()
        }
        fields = fields_of(u, [each for each, _ in self._terms["cell"]])
        for integral, integrand in zip(F.integrals(), integrands, strict=True):
            check_derivatives(integral, integrand, fields, self._highest["interior_facet"] > 0)
        self._has_vector_element = any(each.is_partly_continuous for each in fields)
        # The derivatives that these forms need would be costly for factors that are zero in secret.
        self._prunes = self._has_vector_element or self._highest["cell"] > 1
        self.equations = [each for field in fields for each in self._equations(field)]
        self.orders = {field: self._order(field) for field in fields}

    def _order(self, field: Field) -> int:
        """Whether the field is tested in L², H¹ or H², as 0, 1 or 2.

        Without diffusion an equation is a constraint or of first order, and is tested in L². But
        a vector in H(div) or H(curl) lacks derivatives that the form has moved to a test function,
        so beside one, any flux puts a field in H¹ that is not discontinuous.
        """
        own = [each for each in self.equations if each.field is field]
        if field.is_fourth_order:
            return 2
        if self._has_vector_element and field.sobolev_space != ufl.L2:
            return int(not all(is_zero(each.flux) for each in own))
        return int(any(each.has_diffusion for each in own))

    def _equations(self, field: Field) -> Iterator[Equation]:
        if field.is_partly_continuous:
            for place, row in enumerate(field.rows()):
                yield from self._vector_equations(field, row, self._dirichlet_ids(field, place))
            return
        for place, component in enumerate(field.components):
            equation, fixed = self._equation(field, component), self._dirichlet_ids(field, place)
            if field.is_fourth_order:
                yield self._plate_equation(equation, fixed)
            else:
                yield self._with_conditions(equation, fixed)

    def _dirichlet_ids(self, field: Field, place: int) -> list[Any]:
        """The facet ids on which a component, or a row in H(div) or H(curl), is prescribed."""
        ids = list(field.space.boundary_set or ())
        for bc in self._bcs:
            index, component = place_of(bc)
            is_own = not is_mixed(self.u.function_space()) or index == field.index
            if is_own and component in (None, place):
                ids += [bc.sub_domain] if isinstance(bc.sub_domain, str) else bc.sub_domain
        return ids

    def _equation(self, field: Field, component: Component) -> Equation:
        """The residuals of one component, as if there were no Dirichlet conditions."""
        source, flux, bending = (self._factors("cell", component, order) for order in range(3))
        is_broken = (
            field.sobolev_space == ufl.L2
            or field.is_partly_continuous
            or (field.is_nonconforming and (field.is_fourth_order or not field.has_slopes))
        )
        interior = [self._on_both_sides(component, 0), ufl.zero(self.dimension)]
        if field.is_fourth_order:
            interior[1] = self._on_both_sides(component, 1)
        elif not is_broken:
            # In a DG form, the terms with grad v on interior facets only make it symmetric. The
            # jump of the solution already accounts for them.
            orders = range(1, max(self._highest["interior_facet"], 1) + 1)
            interior[1:] = [self._factors("interior_facet", component, k) for k in orders]
        orders = range(max(self._highest["exterior_facet"], 1) + 1)
        boundary = [self._factors("exterior_facet", component, k) for k in orders]
        cell, shear = source, flux
        if not is_zero(bending):
            shear, moment = flux - ufl.div(bending), self._outward(bending)
            interior[1] = interior[1] + moment("+") + moment("-")
            boundary[1] = boundary[1] + moment
        if not is_zero(shear):
            outward = self._outward(shear)
            interior[0] = interior[0] + outward("+") + outward("-")
            boundary[0] = boundary[0] + outward
            cell = source - ufl.div(shear)
        return Equation(
            field, component, source, flux, bending, cell, interior, boundary, is_broken
        )

    def _plate_equation(self, equation: Equation, fixed: list[Any]) -> Equation:
        """Moves the twisting moment into the shear force, by parts along each facet.

        That gives Kirchhoff's shear force, and leaves the bending moment about the facet.
        """

        def split(factors: list[Any], normal: Any) -> list[Any]:
            shear, moment, *others = factors
            return [shear - surface_divergence(moment, normal), ufl.dot(moment, normal), *others]

        field = equation.field
        equation = replace(
            equation,
            interior=split(equation.interior, self._normal("+")),
            boundary=split(equation.boundary, self._normal),
            has_slope_jump=field.is_nonconforming or not field.has_slopes,
        )
        # Firedrake's conditions fix all unknowns on a facet, slopes too, except in 1-D.
        is_clamped = field.sobolev_space != ufl.H1 and field.has_slopes
        return self._with_conditions(equation, fixed, 2 if is_clamped else 1)

    def _vector_equations(
        self, field: Field, row: list[Component], fixed: list[Any]
    ) -> Iterator[Equation]:
        """The equations of a vector in H(div) or H(curl), and those of its potentials."""
        equations = [self._equation(field, component) for component in row]
        flux = ufl.as_tensor([each.flux for each in equations])
        maps = None if is_zero(flux) else kernel_maps(field, flux)
        # A condition fixes only the continuous components. Nitsche's method may set the others.
        residual = ufl.as_vector([each.boundary[0] for each in equations])
        normal_part = ufl.dot(residual, self._normal) * self._normal
        unfixed = normal_part if field.sobolev_space == ufl.HCurl else residual - normal_part
        for k, equation in enumerate(equations):
            if maps is not None:
                yield self._with_conditions(replace(equation, has_jump=False, row=row), fixed)
            else:
                boundary = self._where_free(residual[k], fixed, "exterior_facet", unfixed[k])
                held = self._with_conditions(equation, fixed)
                yield replace(held, boundary=[boundary, *held.boundary[1:]])
        for matrix in maps or ():
            potential = self._potential_equation(equations, ufl.as_matrix(matrix.T.tolist()))
            yield self._with_conditions(potential, fixed + self._nitsche_ids(row))

    def _potential_equation(self, equations: list[Equation], transposed: Any) -> Equation:
        """The residuals for v = A grad φ, which the flux does not see, given A's transpose."""
        field, row = equations[0].field, [each.component for each in equations]

        def mapped(factors: list[Any]) -> Any:
            return ufl.dot(transposed, ufl.as_vector(factors))

        flux = mapped([each.source for each in equations])
        outward = self._outward(flux)
        on_interior = mapped([self._on_both_sides(each, 0) for each in row])
        on_boundary = mapped([self._factors("exterior_facet", each, 0) for each in row])
        interior = outward("+") + outward("-") - surface_divergence(on_interior, self._normal("+"))
        boundary = outward - surface_divergence(on_boundary, self._normal)
        residuals = -ufl.div(flux), [interior], [boundary]
        return Equation(
            field, row[0], ufl.zero(), flux, ufl.zero(), *residuals, row=row, is_potential=True
        )

    def _nitsche_ids(self, row: list[Component]) -> list[Any]:
        """The facet ids on which a penalty, known by its cell size, prescribes a vector."""
        ids: list[Any] = []
        for integrand, subdomain in self._terms["exterior_facet"]:
            factors = (coefficient_of(integrand, component) for component in row)
            if any(contains_size(each) and not vanishes(each) for each in factors):
                tags = subdomain if isinstance(subdomain, tuple) else [subdomain]
                ids += ["on_boundary" if tag == "everywhere" else tag for tag in tags]
        return ids

    def _with_conditions(self, equation: Equation, fixed: list[Any], count: int = 1) -> Equation:
        """Removes the first `count` facet residuals where the component is prescribed."""

        def freed(factors: list[Any], kind: str) -> list[Any]:
            return [self._where_free(f, fixed, kind) for f in factors[:count]] + factors[count:]

        return replace(
            equation,
            interior=freed(equation.interior, "interior_facet"),
            boundary=freed(equation.boundary, "exterior_facet"),
        )

    def _where_free(self, residual: Any, fixed: list[Any], kind: str, otherwise: Any = 0) -> Any:
        if kind == "exterior_facet" and "on_boundary" in fixed:
            return ufl.as_ufl(otherwise)
        # Tuples name vertices, not facets.
        if tags := [tag for tag in fixed if tag != "on_boundary" and not isinstance(tag, tuple)]:
            mask = self._mask(DirichletMask(tuple(tags)))
            is_fixed = mask("+") if kind == "interior_facet" else mask
            return ufl.conditional(is_fixed < 0.5, residual, otherwise)
        return residual

    def _outward(self, flux: Any) -> Any:
        return ufl.dot(from_inside(flux), self._normal)

    def _on_both_sides(self, component: Component, order: int) -> Any:
        """The factors on interior facets, for a test function that is the same on both sides."""
        plus, minus = (self._factors("interior_facet", component, order, side) for side in "+-")
        return plus + minus

    def _factors(self, kind: str, component: Component, order: int, side: str = "+") -> Any:
        """The tensor that multiplies a component's derivatives of one order, in all integrals."""
        shape = (self.dimension,) * order
        if order > self._highest[kind]:
            return ufl.zero(*shape)
        return tensor_of([self._factor(kind, component, d, side) for d in np.ndindex(shape)], shape)

    def _factor(self, kind: str, component: Component, directions: Component, side: str) -> Any:
        """The sum of `coefficient_of` over the integrals of one kind, each on its subdomains."""
        parts = []  # summed at the end, since += on a bare Function would change its values
        for integrand, subdomain in self._terms[kind]:
            factor = coefficient_of(integrand, component, directions, side)
            if self._prunes and vanishes(factor):
                continue
            if subdomain == "everywhere" or is_zero(factor):
                parts.append(factor)
                continue
            for each in subdomain if isinstance(subdomain, tuple) else [subdomain]:
                mask = self._mask(SubdomainMask(kind, each))
                inside = ufl.gt(mask("+") if kind == "interior_facet" else mask, 0)
                # Not a product with the mask, since the factor may be NaN outside the subdomain.
                parts.append(ufl.conditional(inside, factor, 0))
        return sum(parts, ufl.zero())

    def _mask(self, mask: Mask) -> fd.Function:
        if mask not in self.masks:
            self.masks[mask] = mask.on(self.mesh)
        return self.masks[mask]
