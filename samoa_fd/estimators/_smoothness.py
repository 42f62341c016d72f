"""Indicators that need no equation, since they measure only how smooth a Function is."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_base_form_operators

from samoa_fd._errors import InputError
from samoa_fd.estimators._checks import mesh_of
from samoa_fd.estimators._compiled import (
    EVENT,
    compiled_once,
    derived_once,
    indicator_from,
    space_of,
)
from samoa_fd.estimators._geometry import facet_size
from samoa_fd.estimators._mass import solve_mass
from samoa_fd.estimators._substitution import from_inside
from samoa_fd.grid._elements import is_mixed
from samoa_fd.grid.assembly._cache import signature_of
from samoa_fd.grid.assembly._compiled_form import CompiledForm


def kelly_indicator(u: fd.Function, coefficient: Any = 1) -> fd.Function:
    """The indicator of Kelly, Gago, Zienkiewicz and Babuška (1983), from jumps of the flux.

    A cell whose interior facets E have the sizes e gets

        eta² = sum over E of (e/24 ‖[coefficient grad u · n]‖²_E + 1/(2e) ‖[u]‖²_E),

    where [.] is the jump across a facet. The jump of u counts only in a space that is not
    continuous. It is collective.

    Parameters
    ----------
    u : firedrake.Function
        A field of any shape, on intervals, triangles, quadrilaterals or tetrahedra. The squares
        of all components are added up, except for those in Real spaces.
    coefficient : float or UFL expression, default 1
        The diffusion coefficient, a scalar or a d by d tensor in d dimensions. It may jump across
        facets.

    Returns
    -------
    firedrake.Function
        The indicator `eta`, a DG0 Function on the mesh of `u`.
    """
    mesh = mesh_of(u, "u")
    coefficient, size = ufl.as_ufl(coefficient), mesh.geometric_dimension
    if coefficient.ufl_shape not in ((), (size, size)):
        raise InputError(
            f"the coefficient must be a scalar or a {size} by {size} tensor, but has the shape "
            f"{coefficient.ufl_shape}"
        )
    with EVENT:
        if operators := extract_base_form_operators(coefficient):
            coefficient = ufl.replace(coefficient, {each: fd.assemble(each) for each in operators})
        fields, space = _fields(u), space_of(mesh, "DG", 0)
        key, inputs = signature_of(mesh, [coefficient], fields)

        def compiled() -> CompiledForm:
            squares = sum(_jumps(each, from_inside(coefficient)) for each in fields)
            return CompiledForm(squares * ufl.avg(fd.TestFunction(space)) * fd.dS(mesh), inputs)

        squares = derived_once(mesh, ("kelly", len(fields), key), compiled)
        return indicator_from(squares, inputs, space)


def _jumps(field: fd.Function, coefficient: Any) -> Any:
    """The integrand of Kelly's indicator, for both sides of a facet together."""
    mesh = field.function_space().mesh()
    normal, length = ufl.FacetNormal(mesh), facet_size(mesh, interior=True)
    conormal = (coefficient.T if coefficient.ufl_shape else coefficient) * normal
    flux = ufl.dot(ufl.grad(field), conormal)
    squares = length / 12 * _square(flux("+") + flux("-"))
    if field.ufl_element().sobolev_space not in (ufl.H1, ufl.H2):
        squares += _square(field("+") - field("-")) / length
    return squares


def recovery_indicator(u: fd.Function) -> fd.Function:
    """The gradient recovery indicator of Zienkiewicz and Zhu (1987). It is collective.

    A cell K gets eta = ‖G - grad u‖_K, the L² norm on K, where G is the L² projection of grad u to
    continuous elements of the degree of `u`.

    Parameters
    ----------
    u : firedrake.Function
        A field of any shape, of degree 1 or more, on intervals, triangles, quadrilaterals or
        tetrahedra. The squares of all components are added up, except for those in Real spaces.

    Returns
    -------
    firedrake.Function
        The indicator `eta`, a DG0 Function on the mesh of `u`.

    Raises
    ------
    InputError
        If `u` has degree 0, for which there is `kelly_indicator`.
    """
    mesh, fields = mesh_of(u, "u"), _fields(u)
    with EVENT:
        recovered, space = [_recovered(each) for each in fields], space_of(mesh, "DG", 0)

        def squares() -> ufl.Form:
            gaps = (each - ufl.grad(field) for each, field in zip(recovered, fields, strict=True))
            return sum(map(_square, gaps)) * fd.TestFunction(space) * fd.dx

        inputs = fields + recovered
        return indicator_from(compiled_once("recovery", inputs, squares), inputs, space)


def _recovered(field: fd.Function) -> fd.Function:
    """The L² projection of the gradient. All its components share one scalar mass matrix."""
    if not (degree := _degree_of(field)):
        raise InputError("a Function of degree 0 has no gradient; use kelly_indicator")
    mesh, gradient = field.function_space().mesh(), ufl.grad(field)
    scalars = space_of(mesh, "CG", degree)
    tensors = space_of(mesh, "CG", degree, gradient.ufl_shape)

    def mass() -> ufl.Form:
        return ufl.inner(fd.TrialFunction(scalars), fd.TestFunction(scalars)) * fd.dx

    def moments() -> ufl.Form:
        return ufl.inner(gradient, fd.TestFunction(tensors)) * fd.dx

    matrix = compiled_once("mass", [field], mass).matrix([], scalars)
    result = compiled_once("moments", [field], moments).vector([field], tensors)
    solution, right = matrix.createVecs()
    for component in result.dat.data.reshape(-1, tensors.block_size).T:
        right.array[:] = component
        is_solved = solve_mass(matrix, right, solution, "cg", 1e-13)
        component[:] = solution.array_r if is_solved else np.nan
    for each in (matrix, solution, right):
        each.destroy()
    return result


def _degree_of(field: fd.Function) -> int:
    """The degree of the Lagrange elements that hold a field, on quadrilaterals in each variable."""
    element = field.ufl_element()
    is_simplex = element.cell.is_simplex
    return int(element.embedded_superdegree if is_simplex else np.max(element.degree()))


def _fields(u: fd.Function) -> list[fd.Function]:
    parts = u.subfunctions if is_mixed(u.function_space()) else [u]
    if not (fields := [each for each in parts if each.ufl_element().family() != "Real"]):
        raise InputError(
            "u is in a Real space, so it is constant over the mesh; give a field that can vary "
            "from cell to cell"
        )
    return fields


def _square(value: Any) -> Any:
    return ufl.inner(value, value)
