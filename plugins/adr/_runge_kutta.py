"""Runge-Kutta steps, by Irksome."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd import InputError

from ._continuous import Galerkin
from ._schemes import Scheme
from ._solvers import BLOCK_JACOBI, SolverOptions, linearised, solve_checked
from ._terms import Terms

try:
    import irksome
except Exception as error:  # Irksome refuses to be imported once UFL has processed a form
    irksome, _IMPORT_ERROR = None, " ".join(str(error).split())

# By a scheme's name: Irksome's class of tableaux, and its arguments.
TABLEAUX: dict[str, tuple[Any, ...]] = {
    **{f"gauss{s}": ("GaussLegendre", s) for s in (1, 2, 3)},
    **{f"radau{s}": ("RadauIIA", s) for s in (2, 3)},
    **{f"lobatto{s}": ("LobattoIIIC", s) for s in (2, 3)},
    **{f"ssprk{s}": ("SSPButcherTableau", s, s) for s in (2, 3)},
}


def tableau_of(scheme: Any) -> Any:
    """Irksome's Butcher tableau for a name in `TABLEAUX`, or a user's tableau once checked."""
    if irksome is None:
        raise InputError(
            f"Runge-Kutta methods need Irksome, which does not import ({_IMPORT_ERROR}); run `pip "
            "install irksome` if it is missing, or import samoa_fd.plugins.adr right after "
            "Firedrake"
        )
    if isinstance(scheme, str):
        kind, *arguments = TABLEAUX[scheme]
        return getattr(irksome, kind)(*arguments)
    if not scheme.is_explicit and (rank := np.linalg.matrix_rank(scheme.A)) < len(scheme.b):
        raise InputError(
            f"the tableau is implicit with {len(scheme.b)} stages, but its matrix has rank {rank}; "
            "give an explicit tableau, or one whose matrix is not singular"
        )
    return scheme


class RungeKutta(Scheme):
    """A Runge-Kutta method. The old solution is migrated to this grid before the step."""

    def __init__(self, method: Galerkin, solver_options: SolverOptions, tableau: Any) -> None:
        super().__init__(method)
        self._butcher, span, terms = tableau, self.span, self.terms
        self._old, self._now = fd.Function(method.space), fd.Constant(0.0)
        # As a variable the time stays symbolic in the source, so Irksome can put in each stage's.
        operator = self._operator(self.u, ufl.variable(self._now), terms)
        bcs = method.bcs(self._now)
        if tableau.is_explicit:
            self.tableau = np.array(tableau.A, float), np.array(tableau.b, float)
        # Irksome's explicit steppers evaluate a stage at the next stage's time, which is right only
        # for strong boundary conditions. Without those, the stages are solved one by one, with the
        # times corrected through `CCone`. With them, all stages are solved for together.
        self._is_stagewise = tableau.is_explicit and not bcs
        self.is_linear = self._is_stagewise or linearised(operator, self.u)[1]
        if self._is_stagewise:
            linear_solver = [BLOCK_JACOBI] if method.family == "DG" else []
            keywords = {"stage_type": "dirk", **solver_options.keywords(True, *linear_solver)}
        else:
            keywords = solver_options.keywords(self.is_linear)
            keywords["bc_type"] = "ODE" if tableau.is_explicit else "DAE"
        form = method.mass(irksome.Dt(self.u), self.test, terms) + operator
        self._stepper = irksome.TimeStepper(
            form, tableau, self._now, span.size, self.u, bcs=bcs, **keywords
        )
        if self._is_stagewise:
            self._stepper.CCone = tableau.c

    def step(self, old: fd.Function, on_overlay: tuple[Terms, fd.Function] | None) -> None:
        self.method.prepare(old)
        self._now.assign(self.span.start)
        self._old.assign(old)
        self.u.assign(old)
        for derivative in self._stage_derivatives():  # a failed step may have left NaN there
            derivative.zero()
        solve_checked(self._stepper.advance, self.u, self.method.team)

    def inflow(self) -> float:
        start, size, butcher = float(self.span.start), float(self.span.size), self._butcher
        operator = np.zeros(len(self._is_free))
        for row, weight, node in zip(butcher.A, butcher.b, butcher.c, strict=True):
            parts = (
                size * float(a) * k for a, k in zip(row, self._stage_derivatives(), strict=True)
            )
            stage = self._operator_of(sum(parts, self._old), start + size * float(node))
            operator += size * float(weight) * stage
        return self._inflow_from(self._mass_of(self.u - self._old), operator)

    def _stage_derivatives(self) -> Any:
        return self._stepper.ks if self._is_stagewise else self._stepper.stages.subfunctions
