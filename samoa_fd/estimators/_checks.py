"""What a weak form must be for its residuals to mean something."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.corealg.traversal import unique_pre_traversal

from samoa_fd._errors import InputError
from samoa_fd.estimators._substitution import factor_of, holds, holds_gradient, is_zero, lowered

MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}

_MAX_SHOWN = 200  # characters of a term


def mesh_of(u: Any, name: str) -> fd.MeshGeometry:
    """The mesh of a Function, if indicators work on it."""
    if not isinstance(u, fd.Function):
        raise TypeError(f"{name} must be a Firedrake Function, not {type(u).__name__}")
    mesh, *others = (part.mesh() for part in u.function_space())
    if any(other is not mesh for other in others):
        raise InputError(f"the parts of {name} live on different meshes")
    if mesh.ufl_cell() != ufl.triangle or mesh.geometric_dimension != 2:
        raise InputError(f"{name} must live on a mesh of triangles in the plane")
    return mesh


def residual_form(F: Any, u: fd.Function) -> ufl.Form:
    """A form in the test function alone, from that, an equation, or one with a trial function."""
    if isinstance(F, ufl.equation.Equation):
        F = F.lhs - F.rhs if isinstance(F.rhs, ufl.BaseForm) else F.lhs
    if isinstance(F, ufl.BaseForm) and not isinstance(F, ufl.Form):
        odd = [each for each in getattr(F, "ufl_operands", ()) if not isinstance(each, ufl.Form)]
        raise InputError(
            f"the term {type((odd or [F])[0]).__name__} has no integrand to take residuals from; "
            "write it as an integral"
        )
    if not isinstance(F, ufl.Form):
        raise TypeError(f"F must be a UFL form or equation, not {type(F).__name__}")
    arguments = {each for term in F.integrals() for each in extract_arguments(term.integrand())}
    if any(each.function_space() != u.function_space() for each in arguments):
        raise InputError("the test and trial functions of F must be from the space of u")
    if trials := [each for each in arguments if each.number() == 1]:
        F = ufl.replace(F, dict.fromkeys(trials, u))
    if u not in F.coefficients():
        raise InputError("F does not depend on u; give the Function that it was solved for")
    for part in u.function_space():
        element = part.ufl_element()
        if element.sobolev_space not in (ufl.H1, ufl.H2, ufl.L2, ufl.HInf) or (
            element.family() in ("HDiv Trace", "Quadrature") or "Piola" in element.mapping()
        ):
            raise InputError(
                f"no residual indicator is derived for the element {element}; only for those "
                "whose unknowns lie in H¹ or L²"
            )
    return F


def checked_integrand(integral: ufl.Integral, u: fd.Function) -> Any:
    """The `lowered` integrand, or an error that names the term at fault."""
    integrand, problem = _examined(integral.integrand(), integral, u)
    if not problem:
        return integrand
    terms = [*_summands(integral.integrand()), integral.integrand()]
    term, problem = next((t, p) for t in terms if (p := _examined(t, integral, u)[1]))
    text = str(term)
    shown = text if len(text) <= _MAX_SHOWN else text[: _MAX_SHOWN - 3] + "..."
    measure = MEASURES.get(integral.integral_type(), integral.integral_type())
    raise InputError(f"no residual can be derived from the term ({shown})*{measure}: {problem}")


def _summands(expression: Any) -> Iterator[Any]:
    if isinstance(expression, classes.Sum):
        for operand in expression.ufl_operands:
            yield from _summands(operand)
    else:
        yield expression


def _examined(term: Any, integral: ufl.Integral, u: fd.Function) -> tuple[Any, str]:
    """The lowered term, and what is wrong with it."""
    mesh, test = mesh_of(u, "u"), fd.TestFunction(u.function_space())
    if integral.integral_type() not in MEASURES or integral.subdomain_id() == "otherwise":
        return None, "only dx, ds and dS, everywhere or on numbered subdomains, are understood"
    for node in unique_pre_traversal(term):
        if problem := _fault_in(node, mesh):
            return None, problem
    if integral.ufl_domain().unique() is not mesh:
        return None, "it is integrated over another mesh than that of u"
    if is_zero(term := lowered(term)):
        return term, ""
    try:
        check_integrand_arity(term, (test,))
    except ArityMismatch:
        return None, "it is not linear in the test function"
    for node in (term_nodes := list(unique_pre_traversal(term))):
        is_second = isinstance(node, classes.Grad) and holds(node.ufl_operands[0], classes.Grad)
        if is_second and holds(node, classes.Argument):
            return None, "it has second derivatives of the test function"
    if integral.integral_type() == "cell" and not any(map(_is_pointwise, term_nodes)):
        return term, ""
    for component in np.ndindex(test.ufl_shape):
        for direction in (0, 1):
            if integral.integral_type() == "cell":
                flux = factor_of(term, component, direction)
                if any(map(_is_pointwise, unique_pre_traversal(flux))):
                    return None, "its flux holds a Function that has no derivative"
            elif any(holds_gradient(factor_of(term, component, direction, s)) for s in "+-"):
                return None, "it is a diffusion along facets"
    return term, ""


def _fault_in(node: Any, mesh: fd.MeshGeometry) -> str:
    kind = type(node)
    if isinstance(node, classes.BaseFormOperator):
        return f"it holds a symbolic {kind.__name__}; assemble that into a Function"
    if kind.__module__.startswith("irksome"):
        return f"it holds Irksome's {kind.__name__}; write the difference quotient of the step"
    if isinstance(node, classes.CellAvg | classes.FacetAvg):
        return f"it holds a {kind.__name__}, which is not a value at a point"
    is_located = isinstance(node, fd.Function | classes.GeometricQuantity)
    if is_located and node.ufl_domains()[0].unique() is not mesh:
        return "a part of it lives on another mesh than u; migrate that first"
    return ""


def _is_pointwise(node: Any) -> bool:
    return isinstance(node, fd.Function) and "Quadrature" in node.ufl_element().family()
