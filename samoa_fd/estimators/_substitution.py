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
_INSET = 1e-6  # how far `from_inside` moves into a cell, as a fraction of its diameter


def lowered(expression: Any) -> Any:
    """The expression in index notation, with gradients applied to terminals only."""
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expression)))


def contains(expression: Any, kind: Any) -> bool:
    return any(isinstance(node, kind) for node in unique_pre_traversal(expression))


def is_zero(expression: Any) -> bool:
    return isinstance(expression, classes.Zero)


def zero_like(expression: Any) -> Any:
    return classes.Zero(
        expression.ufl_shape, expression.ufl_free_indices, expression.ufl_index_dimensions
    )


def order_in_argument(expression: Any) -> int:
    """The order of the highest derivative of an argument in a `lowered` expression."""
    highest = 0
    for node in unique_pre_traversal(expression):
        order = 0
        while isinstance(node, classes.Grad):
            (node,), order = node.ufl_operands, order + 1
        if isinstance(node, classes.Argument):
            highest = max(highest, order)
    return highest


def tensor_of(entries: list[Any], shape: tuple[int, ...]) -> Any:
    """The tensor, or the scalar, with these entries in the order of its rows."""
    if not shape:
        return entries[0]
    step = len(entries) // shape[0]
    starts = range(0, len(entries), step)
    return ufl.as_tensor([tensor_of(entries[k : k + step], shape[1:]) for k in starts])


def factors_of(
    expression: Any, component: tuple[int, ...], dimension: int, order: int, side: str = "+"
) -> Any:
    """The tensor of `coefficient_of` for all derivatives of one order."""
    shape = (dimension,) * order
    entries = [coefficient_of(expression, component, each, side) for each in np.ndindex(shape)]
    return tensor_of(entries, shape)


def coefficient_of(
    expression: Any, component: tuple[int, ...], directions: tuple[int, ...] = (), side: str = "+"
) -> Any:
    """The factor of one component of the argument, or of its derivative along the `directions`.

    The expression must be `lowered`, and linear in the argument. The factor is found by putting a
    unit tensor in the argument's place. On an interior facet, only the argument on `side` counts.
    """
    wanted = (*component, *directions)
    cache: dict[tuple[Any, str], Any] = {}

    def visit(node: Any, here: str) -> Any:
        if (node, here) not in cache:
            cache[node, here] = replaced(node, here)
        return cache[node, here]

    def replaced(node: Any, here: str) -> Any:
        inner = node
        while isinstance(inner, classes.Grad):
            (inner,) = inner.ufl_operands
        if isinstance(inner, classes.Argument):
            is_wanted = here == side and len(node.ufl_shape) == len(wanted)
            return _unit_tensor(node.ufl_shape, wanted) if is_wanted else zero_like(node)
        if isinstance(node, classes.Restricted):
            here = node.side()
        operands = [visit(operand, here) for operand in node.ufl_operands]
        if isinstance(node, classes.Variable):
            return operands[0]
        if isinstance(node, classes.Restricted) and is_zero(operands[0]):
            return operands[0]
        if isinstance(node, classes.Conditional) and all(map(is_zero, operands[1:])):
            return operands[1]
        return rebuilt(node, operands)

    return visit(expression, "+")


def contains_gradient(expression: Any) -> bool:
    """Whether the expression still contains a gradient in the limit of zero cell size.

    A diffusive flux does. A stabilisation, whose gradients are multiplied by a cell size, does not.
    """
    return contains(in_the_limit(expression), classes.Grad)


def contains_size(expression: Any) -> bool:
    return contains(expression, _SIZES)


def in_the_limit(expression: Any) -> Any:
    """The expression without its terms that depend on the cell size."""

    def visit(node: Any, *operands: Any) -> Any:
        if isinstance(node, _SIZES):
            return zero_like(node)
        if isinstance(node, _LINEAR) or (
            isinstance(node, classes.Division) and operands[1] is node.ufl_operands[1]
        ):
            return rebuilt(node, operands)
        changed = any(new is not old for new, old in zip(operands, node.ufl_operands, strict=True))
        return zero_like(node) if changed and not isinstance(node, classes.Condition) else node

    return map_expr_dag(visit, expression, compress=False)


def from_inside(expression: Any) -> Any:
    """Makes an expression's conditions on position take each cell's own side on a facet.

    In the comparisons <, <=, > and >=, the position x becomes x - 1e-6 h n, for the cell's diameter
    h and the outward normal n. A coefficient such as `conditional(x < 0, 1, 5)` then has the value
    1 on one side of a facet at x = 0, and 5 on the other.

    Parameters
    ----------
    expression : ufl.core.expr.Expr
        Any UFL expression.

    Returns
    -------
    ufl.core.expr.Expr
        An expression for facet integrals only, or the same one if it has no condition.
    """

    def inset(node: Any, *operands: Any) -> Any:
        if not isinstance(node, classes.SpatialCoordinate):
            return rebuilt(node, operands)
        (mesh,) = node.ufl_domains()
        return node - _INSET * ufl.CellDiameter(mesh) * ufl.FacetNormal(mesh)

    def visit(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.LT | classes.LE | classes.GT | classes.GE):
            return map_expr_dag(inset, node, compress=False)
        return rebuilt(node, operands)

    if not contains(expression, classes.Condition):
        return expression
    return map_expr_dag(visit, lowered(expression), compress=False)


def rebuilt(node: Any, operands: Any) -> Any:
    if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
        return node
    return node._ufl_expr_reconstruct_(*operands)


def _unit_tensor(shape: tuple[int, ...], place: tuple[int, ...]) -> Any:
    values = np.zeros(shape)
    values[place] = 1
    return ufl.as_tensor(values.tolist()) if shape else ufl.as_ufl(1.0)
