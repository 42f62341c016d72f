"""Detects changes in a form's inputs, so that what was assembled from it can be reused."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from ufl.algorithms import extract_coefficients, extract_type

from samoa_fd.toolkit import Team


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
