"""Bounds on the degree of quadrature, since UFL's estimate grows very large off polynomials."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives


def max_degree(u: fd.Function) -> int:
    """4 p + 10, for `u` of degree p."""
    return int(4 * u.ufl_element().embedded_superdegree + 10)


def degree_for(integrand: Any, u: fd.Function) -> int:
    """UFL's estimate, which is exact for polynomials, but at most `max_degree`."""
    return int(min(estimate_total_polynomial_degree(integrand), max_degree(u)))


def with_bounded_degree(form: ufl.Form, u: fd.Function) -> ufl.Form:
    """The form, with `max_degree` in those integrals that name no rule and would exceed it."""
    integrals = []
    for integral in expand_derivatives(form).integrals():
        metadata = integral.metadata()
        is_chosen = metadata.keys() & {"quadrature_degree", "quadrature_rule"}
        if not is_chosen and degree_for(integral.integrand(), u) == max_degree(u):
            metadata = metadata | {"quadrature_degree": max_degree(u)}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)
