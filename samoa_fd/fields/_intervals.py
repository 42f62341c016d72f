"""Interval arithmetic: bounds on a formula over boxes, which no pulse or patch can slip through.

The bounds may be too wide, but close in as a box shrinks. They are not rounded outwards.
"""

from __future__ import annotations

import ast
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from samoa_fd.fields._formula import OPERATORS, Formula

Interval = tuple[Any, Any]  # the least and the greatest value, as numbers or arrays


def bounds(formula: Formula, x: Interval, y: Interval, t: Interval) -> tuple[Any, Any, Any]:
    """The least and the greatest value in each box, and whether the formula may jump in it."""
    variables, jumps = {"x": x, "y": y, "t": t}, [np.False_]

    def apply(function: Callable[..., Any], *arguments: Interval) -> Interval:
        if rule := _RULES.get(function):
            low, high = rule(*arguments)
        else:  # it is monotonic in each argument
            low, high = _hull(*itertools.starmap(function, itertools.product(*arguments)))
        if function in _STEPS:
            jumps.append(low != high)
        return low, high

    def visit(node: ast.expr) -> Interval:
        if isinstance(node, ast.Name) and node.id in variables:
            return variables[node.id]
        if isinstance(node, ast.Name | ast.Constant):
            return (formula.term(node)({}),) * 2
        function, operands = formula.operation(node)
        arguments = [visit(operand) for operand in operands]
        match node:
            case ast.Compare(ops=tests):
                pairs = zip(tests, itertools.pairwise(arguments), strict=True)
                results = (apply(OPERATORS[type(test)], *pair) for test, pair in pairs)
                return functools.reduce(_RULES[np.logical_and], results)
            case ast.BoolOp(connective):
                return functools.reduce(
                    functools.partial(apply, OPERATORS[type(connective)]), arguments
                )
            case ast.Call(ast.Name("min" | "max")):
                lows, highs = zip(*arguments, strict=True)
                return function(*lows), function(*highs)
            case ast.Call(ast.Name("sech")):
                return apply(function, _magnitude(*arguments))
        if function in (np.mod, np.floor_divide):
            whole = apply(np.floor, _quotient(*arguments))
            return _remainder(whole, *arguments) if function is np.mod else whole
        return apply(function, *arguments)

    with np.errstate(all="ignore"):
        low, high = visit(formula.tree)
    return low, high, functools.reduce(np.logical_or, jumps)


def _hull(*values: Any) -> Interval:
    """NaNs are passed over, so that 0 times infinity does no harm."""
    return 1.0 * functools.reduce(np.fmin, values), 1.0 * functools.reduce(np.fmax, values)


def _unless(is_unbounded: Any, interval: Interval, limit: float = np.inf) -> Interval:
    return np.where(is_unbounded, -limit, interval[0]), np.where(is_unbounded, limit, interval[1])


def _holds_zero(a: Interval) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _quotient(a: Interval, b: Interval) -> Interval:
    return _unless(_holds_zero(b), _hull(*(np.divide(p, q) for p in a for q in b)))


def _remainder(whole: Interval, a: Interval, b: Interval) -> Interval:
    within = _hull(*(p - whole[0] * q for p in a for q in b))
    return _choice((whole[0] == whole[1],) * 2, within, _hull(0, *b))


def _power(a: Interval, b: Interval) -> Interval:
    nearest_zero = np.clip(0.0, *a)
    low, high = _hull(*(np.power(p, q) for p in (*a, nearest_zero) for q in b))
    return np.where((a[0] < 0) & np.isinf(high), -np.inf, low), high


def _sine(a: Interval, phase: float = 0.0) -> Interval:
    start, end = a[0] + phase, a[1] + phase
    low, high = _hull(np.sin(start), np.sin(end))
    has_trough, has_crest = (_passes((start, end), at, 2 * np.pi) for at in (-np.pi / 2, np.pi / 2))
    return np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high)


def _passes(a: Interval, point: float, period: float) -> Any:
    return np.floor((a[0] - point) / period) != np.floor((a[1] - point) / period)


def _angle(y: Interval, x: Interval) -> Interval:
    at_corners = _hull(*(np.arctan2(p, q) for p in y for q in x))
    return _unless(_holds_zero(y) & (x[0] <= 0), at_corners, np.pi)


def _truth(a: Interval) -> Interval:
    return 1.0 * np.logical_not(_holds_zero(a)), 1.0 * ((a[0] != 0) | (a[1] != 0))


def _negation(a: Interval) -> Interval:
    surely, possibly = _truth(a)
    return 1 - possibly, 1 - surely


def _difference(a: Interval, b: Interval) -> Interval:
    return a[0] - b[1], a[1] - b[0]


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    (surely, possibly), either = _truth(condition), _hull(*a, *b)
    low, high = (np.where(surely, a[k], np.where(possibly, either[k], b[k])) for k in range(2))
    return low, high


def _on_ends(function: Callable[..., Any], first: Callable[[Interval], Interval]) -> Any:
    """The rule of a function that rises with each argument, once `first` has been applied."""
    return lambda *arguments: tuple(map(function, *map(first, arguments)))


def _within(function: Callable[..., Any], least: float, most: float = np.inf) -> Any:
    """The rule of a monotonic function that is defined on a part of the line only."""
    return lambda a: _hull(*(function(np.clip(end, least, most)) for end in a))


_RULES: dict[Callable[..., Any], Callable[..., Interval]] = {
    np.add: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    np.subtract: _difference,
    np.divide: _quotient,
    np.power: _power,
    np.abs: _magnitude,
    np.sin: _sine,
    np.cos: functools.partial(_sine, phase=np.pi / 2),
    np.tan: lambda a: _unless(_passes(a, np.pi / 2, np.pi), (np.tan(a[0]), np.tan(a[1]))),
    np.arctan2: _angle,
    np.where: _choice,
    np.logical_not: _negation,
    np.equal: lambda a, b: _negation(_difference(a, b)),
    np.not_equal: lambda a, b: _truth(_difference(a, b)),
    np.logical_and: _on_ends(np.minimum, _truth),
    np.logical_or: _on_ends(np.maximum, _truth),
    **{each: _on_ends(each, _magnitude) for each in (np.cosh, np.hypot)},
    **{each: _within(each, 0) for each in (np.sqrt, np.log, np.log2, np.log10)},
    **{each: _within(each, -1, 1) for each in (np.arcsin, np.arccos, np.arctanh)},
    np.arccosh: _within(np.arccosh, 1),
}
_COMPARISONS = np.less, np.less_equal, np.greater, np.greater_equal
_STEPS = {*_COMPARISONS, np.equal, np.not_equal, np.floor, np.ceil, np.sign}
