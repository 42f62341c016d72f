"""Residual error indicators, derived from a weak form."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import ufl

from samoa_fd._checks import whole
from samoa_fd._errors import InputError
from samoa_fd.estimators._checks import checked_conditions, mesh_of, residual_form, sides_of
from samoa_fd.estimators._compiled import EVENT, derived_once, indicator_from, space_of
from samoa_fd.estimators._geometry import facet_size
from samoa_fd.estimators._masks import Mask, place_of
from samoa_fd.estimators._quadrature import degree_for, with_bounded_degree
from samoa_fd.estimators._rates import Rate, has_time_derivative
from samoa_fd.estimators._solved import SolutionCheck
from samoa_fd.estimators._strong_form import StrongForm
from samoa_fd.estimators._substitution import is_zero
from samoa_fd.estimators._weights import (
    CellValues,
    Linearisation,
    Weights,
    plain_weights,
    robust_weights,
)
from samoa_fd.grid.assembly._cache import signature_of
from samoa_fd.grid.assembly._compiled_form import CompiledForm

PARTS = ("cell", "flux_jump", "boundary", "solution_jump")

_WEIGHTS = ("plain", "robust")


class _Squares(NamedTuple):
    """The squared indicator on any mesh. Its inputs are the form's, the masks and `cell_values`."""

    cell_values: list[CellValues]
    kernels: CompiledForm


def residual_indicator(
    F: Any,
    u: fd.Function,
    bcs: Any = None,
    *,
    weights: str = "plain",
    degree: int | None = None,
    stepper: Any = None,
) -> fd.Function:
    """The residual error indicator of a solution, derived from its weak form. It is collective.

    For each component v of the test function, the cell integrals of `F` are written as
    `source * v + flux · grad v` and integrated by parts. With plain weights, a cell K of diameter h
    whose facets E have the sizes e gets

        eta² = h² ‖source - div flux‖²_K
               + sum over interior facets of (e/2 ‖[flux · n] + g‖²_E + 1/(2e) ‖[u]‖²_E)
               + sum over boundary facets of e ‖flux · n + g‖²_E,

    where [.] is the jump across a facet, and g multiplies v in the form's own facet integrals. The
    jump of u counts only in a discontinuous space. A field whose flux contains no gradient, such as
    the pressure of Stokes flow, is tested in L²: its cell residual has the weight 1, and its own
    jumps do not count. The error estimate is sqrt(sum(eta**2)).

    A field in H(div) also gets the residuals of curl(source), and one in H(curl) those of
    div(source). A fourth-order form is integrated by parts twice, and its error is that in H².
    Irksome's `Dt(u)` is given the value that the form itself implies, so that the indicator is
    of the error in space at the end of the step.

    Parameters
    ----------
    F : ufl.Form or ufl.equation.Equation
        The weak form, as `F`, `F == 0` or `a == L`, with any stabilisation. It may contain
        Irksome's `Dt`; advance the time first, and add any explicit part to the form.
    u : firedrake.Function
        The solution, on any mesh of intervals, triangles, quadrilaterals or tetrahedra.
    bcs : firedrake.DirichletBC, a list or tuple of them, or None, default None
        The conditions of the solve. A component has no flux residual on the facets where they fix
        it. With None, every boundary condition is taken to be a part of the form.
    weights : {"plain", "robust"}, default "plain"
        "plain" weights are powers of a cell's diameter h and a facet's size e, and estimate the
        H¹ error. "robust" ones estimate the energy norm, also where coefficients jump or advection
        or reaction dominates: min(h²/k, h/c, 1/r) on cells and min(e/k, 1/c, 1/sqrt(k r)) on
        facets, for the form's own diffusion k, speed c and reaction r.
    degree : int or None, default None
        The degree of the quadrature. With None it is UFL's estimate, but at most 4 p + 10 for
        elements of degree p.
    stepper : an Irksome stepper or None, default None
        It tells which Constant is the time, and the velocity in a form with `Dt(u, 2)`, where `F`
        or `bcs` need them. With None it is the stepper that advances `u`.

    Returns
    -------
    firedrake.Function
        The indicator `eta`, a DG0 Function on the mesh of `u`.

    Raises
    ------
    InputError
        If the indicator is not finite, if `u` has a trace, quadrature or Piola-mapped tensor
        element, or if a term gives no residual, which is then named: third derivatives of the test
        function, second ones that its element and the facet terms do not allow, diffusion along
        facets, `cell_avg`, a symbolic `interpolate`, a Cofunction, a point integral, or a Function
        of another mesh.

    Warns
    -----
    AccuracyWarning
        If `u` does not solve `F`, as after `old.assign(u)`.

    Examples
    --------
    >>> solve(F == 0, u, bc)
    >>> grid = grid.adapted(marking.doerfler(residual_indicator(F, u, bc), 0.5))
    """
    estimator = ResidualEstimator(F, u, bcs, weights=weights, degree=degree, stepper=stepper)
    estimator._prepare(check=True)
    return estimator._evaluate({})


class ResidualEstimator:
    """A weak form's indicator and its parts, to be evaluated many times on one mesh.

    `residual_indicator` gives the formula and the terms that are refused.
    Every method is collective.

    Parameters
    ----------
    F : ufl.Form or ufl.equation.Equation
        The weak form, as `F`, `F == 0` or `a == L`, with any stabilisation. It may contain
        Irksome's `Dt`; advance the time first, and add any explicit part to the form.
    u : firedrake.Function
        The solution, on any mesh of intervals, triangles, quadrilaterals or tetrahedra.
    bcs : firedrake.DirichletBC, a list or tuple of them, or None, default None
        The conditions of the solve. A component has no flux residual on the facets where they fix
        it. With None, every boundary condition is taken to be a part of the form.
    weights : {"plain", "robust"}, default "plain"
        "plain" weights are powers of a cell's diameter h and a facet's size e, and estimate the
        H¹ error. "robust" ones estimate the energy norm, also where coefficients jump or advection
        or reaction dominates: min(h²/k, h/c, 1/r) on cells and min(e/k, 1/c, 1/sqrt(k r)) on
        facets, for the form's own diffusion k, speed c and reaction r.
    degree : int or None, default None
        The degree of the quadrature. With None it is UFL's estimate, but at most 4 p + 10 for
        elements of degree p.
    stepper : an Irksome stepper or None, default None
        It tells which Constant is the time, and the velocity in a form with `Dt(u, 2)`, where `F`
        or `bcs` need them. With None it is the stepper that advances `u`.
    """

    def __init__(
        self,
        F: Any,
        u: fd.Function,
        bcs: Any = None,
        *,
        weights: str = "plain",
        degree: int | None = None,
        stepper: Any = None,
    ) -> None:
        if weights not in _WEIGHTS:
            raise InputError(f"weights must be {' or '.join(_WEIGHTS)}, not {weights!r}")
        self._degree = None if degree is None else whole("degree", degree, 0)
        self._mesh = mesh = mesh_of(u, "u")
        if stepper is not None and getattr(stepper, "u0", None) is not u:
            raise InputError(
                f"the {type(stepper).__name__} given as stepper does not advance u; give the "
                "Irksome stepper that does"
            )
        with EVENT:
            self._bcs, self._sides = checked_conditions(bcs, u), sides_of(F, u)
            self._u, self._weights, self._rate = u, weights, None
            signature, self._inputs = signature_of(mesh, self._sides, [u])
            conditions = tuple((place_of(bc), repr(bc.sub_domain)) for bc in self._bcs)
            self._key: Any = signature, conditions
            if derived_once(mesh, ("Dt", self._key), lambda: has_time_derivative(self._F)):
                self._rate = Rate(self._F, u, self._bcs, stepper)
                self._key, self._inputs = (self._rate.key, conditions), self._rate.inputs
            masks: list[Mask] = derived_once(
                mesh, ("masks", self._key), lambda: list(self._form.masks)
            )
            self._masks = [each.on(mesh) for each in masks]
            self._space = space_of(mesh, "DG", 0)

    def indicator(self, **factors: float) -> fd.Function:
        """The indicator for the values that `u` and the form's coefficients have now.

        Without factors, it gives an `AccuracyWarning` if `u` does not solve the form. With any, the
        estimate is your own, and may be of a form that `u` only nearly solves.

        Parameters
        ----------
        **factors : float
            Factors, 0 or more, on the squares of the indicator's parts, as in `flux_jump=0.25`.

        Other Parameters
        ----------------
        cell : float, default 1
            The factor on the strong residual in the cell.
        flux_jump : float, default 1
            The factor on the jump of the normal flux across interior facets.
        boundary : float, default 1
            The factor on the residual of Neumann, Robin and Nitsche conditions.
        solution_jump : float, default 1
            The factor on the jump of `u`, and in a fourth-order form on that of its gradient.

        Returns
        -------
        firedrake.Function
            A new DG0 Function `eta`. The error estimate is sqrt(sum(eta**2)).
        """
        for name, factor in factors.items():
            if name not in PARTS or not factor >= 0:
                raise InputError(
                    f"the factor {name}={factor} is not valid; give a number, 0 or more, for any "
                    f"of {', '.join(PARTS)}"
                )
        self._prepare(check=not factors)
        return self._evaluate(factors)

    def _prepare(self, *, check: bool) -> None:
        """Finds the rate in a form with `Dt`, which `u` then solves, or else may `check` `u`."""
        with EVENT:
            if self._rate is not None:
                self._rate.update()
            elif check:
                self._check.warn_if_unsolved(stacklevel=3)

    def _evaluate(self, factors: dict[str, float]) -> fd.Function:
        by_part = tuple(float(factors.get(part, 1)) for part in PARTS)
        key = self._key, self._weights, self._degree, by_part
        with EVENT:
            squares = derived_once(self._mesh, key, lambda: self._compile(by_part))
            inputs = self._inputs + self._masks
            inputs += [each.on(self._mesh, inputs) for each in squares.cell_values]
            return indicator_from(squares.kernels, inputs, self._space)

    def parts(self) -> dict[str, fd.Function]:
        """The indicator's four parts, whose squares add up to the square of `indicator()`.

        Returns
        -------
        dict of str to firedrake.Function
            DG0 Functions under "cell", "flux_jump", "boundary" and "solution_jump".
        """
        self._prepare(check=True)
        return {one: self._evaluate({part: part == one for part in PARTS}) for one in PARTS}

    @cached_property
    def _F(self) -> ufl.Form:
        return residual_form(self._sides, self._u)

    @cached_property
    def _form(self) -> StrongForm:
        """It is derived only if no form of this signature has left the kernels that are needed."""
        steady = self._F if self._rate is None else self._rate.steady_form
        return StrongForm(steady, self._u, self._bcs)

    @cached_property
    def _check(self) -> SolutionCheck:
        def compiled() -> CompiledForm:
            return CompiledForm(with_bounded_degree(self._F, self._u), self._inputs)

        residual = derived_once(self._mesh, ("residual", self._key), compiled)
        return SolutionCheck(residual, self._inputs, self._bcs)

    def _compile(self, factors: tuple[float, ...]) -> _Squares:
        form, rate = self._form, None if self._rate is None else self._rate.function
        inputs = [*self._inputs, *form.masks.values()]
        linear = Linearisation(form, inputs, rate)
        weights = robust_weights(linear) if self._weights == "robust" else plain_weights(form)
        squares = self._squared_indicator(weights, factors)
        kernels = CompiledForm(squares, [*inputs, *linear.computed])
        return _Squares(list(linear.computed.values()), kernels)

    def _squared_indicator(self, weights: list[Weights], factors: tuple[float, ...]) -> ufl.Form:
        form, (cell, flux, boundary, jump) = self._form, factors
        inner, outer = (facet_size(form.mesh, interior=each) for each in (True, False))
        on_cells = on_interior_facets = on_boundary = ufl.zero()
        for each, weight in zip(form.equations, weights, strict=True):
            on_cells += cell * weight.cell * each.cell**2
            on_interior_facets += flux * weight.interior * _facet_square(each.interior, inner)
            on_boundary += boundary * weight.boundary * _facet_square(each.boundary, outer)
            value = form.u[each.component] if each.component else form.u
            if each.has_jump:
                on_interior_facets += jump * weight.solution_jump * (value("+") - value("-")) ** 2
            if each.has_slope_jump:
                kink = ufl.jump(ufl.grad(value), ufl.FacetNormal(form.mesh))
                on_interior_facets += jump * weight.slope_jump * kink**2
        test = fd.TestFunction(self._space)
        terms = (
            (on_cells, test, fd.dx),
            (on_interior_facets, ufl.avg(test), fd.dS),
            (on_boundary, test, fd.ds),
        )
        integrals = [
            square * test_value * measure(form.mesh, degree=self._quadrature_degree(square))
            for square, test_value, measure in terms
            if not is_zero(square)
        ]
        return sum(integrals, ufl.Form([]))

    def _quadrature_degree(self, square: Any) -> int:
        return degree_for(square, self._form.u) if self._degree is None else self._degree


def _facet_square(factors: list[Any], size: Any) -> Any:
    """The sum of the squared factors of v and its derivatives. A derivative counts as 1 / size."""
    scaled = [
        each / size**order for order, each in enumerate(factors) if order and not is_zero(each)
    ]
    return sum((ufl.inner(each, each) for each in scaled), factors[0] ** 2)
