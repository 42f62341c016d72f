"""Interior-penalty DG, with upwind advection."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd.toolkit import forest_of, from_inside, numbering_of

from ._assembly import ChangeDetector
from ._continuous import Galerkin
from ._terms import Terms, largest_eigenvalue

_SAMPLING_DEGREE = 5  # diffusion is sampled at the nodes of this DG element


class SymmetricPenalty(Galerkin):
    """The symmetric interior penalty method (SIPG).

    The penalty of an interior edge is `penalty` times the mean of C k over its two cells, and that
    of a boundary edge `penalty` times 2 C k. The trace constant C = p (p + 1) |∂K| / (2 |K|) bounds
    the square of a gradient on ∂K by that on the cell K (Warburton and Hesthaven 2003), and k is
    the square of the cell's greatest diffusivity over its mean. By Young's inequality, any
    `penalty` above 1/2 then makes each cell's share of the form coercive.
    """

    family = "DG"
    symmetry = 1  # the factor of the adjoint consistency term

    def __init__(self, terms: Terms, penalty: float | None = None) -> None:
        super().__init__(terms)
        self._factor = 1.0 if penalty is None else penalty
        self._diffusion = largest_eigenvalue(terms.diffusion(self._lagged, terms.span.end))
        self._penalty = fd.Function(fd.FunctionSpace(terms.mesh, "DG", 0))
        self._inputs = ChangeDetector(self.team, self._diffusion)

    def operator(self, u: Any, v: Any, t: Any, terms: Terms) -> ufl.Form:
        normal, penalty = terms.normal, self._penalty
        flux, diffusion = from_inside(terms.flux(u, ufl.grad(u), t)), terms.diffusion(u, t)
        adjoint = self.symmetry * ufl.dot(ufl.grad(v), from_inside(diffusion))
        velocity, drift = from_inside(terms.velocity(u, t)), from_inside(terms.drift(u, t))

        def normal_average(vector: Any) -> Any:
            return ufl.dot(_average(vector), normal("+"))

        speed, jump = normal_average(velocity), ufl.jump(u)
        # Upwinding is a central flux plus |speed| / 2 times the jump. The drift is part of a, so
        # `flux` holds its central flux already.
        jump_weight = ufl.avg(penalty) + (abs(speed) + abs(normal_average(drift))) / 2
        interior = (jump_weight * jump - normal_average(flux)) * ufl.jump(v)
        interior -= (normal_average(adjoint) + speed * ufl.avg(v)) * jump
        form = terms.weak(u, v, t) + interior * terms.dS
        for tag, value in terms.dirichlet(t).items():
            inflow_speed = ufl.max_value(-ufl.dot(velocity + drift, normal), 0)
            boundary = ((2 * penalty + inflow_speed) * (u - value) - ufl.dot(flux, normal)) * v
            form += (boundary - ufl.dot(adjoint, normal) * (u - value)) * terms.ds_on(tag)
        return form

    def bcs(self, t: Any) -> list[fd.DirichletBC]:
        return []

    def _stabilise(self) -> None:
        terms, degree = self.terms, self.terms.degree
        forest, numbering = forest_of(terms.grid), numbering_of(terms.grid)
        samples = fd.Function(fd.FunctionSpace(terms.mesh, "DG", _SAMPLING_DEGREE))
        greatest = numbering.coefficients(samples.interpolate(self._diffusion)).max(axis=1)
        test = fd.TestFunction(self._penalty.function_space())
        integral = numbering.read(fd.assemble((self._diffusion + 1e-300) * test * terms.dx))[:, 0]
        corners, areas = forest.corners(), forest.areas()
        perimeters = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).sum(axis=1)
        contrast = np.clip(greatest * areas / np.maximum(integral, 1e-300), 1, 1e3)
        bound = degree * (degree + 1) / 2 * perimeters / areas * np.maximum(greatest, 0) * contrast
        numbering.write(self._penalty, self._factor * bound[:, None])


class IncompletePenalty(SymmetricPenalty):
    """The incomplete interior penalty method (IIPG)."""

    symmetry = 0


class NonSymmetricPenalty(SymmetricPenalty):
    """The non-symmetric interior penalty method (NIPG)."""

    symmetry = -1


def _average(vector: Any) -> Any:
    return vector if isinstance(vector, ufl.classes.Zero) else ufl.avg(vector)
