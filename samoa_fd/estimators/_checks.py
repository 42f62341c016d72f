"""Checks that a weak form is one from which residuals can be derived."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import firedrake as fd
import ufl
from firedrake.fml import LabelledForm
from ufl import classes
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.corealg.traversal import unique_pre_traversal

from samoa_fd._errors import InputError
from samoa_fd.estimators._fields import Field, check_element, tests_curvature
from samoa_fd.estimators._probing import vanishes
from samoa_fd.estimators._substitution import (
    contains_gradient,
    factors_of,
    is_zero,
    lowered,
    order_in_argument,
)

MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}

_CELLS = (ufl.interval, ufl.triangle, ufl.quadrilateral, ufl.tetrahedron)
_MAX_SHOWN = 200  # characters of a term


def mesh_of(u: Any, name: str) -> fd.MeshGeometry:
    """The mesh of a Function, if indicators support its cells. Errors call it `name`."""
    if not isinstance(u, fd.Function):
        raise TypeError(f"{name} must be a Firedrake Function, not {type(u).__name__}")
    mesh, *others = (part.mesh() for part in u.function_space())
    if any(other is not mesh for other in others):
        raise InputError(
            f"the subfunctions of {name} live on different meshes; migrate them to one mesh"
        )
    if mesh.ufl_cell() not in _CELLS or mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError(
            f"{name} must live on a mesh of intervals in 1-D, of triangles or quadrilaterals in "
            "2-D, or of tetrahedra, but its mesh has "
            f"{mesh.ufl_cell()} cells in {mesh.geometric_dimension}-D"
        )
    return mesh


def sides_of(F: Any, u: fd.Function) -> list[ufl.Form]:
    """A form, or both sides of an equation, after the checks that their signatures cannot save."""
    if isinstance(F, LabelledForm):
        F = F.form
    sides = [F]
    if isinstance(F, ufl.equation.Equation):
        sides = [F.lhs, F.rhs] if isinstance(F.rhs, ufl.BaseForm) else [F.lhs]
    if not all(isinstance(each, ufl.Form) for each in sides):
        sides = [_as_integrals(_difference(sides))]
    if not all(_has_arguments_from(each, u.function_space()) for each in sides):
        raise InputError(
            "F has a test or trial function that is not from the space of u; give the Function "
            "that F was solved for"
        )
    if any(term.subdomain_data() is not None for each in sides for term in each.integrals()):
        raise InputError(
            "F has a measure with subdomain_data, from which no residual is derived; number the "
            "subdomain with RelabeledMesh, or multiply the term by a DG0 Function"
        )
    return sides


def residual_form(sides: list[ufl.Form], u: fd.Function) -> ufl.Form:
    """The residual F(u; v), from `sides_of`. `u` replaces any trial function."""
    F = _difference(sides)
    if trials := [each for side in sides for each in side.arguments() if each.number() == 1]:
        F = ufl.replace(F, dict.fromkeys(trials, u))
    if u not in F.coefficients():
        raise InputError("F does not depend on u; give the Function that it was solved for")
    for part in u.function_space():
        check_element(part.ufl_element())
    return F


def _difference(sides: list[Any]) -> Any:
    return sides[0] - sides[1] if len(sides) > 1 else sides[0]


def _as_integrals(F: Any) -> ufl.Form:
    if isinstance(F, ufl.BaseForm) and not isinstance(F, ufl.Form):
        others = [each for each in getattr(F, "ufl_operands", ()) if not isinstance(each, ufl.Form)]
        raise InputError(
            f"the term {type((others or [F])[0]).__name__} has no integrand to take residuals "
            "from; write it as an integral"
        )
    if not isinstance(F, ufl.Form):
        raise TypeError(f"F must be a UFL form or equation, not {type(F).__name__}")
    return F


def _has_arguments_from(form: ufl.Form, space: Any) -> bool:
    try:
        arguments = form.arguments()
    except ValueError:  # it has test functions from several spaces
        return False
    return all(each.function_space() == space for each in arguments)


def checked_conditions(bcs: Any, u: fd.Function) -> list[fd.DirichletBC]:
    """The conditions as a list. They must be Dirichlet conditions on the space of `u`."""
    listed = list(bcs) if isinstance(bcs, Sequence) else [] if bcs is None else [bcs]
    for bc in listed:
        if not isinstance(bc, fd.DirichletBC):
            raise InputError(
                f"no residual is derived for a {type(bc).__name__}; give only DirichletBCs in bcs"
            )
        space = bc.function_space()
        while space.parent is not None:
            space = space.parent
        if space.ufl_element() != u.ufl_element() or space[0].mesh() is not mesh_of(u, "u"):
            raise InputError(
                "one of the bcs is for another space than that of u; give the conditions with "
                "which u was solved, on the mesh of u"
            )
    return listed


def checked_integrand(integral: ufl.Integral, u: fd.Function) -> Any:
    """The `lowered` integrand. An InputError names any term that gives no residual."""
    integrand, problem = _lower_and_diagnose(integral.integrand(), integral, u)
    if problem:
        raise _refusal(integral, lambda term: _lower_and_diagnose(term, integral, u)[1])
    return integrand


def check_derivatives(
    integral: ufl.Integral, integrand: Any, fields: list[Field], has_penalty: bool
) -> None:
    """Names any term of the `lowered` integrand whose derivatives do not suit the fields.

    `has_penalty` tells whether the form has derivatives of the test function on interior facets.
    """

    def diagnose(term: Any) -> str:
        if integral.integral_type() == "cell":
            problems = (_why_not_in_cells(term, each, has_penalty) for each in fields)
        else:
            problems = (_why_not_on_facets(term, each) for each in fields)
        return next(filter(None, problems), "")

    if diagnose(integrand):
        raise _refusal(integral, lambda term: diagnose(lowered(term)))


def _refusal(integral: ufl.Integral, diagnose: Callable[[Any], str]) -> InputError:
    terms = [*_summands(integral.integrand()), integral.integrand()]
    term, problem = next((each, found) for each in terms if (found := diagnose(each)))
    text = str(term)
    shown = text if len(text) <= _MAX_SHOWN else text[: _MAX_SHOWN - 3] + "..."
    measure = MEASURES.get(integral.integral_type(), integral.integral_type())
    return InputError(f"no residual can be derived from the term ({shown})*{measure}: {problem}")


def _summands(expression: Any) -> Iterator[Any]:
    if isinstance(expression, classes.Sum):
        for operand in expression.ufl_operands:
            yield from _summands(operand)
    else:
        yield expression


def _lower_and_diagnose(term: Any, integral: ufl.Integral, u: fd.Function) -> tuple[Any, str]:
    """The `lowered` term and "", or None and the reason why the term gives no residual."""
    mesh, test = mesh_of(u, "u"), fd.TestFunction(u.function_space())
    if integral.integral_type() not in MEASURES or integral.subdomain_id() == "otherwise":
        return None, "use only dx, ds and dS, everywhere or on numbered subdomains"
    for node in unique_pre_traversal(term):
        if problem := _why_unsupported(node, mesh):
            return None, problem
    if integral.ufl_domain().unique() is not mesh:
        return None, "it is integrated over another mesh; use the mesh of u in its measure"
    if is_zero(term := lowered(term)):
        return term, ""
    try:
        check_integrand_arity(term, (test,))
    except ArityMismatch:
        return None, "it is not linear in the test function, as every term of F must be"
    return term, ""


def _why_not_in_cells(term: Any, field: Field, has_penalty: bool) -> str:
    dimension, order = field.space.mesh().geometric_dimension, order_in_argument(term)
    if order > 2:
        return f"it has derivatives of order {order} of the test function, and may have only two"
    if order == 2 and tests_curvature(term, field.components, dimension):
        if field.is_partly_continuous:
            return "it has second derivatives of a test function in H(div) or H(curl)"
        if not (field.has_slopes or has_penalty):
            return (
                "it has second derivatives of the test function, whose gradient may jump; add "
                "interior penalty terms, or use an element such as Argyris, HCT or Morley"
            )
    if _contains_quadrature_function(term):
        for component in field.components:
            for k in range(0 if field.is_partly_continuous else 1, order + 1):
                if _contains_quadrature_function(factors_of(term, component, dimension, k)):
                    return (
                        f"its {'flux' if k else 'source'} contains a Function in a quadrature "
                        "space, which has no derivative; project that into a DG space"
                    )
    return ""


def _why_not_on_facets(term: Any, field: Field) -> str:
    if field.is_fourth_order or not order_in_argument(term):
        return ""
    dimension = field.space.mesh().geometric_dimension
    for component in field.components:
        for side in "+-":
            flux = factors_of(term, component, dimension, 1, side)
            if contains_gradient(flux) and not vanishes(flux):
                return "it is a diffusion along facets, which is not supported; leave it out"
    return ""


def _why_unsupported(node: Any, mesh: fd.MeshGeometry) -> str:
    kind = type(node)
    if isinstance(node, classes.BaseFormOperator):
        return f"it contains a symbolic {kind.__name__}; assemble that into a Function"
    if isinstance(node, classes.CellAvg | classes.FacetAvg):
        return (
            f"it contains a {kind.__name__}, which is not pointwise; project that into a Function"
        )
    has_mesh = isinstance(node, fd.Function | classes.GeometricQuantity)
    if has_mesh and node.ufl_domains()[0].unique() is not mesh:
        return "a part of it lives on another mesh than u; migrate that first"
    return ""


def _contains_quadrature_function(expression: Any) -> bool:
    return any(
        isinstance(node, fd.Function) and "Quadrature" in node.ufl_element().family()
        for node in unique_pre_traversal(expression)
    )
