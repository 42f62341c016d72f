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
from samoa_fd.fields._fields import Field, as_field, names_file
from samoa_fd.fields._formula import Formula
from samoa_fd.fields._symbolic import symbolic, unsupported_in_ufl
from samoa_fd.grid._sierpinski import SierpinskiGrid, forest_of, function_on, numbering_of
from samoa_fd.migration._carry import carry
from samoa_fd.migration._migrate import migrate

# Samples lie this fraction of the way from a cell's corner to its centroid, so that a corner on a
# discontinuity takes the value on its own cell's side.
_INSET = 1e-6


class Span:
    """The current time step, as Constants that forms can hold.

    Attributes
    ----------
    start, size, end : firedrake.Constant
        The step's start, length and end (s). They begin as 0, 1 and 1.
    """

    def __init__(self) -> None:
        self.start, self.size, self.end = fd.Constant(0.0), fd.Constant(1.0), fd.Constant(1.0)

    def set(self, start: float, size: float, end: float | None = None) -> None:
        """Moves to another time step.

        Parameters
        ----------
        start : float
            The time (s) at which the step starts.
        size : float
            Its length (s).
        end : float, default None
            The time (s) at which it ends, to meet a given time without rounding. With None it is
            ``start + size``.
        """
        self.start.assign(start)
        self.size.assign(size)
        self.end.assign(start + size if end is None else end)


class Datum:
    """A user's coefficient, source or boundary value, which `FormData` turns into UFL on any grid.

    Making one is collective.

    Parameters
    ----------
    source : float, str, path, list of paths, Field, UFL expression or callable
        A number, a formula or files, as for `as_field`; a UFL expression; or a function ``f(x)`` or
        ``f(x, t)`` that gives one from the spatial coordinate and the time.
    name : str
        What the user calls it, such as its option. Its error messages begin with that.
    grid : SierpinskiGrid
        Any grid of the domain, which files must cover.
    takes_u : bool, default False
        Whether it may depend on the solution. A formula may then use u, and a function is
        ``f(x, u)`` or ``f(x, u, t)``.

    Attributes
    ----------
    name : str
        As given.
    field : Field or None
        Its values through NumPy; None for UFL, for a function, and for a formula that uses u.
    expression : callable or None
        Gives its UFL from ``(x, u, t)``; None if UFL cannot express it, as for a file.
    """

    def __init__(
        self, source: Any, name: str, grid: SierpinskiGrid, *, takes_u: bool = False
    ) -> None:
        self.name = name
        self.field: Field | None = None
        self.expression: Callable[[Any, Any, Any], Any] | None = None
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
                self._set_constant(float(source))

    def _parse(self, text: str, takes_u: bool) -> None:
        try:
            formula = Formula(text, "xytu" if takes_u else "xyt")
            if (unsupported := unsupported_in_ufl(formula)) and "u" in formula.variables:
                raise formula.error(
                    f"has no derivative, since it uses {unsupported}, and a formula in u needs "
                    "one; write it without them"
                )
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if "u" not in formula.variables:
            self.field = as_field(text, self.name)
        if not formula.variables:
            self._set_constant(float(formula(0, 0)))
        elif not unsupported:
            self.expression = lambda x, u, t: symbolic(
                formula, {"x": x[0], "y": x[1], "t": t, "u": u}
            )

    def _set_constant(self, number: float) -> None:
        if not np.isfinite(number):
            raise InputError(f"{self.name}: it is {number}; make it finite")
        constant = fd.Constant(number) if number else ufl.zero()  # no kernel for each value
        self.expression = lambda x, u, t: constant


def with_time(function: Callable[..., Any], count: int, name: str, usage: str) -> Any:
    """Makes a user's function take the time as its last argument, whether or not it uses it.

    Parameters
    ----------
    function : callable
        It has `count` required parameters, and may have one more for the time. If that one has a
        default, it must be called ``t``.
    count : int
        The number of arguments before the time.
    name : str
        What the user calls the function, for the error message.
    usage : str
        The names of those arguments, such as "x, u", for the error message.

    Returns
    -------
    callable
        A function of ``count + 1`` arguments.

    Raises
    ------
    InputError
        If the function needs any other number of arguments.
    """
    signature = inspect.signature(function)
    needed = sum(each.default is each.empty for each in signature.parameters.values())
    if needed == count + 1 or (needed == count and "t" in signature.parameters):
        return function
    if needed != count:
        raise InputError(
            f"{name} must be a function of ({usage}) or ({usage}, t), but has {needed} required "
            "parameter(s); change its parameters"
        )
    return lambda *arguments: function(*arguments[:-1])


class FormData:
    """Turns each `Datum` into a UFL expression on one grid. All its methods are collective.

    What UFL cannot express is sampled at the cells' corners, at both ends of the time step, and is
    linear in between. Functions on other grids with the same roots are migrated to this one.

    Parameters
    ----------
    grid : SierpinskiGrid
        The grid on whose mesh the forms are written.
    span : Span
        The current time step. Call `refresh` after it has moved.
    """

    def __init__(self, grid: SierpinskiGrid, span: Span) -> None:
        self._grid, self._span = grid, span
        self._x = fd.SpatialCoordinate(grid.mesh)
        self._samples: dict[tuple[Field, bool], tuple[fd.Function, float]] = {}
        self._copies: dict[fd.Function, fd.Function] = {}

    def __call__(self, datum: Datum, t: Any, u: Any = None) -> Any:
        """A datum as a UFL expression on this grid.

        Parameters
        ----------
        datum : Datum
            What to express.
        t : UFL expression
            The time (s), within the step: ``span.start``, ``span.end`` or an expression between.
        u : UFL expression, default None
            The solution. None will do unless the datum depends on it.

        Raises
        ------
        InputError
            If a sampled field is not finite, or is not given at the step's times.
        """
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
        """A user's expression, with its Functions and coordinates moved to this grid.

        Parameters
        ----------
        expression : UFL expression, float, list or tuple
            It may live on any grid with the same roots. A list or tuple gives a vector or a tensor.
        """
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
        """Samples the fields at the span's new times, and migrates the user's Functions again."""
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
                    raise field.error(
                        f"it is given from t = {field.span[0]:g} to {field.span[1]:g} only, but is "
                        f"needed at t = {time:g}; extend the series, or keep the run within it"
                    )
                points = corners + _INSET * (corners.mean(axis=1, keepdims=True) - corners)
                values = field(points, time)
            if function is None:
                function = function_on(self._grid, values, "sample")
            else:
                numbering_of(self._grid).write(function, values)
            self._samples[field, at_end] = function, time
        return function
