"""`carry`, which moves forms, solvers and all that they depend on to another grid."""

from __future__ import annotations

import contextlib
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import firedrake as fd
from pyadjoint import annotate_tape

from samoa_fd._errors import InputError
from samoa_fd.grid._mesh_state import require_follows, require_label_follows
from samoa_fd.grid._plex import numbering_on
from samoa_fd.grid._points import parent_of_points, points_in
from samoa_fd.grid._rebuilding import (
    Recipe,
    attributes_of_function,
    mesh_of_terminal,
    recipe_of_form,
    storage_of,
)
from samoa_fd.grid._sierpinski import SierpinskiGrid, numbering_of, numbering_under
from samoa_fd.grid._solvers import Bound, recipe_by_attributes, recipe_of_solver
from samoa_fd.migration._callbacks import Arguments, LateMethod, recipe_of_callable
from samoa_fd.migration._conditions import Boundary
from samoa_fd.migration._fields import Migration, check_method
from samoa_fd.migration._objects import is_unchanging, meshes_in, recipe_of_container
from samoa_fd.migration._successors import Successors

Things = TypeVar("Things")


def carry(
    things: Things,
    grid: SierpinskiGrid,
    method: str = "mass",
    *,
    given: Mapping[fd.Function, fd.Function] | None = None,
) -> Things:
    """Rebuilds forms, solvers and all that they depend on, on another grid. It is collective.

    Each Function migrates once, however many forms contain it, and meets the `DirichletBC`s that it
    met on the old grid. Carry in one call all that you will use again: a Function that you leave
    out stays on the old grid, and does not belong to the new forms. The old objects stay as they
    were, but a Real Function that is not listed in `things` shares its value with its successor,
    so that it goes on driving the forms as a Constant does. If all is on `grid` already, as when
    an adaptation has changed nothing, `things` itself comes back.

    A class says how it is rebuilt by a method `__carry__(self, carry)`, which returns the
    successor. There `carry(part)` gives a part's, and `carry(self)` a copy with every attribute
    carried.

    Parameters
    ----------
    things : object
        A Function, expression, form, equation, measure, space, boundary condition, null space,
        variational problem or solver, eigenproblem or eigensolver, limiter, projector, Irksome
        stepper, `VertexOnlyMesh` or object with `__carry__`, or nested containers of them.
        Solvers keep their options, bounds, callbacks and settings. Constants, and anything else
        that holds no mesh, stay the same objects.
    grid : SierpinskiGrid
        The new grid, with the same roots as the old.
    method : {"mass", "stiffness", "bounded", "interpolate"}, default "mass"
        How Functions migrate: by the L² projection, the energy projection, the projection that
        makes no new extremes, or interpolation; see `migrate`. Bounds, Functions with infinite
        values and those that only give boundary values are always interpolated, and an
        `Interpolant` is interpolated anew from its formula.
    given : dict or None, default None
        Maps old Functions to successors on `grid.mesh` that you made yourself, such as by another
        method. With None, all Functions migrate by `method`.

    Returns
    -------
    object
        The same structure as `things`, on `grid.mesh`.

    Raises
    ------
    InputError
        For what would not survive: an assembled matrix or Cofunction, a condition with nodes of
        its own, a mesh that is no grid's or whose coordinates have changed, and any move while
        pyadjoint records. For an object of an unknown class that holds a mesh, it is a TypeError
        too.

    Examples
    --------
    >>> grid = grid.adapted(marks)
    >>> F, u, bc = carry((F, u, bc), grid)
    >>> solve(F == 0, u, bc)
    """
    check_method(method)
    for old, new in (given or {}).items():
        if numbering_under(new, "a successor in `given`") is not numbering_of(grid):
            raise InputError(
                f"the successor of {old.name()} does not live on the new grid; "
                "migrate it to that grid, or leave it out of `given`"
            )
        if new.ufl_shape != old.ufl_shape:
            raise InputError(
                f"the successor of {old.name()} has the shape {new.ufl_shape}; "
                f"give one of the old Function's shape, {old.ufl_shape}"
            )
    return carried(Migration(grid), things, method, given)


def carried(
    migration: Migration, things: Any, method: str, given: Mapping[Any, Any] | None = None
) -> Any:
    """`carry`, for callers that share one `Migration` between several calls."""
    carrier = _Carry(migration, method, given or {}, things)
    return things if not given and carrier.is_in_place(things) else carrier(things)


def require_movable(old_mesh: fd.MeshGeometry, new_mesh: fd.MeshGeometry) -> None:
    """Refuses a move that would lose changed coordinates, or the link on pyadjoint's tape."""
    require_follows(old_mesh, new_mesh)
    if annotate_tape() and old_mesh is not new_mesh:
        raise InputError(
            "pyadjoint is recording, and a move to another grid would cut its tape, so that "
            "gradients and replays came out wrong; adapt before continue_annotation(), or within "
            "stop_annotating() if no gradient needs to pass through it"
        )


class _UnknownKind(InputError, TypeError):
    """An object of a class that `carry` does not know."""


@dataclass(eq=False)
class _Awaited:
    """Stands for an object that one of its own parts refers to, until its `__carry__` returns."""

    kind: str


class _Carry:
    """The callable that `__carry__` methods get. Each object is carried once.

    It first goes through all parts of a thing, to learn which conditions and bounds go with which
    Functions. Only then does it build the successors.
    """

    def __init__(
        self, migration: Migration, method: str, given: Mapping[Any, Any], things: Any
    ) -> None:
        self._migration, self._given = migration, given
        self._boundary = Boundary(migration, self._condition)
        self._functions = Successors(migration, method, given, self, self._boundary)
        self._functions.independent.update(_array_ids(_named_in(things)))
        # By id, each with its object, which keeps Python from using that id again.
        self._recipes: dict[int, tuple[Any, Recipe | Exception]] = {}
        self._surveyed: dict[tuple[int, bool], Any] = {}
        self._successors: dict[int, tuple[Any, Any]] = {}
        self._found: dict[fd.Function, None] = {}
        self._prepared = 0  # how many of those have their successors
        self._vectors: list[Bound] = []
        self._unfinished: set[int] = set()  # conditions that are being built
        self._hooks: list[Any] = []  # the objects whose `__carry__` is running
        self._repairs: dict[int, list[Any]] = {}

    def is_in_place(self, things: Any) -> bool:
        """Whether all that the things hold is on the new grid already."""
        self._survey(things, in_value=False)
        target, holds_target = self._migration.mesh, False
        for item in self._surveyed.values():
            is_opaque = isinstance(self._recipes.get(id(item), (None, None))[1], Exception)
            if isinstance(item, SierpinskiGrid):
                meshes = [target if item is self._migration.grid else None]
            elif isinstance(item, fd.Function):
                meshes = [mesh_of_terminal(item)]
            elif is_opaque or hasattr(item, "__carry__") or isinstance(item, fd.MeshGeometry):
                meshes = meshes_in(item) or [None]
            else:
                continue
            if not all(m is not None and target in (m, parent_of_points(m)) for m in meshes):
                return False
            holds_target = True
        return holds_target

    def __call__(self, item: Any) -> Any:
        self._survey(item, in_value=False)
        self._name_bounds()
        known, self._prepared = self._prepared, len(self._found)
        self._functions.prepare(filter(self._is_on_grid, list(self._found)[known:]))
        if self._hooks and item is self._hooks[-1]:  # it asks for what would happen without it
            return self._built(item)
        return self._checked(self._successor(item), "a part that it carries")

    def _survey(self, item: Any, in_value: bool) -> None:
        """`in_value` tells that the item is part of a DirichletBC."""
        if is_unchanging(item) or (id(item), in_value) in self._surveyed:
            return
        self._surveyed[id(item), in_value] = item
        functions = self._functions
        if isinstance(item, fd.Function):
            self._found[item] = None
            functions.note_views(item)
            functions.in_forms.update([] if in_value else _array_ids([item]))
            parts = list(attributes_of_function(item).values())
        elif isinstance(item, Bound):
            self._vectors.append(item)
            return
        elif isinstance(item, fd.MeshGeometry | SierpinskiGrid):
            return
        elif isinstance(recipe := self._recipe(item), Recipe):
            parts = [*recipe.parts, *recipe.attributes.values()]
            functions.bounds.update(_array_ids(recipe.bounds))
            functions.independent.update(_array_ids([recipe.unknown]))
            for function, conditions in recipe.governed:
                functions.note_governed(function, conditions)
        else:  # the error is raised only if the item is really needed
            parts = []
        if isinstance(item, fd.DirichletBC):
            self._boundary.add(item)
        for part in parts:
            self._survey(part, in_value or isinstance(item, fd.DirichletBC))

    def _name_bounds(self) -> None:
        """Finds the Function behind each bound of a solver, so that the two stay linked."""
        while self._vectors:
            bound = self._vectors.pop()
            held = (each for each in self._found if bound.is_held_by(each))
            if (function := next(held, None)) is None:
                self._survey(function := bound.as_function(), in_value=False)
            self._functions.bounds.update(_array_ids([function]))
            self._recipes[id(bound)] = bound, Recipe([function], lambda new: new)

    def _recipe(self, item: Any) -> Recipe | Exception:
        if id(item) not in self._recipes:
            try:
                self._recipes[id(item)] = item, self._new_recipe(item)
            except InputError as error:
                self._recipes[id(item)] = item, error
        return self._recipes[id(item)][1]

    def _new_recipe(self, item: Any) -> Recipe:
        if isinstance(item, Arguments):
            return item.recipe()
        if isinstance(item, fd.functionspaceimpl.WithGeometry):
            return Recipe([item.mesh().unique()], partial(self._migration.space, item))
        recipe = recipe_of_form(item) or recipe_of_solver(item) or recipe_of_container(item)
        if recipe := recipe or recipe_of_callable(item, self._can_carry, self._migration.mesh):
            return recipe
        if hasattr(item, "__carry__") and hasattr(item, "__dict__"):
            return recipe_by_attributes(item)
        if not meshes_in(item):
            return Recipe([], lambda: item)
        raise _UnknownKind(
            f"a {type(item).__name__} cannot be carried to another grid; give its class a method "
            "__carry__(self, carry) that returns its successor, or carry what it was made from, "
            "and make it again"
        )

    def _can_carry(self, item: Any) -> bool:
        direct = fd.Function | fd.MeshGeometry | SierpinskiGrid | types.FunctionType
        if isinstance(item, direct | fd.NonlinearVariationalSolver) or hasattr(item, "__carry__"):
            return True
        return isinstance(self._recipe(item), Recipe)

    def _is_on_grid(self, function: fd.Function) -> bool:
        is_own = not hasattr(function, "__carry__")
        return is_own and numbering_on(mesh_of_terminal(function)) is not None

    def _successor(self, item: Any) -> Any:
        if is_unchanging(item):
            return item
        if id(item) in self._successors:
            return self._successors[id(item)][1]
        if any(item is each for each in self._hooks):
            return _Awaited(type(item).__name__)
        if isinstance(item, types.MethodType) and isinstance(
            self._successor_if_hooked(item.__self__), _Awaited
        ):
            late = LateMethod(item.__name__)
            self._repairs[id(item.__self__)].append(lambda new: setattr(late, "owner", new))
            return late
        if not hasattr(item, "__carry__"):
            return self._built(item)
        self._hooks.append(item)
        self._repairs[id(item)] = []
        new = item.__carry__(self)
        self._hooks.pop()
        if new is None:
            raise InputError(
                f"{type(item).__name__}.__carry__ returned None; it must return the successor"
            )
        for repair in self._repairs.pop(id(item)):
            repair(new)
        return self._remembered(item, new)

    def _successor_if_hooked(self, item: Any) -> Any:
        return self._successor(item) if hasattr(item, "__carry__") else None

    def _built(self, item: Any) -> Any:
        if id(item) in self._successors:
            return self._successors[id(item)][1]
        if isinstance(item, SierpinskiGrid):
            return self._migration.grid
        if isinstance(item, fd.MeshGeometry):
            return self._remembered(item, self._mesh_after(item))
        if isinstance(item, fd.Function):
            new = self._remembered(item, self._functions(item))
            if item not in self._given:
                self._set_attributes(new, attributes_of_function(item))
            return new
        with contextlib.suppress(TypeError):  # for what has no hash
            if item in self._given:
                return self._given[item]
        if isinstance(recipe := self._recipe(item), Exception):
            raise recipe
        for mesh, kind, ids in recipe.subdomains:
            if numbering_on(mesh) is not None:
                require_label_follows(mesh, self._migration.mesh, kind, ids)
        self._unfinished.add(id(item))
        empty = [self._remembered(item, recipe.empty())] if recipe.empty else []
        parts = [self._successor(part) for part in recipe.parts]
        if isinstance(item, dict):
            for key, value, new in zip(item, item.values(), parts[len(item) :], strict=True):
                if isinstance(new, _Awaited):
                    self._repairs[id(value)].append(partial(empty[0].__setitem__, key))
        else:
            parts = [self._checked(part, f"a {type(item).__name__}") for part in parts]
        result = recipe.build(*empty, *parts)
        new = empty[0] if empty else self._remembered(item, result)
        self._unfinished.discard(id(item))
        self._set_attributes(new, recipe.attributes)
        return new

    def _set_attributes(self, new: Any, attributes: Mapping[str, Any]) -> None:
        for name, value in attributes.items():
            try:
                vars(new)[name] = successor = self._successor(value)
            except InputError as error:
                place = f"{type(new).__name__}.{name}"
                raise type(error)(f"{error} (it is, or is in, {place})") from None
            if isinstance(successor, _Awaited):
                self._repairs[id(value)].append(partial(vars(new).__setitem__, name))

    def _remembered(self, old: Any, new: Any) -> Any:
        self._successors[id(old)] = old, new
        return new

    def _checked(self, successor: Any, holder: str) -> Any:
        if isinstance(successor, _Awaited):
            raise InputError(
                f"{successor.kind}.__carry__ needs its own result, since {holder} refers back to "
                "that object; begin the method with new = carry(self)"
            )
        return successor

    def _condition(self, bc: fd.DirichletBC) -> fd.DirichletBC | None:
        """Its successor, unless that is waiting for the Function that asks."""
        is_waiting = id(bc) in self._unfinished or any(bc is each for each in self._hooks)
        return None if is_waiting else self._successor(bc)

    def _mesh_after(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        if (parent := parent_of_points(mesh)) is not None:
            return mesh if (new := self._successor(parent)) is parent else points_in(mesh, new)
        if numbering_on(mesh) is None:
            raise InputError(
                f"the mesh {mesh.name} is not a grid's own grid.mesh, so what lives on it cannot "
                "be carried; make a SierpinskiGrid of the mesh, and build on grid.mesh"
            )
        require_movable(mesh, self._migration.mesh)
        return self._migration.mesh


def _named_in(things: Any) -> Iterator[Any]:
    """What a script has listed itself, and so gets back."""
    if isinstance(things, Mapping | list | tuple):
        for each in things.values() if isinstance(things, Mapping) else things:
            yield from _named_in(each)
    else:
        yield things


def _array_ids(items: Any) -> list[int]:
    functions = (each for each in items if isinstance(each, fd.Function))
    return [id(array) for each in functions for array in storage_of(each)]
