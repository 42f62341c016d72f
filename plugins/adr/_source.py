"""A source's values at the quadrature points, computed once for each time.

A source that is derived from an exact solution is a long expression. In every form it would cost
more to build, compile and evaluate than all the other terms together.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl

from samoa_fd.toolkit import Team

from ._change_detector import ChangeDetector


class SourceValues:
    """Caches `source(t)` in Functions on the quadrature rule of the given degree."""

    def __init__(self, source: Callable[[Any], Any], mesh: Any, degree: int, team: Team) -> None:
        self._time = fd.Constant(0.0)
        # For each Constant given to `at`: the values, and the time they belong to (None if stale).
        self._cache: dict[fd.Constant, tuple[fd.Function, Any]] = {}
        self._expression = source(self._time)
        if not isinstance(self._expression, ufl.classes.Zero):
            element = fd.FiniteElement("Quadrature", fd.triangle, degree, quad_scheme="default")
            self._space = fd.FunctionSpace(mesh, element)
            self._interpolator = fd.get_interpolator(fd.interpolate(self._expression, self._space))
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
            if time == (now := 0.0 if self._is_steady else float(t)):
                continue
            if same := [other for other, when in self._cache.values() if when == now]:
                values.dat.data_wo[...] = same[0].dat.data_ro
            else:
                self._time.assign(now)
                self._interpolator.assemble(tensor=values)
            self._cache[t] = values, now
