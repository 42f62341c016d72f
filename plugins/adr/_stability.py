"""The longest stable step of a scheme that is not A-stable."""

from __future__ import annotations

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

_ARNOLDI_ITERATIONS = 40
_SAFETY = 0.85  # the fraction of the estimated stability limit that a step may reach
# No step keeps Euler's method stable on the imaginary axis, so an eigenvalue's angle to the real
# axis counts as at most this. A mode beyond it grows slowly, and the temporal indicator sees it.
_MAX_ANGLE = math.radians(85)


def stable_step(
    a: np.ndarray, b: np.ndarray, mass: ufl.Form, stiffness: ufl.Form, bcs: Sequence[fd.DirichletBC]
) -> float:
    """A stable step in s of the Runge-Kutta tableau (a, b), for mass u_t + stiffness u = 0.

    It is a safe fraction of the first step dt for which the stability function
    R(z) = 1 + z b·(I - z a)⁻¹ 1 exceeds 1 in modulus, at z = -dt times an eigenvalue. Without such
    a step it is infinite.
    """
    if stiffness.empty():
        return math.inf
    eigenvalues = _eigenvalues(mass, stiffness, bcs)
    # Modes that grow in the exact solution too do not limit the step.
    eigenvalues = eigenvalues[(abs(eigenvalues) > 0) & (eigenvalues.real > -0.1 * abs(eigenvalues))]
    if not len(eigenvalues):
        return math.inf
    eigenvalues = abs(eigenvalues) * np.exp(1j * np.minimum(abs(np.angle(eigenvalues)), _MAX_ANGLE))
    steps = 2 ** np.arange(-6, 12, 1 / 32) / abs(eigenvalues).max()
    z = -steps[:, None] * eigenvalues
    stages = np.linalg.solve(np.eye(len(b)) - z[..., None, None] * a, np.ones((len(b), 1)))
    is_unstable = (abs(1 + z * (stages[..., 0] @ b)) > 1 + 1e-9).any(axis=1)
    if not is_unstable.any():
        return math.inf
    # Two digits, so that rounding errors do not make the step depend on the number of ranks.
    return float(f"{_SAFETY * steps[is_unstable.argmax()]:.2g}")


def _eigenvalues(mass: ufl.Form, stiffness: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> np.ndarray:
    """Ritz values for the extreme eigenvalues of mass⁻¹ stiffness, from GMRES's Arnoldi process."""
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
    krylov.setGMRESRestart(_ARNOLDI_ITERATIONS + 1)
    krylov.setTolerances(rtol=1e-12, max_it=_ARNOLDI_ITERATIONS)
    krylov.setComputeEigenvalues(True)
    krylov.pc.setType("lu")
    krylov.pc.setFactorSolverType("mumps")
    with start.dat.vec_ro as right, noise.dat.vec_wo as result:
        krylov.solve(right, result)
    eigenvalues = np.array(krylov.computeEigenvalues())
    krylov.destroy()
    return eigenvalues
