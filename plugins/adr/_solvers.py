"""Firedrake's solvers, with matrices and their factors reused as long as they serve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from samoa_fd.toolkit import Team

from ._assembly import ChangeDetector
from ._picard import picard_matrix

AUXILIARY_PREFIX = "aux_"  # the prefix of options for the temporal indicator's Poisson problem

_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# MUMPS's own choice of ordering takes longer than the factorisation; approximate minimum fill (2)
# halves the first solve on a grid.
_MUMPS = {**_DIRECT, "mat_mumps_icntl_7": 2}
# PETSc's own factors take longer to make than MUMPS's, but a quarter of the time to apply. So they
# suit the many solves of time steps, and go on as a preconditioner when the matrix changes a
# little. They are serial, and come without pivoting, for which GMRES makes up.
_LAGGED_LU = {
    "snes_lag_preconditioner": -2,  # `_Lag` decides when to factor again
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-12,
    "ksp_max_it": 60,
    "ksp_gmres_restart": 60,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "qmd",
    "pc_factor_zeropivot": 0,  # the default is absolute, and would refuse small cells
}
_LAGGED_LU_MAX_UNKNOWNS = 100_000
_LAGGED_LU_MAX_ITERATIONS = 10  # after a solve that takes more, the matrix is factored again
# For a single solve of diffusion. It needs far fewer iterations than this limit where it suits.
MULTIGRID = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "ksp_max_it": 30, "pc_type": "mg"}
# Options that begin so choose the linear solver, or count on its being MUMPS.
_LINEAR_SOLVER_OPTIONS = ("ksp_type", "mat_", "pc_", "snes_lag_", "snes_mf", "snes_type")
# DG's mass matrix has one dense block for each cell, so its ILU factorisation is exact.
BLOCK_JACOBI = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}
_NEWTON = {"snes_type": "newtonls", "snes_linesearch_type": "bt", "snes_max_it": 40}
_PICARD = {"snes_type": "newtonls", "snes_linesearch_type": "basic", "snes_max_it": 200}


class SolveFailed(Exception):
    """A solve has not converged to a finite solution. A shorter time step may still succeed."""


@dataclass(frozen=True, eq=False)
class SolverOptions:
    """The user's choice of nonlinear iteration, PETSc parameters and options prefix."""

    team: Team
    picard: bool
    parameters: Mapping[str, Any]
    prefix: str | None

    def auxiliary(self) -> SolverOptions:
        """The options for the auxiliary Poisson problem: those that begin with "aux_"."""
        given = self.parameters.items()
        own = {
            k.removeprefix(AUXILIARY_PREFIX): v for k, v in given if k.startswith(AUXILIARY_PREFIX)
        }
        return SolverOptions(
            self.team, False, own, None if self.prefix is None else self.prefix + AUXILIARY_PREFIX
        )

    @property
    def chooses_linear_solver(self) -> bool:
        """Whether the user has chosen any part of the linear solver."""
        given = [*self.parameters, *(PETSc.Options(self.prefix).getAll() if self.prefix else ())]
        return any(name.startswith(_LINEAR_SOLVER_OPTIONS) for name in given)

    def for_many_solves(self, space: Any) -> Mapping[str, Any]:
        """The default linear solver for the time steps in `space`."""
        is_small = self.team.size == 1 and space.dim() <= _LAGGED_LU_MAX_UNKNOWNS
        return _LAGGED_LU if is_small and not self.chooses_linear_solver else _MUMPS

    def keywords(
        self, is_linear: bool, linear_solver: Mapping[str, Any] = _MUMPS
    ) -> dict[str, Any]:
        """The keywords of a Firedrake solver. `linear_solver` holds unless a pc_type is given."""
        given = {k: v for k, v in self.parameters.items() if not k.startswith(AUXILIARY_PREFIX)}
        defaults: dict[str, Any] = {"mat_type": "aij", "snes_rtol": 1e-9, "snes_stol": 1e-10}
        defaults |= {"snes_type": "ksponly"} if is_linear else _PICARD if self.picard else _NEWTON
        if given.get("pc_type", "lu") == "lu":
            defaults |= _DIRECT if "pc_type" in given else linear_solver
            if linear_solver is _LAGGED_LU and not is_linear:
                defaults["ksp_rtol"] = 1e-6  # the next nonlinear iteration does the rest
        else:
            defaults |= {"ksp_type": "gmres", "ksp_rtol": 1e-10}
        return {"solver_parameters": defaults | given, "options_prefix": self.prefix}


class _Lag:
    """Before each linear solve, factors the matrix again unless the old factors still serve."""

    def __init__(self) -> None:
        self.is_allowed = True

    def __call__(self, ksp: PETSc.KSP, *_: PETSc.Vec) -> None:
        served = 0 < ksp.getIterationNumber() <= _LAGGED_LU_MAX_ITERATIONS
        if not (self.is_allowed and served):
            ksp.pc.setReusePreconditioner(False)
            ksp.pc.setUp()  # it does nothing if the factors are those of the present matrix


class Solver:
    """Solves form(u; v) = rhs(v) for u, where the assembled `rhs` is 0 until `solve` gets one."""

    def __init__(
        self,
        solver_options: SolverOptions,
        form: ufl.Form,
        u: fd.Function,
        bcs: Sequence[fd.DirichletBC],
        linear_solver: Mapping[str, Any] = _MUMPS,
    ) -> None:
        self._u, self._team, self._inputs = u, solver_options.team, None
        rhs = self._rhs = fd.Cofunction(u.function_space().dual())

        def subtract_rhs(_: Any, residual: Any) -> None:
            with rhs.dat.vec_ro as vector:
                residual.axpy(-1, vector)

        jacobian, is_linear = linearised(form, u)
        self.is_linear = is_linear
        if is_linear:
            load = ufl.replace(form, {u: ufl.zero()})
            problem = fd.LinearVariationalProblem(
                jacobian, 0 if load.empty() else -load, u, bcs, constant_jacobian=True
            )
            self._inputs = ChangeDetector(solver_options.team, jacobian)
        else:
            jacobian = picard_matrix(form, u) if solver_options.picard else jacobian
            problem = fd.NonlinearVariationalProblem(form, u, bcs, jacobian)
        kind = fd.LinearVariationalSolver if is_linear else fd.NonlinearVariationalSolver
        self._solver = kind(
            problem,
            post_function_callback=subtract_rhs,
            **solver_options.keywords(is_linear, linear_solver),
        )
        self._lag = _Lag() if linear_solver is _LAGGED_LU else None
        if self._lag:
            self._solver.snes.ksp.setPreSolve(self._lag)

    def solve(self, rhs: np.ndarray | None = None) -> None:
        """Solves for u. `rhs` has a value for each of this rank's nodes, 0 at Dirichlet nodes."""
        if rhs is not None:
            self._rhs.dat.data_wo[...] = rhs
        has_changed = not self._inputs or self._inputs.changed()
        if has_changed and self.is_linear:
            self._solver.invalidate_jacobian()
        if self._lag:
            # A matrix that has stopped changing is worth its own factors.
            self._lag.is_allowed, guess = has_changed, self._u.dat.data_ro.copy()
            try:
                return solve_checked(self._solver.solve, self._u, self._team)
            except SolveFailed:
                if self._solver.snes.ksp.getConvergedReason() >= 0:
                    raise
                self._lag.is_allowed, self._u.dat.data_wo[...] = False, guess
        solve_checked(self._solver.solve, self._u, self._team)


def solve_checked(solve: Any, u: fd.Function, team: Team) -> None:
    """Calls `solve`, and raises SolveFailed unless it converges to a finite `u`."""
    try:
        solve()
    except fd.ConvergenceError as error:
        raise SolveFailed(" ".join(str(error).split())) from None
    if team.any(not np.isfinite(u.dat.data_ro).all()):
        raise SolveFailed("the solution has infinite or NaN values")


def linearised(form: ufl.Form, u: fd.Function) -> tuple[ufl.Form, bool]:
    """The Jacobian, and whether the form is linear in u.

    A condition on u makes the form nonlinear, though u may not occur in the Jacobian.
    """
    jacobian = expand_derivatives(fd.derivative(form, u))
    conditions = (
        node
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, ufl.classes.Condition)
    )
    return jacobian, not any(u in extract_coefficients(each) for each in (jacobian, *conditions))
