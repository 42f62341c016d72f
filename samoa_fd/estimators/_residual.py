"""Residual error indicators, derived from a weak form."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from ufl.algorithms import estimate_total_polynomial_degree

from samoa_fd._checks import whole
from samoa_fd._errors import InputError
from samoa_fd.estimators._strong_form import StrongForm
from samoa_fd.estimators._substitution import is_zero
from samoa_fd.estimators._weights import plain_weights, robust_weights
from samoa_fd.forest._team import team_of

PARTS = ("cell", "flux_jump", "boundary", "solution_jump")

_WEIGHTS = {"plain": plain_weights, "robust": robust_weights}
_EVENT = PETSc.Log.Event("SamoaEstimate")


def residual_indicator(
    F: Any, u: fd.Function, bcs: Any = None, *, weights: str = "plain", degree: int | None = None
) -> fd.Function:
    """A DG0 Function `eta` for the solution `u` of `F == 0`. The estimate is sqrt(sum(eta**2)).

    `weights` are "plain", powers of the cell size, or "robust", which also hold the form's own
    diffusion, advection and reaction. `degree` is that of the quadrature.
    """
    return ResidualEstimator(F, u, bcs, weights=weights, degree=degree).indicator()


class ResidualEstimator:
    """Derives the residuals once, and evaluates them for the values that the form then holds."""

    def __init__(
        self,
        F: Any,
        u: fd.Function,
        bcs: Any = None,
        *,
        weights: str = "plain",
        degree: int | None = None,
    ) -> None:
        if weights not in _WEIGHTS:
            raise InputError(f"weights must be {' or '.join(_WEIGHTS)}, not {weights!r}")
        self._degree = None if degree is None else whole("degree", degree, 0)
        with _EVENT:
            self._form, self._weights = StrongForm(F, u, bcs), weights
        self._space = fd.FunctionSpace(self._form.mesh, "DG", 0)
        self._assemblers: dict[tuple[float, ...], Any] = {}

    def indicator(self, **factors: float) -> fd.Function:
        """As `residual_indicator`. A factor, such as `flux_jump=0.25`, scales a part's square."""
        for name, factor in factors.items():
            if name not in PARTS or not factor >= 0:
                raise InputError(
                    f"factors must be 0 or more, and for {', '.join(PARTS)}; not {name}={factor}"
                )
        key = tuple(float(factors.get(part, 1)) for part in PARTS)
        with _EVENT:
            # Robust weights hold values, which may have changed.
            if key not in self._assemblers or self._weights == "robust":
                form = self._squares(*key)
                self._assemblers[key] = get_assembler(form) if form else None
            if self._assemblers[key] is None:
                return fd.Function(self._space, name="eta")
            return root_of(self._assemblers[key].assemble())

    def parts(self) -> dict[str, fd.Function]:
        """Indicators whose squares add up to that of `indicator()`, by name."""
        return {one: self.indicator(**{part: part == one for part in PARTS}) for one in PARTS}

    def _squares(self, cell: float, flux: float, boundary: float, jump: float) -> ufl.Form | None:
        form, length = self._form, ufl.FacetArea(self._form.mesh)
        inside = between = outside = ufl.zero()
        for each, weight in zip(form.equations, _WEIGHTS[self._weights](form), strict=True):
            inside += cell * weight.cell * _square(each.cell)
            between += (
                flux * weight.interior * _square(each.interior, each.interior_moment / length)
            )
            outside += (
                boundary * weight.boundary * _square(each.boundary, each.boundary_moment / length)
            )
            if each.is_broken:
                value = form.u[each.component] if each.component else form.u
                between += jump * weight.solution_jump * (value("+") - value("-")) ** 2
        test = fd.TestFunction(self._space)
        terms = ((inside, test, fd.dx), (between, ufl.avg(test), fd.dS), (outside, test, fd.ds))
        integrals = [
            square * share * measure(form.mesh, degree=self._quadrature(square))
            for square, share, measure in terms
            if not is_zero(square)
        ]
        return sum(integrals[1:], integrals[0]) if integrals else None

    def _quadrature(self, square: Any) -> int:
        """Exact for polynomials, up to a degree past which UFL's estimates run away."""
        if self._degree is not None:
            return self._degree
        most = 4 * self._form.u.ufl_element().embedded_superdegree + 10
        return int(min(estimate_total_polynomial_degree(square), most))


def _square(scalar: Any, vector: Any = None) -> Any:
    return scalar**2 if vector is None or is_zero(vector) else scalar**2 + ufl.dot(vector, vector)


def root_of(squares: fd.Cofunction) -> fd.Function:
    """An indicator from its assembled squares."""
    eta = fd.Function(squares.function_space().dual(), name="eta")
    values = squares.dat.data_ro.real
    if faults := team_of(eta.comm).sum(np.count_nonzero(~np.isfinite(values))):
        raise InputError(f"the indicator is NaN or infinite on {faults} cell(s); check u and F")
    eta.dat.data_wo[...] = np.sqrt(np.maximum(values, 0))  # quadrature weights may be negative
    return eta
