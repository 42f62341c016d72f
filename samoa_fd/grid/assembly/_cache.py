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
) -> tuple[str, list[Any]]:
    """A key for forms and expressions on a mesh, and their Functions and Constants, its inputs.

    Things with equal keys differ only in their mesh and inputs, and compile to the same kernels.
    The inputs begin with the Functions in `first`, and each is listed once.
    """
    places = {each: place for place, each in enumerate(first)}
    signatures = [_signature(thing, mesh, places) for thing in things]
    common = mesh.ufl_coordinate_element(), fd.parameters["form_compiler"]
    # As text, the key is hashed only once, however often it is looked up.
    return repr((signatures, [_kind_of(each) for each in places], common)), list(places)


def _signature(thing: Any, mesh: fd.MeshGeometry, places: dict[Any, int]) -> Any:
    """UFL's signature, and the places of the inputs, to which it adds those that are new."""
    if isinstance(thing, ufl.classes.ScalarValue):
        return thing.value()
    if not isinstance(thing, ufl.Form):  # this integrand may be zero or a tensor
        thing = ufl.Form([ufl.Integral(thing, "cell", mesh, "everywhere", {}, None)])
    numbering = thing.terminal_numbering()
    own = [each for each in numbering if isinstance(each, fd.Function | fd.Constant)]
    own.sort(key=lambda each: (isinstance(each, fd.Constant), numbering[each]))
    is_here = [each.unique() is mesh for each in thing.ufl_domains()]
    return thing.signature(), [places.setdefault(each, len(places)) for each in own], is_here


def _kind_of(terminal: Any) -> Any:
    """What UFL's signature leaves out, or lacks for a Function that no form contains."""
    if isinstance(terminal, fd.Constant):
        return tuple(terminal.ufl_shape)
    parts = terminal.function_space().topological
    return terminal.ufl_element(), [sorted(map(repr, each.boundary_set or ())) for each in parts]
