"""Whether the inputs of a form have changed, so that what was made from it can be kept."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from ufl.algorithms import extract_coefficients, extract_type

from samoa_fd.toolkit import Team


class Watch:
    def __init__(self, team: Team, expression: Any, ignored: fd.Constant | None = None) -> None:
        self._team, self._seen = team, None
        self._functions = extract_coefficients(expression)
        constants = extract_type(expression, fd.Constant)
        self._constants = [each for each in constants if each is not ignored]
        self.holds_ignored = len(self._constants) < len(constants)

    def changed(self) -> bool:
        """Since it was last asked. It is collective."""
        now: Any = [each.dat.dat_version for each in self._functions]
        now += [each.values().tobytes() for each in self._constants]
        changed, self._seen = now != self._seen, now
        return self._team.any(changed)
