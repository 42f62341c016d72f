"""The weights of the squared residuals in an error indicator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from samoa_fd.estimators._compiled import space_of
from samoa_fd.estimators._geometry import facet_size
from samoa_fd.estimators._strong_form import Equation, StrongForm
from samoa_fd.estimators._substitution import coefficient_of, is_zero, lowered
from samoa_fd.grid.assembly._compiled_form import CompiledForm

_TINY = 1e-100  # keeps a weight finite where an equation has no terms at all


@dataclass(frozen=True, eq=False)
class Weights:
    cell: Any
    interior: Any
    boundary: Any
    solution_jump: Any
    slope_jump: Any = 0


class _Coefficients(NamedTuple):
    """The sizes of an equation's terms, from the fourth order down, at each cell's centre."""

    rigidity: Any
    diffusion: Any
    speed: Any
    reaction: Any


class CellValues(NamedTuple):
    """How a vector DG0 Function follows from expressions at the cells' centres, on any mesh."""

    integrals: CompiledForm  # of the expressions, and last of 1, by the midpoint rule
    size: int  # their number
    columns: Callable[[np.ndarray], list[np.ndarray]]  # the components, from the values

    def on(self, mesh: fd.MeshGeometry, inputs: list[Any]) -> fd.Function:
        """The positive parts of the components."""
        space = space_of(mesh, "DG", 0, (self.size,))
        integrals = self.integrals.vector(inputs, space).dat.data_ro.real
        values = integrals[:, :-1] / integrals[:, -1:]
        columns = self.columns(np.nan_to_num(values, posinf=1 / _TINY, neginf=-1 / _TINY))
        function = fd.Function(space_of(mesh, "DG", 0, (len(columns),)))
        function.dat.data_wo[...] = np.maximum(np.transpose(columns), 0)
        return function


class Linearisation:
    """Makes the Functions that robust weights contain, and notes how each is `computed`.

    The `inputs` hold all Functions and Constants of the strong form. `rate` stands for `Dt(u)`.
    """

    def __init__(self, form: StrongForm, inputs: list[Any], rate: fd.Function | None) -> None:
        self.form, self._inputs, self.rate = form, inputs, rate
        self.computed: dict[fd.Function, CellValues] = {}

    def at_centres(self, expressions: list[Any], columns: Any, count: int) -> list[Any]:
        """Stands for the `count` arrays that `columns` makes of the expressions' values."""
        mesh, vector = self.form.mesh, ufl.as_vector([*expressions, 1])
        test = fd.TestFunction(space_of(mesh, "DG", 0, (len(vector),)))
        integrals = CompiledForm(ufl.inner(vector, test) * fd.dx(mesh, degree=1), self._inputs)
        function = fd.Function(space_of(mesh, "DG", 0, (count,)))
        self.computed[function] = CellValues(integrals, len(vector), columns)
        return list(function)


def plain_weights(form: StrongForm) -> list[Weights]:
    """Powers of the cell's diameter and the facet's size (Verfürth 2013, section 1.4)."""
    diameter = ufl.CellDiameter(form.mesh)
    inner, outer = (facet_size(form.mesh, interior=each) for each in (True, False))
    by_order = (
        Weights(1, 1 / inner, 1 / outer, 0),
        Weights(diameter**2, inner, outer, 1 / inner),
        Weights(diameter**4, inner**3, outer**3, 1 / inner**3, 1 / inner),
    )
    return [by_order[form.orders[each.field]] for each in form.equations]


def robust_weights(linear: Linearisation) -> list[Weights]:
    """For the energy norm, from each cell's diffusion k, speed c and reaction r.

    Cells get min(h²/k, h/c, 1/r) and facets min(h/k, 1/c, 1/sqrt(k r)), as in John and Novo (2013).
    A facet takes the greater k of its sides (Bernardi and Verfürth 2000). A constraint beside an
    equation of diffusion k, such as that on the divergence in Stokes flow, gets min(k, 1/r). A
    rigidity b counts as the diffusion b/h².
    """
    form, coefficients = linear.form, _all_coefficients(linear)
    diameter = ufl.CellDiameter(form.mesh)
    inner, outer = (facet_size(form.mesh, interior=each) for each in (True, False))
    max_diffusion = _maximum(*(_maximum(b, k) for b, k, *_ in coefficients), _TINY)
    weights = []
    for equation, (b, k, c, r) in zip(form.equations, coefficients, strict=True):
        order = form.orders[equation.field]
        if order == 2:
            k = _maximum(k, b / diameter**2)
        if not order and any(form.orders.values()):
            cell, jump = _maximum(1 / max_diffusion, r, c / diameter), 0
            interior, boundary = _maximum(cell("+"), cell("-")) * inner, cell * outer
        else:
            cell = _maximum(k / diameter**2, c / diameter, r, _TINY)
            lower = _maximum(c, ufl.sqrt(k * r), _TINY)
            interior = _maximum(k("+") / inner, k("-") / inner, lower("+"), lower("-"))
            boundary, jump = _maximum(k / outer, lower), 0
            if equation.has_diffusion or order == 2:
                jump = _harmonic_mean(k) / inner + ufl.avg(c) + ufl.avg(r) * inner
        slope_jump = _harmonic_mean(b) / inner if order == 2 else 0
        weights.append(Weights(1 / cell, 1 / interior, 1 / boundary, jump, slope_jump))
    return weights


def _all_coefficients(linear: Linearisation) -> list[_Coefficients]:
    """The coefficients of each equation, with those that H(div) and H(curl) imply.

    A vector's mass term is the diffusion of its potentials. Where the vector lacks either a mass
    term or a diffusion, the other stands in for it, as for a domain of unit size. A multiplier in
    H¹ has the inverse of the potentials' diffusion.
    """
    form, found = linear.form, dict[Equation, _Coefficients]()
    masses: list[Any] = []
    for equation in form.equations:
        if equation.is_potential:
            found[equation] = _Coefficients(0, masses[-1], ufl.zero(), ufl.zero())
        elif equation.field.is_partly_continuous and (equation.row or not equation.has_diffusion):
            k, r = _vector_coefficients(linear, equation)
            masses.append(_first_positive(r, k))
            diffusion = _first_positive(k, r) if form.orders[equation.field] else ufl.zero()
            found[equation] = _Coefficients(0, diffusion, ufl.zero(), r)
        else:
            found[equation] = _scalar_coefficients(linear, equation)
    diffusive = {each.field for each in form.equations if each.has_diffusion}
    for equation, own in found.items():
        field = equation.field
        if form.orders[field] == 1 and not (field in diffusive or field.is_partly_continuous):
            mass = _maximum(*(masses or [each.diffusion for each in found.values()]), _TINY)
            found[equation] = own._replace(diffusion=1 / mass)
    return list(found.values())


def _scalar_coefficients(linear: Linearisation, equation: Equation) -> _Coefficients:
    """From linearising the equation in its own component of u."""
    size, u, component = linear.form.dimension, linear.form.u, equation.component
    orders = [*((k,) for k in range(size)), ()]
    rows = [_derivatives(each, u, component, orders) for each in (*equation.flux, equation.source)]
    (rigidity,) = _derivatives(equation.bending[0, 0], u, component, [(0, 0)])
    sizes = functools.partial(
        _sizes_of_terms, size, equation.field.is_fourth_order, equation.has_diffusion
    )
    expressions = [*(each for row in rows for each in row), rigidity]
    return _Coefficients(*linear.at_centres(expressions, sizes, len(_Coefficients._fields)))


def _sizes_of_terms(
    size: int, is_plate: bool, has_diffusion: bool, values: np.ndarray
) -> list[np.ndarray]:
    """`_Coefficients` from the derivatives of the flux and the source, and the rigidity.

    The diffusion is the least eigenvalue of the diffusion tensor's symmetric part.
    """
    jacobian, b = values[:, :-1].reshape(-1, size + 1, size + 1), values[:, -1]
    tensor, reaction = jacobian[:, :size, :size], jacobian[:, size, size]
    # The whole form may have either sign, so each term's is taken relative to the leading one's.
    # A reaction that makes u grow adds nothing to the energy norm.
    sign = np.sign(b if is_plate else sum(tensor[:, k, k] for k in range(size)))
    if size == 2:  # a call of LAPACK for each cell would take longer than the indicator
        (xx, xy), (yx, yy) = tensor.transpose(1, 2, 0)
        mean, radius = sign * (xx + yy) / 2, np.hypot(xx - yy, xy + yx) / 2
        # As the determinant over the other eigenvalue, it is not lost if that is far greater.
        determinant, greatest = xx * yy - (xy + yx) ** 2 / 4, mean + radius
        diffusion = np.divide(determinant, greatest, out=np.zeros(len(b)), where=mean > 0)
    else:
        symmetric = sign[:, None, None] * (tensor + tensor.transpose(0, 2, 1)) / 2
        diffusion = np.linalg.eigvalsh(symmetric)[:, 0]
    speed = np.sqrt(sum((jacobian[:, size, k] - jacobian[:, k, size]) ** 2 for k in range(size)))
    damping = reaction * sign if has_diffusion or is_plate else abs(reaction)
    return [abs(b), diffusion, speed, damping]


def _vector_coefficients(linear: Linearisation, equation: Equation) -> list[Any]:
    """The factors of the div-div or curl-curl term and of the mass term, for one component."""
    size, u, component = linear.form.dimension, linear.form.u, equation.component
    diagonal = (_derivatives(equation.flux[k], u, component, [(k,)])[0] for k in range(size))
    directions = size - 1 if equation.field.sobolev_space == ufl.HCurl else 1
    unknowns = [u] if linear.rate is None else [u, linear.rate]
    mass = sum(abs(_derivatives(equation.source, w, component, [()])[0]) for w in unknowns)
    return linear.at_centres([sum(diagonal) / directions, mass], _absolute_values, 2)


def _absolute_values(values: np.ndarray) -> list[np.ndarray]:
    return list(abs(values).T)


def _derivatives(
    expression: Any, u: fd.Function, component: tuple[int, ...], orders: list[Any]
) -> list[Any]:
    """The derivatives of an expression with respect to derivatives of one component of u."""
    if is_zero(expression):
        return [expression] * len(orders)
    linear = lowered(ufl.derivative(expression, u, fd.TrialFunction(u.function_space())))
    return [coefficient_of(linear, component, directions) for directions in orders]


def _first_positive(first: Any, second: Any) -> Any:
    return ufl.conditional(first > 0, first, ufl.conditional(second > 0, second, 1))


def _harmonic_mean(k: Any) -> Any:
    return 2 * k("+") * k("-") / (k("+") + k("-") + _TINY)


def _maximum(*values: Any) -> Any:
    return functools.reduce(ufl.max_value, values)
