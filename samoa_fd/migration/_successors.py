"""Makes the successors of the Functions in one `carry`, and chooses how each gets its values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd.grid._elements import index_in_mixed, is_mixed
from samoa_fd.grid._points import copy_point_data, parent_of_points
from samoa_fd.grid._rebuilding import (
    counterpart_of,
    function_like,
    mesh_of_terminal,
    storage_of,
    views_of,
)
from samoa_fd.migration._conditions import Boundary
from samoa_fd.migration._fields import Migration
from samoa_fd.migration._interpolant import formula_of
from samoa_fd.parallel._team import team_of

_HUGE = 1e100  # from here on a value stands for no bound, as PETSc.INFINITY does


class Successors:
    """Functions are known by their arrays, so those that share values go on sharing them.

    `carry` gives the successor of a mesh or an expression. The sets hold the ids of arrays.
    """

    def __init__(
        self,
        migration: Migration,
        method: str,
        given: Mapping[Any, Any],
        carry: Callable[[Any], Any],
        boundary: Boundary,
    ) -> None:
        self._migration, self._method, self._carry = migration, method, carry
        self._boundary, self._given = boundary, given
        self._new: dict[fd.Function, fd.Function] = {}
        self._views: dict[fd.Function, tuple[fd.Function, Callable[..., fd.Function]]] = {}
        self._arrays: dict[int, Any] = {}
        self._filled: set[int] = set()
        self._done: set[fd.Function] = set()
        self.in_forms: set[int] = set()  # all but those that only give boundary values
        self.bounds: set[int] = set()
        self.independent: set[int] = set()  # Real ones that get values of their own
        self.governing: dict[int, list[Any]] = {}
        for old in given:
            if isinstance(old, fd.Function):
                self.note_views(old)

    def note_views(self, whole: fd.Function) -> None:
        self._views |= {view: (whole, extract) for view, extract in views_of(whole)}

    def note_governed(self, function: fd.Function, conditions: Sequence[Any]) -> None:
        for index, array in enumerate(storage_of(function)):
            own = [bc for bc in conditions if index_in_mixed(bc.function_space()) in (index, None)]
            self.governing.setdefault(id(array), []).extend(own)

    def prepare(self, functions: Iterable[fd.Function]) -> None:
        """Makes successors without values, in the order in which the Functions were created.

        A form's signature depends on that order, so another would compile new kernels.
        """
        for old in sorted(functions, key=lambda each: each.count()):
            self._empty(old)

    def __call__(self, old: fd.Function) -> fd.Function:
        new = self._empty(old)
        if old in self._views and old not in self._given:
            self(self._views[old][0])
        elif old not in self._done:
            self._done.add(old)
            self._fill(old, new)
        return new

    def _empty(self, old: fd.Function) -> fd.Function:
        if old not in self._new:
            mesh = mesh_of_terminal(old)
            if old in self._given or (new_mesh := self._carry(mesh)) is mesh:
                self._new[old] = self._given.get(old, old)
                self._done.add(old)
            elif counterpart := counterpart_of(old, mesh):
                self._new[old] = counterpart(new_mesh)
                self._done.add(old)
            elif old in self._views:
                whole, extract = self._views[old]
                self._new[old] = extract(self._empty(whole))
            else:
                space = self._migration.space(old.function_space(), new_mesh)
                self._new[old] = self._allocated(old, space)
        return self._new[old]

    def _allocated(self, old: fd.Function, space: Any) -> fd.Function:
        arrays = storage_of(old)
        if old.ufl_element().family() == "Real" and id(arrays[0]) not in self.independent:
            # Like a Constant, it goes on driving the forms, whichever object the script sets.
            self._arrays[id(arrays[0])] = arrays[0]
            self._filled.add(id(arrays[0]))
        for array, part in zip(arrays, space, strict=True):
            if id(array) not in self._arrays:
                self._arrays[id(array)] = part.make_dat(name=array.name)
        return function_like(old, space, [self._arrays[id(array)] for array in arrays])

    def _fill(self, old: fd.Function, new: fd.Function) -> None:
        if (formula := formula_of(old)) is not None:
            self._filled.update(map(id, storage_of(old)))
            new.interpolate(self._carry(formula))
            return
        pairs = zip(storage_of(old), old.function_space(), storage_of(new), strict=True)
        for index, (array, space, new_array) in enumerate(pairs):
            if id(array) not in self._filled:
                self._filled.add(id(array))
                if not is_mixed(old.function_space()) and space.parent is None:
                    self._fill_part(old, new)
                    continue
                name = f"{old.name()}[{index}]" if is_mixed(old.function_space()) else old.name()
                before = fd.Function(_by_itself(space, space.mesh()), array, name)
                after = fd.Function(_by_itself(space, mesh_of_terminal(new)), new_array)
                self._fill_part(before, after)
        for view, extract in views_of(old):
            if (formula := formula_of(view)) is not None:
                extract(new).interpolate(self._carry(formula))

    def _fill_part(self, old: fd.Function, new: fd.Function) -> None:
        if parent_of_points(mesh_of_terminal(old)) is not None:
            copy_point_data(old, new)
            return
        key, migration = id(old.dat), self._migration
        sizes = np.abs(old.dat.data_ro)
        greatest = team_of(old.comm).max(float(np.fmax.reduce(sizes, axis=None, initial=0)))
        if greatest >= _HUGE:
            values = fd.Function(old.function_space(), name=old.name())
            infinite = np.copysign(np.inf, old.dat.data_ro)
            values.dat.data_wo[...] = np.where(sizes >= _HUGE, infinite, old.dat.data_ro)
            moved = migration.field(values, "interpolate").dat.data_ro
            new.dat.data_wo[...] = moved.clip(-greatest, greatest)
            return
        is_projected = key in self.in_forms and key not in self.bounds
        method = self._method if is_projected else "interpolate"
        if not (
            is_projected and self._boundary.migrate(old, new, method, self.governing.get(key, ()))
        ):
            migration.fill(old, new, method)


def _by_itself(space: Any, mesh: fd.MeshGeometry) -> Any:
    """A space like this one on a mesh, but as no part of a mixed or a vector space."""
    plain = fd.FunctionSpace(mesh, space.ufl_element())
    return fd.RestrictedFunctionSpace(plain, space.boundary_set) if space.boundary_set else plain
