"""Firedrake's solvers, with a linear problem's matrix kept for as long as it holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from samoa_fd.toolkit import Team

from ._picard import picard_matrix
from ._watch import Watch

AUXILIARY = "aux_"  # before the options for the Poisson problem of the temporal indicator

_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# For the mass matrix of DG, whose blocks are cells, this is the exact inverse.
BY_CELL = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}
_NEWTON = {"snes_type": "newtonls", "snes_linesearch_type": "bt", "snes_max_it": 40}
_PICARD = {"snes_type": "newtonls", "snes_linesearch_type": "basic", "snes_max_it": 200}


class SolveFailed(Exception):
    """A shorter step may still succeed."""


@dataclass(frozen=True, eq=False)
class Solving:
    """How the user wants problems solved."""

    team: Team
    picard: bool
    parameters: Mapping[str, Any]
    prefix: str | None

    def auxiliary(self) -> Solving:
        given = self.parameters.items()
        own = {k.removeprefix(AUXILIARY): v for k, v in given if k.startswith(AUXILIARY)}
        return Solving(
            self.team, False, own, None if self.prefix is None else self.prefix + AUXILIARY
        )

    def options(self, is_linear: bool, matrix: Mapping[str, Any] = _DIRECT) -> dict[str, Any]:
        """The keywords of a Firedrake solver."""
        given = {k: v for k, v in self.parameters.items() if not k.startswith(AUXILIARY)}
        defaults: dict[str, Any] = {"mat_type": "aij", "snes_rtol": 1e-9, "snes_stol": 1e-10}
        defaults |= {"snes_type": "ksponly"} if is_linear else _PICARD if self.picard else _NEWTON
        if given.get("pc_type", "lu") == "lu":
            defaults |= _DIRECT if "pc_type" in given else matrix
        else:
            defaults |= {"ksp_type": "gmres", "ksp_rtol": 1e-10}
        return {"solver_parameters": defaults | given, "options_prefix": self.prefix}


class Solver:
    """Solves form(u; v) = known(v) for u."""

    def __init__(
        self,
        solving: Solving,
        form: ufl.Form,
        u: fd.Function,
        bcs: Sequence[fd.DirichletBC],
        matrix: Mapping[str, Any] = _DIRECT,
    ) -> None:
        self._u, self._bcs, self._team, self._watch = u, bcs, solving.team, None
        known = self._known = fd.Cofunction(u.function_space().dual())

        def subtract_known(_: Any, residual: Any) -> None:
            with known.dat.vec_ro as vector:
                residual.axpy(-1, vector)

        jacobian, is_linear = linearised(form, u)
        self.is_linear = is_linear
        if is_linear:
            load = ufl.replace(form, {u: ufl.zero()})
            problem = fd.LinearVariationalProblem(
                jacobian, 0 if load.empty() else -load, u, bcs, constant_jacobian=True
            )
            self._watch = Watch(solving.team, jacobian)
        else:
            jacobian = picard_matrix(form, u) if solving.picard else jacobian
            problem = fd.NonlinearVariationalProblem(form, u, bcs, jacobian)
        kind = fd.LinearVariationalSolver if is_linear else fd.NonlinearVariationalSolver
        self._solver = kind(
            problem, post_function_callback=subtract_known, **solving.options(is_linear, matrix)
        )

    def solve(self, known: Any = None) -> None:
        if known is not None:
            self._known.assign(known)
            for bc in self._bcs:
                bc.zero(self._known)
        if self._watch and self._watch.changed():
            self._solver.invalidate_jacobian()
        attempt(self._solver.solve, self._u, self._team)


def attempt(solve: Any, u: fd.Function, team: Team) -> None:
    """Raises SolveFailed unless `solve` converges to a finite `u`."""
    try:
        solve()
    except fd.ConvergenceError as error:
        raise SolveFailed(" ".join(str(error).split())) from None
    if team.any(not np.isfinite(u.dat.data_ro).all()):
        raise SolveFailed("the solution is not finite")


def linearised(form: ufl.Form, u: fd.Function) -> tuple[ufl.Form, bool]:
    """The Jacobian, and whether the form is linear. A switch on u has no derivative to show it."""
    jacobian = expand_derivatives(fd.derivative(form, u))
    switches = (
        node
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, ufl.classes.Condition)
    )
    return jacobian, not any(u in extract_coefficients(each) for each in (jacobian, *switches))
