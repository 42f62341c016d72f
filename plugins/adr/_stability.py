"""The longest stable step of a scheme that is not A-stable."""

from __future__ import annotations

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

_ITERATIONS = 40
_SAFETY = 0.85
# No step keeps Euler's method stable on the imaginary axis, so eigenvalues count as at least this
# far from it. What grows then does so slowly, and the temporal indicator sees it.
_STEEPEST = math.radians(85)


def stable_step(
    a: np.ndarray, b: np.ndarray, mass: ufl.Form, stiffness: ufl.Form, bcs: Sequence[fd.DirichletBC]
) -> float:
    """For the Runge-Kutta tableau (a, b), applied to mass u_t + stiffness u = 0."""
    if stiffness.empty():
        return math.inf
    rates = _eigenvalues(mass, stiffness, bcs)
    rates = rates[(abs(rates) > 0) & (rates.real > -0.1 * abs(rates))]  # the others truly grow
    if not len(rates):
        return math.inf
    rates = abs(rates) * np.exp(1j * np.minimum(abs(np.angle(rates)), _STEEPEST))
    steps = 2 ** np.arange(-6, 12, 1 / 32) / abs(rates).max()
    z = -steps[:, None] * rates
    stages = np.linalg.solve(np.eye(len(b)) - z[..., None, None] * a, np.ones((len(b), 1)))
    grows = (abs(1 + z * (stages[..., 0] @ b)) > 1 + 1e-9).any(axis=1)
    if not grows.any():
        return math.inf
    return float(f"{_SAFETY * steps[grows.argmax()]:.2g}")  # rounded, to be the same on any ranks


def _eigenvalues(mass: ufl.Form, stiffness: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> np.ndarray:
    """Arnoldi's estimates of the outermost ones, which GMRES has on the way."""
    test = mass.arguments()[0]
    space = test.function_space()
    x, y = fd.SpatialCoordinate(space.mesh())
    width = fd.assemble(1 * fd.dx(space.mesh())) ** 0.5
    noise = fd.Function(space).interpolate(fd.sin(1e4 * fd.sin(7919 * x / width + 977 * y / width)))
    start = fd.assemble(noise * test * fd.dx, bcs=bcs)
    matrices = [fd.assemble(form, bcs=bcs, mat_type="aij") for form in (stiffness, mass)]

    krylov = PETSc.KSP().create(space.mesh().comm)
    krylov.setOperators(*(matrix.petscmat for matrix in matrices))
    krylov.setType("gmres")
    krylov.setGMRESRestart(_ITERATIONS + 1)
    krylov.setTolerances(rtol=1e-12, max_it=_ITERATIONS)
    krylov.setComputeEigenvalues(True)
    krylov.pc.setType("lu")
    krylov.pc.setFactorSolverType("mumps")
    with start.dat.vec_ro as right, noise.dat.vec_wo as result:
        krylov.solve(right, result)
    rates = np.array(krylov.computeEigenvalues())
    krylov.destroy()
    return rates
