"""Copies what a script has set on PETSc's solver objects, besides their options."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from samoa_fd._errors import InputError
from samoa_fd.grid.discretisation._petsc import c_function, check

# Each NAME has the methods getNAME and setNAME.
_SNES_SETTINGS = (
    "Type Tolerances DivergenceTolerance NormSchedule MaxFunctionEvaluations MaxStepFailures "
    "MaxKSPFailures ErrorIfNotConverged UseEW"
)
_KSP_SETTINGS = (
    "Type Tolerances PCSide NormType ComputeEigenvalues ComputeSingularValues InitialGuessNonzero "
    "InitialGuessKnoll ErrorIfNotConverged"
)
_EPS_SETTINGS = "Type ProblemType Tolerances WhichEigenpairs Target ConvergenceTest TrueResidual"
# Python functions, each with its further arguments. A solver may have several monitors.
_CALLBACKS = {
    "snes": ("Monitor", "ConvergenceTest", "Update", "InitialGuess"),
    "ksp": ("Monitor", "ConvergenceTest"),
}
# These need nothing but the matrix. Others get index sets, levels or further matrices.
_ALGEBRAIC = "none jacobi pbjacobi sor lu cholesky ilu icc svd bjacobi gamg hypre"
_FACTORS = ("lu", "cholesky", "ilu", "icc")
_USUAL_RTOL = 1e-5  # PETSc's default


def bounds_of(snes: PETSc.SNES) -> tuple[PETSc.Vec, ...]:
    """The lower and the upper bound that a solver has been given, or nothing."""
    if not (snes.getType() or "").startswith("vi"):
        return ()
    lower, upper = (
        _c_value("SNESVIGetVariableBounds", snes, ctypes.c_void_p, 2, n) for n in (0, 1)
    )
    return tuple(snes.getVariableBounds()) if lower and upper else ()


def callbacks_of(snes: PETSc.SNES, options: Mapping[str, Any]) -> list[tuple[str, str, Any]]:
    """The Python objects that a script has given to a solver: where, as what, and the arguments.

    Raises an InputError for settings that cannot be read back, and so would be lost.
    """
    _check_inner_solvers(snes, options)
    found = []
    for place, solver in (("snes", snes), ("ksp", snes.ksp)):
        for name in _CALLBACKS[place]:
            given = getattr(solver, f"get{name}")() or []
            found += [
                (place, name, each) for each in (given if name == "Monitor" else [given]) if each
            ]
    if precheck := snes.getLineSearch().getAttr("__precheck__") or snes.getAttr("__precheck__"):
        found.append(("snes", "LineSearchPreCheck", precheck))
    if (context := snes.getApplicationContext()) is not None:
        found.append(("snes", "ApplicationContext", (context,)))
    if snes.ksp.pc.getType() == "python" and "pc_python_type" not in options:
        found.append(("pc", "PythonContext", (snes.ksp.pc.getPythonContext(),)))
    return found


def copy_snes(
    old: PETSc.SNES, new: PETSc.SNES, callbacks: list[Any], options: Mapping[str, Any]
) -> None:
    """Gives a new solver, which has the same options, the old one's other settings."""
    _copy(old, new, _SNES_SETTINGS)
    if old.getUseEW():
        new.setParamsEW(**old.getParamsEW())
    if _c_value("SNESGetForceIteration", old, ctypes.c_bool):
        new.setForceIteration(True)
    if old.getLineSearch().getType():
        _copy(old.getLineSearch(), new.getLineSearch(), "Type Tolerances")
    _copy_ksp(old.ksp, new.ksp, keeps_rtol=not old.getUseEW())
    solvers = {"snes": new, "ksp": new.ksp, "pc": new.ksp.pc}
    for place, name, arguments in callbacks:
        getattr(solvers[place], f"set{name}")(*arguments)
    for before, after in ((old, new), (old.ksp, new.ksp)):
        if before.getAttr("__history__") is not None:
            after.setConvergenceHistory()


def copy_eps(old: Any, new: Any) -> None:
    """The same for SLEPc's eigensolver."""
    if old.getMonitor():
        raise InputError(
            "an eigensolver with a Python monitor cannot be carried; use the option eps_monitor, "
            "or carry its problem and make the solver again"
        )
    _copy(old, new, _EPS_SETTINGS)
    if old.getWhichEigenpairs() == old.Which.ALL:
        new.setInterval(*old.getInterval())
    _copy(old.getST(), new.getST(), "Type")
    if old.getST().getShift() not in (0, old.getTarget()):
        new.getST().setShift(old.getST().getShift())
    _copy_ksp(old.getST().getKSP(), new.getST().getKSP())


def _copy_ksp(old: PETSc.KSP, new: PETSc.KSP, keeps_rtol: bool = True) -> None:
    rtol = new.getTolerances()[0]
    _copy(old.pc, new.pc, "Type UseAmat")
    if old.getType():
        _copy(old, new, _KSP_SETTINGS)
    if not keeps_rtol:  # Eisenstat and Walker's method has changed it
        new.setTolerances(rtol=rtol)
    integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    if old.getType() in ("gmres", "fgmres", "lgmres"):
        new.setGMRESRestart(_c_value("KSPGMRESGetRestart", old, integer))
    if _c_value("KSPGetReusePreconditioner", old, ctypes.c_bool):
        new.pc.setReusePreconditioner(True)
    if (kind := old.pc.getType()) in _FACTORS:
        _copy(old.pc, new.pc, "FactorSolverType")
        shift = _c_value("PCFactorGetShiftType", old.pc, ctypes.c_int)
        new.pc.setFactorShift(shift, _c_value("PCFactorGetShiftAmount", old.pc, ctypes.c_double))
    if kind in ("ilu", "icc"):
        new.pc.setFactorLevels(_c_value("PCFactorGetLevels", old.pc, integer))
    if kind == "hypre":
        _copy(old.pc, new.pc, "HYPREType")


def _copy(old: Any, new: Any, names: str) -> None:
    """Sets only what differs, since setting a type resets all that depends on it."""
    for name in names.split():
        value = getattr(old, f"get{name}")()
        if value is not None and value != getattr(new, f"get{name}")():
            getattr(new, f"set{name}")(*(value if isinstance(value, tuple) else [value]))


def _check_inner_solvers(snes: PETSc.SNES, options: Mapping[str, Any]) -> None:
    advice = "give that through solver_parameters, or set it again in a subclass's __carry__"
    kind = snes.ksp.pc.getType()
    if kind and kind != options.get("pc_type") and kind not in [*_ALGEBRAIC.split(), "python"]:
        raise InputError(
            f"the solver's preconditioner was set to {kind} on PETSc's own object, so what it was "
            f"given there cannot be carried; {advice}"
        )
    if snes.hasNPC() and not any(name.startswith("npc_") for name in options):
        raise InputError(
            f"the solver's nonlinear preconditioner was set on PETSc's own object; {advice}"
        )
    if kind != "fieldsplit":
        return
    prefix = snes.getOptionsPrefix() or ""
    for inner in _split_solvers(snes.ksp.pc):
        name = inner.getOptionsPrefix().removeprefix(prefix)
        is_given = any(key.endswith("ksp_rtol") and key != "ksp_rtol" for key in options)
        if inner.getMonitor() or not (is_given or inner.getTolerances()[0] == _USUAL_RTOL):
            raise InputError(
                f"the inner solver {name} has a monitor or a tolerance that was set on PETSc's "
                f"own object, and that cannot be carried; {advice}"
            )


def _split_solvers(pc: PETSc.PC) -> list[PETSc.KSP]:
    """None before the first solve, which makes them."""
    try:
        return list(pc.getFieldSplitSubKSP())
    except PETSc.Error:
        return []


def _c_value(function: str, solver: Any, kind: Any, count: int = 1, wanted: int = 0) -> Any:
    """One result of a getter in PETSc's C library, where petsc4py has none."""
    results = [kind() for _ in range(count)]
    check(c_function(function)(ctypes.c_void_p(solver.handle), *map(ctypes.byref, results)))
    return results[wanted].value
