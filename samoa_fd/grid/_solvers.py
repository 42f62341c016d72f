"""Takes problems, solvers and time steppers apart, so that they can be rebuilt on another mesh."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
from firedrake.fml import LabelledForm, Term
from firedrake.petsc import PETSc
from firedrake.projection import Assigner, BasicProjector
from pyadjoint import stop_annotating

from samoa_fd._errors import InputError
from samoa_fd.grid._rebuilding import Recipe, added_attributes
from samoa_fd.grid._solver_settings import bounds_of, callbacks_of, copy_eps, copy_snes

_CALLBACKS = ("pre_jacobian", "post_jacobian", "pre_function", "post_function")
_OF_PROBLEMS = (
    "output_space u J F Jp E restrict u_restrict restricted_space bcs is_linear Jp_eq_J "
    "form_compiler_parameters _constant_jacobian"
)
_OF_OPTIONS = "appmngr parameters to_delete options_prefix _setfromoptions _used_options"
_OF_SOLVERS = f"{_OF_OPTIONS} snes _ctx _work _transfer_operators _setup setup_hooks"
_OF_EIGENSOLVERS = f"{_OF_OPTIONS} es _problem n_evals ncv mpd A_mat M_mat"
_OF_LIMITERS = (
    "P1DG P1CG P0 centroids centroids_rhs max_field min_field centroid_solver _min_max_loop "
    "_limit_kernel"
)


@dataclass(frozen=True, eq=False)
class Bound:
    """A bound that a solver keeps from an earlier `solve`, as a vector of PETSc's."""

    vector: PETSc.Vec
    space: Any

    def is_held_by(self, function: fd.Function) -> bool:
        own = vars(function.dat).get("_vec")
        return own is not None and own.handle == self.vector.handle

    def as_function(self) -> fd.Function:
        function = fd.Function(self.space, name="bound")
        with function.dat.vec_wo as values:
            self.vector.copy(values)
        return function


def recipe_of_solver(item: Any) -> Recipe | None:
    """For a problem, a solver, a stepper, a limiter and their like; otherwise None."""
    if isinstance(item, fd.NonlinearVariationalProblem):
        return _recipe_of_problem(item)
    if isinstance(item, fd.NonlinearVariationalSolver):
        return _recipe_of_variational_solver(item)
    if isinstance(item, fd.LinearEigenproblem):
        return recipe_by_attributes(item, without=["dm"])
    if isinstance(item, fd.LinearEigensolver):
        return _recipe_of_eigensolver(item)
    if isinstance(item, fd.VertexBasedLimiter):
        return Recipe(
            [item.P1DG],
            fd.VertexBasedLimiter.__init__,
            empty=lambda: object.__new__(type(item)),
            attributes=added_attributes(item, fd.VertexBasedLimiter, _OF_LIMITERS.split()),
        )
    if type(item) is BasicProjector:
        names = "solver_parameters form_compiler_parameters constant_jacobian use_slate_for_inverse"
        keywords = {name: getattr(item, name) for name in ["bcs", *names.split()]}
        return Recipe(
            [item.source, item.target, keywords],
            lambda source, target, keywords: BasicProjector(source, target, **keywords),
        )
    if type(item) is fd.PointEvaluator:
        keywords = {name: getattr(item, name) for name in ("missing_points_behaviour", "redundant")}
        return Recipe([item.mesh], lambda mesh: fd.PointEvaluator(mesh, item.points, **keywords))
    if isinstance(item, LabelledForm | Term | Assigner):
        return recipe_by_attributes(item)
    if any(kind.__module__.startswith("irksome.") for kind in type(item).__mro__):
        return _recipe_of_irksome(item)
    return None


def recipe_by_attributes(item: Any, without: Any = ()) -> Recipe:
    """A new object of the same class, with each attribute carried."""
    attributes = {name: value for name, value in vars(item).items() if name not in without}
    return Recipe([], lambda new: None, lambda: object.__new__(type(item)), attributes)


def _recipe_of_problem(old: Any) -> Recipe:
    def build(new: Any, u: fd.Function, *parts: Any) -> None:
        # The forms and conditions are restricted already, and a linear problem has lost its `L`.
        _initialise_problem(
            new,
            *parts,
            form_compiler_parameters=old.form_compiler_parameters,
            is_linear=old.is_linear,
        )
        new._constant_jacobian = old._constant_jacobian
        if old.restrict:
            new.restrict, new.restricted_space = True, new.u_restrict.function_space()
            new.u, new.output_space = u, u.function_space()

    return Recipe(
        [old.u, old.F, old.u_restrict, old.bcs, old.J, old.Jp, old.E],
        build,
        empty=lambda: object.__new__(type(old)),
        attributes=added_attributes(old, fd.NonlinearVariationalProblem, _OF_PROBLEMS.split()),
        governed=[(old.u, list(old.dirichlet_bcs()))],
        unknown=old.u,
    )


def _initialise_problem(problem: Any, *arguments: Any, **keywords: Any) -> None:
    """As Firedrake's constructor, but the form of the adjoint is derived only if a tape needs it.

    Deriving it takes longer than all else that goes into a small problem's successor.
    """
    kind = fd.NonlinearVariationalProblem
    if "_ad_adj_F" not in vars(kind):
        kind._ad_adj_F = lazy = cached_property(lambda p: kind(p.F, p.u_restrict, J=p.J)._ad_adj_F)
        lazy.__set_name__(kind, "_ad_adj_F")
    with stop_annotating():
        inspect.unwrap(kind.__init__)(problem, *arguments, **keywords)
    problem._ad_F, problem._ad_J, problem._ad_u = problem.F, problem.J, problem.u_restrict
    problem._ad_bcs, problem._ad_count_map = problem.bcs, {}
    problem._ad_kwargs = {"Jp": problem.Jp, **keywords}


def _parameters_of(solver: Any) -> dict[str, Any]:
    """The options as they were given: petsctools keeps Python objects among them by a key."""
    objects = solver.appmngr._data
    return {name: objects.get(value, value) for name, value in solver.parameters.items()}


def _recipe_of_variational_solver(old: Any) -> Recipe:
    context = old._ctx
    if context._marking_callback:
        raise InputError(
            "a solver with a marking_callback refines its mesh by itself, so it cannot be carried; "
            "leave the callback out, and give its marks to grid.adapted"
        )
    keywords = {
        "solver_parameters": _parameters_of(old),
        "nullspace": context._nullspace,
        "transpose_nullspace": context._nullspace_T,
        "near_nullspace": context._near_nullspace,
        "appctx": context.appctx,
        **{f"{name}_callback": getattr(context, f"_{name}_callback") for name in _CALLBACKS},
    }
    space = old._problem.u_restrict.function_space()
    bounds = tuple(Bound(vector, space) for vector in bounds_of(old.snes))

    def build(new: Any, problem: Any, keywords: Any, bounds: Any, callbacks: Any) -> None:
        fd.NonlinearVariationalSolver.__init__(
            new,
            problem,
            options_prefix=old.options_prefix,
            pre_apply_bcs=context.pre_apply_bcs,
            **keywords,
        )
        if context._transfer_manager is not None:
            new.set_transfer_manager(context._transfer_manager)
        copy_snes(old.snes, new.snes, callbacks, old.parameters)
        if bounds:
            new._samoa_bounds = bounds  # PETSc's vectors use their memory
            with bounds[0].dat.vec_ro as lower, bounds[1].dat.vec_ro as upper:
                new.snes.setVariableBounds(lower, upper)

    return Recipe(
        [old._problem, keywords, bounds, callbacks_of(old.snes, old.parameters)],
        build,
        empty=lambda: object.__new__(type(old)),
        attributes=added_attributes(old, fd.NonlinearVariationalSolver, _OF_SOLVERS.split()),
        bounds=bounds,
    )


def _recipe_of_eigensolver(old: Any) -> Recipe:
    def build(new: Any, problem: Any, parameters: Any) -> None:
        fd.LinearEigensolver.__init__(
            new,
            problem,
            old.n_evals,
            options_prefix=old.options_prefix,
            solver_parameters=parameters,
            ncv=old.ncv,
            mpd=old.mpd,
        )
        copy_eps(old.es, new.es)

    return Recipe(
        [old._problem, _parameters_of(old)],
        build,
        empty=lambda: object.__new__(type(old)),
        attributes=added_attributes(old, fd.LinearEigensolver, _OF_EIGENSOLVERS.split()),
    )


def _recipe_of_irksome(old: Any) -> Recipe | None:
    """For a stepper or a `MeshConstant`. Tableaux and schemes hold nothing of a mesh.

    A stepper's attributes are its whole state: stages, history, solvers and counters. The stepper
    that started a multistep method is not used again.
    """
    members = vars(old)
    if not ("u0" in members or "msh" in members):
        return None

    def present(*names: str) -> list[Any]:
        values = (members.get(name) for name in names)
        lists = (each if isinstance(each, list | tuple) else [each] for each in values)
        return [item for items in lists for item in items if item is not None]

    conditions = [each for bc in present("orig_bcs") for each in bc.dirichlet_bcs()]
    if "orig_bcs" not in members:  # a DIRK-IMEX stepper keeps only those of its stages
        conditions = present("bcnew")
    governed = [(each, conditions) for each in present("u0", "ut0", "us", "u_old")]
    governed += [(each, present("bigBCs")) for each in present("UU_old")]
    return replace(
        recipe_by_attributes(old, without=["startup_TS"]),
        governed=governed,
        bounds=present("stage_bounds", "bounds"),
    )
