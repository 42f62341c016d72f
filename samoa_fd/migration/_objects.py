"""Python's own objects in `carry`: containers, and whether anything else holds a mesh."""

from __future__ import annotations

import copy
import dataclasses
import dis
import gc
import logging
import numbers
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometryBase
from firedrake.petsc import PETSc
from pyop2 import op2

from samoa_fd.grid._rebuilding import Recipe
from samoa_fd.grid._sierpinski import SierpinskiGrid
from samoa_fd.grid._solvers import recipe_by_attributes

_UNCHANGING = (
    *(type(None), str, bytes, numbers.Number, np.generic, np.dtype, type, types.ModuleType),
    *(fd.Constant, ufl.AbstractFiniteElement, logging.Logger),
)
# They belong to some mesh, which they do not name.
_ON_SOME_MESH = (
    *(PETSc.Vec, PETSc.Mat, PETSc.IS, PETSc.DM, PETSc.SNES, PETSc.KSP, PETSc.PC),
    *(op2.Dat, op2.MixedDat, op2.Set, op2.Map),
)
_MOST_OBJECTS = 200_000  # that are searched for a mesh in one object


def is_unchanging(item: Any) -> bool:
    """Whether an object is of a kind that has nothing to do with any mesh."""
    return isinstance(item, _UNCHANGING) or (isinstance(item, np.ndarray) and item.dtype != object)


def recipe_of_container(item: Any) -> Recipe | None:
    """For lists, tuples, sets, dicts, arrays of objects, namespaces and dataclasses."""
    kind = type(item)
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        return Recipe(item, kind)
    if kind in (tuple, set, frozenset):
        members = item if kind is tuple else sorted(item, key=_creation_order)
        return Recipe(members, lambda *parts: kind(parts))
    if kind is list:
        return Recipe(list(item), lambda new, *parts: new.extend(parts), empty=list)
    if isinstance(item, Mapping):
        return Recipe([*item, *item.values()], _fill_mapping, lambda: _empty_mapping(item))
    if isinstance(item, np.ndarray):
        return Recipe(list(item.flat), _fill_array, lambda: np.empty(item.shape, object))
    if kind is types.SimpleNamespace:
        return Recipe([], lambda new: None, types.SimpleNamespace, dict(vars(item)))
    if dataclasses.is_dataclass(item) and hasattr(item, "__dict__") and meshes_in(item):
        return recipe_by_attributes(item)
    return None


def meshes_in(item: Any, is_excused: Callable[[Any], bool] = lambda _: False) -> list[Any]:
    """The meshes that an object refers to, however indirectly, with None for an unnamed one.

    The search does not enter classes, modules and what `is_excused`. In a function it follows the
    names that the function uses.
    """
    found, seen, waiting = [], set(), [item]
    while waiting:
        if id(item := waiting.pop()) in seen or is_unchanging(item) or is_excused(item):
            continue
        seen.add(id(item))
        if isinstance(item, fd.MeshGeometry):
            found.append(item)
        elif isinstance(item, SierpinskiGrid):
            found += [vars(item)["mesh"]] if "mesh" in vars(item) else []
        elif isinstance(item, WithGeometryBase):
            found.append(item.mesh().unique())
        elif isinstance(item, fd.Function | fd.Cofunction | ufl.Argument):
            if item.ufl_element().family() != "Real":  # whose successor shares its values
                found.append(item.function_space().mesh().unique())
        elif isinstance(item, fd.DirichletBC):
            waiting.append(item.function_space())
        elif isinstance(item, fd.NonlinearVariationalSolver):
            waiting.append(item.get_solution())
        elif isinstance(item, ufl.classes.GeometricQuantity | ufl.Form):
            found += item.ufl_domains()
        elif isinstance(item, _ON_SOME_MESH) or len(seen) > _MOST_OBJECTS:
            return [*found, None]
        elif isinstance(item, types.FunctionType):
            waiting += [value for _, value in names_used_by(item)]
            waiting += [item.__defaults__, item.__kwdefaults__]
        else:
            waiting += gc.get_referents(item)
    return found


def names_used_by(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    """The variables of enclosing functions and the globals that a function uses, by name."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():  # which is empty
            yield name, cell.cell_contents
    for name in _globals_in(function.__code__):
        value = function.__globals__.get(name)
        # A library's functions hold no user's mesh, and searching them all would take long.
        if not isinstance(value, types.FunctionType) or value.__globals__ is function.__globals__:
            yield name, value


def _globals_in(code: types.CodeType) -> list[str]:
    names = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return list(dict.fromkeys([*names, *(name for each in inner for name in _globals_in(each))]))


def _creation_order(item: Any) -> int:
    """All ranks must carry a set's Functions in one order, which their hashes do not give."""
    return int(item.count()) if isinstance(item, fd.Function) else 0


def _empty_mapping(old: Mapping[Any, Any]) -> Any:
    if not isinstance(old, dict) or type(old) is dict:
        return {}
    new = copy.copy(old)
    new.clear()
    if getattr(old, "__dict__", None) is old:  # its keys are its attributes
        new.__dict__ = new
    return new


def _fill_mapping(new: Any, *keys_and_values: Any) -> None:
    count = len(keys_and_values) // 2
    for key, value in zip(keys_and_values[:count], keys_and_values[count:], strict=True):
        new[key] = value


def _fill_array(new: np.ndarray, *parts: Any) -> None:
    for index, part in zip(np.ndindex(new.shape), parts, strict=True):
        new[index] = part
