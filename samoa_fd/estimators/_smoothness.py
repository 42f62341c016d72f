"""Indicators that need no equation, since they measure only how smooth a Function is."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd._errors import InputError
from samoa_fd.estimators._checks import mesh_of
from samoa_fd.estimators._geometry import facet_size
from samoa_fd.estimators._residual import indicator_from_squares
from samoa_fd.estimators._substitution import from_inside

_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}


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
    normal, length = ufl.FacetNormal(mesh), facet_size(mesh, interior=True)
    coefficient, size = ufl.as_ufl(coefficient), mesh.geometric_dimension
    if coefficient.ufl_shape not in ((), (size, size)):
        raise InputError(
            f"the coefficient must be a scalar or a {size} by {size} tensor, but has the shape "
            f"{coefficient.ufl_shape}"
        )
    coefficient = from_inside(coefficient)
    conormal = (coefficient.T if coefficient.ufl_shape else coefficient) * normal
    squares = ufl.zero()
    for part in _fields(u):
        flux = ufl.dot(ufl.grad(part), conormal)
        squares += length / 12 * _square(flux("+") + flux("-"))
        if part.ufl_element().sobolev_space not in (ufl.H1, ufl.H2):
            squares += _square(part("+") - part("-")) / length
    test_value = ufl.avg(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)))
    return indicator_from_squares(fd.assemble(squares * test_value * fd.dS))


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
    mesh, squares = mesh_of(u, "u"), ufl.zero()
    for part in _fields(u):
        if not (degree := _degree_of(part)):
            raise InputError("a Function of degree 0 has no gradient; use kelly_indicator")
        gradient = ufl.grad(part)
        space = fd.TensorFunctionSpace(mesh, "CG", degree, shape=gradient.ufl_shape)
        squares += _square(fd.project(gradient, space, solver_parameters=_MASS_SOLVER) - gradient)
    return indicator_from_squares(
        fd.assemble(squares * fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx)
    )


def _degree_of(field: fd.Function) -> int:
    """The degree of the Lagrange elements that hold a field, on quadrilaterals in each variable."""
    element = field.ufl_element()
    is_simplex = element.cell.is_simplex
    return int(element.embedded_superdegree if is_simplex else np.max(element.degree()))


def _fields(u: fd.Function) -> list[fd.Function]:
    if not (fields := [each for each in u.subfunctions if each.ufl_element().family() != "Real"]):
        raise InputError(
            "u is in a Real space, so it is constant over the mesh; give a field that can vary "
            "from cell to cell"
        )
    return fields


def _square(value: Any) -> Any:
    return ufl.inner(value, value)
