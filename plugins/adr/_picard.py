"""The matrix of Picard's iteration, in which coefficients keep their last values."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag

_LINEAR_OPERATORS = (
    classes.ComponentTensor,
    classes.Conj,
    classes.Indexed,
    classes.IndexSum,
    classes.ListTensor,
    classes.Restricted,
    classes.Sum,
)

# For a subexpression: its linearisation in the trial function, the order of that function's highest
# derivative in it (-1 if it does not occur), and whether the subexpression is linear in u.
_Part = tuple[Any, int, bool]


def picard_matrix(form: ufl.Form, u: fd.Function) -> ufl.Form:
    """The bilinear form of Picard's iteration for the residual `form`.

    In each product, the factor with the highest derivative of u takes the trial function w, and the
    others are lagged. So k(u, grad u) grad u becomes k(u, grad u) grad w, and c(u) u becomes c(u)
    w. A term that is no such product, such as exp(u), goes wholly to the right-hand side.
    """
    trial = fd.TrialFunction(u.function_space())

    def visit(node: Any, *parts: _Part) -> _Part:
        operands = node.ufl_operands
        if node is u:
            return trial, 0, True
        order, is_linear = max((p[1] for p in parts), default=-1), all(p[2] for p in parts)
        if order < 0:
            return _zero_like(node), -1, is_linear
        if isinstance(node, classes.Grad):
            return ufl.grad(parts[0][0]), order + 1, True
        if isinstance(node, classes.Variable):
            return parts[0]
        if isinstance(node, _LINEAR_OPERATORS):
            return node._ufl_expr_reconstruct_(*(p[0] for p in parts)), order, is_linear
        if isinstance(node, classes.Product):
            kept = max((0, 1), key=lambda k: parts[k][1:])
            is_linear = is_linear and parts[1 - kept][1] < 0
            return classes.Product(parts[kept][0], operands[1 - kept]), order, is_linear
        if isinstance(node, classes.Division) and parts[0][1] >= 0:
            is_linear = is_linear and parts[1][1] < 0
            return classes.Division(parts[0][0], operands[1]), parts[0][1], is_linear
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue):
            if (exponent := int(operands[1])) > 0:
                return operands[0] ** (exponent - 1) * parts[0][0], order, False
        elif isinstance(node, classes.Conditional):
            return ufl.conditional(operands[0], parts[1][0], parts[2][0]), order, False
        return _zero_like(node), -1, False

    return map_integrands(
        lambda integrand: map_expr_dag(visit, integrand, compress=False)[0],
        expand_derivatives(form),
    )


def _zero_like(node: Any) -> Any:
    """Zero in the shape of `node`. Indices, labels and conditions have no zero, and are kept."""
    if isinstance(node, classes.MultiIndex | classes.Label | classes.Condition):
        return node
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
