"""Indicators that need no equation: they ask how far a Function is from smooth."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl

from samoa_fd._errors import InputError
from samoa_fd.estimators._checks import mesh_of
from samoa_fd.estimators._residual import root_of
from samoa_fd.estimators._substitution import from_inside

_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}


def kelly_indicator(u: fd.Function, coefficient: Any = 1) -> fd.Function:
    """The root of the sum of h/24 |[coefficient du/dn]|² over each cell's inner edges.

    It is that of Kelly, Gago, Zienkiewicz and Babuška (1983). Where `u` may jump, each side of an
    edge also gets half of |[u]|² / h.
    """
    mesh = mesh_of(u, "u")
    normal, length = ufl.FacetNormal(mesh), ufl.FacetArea(mesh)
    coefficient = ufl.as_ufl(coefficient)
    if coefficient.ufl_shape not in ((), (2, 2)):
        raise InputError("the coefficient must be a scalar or a 2 by 2 tensor")
    coefficient = from_inside(coefficient)
    conormal = (coefficient.T if coefficient.ufl_shape else coefficient) * normal
    squares = ufl.zero()
    for part in _fields(u):
        flux = ufl.dot(ufl.grad(part), conormal)
        squares += length / 12 * _square(flux("+") + flux("-"))
        if part.ufl_element().sobolev_space not in (ufl.H1, ufl.H2):
            squares += _square(part("+") - part("-")) / length
    share = ufl.avg(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)))
    return root_of(fd.assemble(squares * share * fd.dS))


def recovery_indicator(u: fd.Function) -> fd.Function:
    """The L² distance on each cell between grad u and its projection to continuous elements.

    It is that of Zienkiewicz and Zhu (1987).
    """
    mesh, squares = mesh_of(u, "u"), ufl.zero()
    for part in _fields(u):
        if not (degree := part.ufl_element().embedded_superdegree):
            raise InputError("a Function of degree 0 has no gradient; use kelly_indicator")
        gradient = ufl.grad(part)
        space = fd.TensorFunctionSpace(mesh, "CG", degree, shape=gradient.ufl_shape)
        squares += _square(fd.project(gradient, space, solver_parameters=_MASS_SOLVER) - gradient)
    return root_of(fd.assemble(squares * fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx))


def _fields(u: fd.Function) -> list[fd.Function]:
    if not (fields := [each for each in u.subfunctions if each.ufl_element().family() != "Real"]):
        raise InputError("u is one number for the whole mesh, and has nothing to indicate")
    return fields


def _square(value: Any) -> Any:
    return ufl.inner(value, value)
