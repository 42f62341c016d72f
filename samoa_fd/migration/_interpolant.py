"""A Function that remembers its formula, so that it gains detail where the grid does."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

_ROUNDING = 1e-12  # of the greatest value


class Interpolant(fd.Function):
    """A Function that `carry` and `migrate` interpolate anew from its formula.

    An ordinary Function has only its values, so a source that was interpolated on a coarse grid
    keeps that grid's error however far the grid is refined. Write `Interpolant` in place of
    `Function` for such data: sources, coefficients, obstacles and boundary values.

    The formula is the last expression given to `interpolate`, with its Constants as they were
    then. Functions in it are carried along. If the values no longer are those of the formula, as
    after `assign`, a solve or a change to a Function in it, they migrate like any others.

    Parameters
    ----------
    *arguments, **keywords
        Those of `firedrake.Function`: the space, and optionally `val`, `name` and `dtype`.

    Examples
    --------
    >>> f = Interpolant(V).interpolate(exp(-100 * x**2))
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)

    def interpolate(self, expression: Any, *arguments: Any, **keywords: Any) -> Any:
        """Interpolates an expression as `firedrake.Function.interpolate` does, and remembers it.

        Parameters
        ----------
        expression : UFL expression
            The formula.
        *arguments, **keywords
            Passed on to Firedrake. With a `subset`, no formula gives all values, so none is kept.

        Returns
        -------
        Interpolant
            This Function.
        """
        result = super().interpolate(expression, *arguments, **keywords)
        formula = fd.as_ufl(expression)
        numbers = {
            each: each.dat.data_ro.copy()
            for each in traverse_unique_terminals(formula)
            if _is_number(each)
        }
        self._samoa_formula = (formula, numbers) if keywords.get("subset") is None else None
        return result


def formula_of(function: fd.Function) -> Any:
    """The expression that an `Interpolant`'s values come from, or None. It is collective."""
    if not (record := vars(function).get("_samoa_formula")):
        return None
    formula, numbers = record
    as_they_were = {
        each: fd.Constant(values.reshape(each.ufl_shape))
        for each, values in numbers.items()
        if not np.array_equal(each.dat.data_ro, values)
    }
    formula = ufl.replace(formula, as_they_were) if as_they_were else formula
    again = fd.Function(function.function_space()).interpolate(formula)
    is_same = True
    for then, now in zip(again.subfunctions, function.subfunctions, strict=True):
        values = then.dat.data_ro
        slack = _ROUNDING * np.abs(values[np.isfinite(values)]).max(initial=0)
        is_same &= np.allclose(values, now.dat.data_ro, rtol=0, atol=slack, equal_nan=True)
    return formula if all(function.comm.allgather(is_same)) else None


def _is_number(terminal: Any) -> bool:
    if isinstance(terminal, fd.Function):
        return bool(terminal.ufl_element().family() == "Real")
    return isinstance(terminal, fd.Constant)
