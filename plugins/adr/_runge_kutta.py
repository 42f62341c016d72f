"""Runge-Kutta steps, by Irksome."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd import InputError

from ._continuous import Galerkin
from ._schemes import Scheme
from ._solving import BY_CELL, Solving, attempt, linearised
from ._terms import Terms

try:
    import irksome
except Exception as error:  # it refuses to be imported once UFL has worked on a form
    irksome, _WHY_NOT = None, " ".join(str(error).split())

TABLEAUX: dict[str, tuple[Any, ...]] = {
    **{f"gauss{s}": ("GaussLegendre", s) for s in (1, 2, 3)},
    **{f"radau{s}": ("RadauIIA", s) for s in (2, 3)},
    **{f"lobatto{s}": ("LobattoIIIC", s) for s in (2, 3)},
    **{f"ssprk{s}": ("SSPButcherTableau", s, s) for s in (2, 3)},
}


def tableau_of(scheme: Any) -> Any:
    """One of Irksome's, from its name in `TABLEAUX` or as it is."""
    if irksome is None:
        raise InputError(
            f"Runge-Kutta methods need Irksome, which does not import ({_WHY_NOT}); run `pip "
            "install irksome` if it is missing, or import samoa_fd.plugins.adr right after "
            "Firedrake"
        )
    if isinstance(scheme, str):
        kind, *arguments = TABLEAUX[scheme]
        return getattr(irksome, kind)(*arguments)
    if not scheme.is_explicit and np.linalg.matrix_rank(scheme.A) < len(scheme.b):
        raise InputError("the tableau must be explicit, or have a matrix that is not singular")
    return scheme


class RungeKutta(Scheme):
    def __init__(self, method: Galerkin, solving: Solving, tableau: Any) -> None:
        super().__init__(method)
        self._butcher, span, terms = tableau, self.span, self.terms
        self._old, self._now = fd.Function(method.space), fd.Constant(0.0)
        operator = self._operator(self.u, ufl.variable(self._now), terms)  # Irksome shifts it
        bcs = method.bcs(self._now)
        if tableau.is_explicit:
            self.tableau = np.array(tableau.A, float), np.array(tableau.b, float)
        # Irksome's explicit steppers evaluate a stage at the next one's time, which suits strong
        # boundary conditions only. So with those, the stages are solved for together.
        self._one_by_one = tableau.is_explicit and not bcs
        if self._one_by_one:
            matrix = [BY_CELL] if method.family == "DG" else []
            keywords = {"stage_type": "dirk", **solving.options(True, *matrix)}
        else:
            keywords = solving.options(linearised(operator, self.u)[1])
            keywords["bc_type"] = "ODE" if tableau.is_explicit else "DAE"
        form = method.mass(irksome.Dt(self.u), self.test, terms) + operator
        self._stepper = irksome.TimeStepper(
            form, tableau, self._now, span.size, self.u, bcs=bcs, **keywords
        )
        if self._one_by_one:
            self._stepper.CCone = tableau.c

    def step(self, old: fd.Function, finer: tuple[Terms, fd.Function] | None) -> None:
        self.method.prepare(old)
        self._now.assign(self.span.start)
        self._old.assign(old)
        self.u.assign(old)
        for slope in self._slopes():  # a failed step may have left anything there
            slope.zero()
        attempt(self._stepper.advance, self.u, self.method.team)

    def inflow(self) -> float:
        start, size, butcher = float(self.span.start), float(self.span.size), self._butcher
        operator = np.zeros(len(self._is_free))
        for row, weight, node in zip(butcher.A, butcher.b, butcher.c, strict=True):
            parts = (size * float(a) * k for a, k in zip(row, self._slopes(), strict=True))
            stage = self._operator_of(sum(parts, self._old), start + size * float(node))
            operator += size * float(weight) * stage
        return self._balance(self._mass_of(self.u - self._old), operator)

    def _slopes(self) -> Any:
        return self._stepper.ks if self._one_by_one else self._stepper.stages.subfunctions
