"""Carries Python functions that use objects of the old grid, such as a solver's callbacks.

A script may assign the successors to its variables after `carry`, or may not. So what a function's
names refer to is looked at when it is called.
"""

from __future__ import annotations

import functools
import types
from collections.abc import Callable
from typing import Any

from samoa_fd._errors import InputError
from samoa_fd.grid._points import parent_of_points
from samoa_fd.grid._rebuilding import Recipe
from samoa_fd.migration._objects import meshes_in, names_used_by


class Callback:
    """A function whose enclosing variables give way to their successors, unless set anew."""

    def __init__(
        self, function: Any, replaced: dict[str, tuple[Any, Any]], old_meshes: list[Any]
    ) -> None:
        self._function, self._replaced, self._old_meshes = function, replaced, old_meshes
        self._is_checked = False

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not self._is_checked:
            self._function = self.resolved()
            self._check()
            self._replaced, self._old_meshes, self._is_checked = {}, [], True
        return self._function(*arguments, **keywords)

    def resolved(self) -> Any:
        old, cells = self._function, []
        for name, cell in zip(old.__code__.co_freevars, old.__closure__ or (), strict=True):
            before, after = self._replaced.get(name, (None, None))
            is_stale = before is not None and cell.cell_contents is before
            cells.append(types.CellType(after) if is_stale else cell)
        return _copied(old, tuple(cells), old.__defaults__, old.__kwdefaults__)

    def _check(self) -> None:
        for name, value in names_used_by(self._function):
            meshes = meshes_in(value, lambda each: each is self)
            if any(mesh is old for mesh in meshes for old in self._old_meshes):
                raise InputError(
                    f"the callback {self._function.__qualname__} uses '{name}', which still "
                    f"belongs to the old grid; carry '{name}' in the same call as the callback, "
                    "and assign its successor to that name"
                )


class Arguments:
    """A callback's further arguments. Those without a mesh, such as a log, stay the same."""

    def __init__(self, values: Any, by_name: Any) -> None:
        self.values, self.by_name = tuple(values or ()), dict(by_name or {})

    def recipe(self) -> Recipe:
        moving = [each for each in (*self.values, *self.by_name.values()) if meshes_in(each)]

        def build(*successors: Any) -> Arguments:
            new = {id(old): each for old, each in zip(moving, successors, strict=True)}
            return Arguments(
                [new.get(id(each), each) for each in self.values],
                {name: new.get(id(each), each) for name, each in self.by_name.items()},
            )

        return Recipe(moving, build)


class LateMethod:
    """A method of an object whose own `__carry__` has not returned yet."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.owner: Any = None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.resolved()(*arguments, **keywords)

    def resolved(self) -> Any:
        return getattr(self.owner, self.name)


def recipe_of_callable(item: Any, can_carry: Callable[[Any], bool], target: Any) -> Recipe | None:
    """For a function, a method or a partial that uses a mesh other than the `target`."""
    kinds = Callback | LateMethod | types.MethodType | functools.partial | types.FunctionType
    if not isinstance(item, kinds):
        return None
    if isinstance(item, Callback | LateMethod):
        return Recipe([item.resolved()], lambda new: new)
    if isinstance(item, types.MethodType):
        if not meshes_in(item.__self__):
            return Recipe([], lambda: item)
        return Recipe([item.__self__], lambda owner: types.MethodType(item.__func__, owner))
    meshes = [
        mesh
        for mesh in meshes_in(item)
        if mesh is not None and target not in (mesh, parent_of_points(mesh))
    ]
    if not meshes:
        return Recipe([], lambda: item)
    if isinstance(item, functools.partial):
        return Recipe(
            [item.func, Arguments(item.args, item.keywords)],
            lambda function, given: functools.partial(function, *given.values, **given.by_name),
        )
    # A list or a dict is not replaced, since the script would not see what the function adds.
    enclosed = {
        name: value
        for name, value in names_used_by(item)
        if name in item.__code__.co_freevars
        and not isinstance(value, list | dict | set)
        and meshes_in(value)
        and can_carry(value)
    }

    def build(new: Callback, successors: dict[str, Any], defaults: Arguments) -> None:
        function = _copied(item, item.__closure__, defaults.values, defaults.by_name)
        new.__init__(function, {n: (enclosed[n], successors[n]) for n in enclosed}, meshes)  # type: ignore[misc]

    defaults = Arguments(item.__defaults__ or (), item.__kwdefaults__ or {})
    return Recipe([enclosed, defaults], build, empty=lambda: object.__new__(Callback))


def _copied(old: Any, closure: Any, defaults: Any, keyword_defaults: Any) -> Any:
    new = types.FunctionType(old.__code__, old.__globals__, old.__name__, defaults, closure)
    new.__kwdefaults__, new.__qualname__ = keyword_defaults, old.__qualname__
    new.__dict__ = old.__dict__
    return new
