"""Irksome's `Dt`, replaced by the rate of change that the form itself gives to u.

With that rate, u solves a steady problem, whose indicator estimates the error in space: this is
the elliptic reconstruction. It is the same for every scheme in time.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.traversal import unique_pre_traversal

from samoa_fd._errors import InputError
from samoa_fd.estimators._checks import checked_integrand, mesh_of
from samoa_fd.estimators._compiled import derived_once
from samoa_fd.estimators._fields import Field, fields_of
from samoa_fd.estimators._masks import free_unknowns, place_of
from samoa_fd.estimators._mass import solve_mass
from samoa_fd.estimators._probing import vanishes
from samoa_fd.estimators._quadrature import with_bounded_degree
from samoa_fd.estimators._substitution import factors_of, lowered, rebuilt, tensor_of
from samoa_fd.grid._time_data import attributes_of_steppers, boundary_expression
from samoa_fd.grid.assembly._cache import signature_of
from samoa_fd.grid.assembly._compiled_form import CompiledForm
from samoa_fd.parallel._team import team_of


class _Problem(NamedTuple):
    """The linear problem for the rate on any mesh, in the space of the fields that have one."""

    fields: list[int]  # their indices in u
    residual: CompiledForm
    mass: CompiledForm
    order: int  # of the derivative that is solved for
    has_velocity: bool  # whether the form has Dt(u) beside Dt(u, 2)
    are_steady: list[bool]  # for each condition


def has_time_derivative(F: ufl.Form) -> bool:
    return any(map(_is_time_derivative, _nodes(each.integrand() for each in F.integrals())))


class Rate:
    """The highest time derivative of u, as a `function`, and the form with it in place of `Dt`.

    A field without that derivative, such as a pressure, is taken as it is. The `key` tells that
    form from all that differ in more than their mesh and their `inputs`.
    """

    def __init__(self, F: ufl.Form, u: fd.Function, bcs: list[Any], stepper: Any) -> None:
        self._F, self._u, self._stepper, mesh = F, u, stepper, mesh_of(u, "u")
        self.function, self._velocity = (fd.Function(u.function_space()) for _ in range(2))
        varying = filter(_is_time_derivative, _nodes(each.integrand() for each in F.integrals()))
        # Irksome imposes the expression that a condition was given, or last got by `set_value`.
        # To it, one that is a bare Constant or Function does not vary in a step.
        self._data = [boundary_expression(bc) for bc in bcs]
        self._t = self._time_among([*varying, *(each for each in self._data if each.ufl_operands)])
        signature, given = signature_of(mesh, [F, *self._data], [u])
        self.key = signature, tuple(each is self._t for each in given)
        self.inputs = [*given, self.function, self._velocity]
        self._problem = problem = derived_once(mesh, ("rate", self.key), self._derive)
        if problem.has_velocity:
            need = "the velocity Dt(u), which a Nyström stepper holds"
            self._steppers_velocity = self._only(self._from_steppers("ut0", need), need)
        self._space = _space_of(u, problem.fields)
        self._free, free = fd.Function(self._space), free_unknowns(u, bcs)
        for index, part in zip(problem.fields, self._free.dat, strict=False):
            part.data_wo[...] = free[index].reshape(part.data_ro.shape)
        self._bcs = [] if all(problem.are_steady) else self._conditions(bcs)

    def update(self) -> None:
        """Solves the form for the rate, with the values that u and the coefficients have now."""
        problem, rates = self._problem, list(self.function.dat)
        if problem.has_velocity:
            self._steppers_velocity.dat.copy(self._velocity.dat)
        if not problem.fields:
            return
        self.function.dat.zero()
        for bc in self._bcs:
            bc.apply(self.function)
        matrix, change = problem.mass.matrix(self.inputs, self._space), fd.Function(self._space)
        residual = problem.residual.vector(self.inputs, self._space)
        with (
            residual.dat.vec as right,
            change.dat.vec_wo as solution,
            self._free.dat.vec_ro as free,
        ):
            matrix.diagonalScale(free, free)
            # That empties the rows that conditions fix. Where Dt has the factor 0, as outside a
            # subdomain, they are empty too, and the rate is of no account.
            diagonal = matrix.getDiagonal()
            is_idle = diagonal.array_r == 0
            diagonal.array[is_idle], right.array[is_idle] = 1, 0
            matrix.setDiagonal(diagonal)
            is_solved = solve_mass(matrix, right, solution, "gmres", 1e-12)
        for each in (matrix, diagonal):
            each.destroy()
        if not is_solved:
            raise InputError(
                "F does not determine Dt(u), since the matrix of its terms with Dt is singular; "
                "replace Dt(u) by its difference quotient"
            )
        for index, part in zip(problem.fields, change.dat, strict=True):
            rates[index].data[...] -= part.data_ro

    @cached_property
    def steady_form(self) -> ufl.Form:
        return map_integrand_dags(self._replaced, self._expanded_form, compress=False)

    @cached_property
    def _expanded_form(self) -> ufl.Form:
        return self._expanded(self._F)

    @cached_property
    def _order(self) -> int:
        nodes = _nodes(each.integrand() for each in self._expanded_form.integrals())
        return max(map(_order_in_time, nodes), default=0)

    def _expanded(self, thing: Any, order: int = 0) -> Any:
        """A form, or an expression's derivative of this order, with `Dt` applied to u alone."""
        from irksome import Dt, expand_time_derivatives

        thing = Dt(thing, order) if order else thing
        return expand_time_derivatives(thing, t=self._t, timedep_coeffs=(self._u,))

    def _conditions(self, bcs: list[Any]) -> list[fd.DirichletBC]:
        """The conditions on the rate, for the fields that have one."""
        problem, conditions = self._problem, []
        for bc, data, is_steady in zip(bcs, self._data, problem.are_steady, strict=True):
            if len(self._u.function_space()) == 1 or place_of(bc)[0] in problem.fields:
                rate = 0 if is_steady else self._expanded(data, problem.order)
                conditions.append(fd.DirichletBC(bc.function_space(), rate, bc.sub_domain))
                conditions[-1].nodes = bc.nodes  # a subclass may have chosen them
        return conditions

    def _time_among(self, expressions: list[Any]) -> Any:
        """The stepper's time, or None if nothing in the expressions could be the time."""
        candidates = [each for each in _nodes(expressions) if _may_be_time(each)]
        if not candidates:
            return None
        need = "which Constant in Dt(...) or in the conditions is the time"
        times = self._from_steppers("t", need)
        used = [t for t in times if any(t is each for each in candidates)]
        return self._only(used, need) if team_of(self._u.comm).any(bool(used)) else None

    @cached_property
    def _steppers(self) -> list[dict[str, Any]]:
        return attributes_of_steppers(self._u) if self._stepper is None else [vars(self._stepper)]

    def _from_steppers(self, name: str, need: str) -> list[Any]:
        found = [each[name] for each in self._steppers if name in each]
        self._only(found[:1], need)
        return found

    def _only(self, found: list[Any], need: str) -> Any:
        if team_of(self._u.comm).any(len(set(map(id, found))) != 1):
            raise InputError(
                f"the indicator of this form needs to know {need}, and found no single stepper of "
                "u that tells; give the Irksome stepper that took the step as stepper="
            )
        return found[0]

    def _replaced(self, node: Any, *operands: Any) -> Any:
        if _is_time_derivative(node):
            if (order := self._order) > 2:
                raise InputError(f"F has Dt(u, {order}); only Dt(u) and Dt(u, 2) are supported")
            # Dt(u) within Dt(u, 2) is visited too, so it is left for the node above to replace.
            return self.function if _order_in_time(node) == order else node
        replaced = [self._velocity if _is_time_derivative(each) else each for each in operands]
        return rebuilt(node, replaced)

    def _paired_fields(self) -> list[tuple[Field, Field]]:
        """Each field that has a rate, with the field of the test function that determines it."""
        space, fields = self._u.function_space(), fields_of(self._u, [])
        dimension, test = space[0].mesh().geometric_dimension, fd.TestFunction(space)
        integrands = [checked_integrand(each, self._u) for each in self.steady_form.integrals()]

        def are_coupled(field: Field, tested: Field) -> bool:
            factors = (
                factors_of(integrand, component, dimension, order)
                for integrand in linearised[field]
                for component in tested.components
                for order in (0, 1, 2)
            )
            return not all(map(vanishes, factors))

        def linearised_along(components: list[Any]) -> list[Any]:
            other = fd.Function(space)
            direction = _embedded(test, components, [_at(other, each) for each in components])
            return [lowered(ufl.derivative(f, self.function, direction)) for f in integrands]

        linearised = {field: linearised_along(field.components) for field in fields}
        varying = [c for field in fields for c in field.components]
        real = [each for each in np.ndindex(test.ufl_shape) if each not in varying]
        if real and not all(map(vanishes, linearised_along(real))):
            raise InputError(
                "F has Dt of a field in a Real space; replace that by its difference quotient"
            )
        pairs, unused = [], list(fields)
        for field in fields:
            if coupled := [each for each in fields if are_coupled(field, each)]:
                element = field.space.ufl_element()
                fit = [f for f in coupled if f in unused and f.space.ufl_element() == element]
                if not fit:
                    raise InputError(
                        f"F does not determine Dt of field {field.index}, since no equation of "
                        "its own space contains it; replace it by its difference quotient"
                    )
                pairs.append((field, field if field in fit else fit[0]))
                unused.remove(pairs[-1][1])
        return pairs

    def _derive(self) -> _Problem:
        u, steady, pairs = self._u, self.steady_form, self._paired_fields()
        fields = [field.index for field, _ in pairs]
        space, residual, mass = _space_of(u, fields), ufl.Form([]), ufl.Form([])

        def embedded(argument: Any, side: int) -> Any:
            places = [each for pair in pairs for each in pair[side].components]
            return _embedded(u, places, [_at(argument, k) for k in np.ndindex(argument.ufl_shape)])

        if pairs:
            test, trial = embedded(fd.TestFunction(space), 1), embedded(fd.TrialFunction(space), 0)
            residual = ufl.replace(with_bounded_degree(steady, u), {steady.arguments()[0]: test})
            mass = ufl.algorithms.expand_derivatives(ufl.derivative(residual, self.function, trial))
        if self.function in mass.coefficients():
            raise InputError("F is not linear in Dt(u); replace that by its difference quotient")
        return _Problem(
            fields,
            CompiledForm(residual, self.inputs),
            CompiledForm(mass, self.inputs),
            self._order,
            self._velocity in steady.coefficients(),
            [not pairs or vanishes(lowered(self._expanded(g, self._order))) for g in self._data],
        )


def _space_of(u: fd.Function, fields: list[int]) -> Any:
    """The space of some fields of u, with the same numbering of each. For none, that of all."""
    space = u.function_space()
    if len(fields) in (0, len(space)):
        return space
    parts = [_on_its_own(space[index]) for index in fields]
    return fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]


def _on_its_own(part: Any) -> Any:
    space = fd.FunctionSpace(part.mesh(), part.ufl_element())
    return fd.RestrictedFunctionSpace(space, part.boundary_set) if part.boundary_set else space


def _nodes(expressions: Iterable[Any]) -> list[Any]:
    return [node for each in expressions for node in unique_pre_traversal(each)]


def _is_time_derivative(node: Any) -> bool:
    return type(node).__name__ == "TimeDerivative" and type(node).__module__.startswith("irksome")


def _order_in_time(node: Any) -> int:
    return 1 + _order_in_time(node.ufl_operands[0]) if _is_time_derivative(node) else 0


def _may_be_time(node: Any) -> bool:
    is_real = isinstance(node, fd.Function) and node.ufl_element().family() == "Real"
    return (is_real or isinstance(node, fd.Constant)) and not node.ufl_shape


def _at(tensor: Any, place: tuple[int, ...]) -> Any:
    return tensor[place] if place else tensor


def _embedded(like: Any, places: list[Any], values: list[Any]) -> Any:
    """A tensor of the shape of `like`, with these values at these places and 0 elsewhere."""
    given = dict(zip(places, values, strict=True))
    return tensor_of([given.get(k, ufl.zero()) for k in np.ndindex(like.ufl_shape)], like.ufl_shape)
