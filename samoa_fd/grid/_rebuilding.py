"""The forms, conditions and solvers of a script, made again on another mesh.

Firedrake has no public way to take them apart, so this reads their private names.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.bcs import EquationBCSplit
from firedrake.functionspaceimpl import WithGeometryBase
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from samoa_fd._errors import InputError
from samoa_fd.grid._elements import space_on
from samoa_fd.grid._plex import numbering_on

_Anatomy = tuple[list[Any], Callable[..., Any]]  # a thing's parts, and what joins new ones

_PLAIN = (type(None), str, bytes, numbers.Number, np.ndarray, np.generic)
_SOLVERS = (fd.NonlinearVariationalSolver, fd.LinearVariationalSolver)
_PROBLEMS = (fd.NonlinearVariationalProblem, fd.LinearVariationalProblem)
_CALLBACKS = ("pre_jacobian", "post_jacobian", "pre_function", "post_function", "marking")


class Rebuilder:
    """Rebuilds things on `mesh`. `terminals` holds the stand-ins for all their Functions.

    What was one object before is one object after.
    """

    def __init__(self, mesh: fd.MeshGeometry, terminals: Mapping[Any, Any]) -> None:
        self._mesh, self._terminals = mesh, terminals
        self._done: dict[int, tuple[Any, Any]] = {}  # holds the old, so that its id stays its own

    def __call__(self, thing: Any) -> Any:
        if id(thing) not in self._done:
            self._done[id(thing)] = thing, self._rebuilt(thing)
        return self._done[id(thing)][1]

    def _rebuilt(self, thing: Any) -> Any:
        if isinstance(thing, fd.MeshGeometry):
            if numbering_on(thing) is None:
                raise InputError("a form or a space does not live on a grid's own grid.mesh")
            return self._mesh
        if isinstance(thing, WithGeometryBase):
            return space_on(thing, self(thing.mesh().unique()))
        if isinstance(thing, ufl.core.expr.Expr):
            return map_expr_dag(self._node, thing, compress=False)
        parts, join = _anatomy(thing)
        return join(*map(self, parts))

    def _node(self, node: Any, *operands: Any) -> Any:
        if isinstance(node, ufl.core.base_form_operator.BaseFormOperator):
            raise InputError(
                f"a symbolic {type(node).__name__} cannot be carried to another grid; "
                "assemble it into a Function"
            )
        if not node._ufl_is_terminal_:
            return node._ufl_expr_reconstruct_(*operands)
        if node in self._terminals:
            return self._terminals[node]
        if isinstance(node, ufl.Argument):
            return fd.Argument(self(node.function_space()), node.number(), node.part())
        if isinstance(node, ufl.classes.GeometricQuantity):
            return type(node)(self(mesh_under(node)))
        return node


def mesh_under(terminal: Any) -> fd.MeshGeometry:
    """The mesh of a Function, an Argument or a geometric quantity."""
    (domain,) = terminal.ufl_domains()[:1]
    return domain.unique()


def terminals_in(thing: Any, boundary_values: bool = True) -> Iterator[Any]:
    """The terminals of all expressions in a thing, some of them more than once."""
    if isinstance(thing, ufl.core.expr.Expr):
        yield from traverse_unique_terminals(thing)
    elif not isinstance(thing, fd.MeshGeometry | WithGeometryBase) and (
        boundary_values or not isinstance(thing, fd.DirichletBC)
    ):
        for part in _anatomy(thing)[0]:
            yield from terminals_in(part, boundary_values)


def views_of(function: fd.Function) -> Iterator[tuple[fd.Function, Callable[..., fd.Function]]]:
    """The Functions in use that share this one's values, and how to take each from another."""
    for name in ("subfunctions", "_components"):
        for index, view in enumerate(vars(function).get(name, ())):
            if view is not function:

                def take(whole: fd.Function, name: str = name, index: int = index) -> fd.Function:
                    return getattr(whole, name)[index]

                yield view, take
                for inner, take_inner in views_of(view):
                    yield inner, lambda whole, a=take, b=take_inner: b(a(whole))


def _anatomy(thing: Any) -> _Anatomy:
    kind = type(thing)
    if isinstance(thing, _PLAIN):
        return [], lambda: thing
    if isinstance(thing, tuple) and hasattr(thing, "_fields"):
        return list(thing), kind
    if kind in (list, tuple):
        return list(thing), lambda *parts: kind(parts)
    if isinstance(thing, Mapping):
        return list(thing.values()), lambda *parts: dict(zip(thing, parts, strict=True))
    if isinstance(thing, ufl.Form):
        return list(thing.integrals()), lambda *integrals: ufl.Form(list(integrals))
    if isinstance(thing, ufl.Integral):
        parts = [thing.integrand(), thing.ufl_domain(), thing.subdomain_data()]
        return parts, lambda integrand, mesh, _: thing.reconstruct(integrand, domain=mesh)
    if isinstance(thing, ufl.Measure):
        return [thing.ufl_domain()], lambda mesh: thing.reconstruct(domain=mesh)
    if isinstance(thing, ufl.equation.Equation):
        return [thing.lhs, thing.rhs], ufl.equation.Equation
    if isinstance(thing, ufl.FormSum):
        return list(thing.components()), lambda *forms: ufl.FormSum(
            *zip(forms, thing.weights(), strict=True)
        )
    if kind is fd.DirichletBC:
        return _dirichlet(thing)
    if kind is fd.EquationBC:
        flags = {"Jp_eq_J": thing.Jp_eq_J, "is_linear": thing.is_linear}
        return [thing._F, thing._J, thing._Jp], lambda *forms: fd.EquationBC(*forms, **flags)
    if kind is EquationBCSplit:
        return [thing.f, thing.u, list(thing.bcs), thing.function_space()], (
            lambda form, u, bcs, space: EquationBCSplit(form, u, thing.sub_domain, bcs, space)
        )
    if kind is fd.VectorSpaceBasis:
        return list(thing._vecs), lambda *vectors: _null_space(thing, vectors)
    if kind is fd.MixedVectorSpaceBasis:
        return [thing._function_space, list(thing._bases)], fd.MixedVectorSpaceBasis
    if kind in _PROBLEMS:
        return _problem(thing)
    if kind in _SOLVERS:
        return _solver(thing)
    if isinstance(thing, fd.Cofunction | fd.MatrixBase):
        raise InputError(
            f"an assembled {kind.__name__} belongs to its grid; carry the form that it came from"
        )
    raise TypeError(
        f"a {kind.__name__} cannot be carried to another grid; carry the forms, conditions and "
        "Functions that it was made from, and make it again"
    )


def _dirichlet(bc: fd.DirichletBC) -> _Anatomy:
    value = bc.function_arg
    homogenized = isinstance(value, ufl.classes.Zero)

    def join(space: Any, value: Any) -> fd.DirichletBC:
        new = fd.DirichletBC(space, value, bc.sub_domain)
        if homogenized:
            new.homogenize()
        return new

    return [bc.function_space(), bc._original_arg], join


def _null_space(old: fd.VectorSpaceBasis, vectors: tuple[fd.Function, ...]) -> Any:
    copies = [vector.copy(deepcopy=True) for vector in vectors]
    basis = fd.VectorSpaceBasis(copies or None, constant=old._constant, comm=old.comm)
    if copies:
        basis.orthonormalize()
    return basis


def _problem(old: Any) -> _Anatomy:
    if old.restrict:
        raise InputError(
            "a problem with restrict=True cannot be carried to another grid; carry its forms and "
            "conditions, and make it again"
        )

    def join(*parts: Any) -> Any:
        new = object.__new__(type(old))  # a linear problem has not kept its right-hand side
        fd.NonlinearVariationalProblem.__init__(
            new,
            *parts,
            form_compiler_parameters=old.form_compiler_parameters,
            is_linear=old.is_linear,
        )
        new._constant_jacobian = old._constant_jacobian
        return new

    return [old.F, old.u, old.bcs, old.J, old.Jp, old.E], join


def _solver(old: Any) -> _Anatomy:
    context = old._ctx
    if any(getattr(context, f"_{name}_callback") for name in _CALLBACKS):
        raise InputError(
            "a solver's callbacks would go on using the old grid's objects; carry its problem, "
            "and make the solver again"
        )
    given = {
        "nullspace": context._nullspace,
        "transpose_nullspace": context._nullspace_T,
        "near_nullspace": context._near_nullspace,
        "appctx": context.appctx,
    }
    return [old._problem, given], lambda problem, given: type(old)(
        problem,
        solver_parameters=old.parameters,
        options_prefix=old.options_prefix,
        pre_apply_bcs=context.pre_apply_bcs,
        **given,
    )
