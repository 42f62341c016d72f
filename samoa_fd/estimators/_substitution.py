"""The coefficients of a test or trial function in an expression that is linear in it."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

_SIZES = (
    classes.CellDiameter,
    classes.CellVolume,
    classes.Circumradius,
    classes.FacetArea,
    classes.MaxCellEdgeLength,
    classes.MinCellEdgeLength,
)
_LINEAR = (
    classes.ComponentTensor,
    classes.Indexed,
    classes.IndexSum,
    classes.ListTensor,
    classes.Product,
    classes.Restricted,
    classes.Sum,
)
_INSET = 1e-6  # of a cell's diameter


def lowered(expression: Any) -> Any:
    """In index notation, with gradients of terminals only."""
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expression)))


def holds(expression: Any, kind: Any) -> bool:
    return any(isinstance(node, kind) for node in unique_pre_traversal(expression))


def is_zero(expression: Any) -> bool:
    return isinstance(expression, classes.Zero)


def zero_like(expression: Any) -> Any:
    return classes.Zero(
        expression.ufl_shape, expression.ufl_free_indices, expression.ufl_index_dimensions
    )


def factor_of(
    expression: Any, component: tuple[int, ...], direction: int | None = None, side: str = "+"
) -> Any:
    """What multiplies a component of the argument, or its derivative along a direction.

    The expression is `lowered`. On an interior facet, only the argument on `side` counts.
    """
    wanted = component if direction is None else (*component, direction)
    done: dict[tuple[Any, str], Any] = {}

    def visit(node: Any, here: str) -> Any:
        if (node, here) not in done:
            done[node, here] = replaced(node, here)
        return done[node, here]

    def replaced(node: Any, here: str) -> Any:
        inner = node
        while isinstance(inner, classes.Grad):
            (inner,) = inner.ufl_operands
        if isinstance(inner, classes.Argument):
            is_wanted = here == side and len(node.ufl_shape) == len(wanted)
            return _unit(node.ufl_shape, wanted) if is_wanted else zero_like(node)
        if isinstance(node, classes.Restricted):
            here = node.side()
        operands = [visit(operand, here) for operand in node.ufl_operands]
        if isinstance(node, classes.Variable):
            return operands[0]
        if isinstance(node, classes.Restricted) and is_zero(operands[0]):
            return operands[0]
        if isinstance(node, classes.Conditional) and all(map(is_zero, operands[1:])):
            return operands[1]
        return _rebuilt(node, operands)

    return visit(expression, "+")


def holds_gradient(expression: Any) -> bool:
    """Whether a Function's gradient stays in it as the cells shrink, unlike in a stabilisation."""

    def in_the_limit(node: Any, *operands: Any) -> Any:
        if isinstance(node, _SIZES):
            return zero_like(node)
        if isinstance(node, _LINEAR) or (
            isinstance(node, classes.Division) and operands[1] is node.ufl_operands[1]
        ):
            return _rebuilt(node, operands)
        changed = any(new is not old for new, old in zip(operands, node.ufl_operands, strict=True))
        return zero_like(node) if changed and not isinstance(node, classes.Condition) else node

    return holds(map_expr_dag(in_the_limit, expression, compress=False), classes.Grad)


def from_inside(expression: Any) -> Any:
    """For facet integrals: a condition on x is tested just inside the cell.

    A coefficient such as `conditional(x < 0, 1, 5)` then has its two values on a facet at x = 0.
    """

    def inset(node: Any, *operands: Any) -> Any:
        if not isinstance(node, classes.SpatialCoordinate):
            return _rebuilt(node, operands)
        (mesh,) = node.ufl_domains()
        return node - _INSET * ufl.CellDiameter(mesh) * ufl.FacetNormal(mesh)

    def visit(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.LT | classes.LE | classes.GT | classes.GE):
            return map_expr_dag(inset, node, compress=False)
        return _rebuilt(node, operands)

    if not holds(expression, classes.Condition):
        return expression
    return map_expr_dag(visit, lowered(expression), compress=False)


def _rebuilt(node: Any, operands: Any) -> Any:
    if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
        return node
    return node._ufl_expr_reconstruct_(*operands)


def _unit(shape: tuple[int, ...], place: tuple[int, ...]) -> Any:
    values = np.zeros(shape)
    values[place] = 1
    return ufl.as_tensor(values.tolist()) if shape else ufl.as_ufl(1.0)
