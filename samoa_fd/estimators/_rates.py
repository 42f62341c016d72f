"""Irksome's `Dt`, replaced by the rate of change that the form itself gives to u.

With that rate, u solves a steady problem, whose indicator estimates the error in space: this is
the elliptic reconstruction. It is the same for every scheme in time.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.traversal import unique_pre_traversal

from samoa_fd._errors import InputError
from samoa_fd.estimators._checks import checked_integrand
from samoa_fd.estimators._fields import Field, fields_of
from samoa_fd.estimators._probing import vanishes
from samoa_fd.estimators._quadrature import with_bounded_degree
from samoa_fd.estimators._substitution import factors_of, lowered, rebuilt, tensor_of
from samoa_fd.grid._time_data import attributes_of_steppers, boundary_expression
from samoa_fd.parallel._team import team_of

_MAX_ITERATIONS = 200  # enough for a mass matrix; any other is then factorised


def has_time_derivative(F: ufl.Form) -> bool:
    return any(map(_is_time_derivative, _nodes(each.integrand() for each in F.integrals())))


class Rate:
    """The highest time derivative of u, as a `function`, and the `form` with it in place of `Dt`.

    A field without that derivative, such as a pressure, is taken as it is.
    """

    def __init__(self, F: ufl.Form, u: fd.Function, bcs: list[Any], stepper: Any) -> None:
        from irksome import Dt, expand_time_derivatives

        self._u, self._stepper = u, stepper
        self.function = fd.Function(u.function_space())
        varying = filter(_is_time_derivative, _nodes(each.integrand() for each in F.integrals()))
        # To Irksome, a condition that is a bare Constant or Function does not vary in a step.
        data = [boundary_expression(bc) for bc in bcs]
        t = self._time_among([*varying, *(each for each in data if each.ufl_operands)])
        F = expand_time_derivatives(F, t=t, timedep_coeffs=(u,))
        nodes = _nodes(each.integrand() for each in F.integrals())
        order = max(map(_order_in_time, nodes), default=0)
        self.form = map_integrand_dags(
            lambda node, *operands: self._replaced(node, operands, order), F, compress=False
        )
        self._pairs = self._paired_fields()
        if self._pairs:
            rates = [
                expand_time_derivatives(Dt(each, order), t=t, timedep_coeffs=(u,)) for each in data
            ]
            self._set_up(bcs, rates)

    def update(self) -> None:
        """Solves the form for the rate, with the values that u and the coefficients have now."""
        if not self._pairs:
            return
        space = self._unknown.function_space()
        self._unknown.zero()
        for bc in self._bcs:
            bc.apply(self._unknown)
        self._copy_unknown()
        homogeneous = fd.homogenize(self._bcs)
        matrix = fd.assemble(self._mass, bcs=homogeneous, mat_type="aij").petscmat
        residual, change = fd.assemble(self._residual, bcs=homogeneous), fd.Function(space)
        with residual.dat.vec as right, change.dat.vec_wo as solution:
            # Where Dt has the factor 0, as outside a subdomain, the rate is of no account.
            diagonal = matrix.getDiagonal()
            is_idle = diagonal.array_r == 0
            diagonal.array[is_idle], right.array[is_idle] = 1, 0
            matrix.setDiagonal(diagonal)
            _solve(matrix, right, solution)
        self._unknown -= change
        self._copy_unknown()

    def _copy_unknown(self) -> None:
        for (field, _), part in zip(self._pairs, self._unknown.subfunctions, strict=True):
            self.function.subfunctions[field.index].dat.data_wo[...] = part.dat.data_ro

    def _time_among(self, expressions: list[Any]) -> Any:
        """The stepper's time, or None if nothing in the expressions could be the time."""
        candidates = [each for each in _nodes(expressions) if _may_be_time(each)]
        if not candidates:
            return None
        need = "which Constant in Dt(...) or in the conditions is the time"
        times = self._from_steppers("t", need)
        used = [t for t in times if any(t is each for each in candidates)]
        return self._only(used, need) if team_of(self._u.comm).any(bool(used)) else None

    def _from_steppers(self, name: str, need: str) -> list[Any]:
        given = self._stepper
        steppers = attributes_of_steppers(self._u) if given is None else [vars(given)]
        found = [each[name] for each in steppers if name in each]
        self._only(found[:1], need)
        return found

    def _only(self, found: list[Any], need: str) -> Any:
        if team_of(self._u.comm).any(len(set(map(id, found))) != 1):
            raise InputError(
                f"the indicator of this form needs to know {need}, and found no single stepper of "
                "u that tells; give the Irksome stepper that took the step as stepper="
            )
        return found[0]

    def _replaced(self, node: Any, operands: Any, order: int) -> Any:
        if _is_time_derivative(node):
            if order > 2:
                raise InputError(f"F has Dt(u, {order}); only Dt(u) and Dt(u, 2) are supported")
            # Dt(u) within Dt(u, 2) is visited too, so it is left for the node above to replace.
            return self.function if _order_in_time(node) == order else node
        if any(map(_is_time_derivative, operands)):
            need = "the velocity Dt(u), which a Nyström stepper holds"
            velocity = self._only(self._from_steppers("ut0", need), need)
            operands = [velocity if _is_time_derivative(each) else each for each in operands]
        return rebuilt(node, operands)

    def _paired_fields(self) -> list[tuple[Field, Field]]:
        """Each field that has a rate, with the field of the test function that determines it."""
        space, fields = self._u.function_space(), fields_of(self._u, [])
        dimension, test = space[0].mesh().geometric_dimension, fd.TestFunction(space)
        integrands = [checked_integrand(each, self._u) for each in self.form.integrals()]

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

    def _set_up(self, bcs: list[Any], rates: list[Any]) -> None:
        """The forms and conditions of the rate, on the space of only those fields that have one."""
        u, parts = self._u, [field.space for field, _ in self._pairs]
        indices = [field.index for field, _ in self._pairs]
        if len(u.function_space()) == 1:
            space = u.function_space()
        else:
            plain = [_on_its_own(each) for each in parts]
            space = fd.MixedFunctionSpace(plain) if len(plain) > 1 else plain[0]
        self._unknown = fd.Function(space)

        def embedded(argument: Any, side: int) -> Any:
            places = [each for pair in self._pairs for each in pair[side].components]
            return _embedded(u, places, [_at(argument, k) for k in np.ndindex(argument.ufl_shape)])

        form = ufl.replace(
            with_bounded_degree(self.form, u),
            {self.form.arguments()[0]: embedded(fd.TestFunction(space), 1)},
        )
        mass = ufl.derivative(form, self.function, embedded(fd.TrialFunction(space), 0))
        self._residual, self._mass = form, ufl.algorithms.expand_derivatives(mass)
        if self.function in self._mass.coefficients():
            raise InputError("F is not linear in Dt(u); replace that by its difference quotient")
        self._bcs = []
        for bc, rate in zip(bcs, rates, strict=True):
            own = bc.function_space()
            index = (own if own.component is None else own.parent).index or 0
            if index in indices:
                part = space.sub(indices.index(index)) if len(space) > 1 else space
                part = part if own.component is None else part.sub(own.component)
                value = 0 if vanishes(lowered(rate)) else rate
                self._bcs.append(condition := fd.DirichletBC(part, value, bc.sub_domain))
                condition.nodes = bc.nodes  # a subclass may have chosen them


def _on_its_own(part: Any) -> Any:
    """A subspace of a mixed space as a space of its own, with the same numbering."""
    space = fd.FunctionSpace(part.mesh(), part.ufl_element())
    return fd.RestrictedFunctionSpace(space, part.boundary_set) if part.boundary_set else space


def _solve(matrix: PETSc.Mat, right: PETSc.Vec, solution: PETSc.Vec) -> None:
    if not np.isfinite(right.norm()):
        solution.set(np.nan)  # which the indicator reports
        return
    for method, preconditioner in (("gmres", "jacobi"), ("preonly", "lu")):
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix)
        solver.setType(method)
        solver.setTolerances(rtol=1e-12, max_it=_MAX_ITERATIONS)
        solver.getPC().setType(preconditioner)
        if preconditioner == "lu":
            solver.getPC().setFactorSolverType(fd.petsc.DEFAULT_DIRECT_SOLVER)
        solver.solve(right, solution)
        has_converged = solver.getConvergedReason() > 0
        solver.destroy()
        if has_converged:
            return
    raise InputError(
        "F does not determine Dt(u), since the matrix of its terms with Dt is singular; replace "
        "Dt(u) by its difference quotient"
    )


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
