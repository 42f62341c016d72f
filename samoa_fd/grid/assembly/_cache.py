"""A bounded cache of what ranks build together, and keys for forms that hold on any mesh."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import firedrake as fd
import ufl

from samoa_fd.parallel._team import Team

_Value = TypeVar("_Value")


class CollectiveCache:
    """Keeps the values that were used last. Neither they nor their keys may refer to a mesh."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, Any] = {}

    def get(self, team: Team, key: Hashable, build: Callable[[], _Value]) -> _Value:
        """The value under `key`. If any rank lacks it, all call `build`, which may be collective.

        Ranks differ in what they hold once some have worked on a communicator of their own.
        """
        value: _Value = build() if team.any(key not in self._values) else self._values.pop(key)
        self._values[key] = value
        if len(self._values) > self._size:
            del self._values[next(iter(self._values))]
        return value


def signature_of(
    mesh: fd.MeshGeometry, things: Iterable[Any], first: Iterable[Any] = ()
) -> tuple[Hashable, list[Any]]:
    """A key for forms and expressions on a mesh, and their Functions and Constants, its inputs.

    Things with equal keys differ only in their mesh and inputs, and compile to the same kernels.
    The inputs begin with the Functions in `first`, and each is listed once.
    """
    places = {each: place for place, each in enumerate(first)}
    signatures = []
    for thing in things:
        form = thing if isinstance(thing, ufl.Form) else _as_form(thing, mesh)
        numbering = form.terminal_numbering()
        own = sorted(
            (each for each in numbering if isinstance(each, fd.Function | fd.Constant)),
            key=lambda each: (isinstance(each, fd.Constant), numbering[each]),
        )
        used = tuple(places.setdefault(each, len(places)) for each in own)
        is_here = tuple(each.unique() is mesh for each in form.ufl_domains())
        signatures.append((form.signature(), used, is_here))
    settings = repr(fd.parameters["form_compiler"])
    domain = mesh.ufl_coordinate_element()
    return (*signatures, *map(_kind_of, places), domain, settings), list(places)


def _as_form(expression: Any, mesh: fd.MeshGeometry) -> ufl.Form:
    """A form that serves only for its signature, so its integrand may be zero or a tensor."""
    return ufl.Form([ufl.Integral(expression, "cell", mesh, "everywhere", {}, None)])


def _kind_of(terminal: Any) -> Hashable:
    """What UFL's signature leaves out, or lacks for a Function that no form contains."""
    if isinstance(terminal, fd.Constant):
        return tuple(terminal.ufl_shape)
    parts = terminal.function_space().topological
    return terminal.ufl_element(), *(frozenset(part.boundary_set or ()) for part in parts)
