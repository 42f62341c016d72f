"""Users' data in forms: numbers, formulas, files and UFL, on whichever grid a solver has."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from samoa_fd._errors import InputError
from samoa_fd.grid._sierpinski import SierpinskiGrid, forest_of, function_on, numbering_of
from samoa_fd.io._fields import Field, as_field, names_file
from samoa_fd.io._formula import Formula
from samoa_fd.io._symbolic import lacking_in_ufl, symbolic
from samoa_fd.migration._migrate import carry, migrate

_INSET = 1e-6  # towards the centre, so that a corner on a jump takes its own cell's side


class Span:
    """The time step at hand, as Constants for forms."""

    def __init__(self) -> None:
        self.start, self.size, self.end = fd.Constant(0.0), fd.Constant(1.0), fd.Constant(1.0)

    def set(self, start: float, size: float, end: float | None = None) -> None:
        self.start.assign(start)
        self.size.assign(size)
        self.end.assign(start + size if end is None else end)


class Datum:
    """A number, a formula, a file, a UFL expression, or a function of x, and maybe t, to UFL.

    With `takes_u`, a formula may use u, and a function is of x and u, and maybe t. Making one is
    collective.
    """

    def __init__(
        self, source: Any, name: str, grid: SierpinskiGrid, *, takes_u: bool = False
    ) -> None:
        self.name = name
        self.field: Field | None = None  # its values by NumPy, unless it is UFL or uses u
        self.expression: Callable[[Any, Any, Any], Any] | None = None  # of x, u and t
        forest = forest_of(grid)
        with forest.team.together():
            if isinstance(source, ufl.core.expr.Expr):
                self.expression = lambda x, u, t: source
            elif callable(source) and not isinstance(source, Field):
                call = with_time(source, 1 + takes_u, name, "x, u" if takes_u else "x")
                self.expression = call if takes_u else lambda x, u, t: call(x, t)
            elif isinstance(source, str) and not names_file(source, Path()):
                self._parse(source, takes_u)
            else:
                self.field = as_field(source, name).over(forest.roots)
            if isinstance(source, numbers.Real):
                self._hold(float(source))

    def _parse(self, text: str, takes_u: bool) -> None:
        try:
            formula = Formula(text, "xytu" if takes_u else "xyt")
            if (lacking := lacking_in_ufl(formula)) and "u" in formula.variables:
                raise formula.error(f"has no derivative, since it uses {lacking}")
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if "u" not in formula.variables:
            self.field = as_field(text, self.name)
        if not formula.variables:
            self._hold(float(formula(0, 0)))
        elif not lacking:
            self.expression = lambda x, u, t: symbolic(
                formula, {"x": x[0], "y": x[1], "t": t, "u": u}
            )

    def _hold(self, number: float) -> None:
        if not np.isfinite(number):
            raise InputError(f"{self.name}: it is {number}; make it finite")
        constant = fd.Constant(number) if number else ufl.zero()  # no kernel for each value
        self.expression = lambda x, u, t: constant


def with_time(function: Callable[..., Any], count: int, name: str, usage: str) -> Any:
    """A user's function of `count` arguments and maybe the time, as one that always takes it."""
    signature = inspect.signature(function)
    needed = sum(each.default is each.empty for each in signature.parameters.values())
    if needed == count + 1 or (needed == count and "t" in signature.parameters):
        return function
    if needed != count:
        raise InputError(f"{name} must be a function of ({usage}) or ({usage}, t)")
    return lambda *arguments: function(*arguments[:-1])


class FormData:
    """Puts data on one grid. All of it is collective.

    What UFL cannot express is sampled at the cells' corners, at both ends of the span, and is
    linear between. Functions of other grids with the same roots are migrated.
    """

    def __init__(self, grid: SierpinskiGrid, span: Span) -> None:
        self._grid, self._span = grid, span
        self._x = fd.SpatialCoordinate(grid.mesh)
        self._samples: dict[tuple[Field, bool], tuple[fd.Function, float]] = {}
        self._copies: dict[fd.Function, fd.Function] = {}

    def __call__(self, datum: Datum, t: Any, u: Any = None) -> Any:
        if datum.expression is not None:
            try:
                return self.local(datum.expression(self._x, u, t))
            except InputError as error:
                raise InputError(f"{datum.name}: {error}") from None
        assert datum.field is not None
        span, first = self._span, self._sample(datum.field, False)
        if not datum.field.varies_in_time or t is span.start:
            return first
        last = self._sample(datum.field, True)
        return last if t is span.end else first + (t - span.start) / span.size * (last - first)

    def local(self, expression: Any) -> Any:
        """A user's expression, or a pair of them for a vector, with all its parts on this grid."""
        is_list = isinstance(expression, list | tuple)
        expression = ufl.as_tensor(expression) if is_list else ufl.as_ufl(expression)
        mesh = self._grid.mesh
        if all(each is mesh for each in ufl.domain.extract_domains(expression)):
            return expression
        for function in extract_coefficients(expression):
            if function not in self._copies and function.function_space().mesh() is not mesh:
                self._copies[function] = migrate(function, self._grid)
        return carry(expression, self._grid, given=self._copies)

    def refresh(self) -> None:
        """Catches up with the span, and with changes to the user's Functions."""
        for key in self._samples:
            self._sample(*key)
        for original, copy in self._copies.items():
            copy.assign(migrate(original, self._grid))

    def _sample(self, field: Field, at_end: bool) -> fd.Function:
        time = float(self._span.end if at_end else self._span.start) * field.varies_in_time
        function, sampled_at = self._samples.get((field, at_end), (None, None))
        if function is None or sampled_at != time:
            forest = forest_of(self._grid)
            corners = forest.corners()
            with forest.team.together():
                if not field.span[0] <= time <= field.span[1]:
                    raise field.error("it is given from t = {:g} to {:g} only".format(*field.span))
                points = corners + _INSET * (corners.mean(axis=1, keepdims=True) - corners)
                values = field(points, time)
            if function is None:
                function = function_on(self._grid, values, "sample")
            else:
                numbering_of(self._grid).write(function, values)
            self._samples[field, at_end] = function, time
        return function
