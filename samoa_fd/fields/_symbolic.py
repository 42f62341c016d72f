"""Formulas as UFL expressions, which forms can hold and differentiate."""

from __future__ import annotations

import ast
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import ufl

from samoa_fd._errors import InputError
from samoa_fd.fields._formula import Formula

_SAME_NAME = "acos asin atan atan2 cos cosh exp ln sign sin sinh sqrt tan"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in _SAME_NAME.split()},
    "abs": abs,
    "acosh": lambda a: ufl.ln(a + ufl.sqrt(a**2 - 1)),
    "asinh": lambda a: ufl.conditional(a < 0, -_asinh(-a), _asinh(a)),
    "atanh": lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
    "hypot": lambda a, b: ufl.sqrt(a**2 + b**2),
    "log": ufl.ln,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "log2": lambda a: ufl.ln(a) / math.log(2),
    "max": lambda *values: functools.reduce(ufl.max_value, values),
    "min": lambda *values: functools.reduce(ufl.min_value, values),
    "pow": operator.pow,
    # The derivatives of these would overflow far from a thin front.
    "sech": lambda a: 1 / ufl.cosh(_clipped(a)),
    "tanh": lambda a: ufl.tanh(_clipped(a)),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda a: a,
}
_CONDITIONS: dict[type, Callable[..., Any]] = {
    ast.Lt: ufl.lt,
    ast.LtE: ufl.le,
    ast.Gt: ufl.gt,
    ast.GtE: ufl.ge,
    ast.Eq: ufl.eq,
    ast.NotEq: ufl.ne,
    ast.And: ufl.And,
    ast.BitAnd: ufl.And,
    ast.Or: ufl.Or,
    ast.BitOr: ufl.Or,
}


def unsupported_in_ufl(formula: Formula) -> str:
    """The operations of the formula that UFL lacks, as a phrase; empty if there are none."""
    for node in ast.walk(formula.tree):
        if not isinstance(node, ast.BinOp | ast.Call) or not formula.variables_in(node):
            continue
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod | ast.FloorDiv):
            return "% or //"
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("floor", "ceil"):
            return "floor or ceil"
    return ""


def symbolic(formula: Formula, variables: Mapping[str, Any]) -> Any:
    """The formula, with UFL expressions for its variables."""

    def value(node: ast.expr) -> Any:
        if not formula.variables_in(node):
            number = formula.constant(node)
            return ufl.as_ufl(int(number) if number.is_integer() and abs(number) < 99 else number)
        match node:
            case ast.Name(name):
                return variables[name]
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](value(left), value(right))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](value(operand))
            case ast.Call(ast.Name("where"), [test, yes, no]):
                return ufl.conditional(condition(test), value(yes), value(no))
            case ast.Call(ast.Name(name), arguments):
                return _FUNCTIONS[name.replace("arc", "a")](*map(value, arguments))
        return ufl.conditional(condition(node), 1.0, 0.0)

    def condition(node: ast.expr) -> Any:
        match node:
            case ast.Compare(left, tests, others):
                pairs = zip(tests, itertools.pairwise(map(value, [left, *others])), strict=True)
                return functools.reduce(ufl.And, (_CONDITIONS[type(t)](*p) for t, p in pairs))
            case ast.BoolOp(connective, operands):
                return functools.reduce(_CONDITIONS[type(connective)], map(condition, operands))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as connective, right):
                return _CONDITIONS[type(connective)](condition(left), condition(right))
            case ast.UnaryOp(ast.Not(), operand):
                return ufl.Not(condition(operand))
        return ufl.ne(value(node), 0)

    try:
        return value(formula.tree)
    except InputError:
        raise
    except (ArithmeticError, ValueError) as error:  # UFL refuses a division by 0, for one
        raise formula.error(f"cannot be worked out: {error}; correct the formula") from None


def _asinh(a: Any) -> Any:
    return ufl.ln(a + ufl.sqrt(a**2 + 1))


def _clipped(a: Any) -> Any:
    return ufl.conditional(abs(a) < 50, a, ufl.conditional(a < 0, -50.0, 50.0))
