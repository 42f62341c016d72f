"""What the squares of an equation's residuals are multiplied by."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from samoa_fd.estimators._strong_form import Equation, StrongForm
from samoa_fd.estimators._substitution import factor_of, is_zero, lowered

_TINY = 1e-100  # keeps a weight finite where an equation has no terms at all


@dataclass(frozen=True, eq=False)
class Weights:
    cell: Any
    interior: Any
    boundary: Any
    solution_jump: Any


def plain_weights(form: StrongForm) -> list[Weights]:
    """Powers of the cell's diameter and the edge's length (Verfürth 2013, section 1.4)."""
    diameter, length = ufl.CellDiameter(form.mesh), ufl.FacetArea(form.mesh)
    diffusing = {each.field for each in form.equations if each.diffuses}
    in_h1 = Weights(diameter**2, length, length, 1 / length)
    in_l2 = Weights(1, 1 / length, 1 / length, 0)
    return [in_h1 if each.field in diffusing else in_l2 for each in form.equations]


def robust_weights(form: StrongForm) -> list[Weights]:
    """For the energy norm, from each cell's diffusion k, speed c and reaction r.

    Cells get min(h²/k, h/c, 1/r) and edges min(h/k, 1/c, 1/sqrt(k r)), as in John and Novo (2013).
    An edge takes the greater k of its sides (Bernardi and Verfürth 2000). A constraint beside an
    equation of diffusion k, such as that on the divergence in Stokes flow, gets min(k, 1/r).
    """
    diameter, length = ufl.CellDiameter(form.mesh), ufl.FacetArea(form.mesh)
    diffusing = {each.field for each in form.equations if each.diffuses}
    rates = [_rates(form, each) for each in form.equations]
    strongest = _greatest(*(each[0] for each in rates), _TINY)
    weights = []
    for equation, (k, c, r) in zip(form.equations, rates, strict=True):
        if diffusing and equation.field not in diffusing:
            cell = _greatest(1 / strongest, r, c / diameter)
            edge, jump = cell * length, 0
        else:
            cell = _greatest(k / diameter**2, c / diameter, r, _TINY)
            edge = _greatest(k / length, c, ufl.sqrt(k * r), _TINY)
            harmonic = 2 * k("+") * k("-") / (k("+") + k("-") + _TINY)
            jump = harmonic / length + ufl.avg(c + r * length) if equation.diffuses else 0
        weights.append(Weights(1 / cell, 1 / _greatest(edge("+"), edge("-")), 1 / edge, jump))
    return weights


def _rates(form: StrongForm, equation: Equation) -> list[Any]:
    """Diffusion, speed and reaction at each cell's centre, by linearising in the own unknown."""
    component, change = equation.component, fd.TrialFunction(form.u.function_space())

    def slopes(expression: Any) -> list[Any]:
        """With respect to the unknown's derivatives in x and y, and to its value."""
        if is_zero(expression):
            return [expression] * 3
        linear = lowered(ufl.derivative(expression, form.u, change))
        return [factor_of(linear, component, direction) for direction in (0, 1, None)]

    (xx, xy, x0), (yx, yy, y0) = (slopes(equation.flux[k]) for k in (0, 1))
    along_x, along_y, reaction = slopes(equation.source)
    least = abs(xx + yy) / 2 - ufl.sqrt(((xx - yy) ** 2 + (xy + yx) ** 2) / 4)  # eigenvalue
    speed = ufl.sqrt((along_x - x0) ** 2 + (along_y - y0) ** 2)
    # The form may have either sign, and a reaction that feeds u adds nothing to the norm.
    damping = reaction * ufl.sign(xx + yy) if equation.diffuses else abs(reaction)
    rates = ufl.as_vector([ufl.max_value(least, 0), speed, ufl.max_value(damping, 0)])
    return list(fd.Function(fd.VectorFunctionSpace(form.mesh, "DG", 0, dim=3)).interpolate(rates))


def _greatest(*values: Any) -> Any:
    return functools.reduce(ufl.max_value, values)
