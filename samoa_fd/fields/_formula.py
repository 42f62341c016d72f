"""Formulas in x, y and t. The text is parsed into NumPy calls and is never run as Python."""

from __future__ import annotations

import ast
import copy
import difflib
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.tables._text import MINUS_SIGNS

MAX_LENGTH = 10_000  # characters
MAX_DEPTH = 150  # operations inside each other; each term of a sum counts as one

Term = Callable[[Mapping[str, Any]], Any]

_CONSTANTS = {"pi": np.pi, "e": np.e}
_ONE_ARGUMENT = "abs ceil cos cosh exp floor log log10 log2 sign sin sinh sqrt tan tanh"
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {  # None: two or more arguments
    **{name: (getattr(np, name), 1) for name in _ONE_ARGUMENT.split()},
    **{
        prefix + name: (getattr(np, "arc" + name), 2 if name == "tan2" else 1)
        for prefix in ("a", "arc")
        for name in ("cos", "cosh", "sin", "sinh", "tan", "tanh", "tan2")
    },
    "ln": (np.log, 1),
    "sech": (lambda value: 1 / np.cosh(value), 1),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
    "min": (lambda *values: functools.reduce(np.minimum, values), None),
    "max": (lambda *values: functools.reduce(np.maximum, values), None),
    "where": (np.where, 3),
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


class Formula:
    """A parsed formula. Comparisons give 1 or 0."""

    def __init__(self, text: str, names: Sequence[str] = "xyt") -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"the formula has {len(text):,} characters, past the limit of {MAX_LENGTH:,}; "
                "shorten it, or give the field as a file"
            )
        self._names = tuple(names)
        self._shown = text if len(text) <= 60 else text[:57] + "..."
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(_as_python(text), mode="eval")
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise self._too_deep() from None
            raise self.error("is not a formula; write one such as 2*exp(-x**2)") from None
        self.tree = tree.body
        self._term = self._compile(self.tree, 0)
        self.variables = self.variables_in(self.tree)

    def __call__(self, x: Any, y: Any, t: Any = 0.0) -> Any:
        # where() evaluates both branches, so a NaN is an error only if it reaches the result.
        with np.errstate(all="ignore"):
            return self._term({"x": x, "y": y, "t": t})

    def variables_in(self, node: ast.expr) -> set[str]:
        """The variables that a node of the `tree` uses."""
        return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)} & {*self._names}

    def term(self, node: ast.expr) -> Term:
        """A node of the `tree` as a function of the variables' values by name."""
        return self._compile(node, 0)

    def part(self, node: ast.expr) -> Formula:
        """The formula of a tree that is made of this one's nodes."""
        part = copy.copy(self)
        part.tree, part._term, part.variables = node, self.term(node), self.variables_in(node)
        return part

    def constant(self, node: ast.expr) -> float:
        """The value of a part that has no variables."""
        with np.errstate(all="ignore"):
            if not np.isfinite(value := float(self.term(node)({}))):
                raise self.error(f"has a part that is {value}; make it finite")
        return value

    def error(self, problem: str) -> InputError:
        return InputError(f"'{self._shown}' {problem}")

    def _too_deep(self) -> InputError:
        return self.error(f"nests more than the limit of {MAX_DEPTH} operations; simplify it")

    def _compile(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            number = np.float64(repr(node.value))  # a huge integer becomes inf
            return lambda _: number
        if isinstance(node, ast.Name):
            return self._name(node.id)
        function, arguments = self.operation(node)
        terms = [self._compile(argument, depth + 1) for argument in arguments]
        return lambda values: np.asarray(function(*[term(values) for term in terms]), dtype=float)

    def _name(self, name: str) -> Term:
        if name in _CONSTANTS:
            return lambda _: _CONSTANTS[name]
        if name not in self._names:
            known = ", ".join(self._names)
            raise self.error(f"uses the unknown name '{name}'; use {known}, pi or e")
        return lambda values: values[name]

    def operation(self, node: ast.expr) -> tuple[Callable[..., Any], Sequence[ast.expr]]:
        """The function that a node of the `tree` applies, and its arguments."""
        match node:
            case ast.BinOp(op=ast.BitXor()):
                raise self.error("uses ^; write powers with **")
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right) if not (
                _is_condition(left) and _is_condition(right)
            ):
                raise self.error("needs brackets around the comparisons beside & or |")
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return OPERATORS[type(operator)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
                return OPERATORS[type(sign)], [operand]
            case ast.BoolOp(connective, operands):
                return lambda *both: functools.reduce(OPERATORS[type(connective)], both), operands
            case ast.Compare(left, tests, others) if all(type(t) in OPERATORS for t in tests):
                return functools.partial(_compare, tests), [left, *others]
            case ast.Call(ast.Name(name), arguments, []):
                return self._function(name, len(arguments)), arguments
            case ast.Tuple():
                raise self.error("has a stray comma; write numbers with decimal points")
        raise self.error("may hold only numbers, x, y, t, arithmetic, comparisons and functions")

    def _function(self, name: str, given: int) -> Callable[..., Any]:
        if name not in _FUNCTIONS:
            near = difflib.get_close_matches(name.lower(), _FUNCTIONS, n=1)
            advice = f"did you mean {near[0]}?" if near else f"use {', '.join(sorted(_FUNCTIONS))}"
            raise self.error(f"calls the unknown function '{name}'; {advice}")
        function, needed = _FUNCTIONS[name]
        if given < 2 if needed is None else given != needed:
            raise self.error(f"gives {name} {given} argument(s), not {needed or '2 or more'}")
        return function


def _as_python(text: str) -> str:
    """With plain minus signs, Fortran's 1D3 as 1e3, and the known functions in lower case."""
    text = re.sub(f"[{MINUS_SIGNS}]", "-", text.replace("#", "?"))
    text = re.sub(r"(?<![\w.])(\d+(?:\.\d*)?|\.\d+)[dD](?=[-+]?\d)", r"\1e", text)
    # Not the variables, since a T is more likely a period than the time.
    known = {*_FUNCTIONS, "pi", "and", "or", "not"}
    text = re.sub(
        r"\w+", lambda word: word[0].lower() if word[0].lower() in known else word[0], text
    )
    return " ".join(text.split())


def _is_condition(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp) or isinstance(
        getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Not
    )


def _compare(tests: Sequence[ast.cmpop], *values: Any) -> Any:
    pairs = zip(tests, itertools.pairwise(values), strict=True)
    return functools.reduce(np.logical_and, [OPERATORS[type(t)](*pair) for t, pair in pairs])
