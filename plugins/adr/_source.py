"""A source's values at the quadrature points, worked out once for each time.

A derived source is a long expression. In every form it would cost more to build, compile and
evaluate than all the other terms together.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl

from samoa_fd.toolkit import Team

from ._watch import Watch


class SourceValues:
    def __init__(self, source: Callable[[Any], Any], mesh: Any, degree: int, team: Team) -> None:
        self._time, self._held = fd.Constant(0.0), dict[fd.Constant, tuple[fd.Function, Any]]()
        self._expression = source(self._time)
        if not isinstance(self._expression, ufl.classes.Zero):
            element = fd.FiniteElement("Quadrature", fd.triangle, degree, quad_scheme="default")
            self._space = fd.FunctionSpace(mesh, element)
            self._interpolator = fd.get_interpolator(fd.interpolate(self._expression, self._space))
        self._watch = Watch(team, self._expression, ignored=self._time)
        self._is_steady = not self._watch.holds_ignored

    def at(self, t: fd.Constant) -> Any:
        """It follows `t` at each `refresh`."""
        if isinstance(self._expression, ufl.classes.Zero):
            return self._expression
        if t not in self._held:
            self._held[t] = fd.Function(self._space), None
            self.refresh()
        return self._held[t][0]

    def refresh(self) -> None:
        if self._watch.changed():
            self._held = {t: (values, None) for t, (values, _) in self._held.items()}
        for t, (values, time) in self._held.items():
            if time == (now := 0.0 if self._is_steady else float(t)):
                continue
            if same := [other for other, when in self._held.values() if when == now]:
                values.dat.data_wo[...] = same[0].dat.data_ro
            else:
                self._time.assign(now)
                self._interpolator.assemble(tensor=values)
            self._held[t] = values, now
