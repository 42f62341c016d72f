"""Assembly that is repeated only when a form's inputs have changed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import extract_coefficients, extract_type

from samoa_fd.toolkit import Team


def copy_values(source: Any, target: Any) -> None:
    """Copies a Function to one in the same space, in a small fraction of the time of `assign`."""
    target.dat.data_wo[...] = source.dat.data_ro


def assembler_of(form: ufl.Form) -> Any:
    """Firedrake's assembler, without the expansion of derivatives that it would do on each grid.

    The form compiler expands them too, but only for a form that it has not met.
    """
    return get_assembler(form, is_base_form_preprocessed=True)


class ChangeDetector:
    """Tracks the Functions and Constants of a UFL expression or form, apart from `ignored`."""

    def __init__(self, team: Team, expression: Any, ignored: fd.Constant | None = None) -> None:
        self._team, self._versions = team, None
        self._functions = extract_coefficients(expression)
        constants = extract_type(expression, fd.Constant)
        self._constants = [each for each in constants if each is not ignored]
        self.contains_ignored = len(self._constants) < len(constants)

    def changed(self) -> bool:
        """Whether any has changed since the last call; True at the first. It is collective."""
        now: Any = [each.dat.dat_version for each in self._functions]
        now += [each.values().tobytes() for each in self._constants]
        changed, self._versions = now != self._versions, now
        return self._team.any(changed)


class AssembledVector:
    """The vector of a linear form, which is assembled again only if its inputs have changed."""

    def __init__(self, form: ufl.Form, space: Any, team: Team) -> None:
        self._assembler = None if form.empty() else assembler_of(form)
        self._inputs = ChangeDetector(team, form)
        self._vector = fd.Cofunction(space.dual())

    def values(self) -> np.ndarray:
        if self._assembler and self._inputs.changed():
            self._assembler.assemble(self._vector)
        return np.array(self._vector.dat.data_ro)


class SourceValues:
    """Caches `source(t)` in Functions on the quadrature rule of the given degree.

    A source that is derived from an exact solution is a long expression. In every form it would
    cost more to build, compile and evaluate than all the other terms together.
    """

    def __init__(self, source: Callable[[Any], Any], mesh: Any, degree: int, team: Team) -> None:
        self._time = fd.Constant(0.0)
        # For each Constant given to `at`: the values, and the time they belong to (None if stale).
        self._cache: dict[fd.Constant, tuple[fd.Function, Any]] = {}
        self._expression = source(self._time)
        if not isinstance(self._expression, ufl.classes.Zero):
            element = fd.FiniteElement("Quadrature", fd.triangle, degree, quad_scheme="default")
            self._space = fd.FunctionSpace(mesh, element)
            # An integral without its weights gives the values. Firedrake would compile an
            # interpolation anew on each grid, and look it up anew at each call.
            weight = abs(ufl.JacobianDeterminant(mesh)) * ufl.classes.QuadratureWeight(mesh)
            test, self._moments = fd.TestFunction(self._space), fd.Cofunction(self._space.dual())
            self._assembler = assembler_of(
                self._expression / weight * test * fd.dx(mesh, degree=degree)
            )
        self._inputs = ChangeDetector(team, self._expression, ignored=self._time)
        self._is_steady = not self._inputs.contains_ignored

    def at(self, t: fd.Constant) -> Any:
        """The source at the time `t`, as a Function that `refresh` keeps up to date, or zero."""
        if isinstance(self._expression, ufl.classes.Zero):
            return self._expression
        if t not in self._cache:
            self._cache[t] = fd.Function(self._space), None
            self.refresh()
        return self._cache[t][0]

    def refresh(self) -> None:
        """Recomputes the values whose time, or whose Constants and Functions, have changed."""
        if self._inputs.changed():
            self._cache = {t: (values, None) for t, (values, _) in self._cache.items()}
        for t, (values, time) in self._cache.items():
            if time == (now := 0.0 if self._is_steady else t.values()[0]):
                continue
            if same := [other for other, when in self._cache.values() if when == now]:
                copy_values(same[0], values)
            else:
                self._time.assign(now)
                copy_values(self._assembler.assemble(self._moments), values)
            self._cache[t] = values, now
