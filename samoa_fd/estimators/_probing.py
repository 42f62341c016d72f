"""Decides whether expressions vanish identically, by giving their symbols random values.

UFL does not simplify sums over indices, so a factor may be zero without being UFL's `Zero`.
"""

from __future__ import annotations

import random
from typing import Any

import numpy as np
from ufl import classes


def vanishes(expression: Any) -> bool:
    """Whether a `lowered` expression is zero, whatever the values of its Functions."""
    return not generic_values(expression).any()


def generic_values(expression: Any) -> np.ndarray:
    """The value of a `lowered` expression, as a rational function of random numbers.

    Each component of a terminal, of its derivatives and of any other function gets a number of
    its own. So a linear relation between the values holds for the expression's components too.
    """
    numbers, cache = random.Random(0), dict[Any, float]()

    def value(node: Any, component: tuple[int, ...], indices: dict[int, int]) -> float:
        key = node, component, tuple(indices[each] for each in node.ufl_free_indices)
        if key not in cache:
            cache[key] = computed(node, component, indices)
        return cache[key]

    def symbol(key: Any) -> float:
        return cache.setdefault(key, numbers.uniform(1, 2))

    def computed(node: Any, component: tuple[int, ...], indices: dict[int, int]) -> float:
        def of(operand: Any) -> float:
            return value(operand, component, indices)

        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return 0.0
            case classes.RealValue():
                return float(node)
            case classes.Identity():
                return float(component[0] == component[1])
            case classes.Sum():
                return of(operands[0]) + of(operands[1])
            case classes.Product():
                return of(operands[0]) * of(operands[1])
            case classes.Division():
                return of(operands[0]) / (value(operands[1], (), indices) or 1.0)
            case classes.Restricted():
                return symbol(node.side()) * of(operands[0])
            case classes.Conditional():
                condition, true, false = operands
                return symbol((condition, 1)) * of(true) + symbol((condition, 0)) * of(false)
            case classes.ListTensor():
                return value(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                place = tuple(
                    int(each) if isinstance(each, classes.FixedIndex) else indices[each.count()]
                    for each in operands[1]
                )
                return value(operands[0], place, indices)
            case classes.ComponentTensor():
                bound = {each.count(): k for each, k in zip(operands[1], component, strict=True)}
                return value(operands[0], (), indices | bound)
            case classes.IndexSum():
                index = node.index().count()
                return sum(
                    value(operands[0], component, indices | {index: k})
                    for k in range(node.dimension())
                )
        return numbers.uniform(1, 2)

    shape = expression.ufl_shape
    return np.reshape([value(expression, each, {}) for each in np.ndindex(shape)], shape)
