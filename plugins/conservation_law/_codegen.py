"""Turns UFL expressions of a state, a normal, a position and a time into C functions.

Firedrake's form compiler makes kernels for integrals over a mesh, and the sweeps have no mesh.
Only numbers and the templates in this file reach the C source, so a user's text cannot inject code.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from samoa_fd import InputError

_CALLS = "acos asin atan atan2 cos cosh erf exp sin sinh sqrt tan tanh"
_TEMPLATES = {
    **{name: name + ("({}, {})" if name == "atan2" else "({})") for name in _CALLS.split()},
    "abs": "fabs({})",
    "ln": "log({})",
    "power": "pow({}, {})",
    "sum": "{} + {}",
    "product": "{} * {}",
    "division": "{} / {}",
    "min_value": "smaller({}, {})",
    "max_value": "larger({}, {})",
    "conditional": "{} ? {} : {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "and_condition": "{} && {}",
    "or_condition": "{} || {}",
    "not_condition": "!{}",
}
_MAX_EXPANDED_POWER = 16  # whole and half powers up to this become products, not calls of pow


class Code:
    """C functions `void name(Point p, double *out)`, generated from UFL.

    `u`, `n`, `x` and `t` are the symbols for the state, the normal, the position and the time that
    a user's functions are called with. `text` is the C source so far.
    """

    def __init__(self, components: int) -> None:
        self.u, self.n, self.x = (fd.Constant(np.zeros(size)) for size in (components, 2, 2))
        self.t = fd.Constant(0.0)
        self.text = ""
        self.uses: dict[str, set[str]] = {}  # which of u, n, x and t each function reads
        self._constants: list[fd.Constant] = []

    def call(self, function: Callable[..., Any], name: str, **leading: Any) -> Any:
        """Calls a user's function with the `leading` arguments, and x and t if it takes them."""
        expected = (
            f"{name} must be a function of ({', '.join(leading)}), and optionally of arguments "
            "named x and t, that returns UFL"
        )
        if not callable(function) or isinstance(function, classes.Expr):
            found = repr(function) if isinstance(function, str) else type(function).__name__
            raise InputError(f"{expected}, not {found}; give such a function")
        signature = inspect.signature(function)
        further = list(signature.parameters)[len(leading) :]
        named = {each: getattr(self, each) for each in ("x", "t") if each in further}
        try:
            signature.bind(*leading.values(), **named)
        except TypeError:
            raise InputError(f"{expected}, but takes {signature}; change its arguments") from None
        return function(*leading.values(), **named)

    def add(self, function: str, given: Any, name: str, shape: tuple[int, ...]) -> None:
        """Generates the C `function` for an expression, which errors refer to as `name`."""
        expression = as_expression(given, name)
        if (found := expression.ufl_shape) != shape and (1, *found) != shape:
            raise InputError(
                f"{name} must have the shape {shape}, but has the shape {found}; "
                + ("give nested lists or a tensor of that shape" if shape else "give a scalar")
            )
        body = _FunctionBody(self, name)
        lowered = expand_derivatives(expression)
        results = [body.value(lowered, index, {}) for index in np.ndindex(found)]
        lines = [f"const double {variable} = {text};" for text, variable in body.lines.items()]
        lines += [f"out[{offset}] = {result};" for offset, result in enumerate(results)]
        self.text += "\n    ".join([f"INLINE void {function}(Point p, double *out)\n{{", *lines])
        self.text += "\n}\n"
        self.uses[function] = body.uses

    def add_dispatcher(self, function: str, cases: Mapping[int, str]) -> None:
        """Generates `function(which, p, out)`, which calls the function `cases[which]`."""
        self.text += f"INLINE void {function}(int64_t which, Point p, double *out)\n{{\n"
        self.text += "".join(
            f"    if (which == {k}) {case}(p, out);\n" for k, case in cases.items()
        )
        self.text += "}\n"

    def constants(self) -> np.ndarray:
        """The present values of the user's Constants."""
        return np.concatenate([[], *(np.ravel(each.values()) for each in self._constants)])

    def offset_of(self, constant: fd.Constant) -> int:
        """Where a Constant starts in the array of `constants`. A new one is appended."""
        offset = 0
        for each in self._constants:
            if each is constant:
                return offset
            offset += math.prod(each.ufl_shape)
        self._constants.append(constant)
        return offset


def as_expression(given: Any, name: str) -> Any:
    """UFL from UFL, a number, or nested sequences of those."""
    try:
        if isinstance(given, np.ndarray):
            given = given.tolist()
        if isinstance(given, list | tuple):
            return ufl.as_tensor([as_expression(each, name) for each in given])
        return ufl.as_ufl(given)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} must give UFL, numbers, or nested lists of those with equal lengths, but UFL "
            f"refuses what it gives ({error}); check each entry and the length of each row"
        ) from None


class _FunctionBody:
    """The statements of one C function. Equal subexpressions are computed once."""

    def __init__(self, code: Code, name: str) -> None:
        self._code, self._name = code, name
        self.lines: dict[str, str] = {}  # text -> variable
        self.uses: set[str] = set()
        self._known: dict[tuple[Any, ...], str] = {}

    def value(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> str:
        """The C expression for one component of a node, with the free indices set to `indices`."""
        key = id(node), component, *(indices[count] for count in node.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._value(node, component, indices)
        return self._known[key]

    def _value(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> str:
        if node._ufl_is_terminal_:
            return self._terminal(node, component)
        first, *others = operands = node.ufl_operands
        match node:
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.value(first, component, indices)
            case classes.ListTensor():
                return self.value(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                chosen = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in others[0]
                )
                return self.value(first, tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(others[0], component, strict=True)}
                return self.value(first, (), indices | bound)
            case classes.IndexSum():
                count, terms = node.index().count(), range(node.dimension())
                parts = (self.value(first, component, indices | {count: k}) for k in terms)
                return self._line(" + ".join(parts))
            case classes.Power() if isinstance(others[0], classes.RealValue):
                power = float(others[0])
                if (2 * power).is_integer() and abs(power) <= _MAX_EXPANDED_POWER:
                    return self._power(self.value(first, (), indices), power)
        if (template := _TEMPLATES.get(node._ufl_handler_name_)) is None:
            raise self._unsupported(node)
        parts = (self.value(each, component[: len(each.ufl_shape)], indices) for each in operands)
        return self._line(template.format(*parts))

    def _terminal(self, node: Any, component: tuple[int, ...]) -> str:
        code = self._code
        offset = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        symbol = next((name for name in "unxt" if node is getattr(code, name)), None)
        if symbol := "x" if isinstance(node, classes.SpatialCoordinate) else symbol:
            self.uses.add(symbol)
            return "p.t" if symbol == "t" else f"p.{symbol}[{offset}]"
        match node:
            case fd.Constant():
                return f"p.constants[{code.offset_of(node) + offset}]"
            case classes.Zero():
                return "0.0"
            case classes.Identity():
                return repr(float(component[0] == component[1]))
            case classes.RealValue() if math.isfinite(float(node)):
                return f"({float(node)!r})"
        raise self._unsupported(node)

    def _power(self, base: str, power: float) -> str:
        whole, half = divmod(abs(power), 1)
        factors = [base] * int(whole) + [f"sqrt({base})"] * bool(half)
        product = self._line(" * ".join(factors or ["1.0"]))
        return self._line(f"1 / {product}") if power < 0 else product

    def _line(self, text: str) -> str:
        return self.lines.setdefault(text, f"v{len(self.lines)}")

    def _unsupported(self, node: Any) -> InputError:
        return InputError(
            f"{self._name} holds a {type(node).__name__}, which cannot be compiled; write it with "
            "only its arguments, finite numbers, Constants, algebra, conditions and elementary "
            "functions"
        )
