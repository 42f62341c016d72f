"""Keeps a Function's boundary values while cells merge, and makes it meet its conditions.

A projection changes the values on the boundary. Steppers that add increments never mend that, so
the nodes of a condition are held during the projection.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd.grid._elements import is_mixed
from samoa_fd.grid._rebuilding import has_own_nodes, value_of
from samoa_fd.grid._sierpinski import numbering_under
from samoa_fd.migration._fields import Migration
from samoa_fd.parallel._team import team_of

# A Function belongs to a condition if it misses it by less than this share of its greatest value.
# Time steppers that are not stiffly accurate miss it by their error.
_NEARLY_MET = 1e-2
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Condition:
    """A DirichletBC, as it bears on the parts of Functions that have its element."""

    bc: fd.DirichletBC

    @property
    def part(self) -> Any:
        """The space, or the part of a mixed space, of which it may fix one component."""
        space = self.bc.function_space()
        return space if space.component is None else space.parent

    def suits(self, space: Any) -> bool:
        own = self.part
        return bool(
            space.ufl_element() == own.ufl_element()
            and space.mesh() is own.mesh()
            and (space.boundary_set == own.boundary_set or not has_own_nodes(self.bc))
        )

    def nodes_in(self, space: Any) -> np.ndarray:
        """Its nodes, the halo's too. A restricted space has numbers of its own."""
        if space.boundary_set == self.part.boundary_set:
            return np.asarray(self.bc.nodes)
        return np.asarray(fd.bcs.BCBase(space, self.bc.sub_domain).nodes)

    def values_in(self, space: Any) -> tuple[tuple[Any, ...], np.ndarray]:
        """The index of its entries among a rank's own in `_entries`, and what it imposes there."""
        nodes, component = self.nodes_in(space), self.bc.function_space().component
        index = nodes[nodes < space.node_set.size], slice(None) if component is None else component
        if space.boundary_set == self.part.boundary_set:
            whole = fd.Function(self.bc.parent_function_space)
            self.bc.apply(whole)
            imposed = whole.sub(self.part.index) if is_mixed(whole.function_space()) else whole
        else:
            imposed = fd.Function(space)
            (imposed if component is None else imposed.sub(component)).interpolate(
                value_of(self.bc) or fd.zero(self.bc.function_space().value_shape)
            )
        return index, _entries(imposed)[index]


class _Held(fd.DirichletBC):
    """Holds a Function's values at the nodes of a condition."""

    def __init__(self, values: fd.Function, condition: Condition) -> None:
        space, component = values.function_space(), condition.bc.function_space().component
        value = values if component is None else values.sub(component)
        sub_domain = tuple(space.boundary_set) or condition.bc.sub_domain
        super().__init__(value.function_space(), value, sub_domain)
        self.nodes = condition.nodes_in(space)


class Boundary:
    """The conditions of one `carry`, with their values on the old grids.

    `successor` gives a condition on the new grid, or None while that is still being built.
    """

    def __init__(self, migration: Migration, successor: Callable[[Any], Any]) -> None:
        self._migration, self._successor = migration, successor
        self._conditions: dict[int, Condition] = {}
        self._values: dict[tuple[int, Any], Any] = {}

    def add(self, bc: fd.DirichletBC) -> None:
        self._conditions.setdefault(id(bc), Condition(bc))

    def migrate(
        self, old: fd.Function, new: fd.Function, method: str, governing: Sequence[Any]
    ) -> bool:
        """Fills `new`, unless no condition bears on `old`. Neither is mixed or a subfunction."""
        space = old.function_space()
        suited = [each for each in self._conditions.values() if each.suits(space)]
        met = self._nearly_met(old, suited) if suited else []
        held = [c for c in suited if c in met or any(c.bc is bc for bc in governing)]
        if not held:
            return False
        migration = self._migration
        overlap = migration.transfer_from(space.mesh(), numbering_under(old, old.name())).overlap
        _entries(new, write=True)[...] = _entries(
            interpolated := migration.field(old, "interpolate")
        )
        successors = {each: Condition(bc) for each in held if (bc := self._successor(each.bc))}
        if method != "interpolate" and (
            overlap.coarsens or space.ufl_element().family() != "Lagrange"
        ):
            fixed = [_Held(interpolated, each) for each in successors.values()]
            _entries(new, write=True)[...] = _entries(migration.field(old, method, None, fixed))
        if met := [each for each in met if each in successors]:
            self._impose(old, new, met, [successors[each] for each in met])
        if method != "interpolate":
            _restore_integrals(old, new, list(successors.values()), method == "bounded")
        return True

    def _old_values(self, condition: Condition, space: Any) -> tuple[Any, np.ndarray]:
        key = id(condition.bc), frozenset(space.boundary_set)
        if key not in self._values:
            self._values[key] = condition.values_in(space)
        return self._values[key]

    def _nearly_met(self, old: fd.Function, conditions: list[Condition]) -> list[Condition]:
        """Those that a Function meets, in an order in which applying them leaves it as it is.

        Where two sides meet with different values, it is enough that one of them holds.
        """
        team, entries = team_of(old.comm), _entries(old)
        slack = _NEARLY_MET * team.max(float(np.abs(entries).max(initial=0)))
        places, is_met, misses = [], np.zeros(entries.shape, bool), []
        for condition in conditions:
            index, values = self._old_values(condition, old.function_space())
            close = np.abs(entries[index] - values) <= slack
            is_met[index] |= close
            places.append(index)
            misses.append([np.count_nonzero(~close), np.count_nonzero(close), 0])
        for row, index in zip(misses, places, strict=True):
            row[2] = np.count_nonzero(~is_met[index])
        missed, hit, unexplained = team.sum(np.array(misses)).T
        order = np.argsort(-missed, kind="stable")
        return [conditions[k] for k in order if not unexplained[k] and missed[k] <= hit[k]]

    def _impose(
        self, old: fd.Function, new: fd.Function, met: list[Condition], successors: list[Condition]
    ) -> None:
        """Sets the new nodes to the conditions' values, plus the old Function's miss of them."""
        space, entries = old.function_space(), _entries(old)
        miss = fd.Function(space)
        for condition in met:
            index, values = self._old_values(condition, space)
            _entries(miss, write=True)[index] = entries[index] - values
        sizes = [np.abs(each).max(initial=0) for each in (_entries(miss), entries)]
        greatest_miss, greatest = team_of(old.comm).max(np.array(sizes))
        is_exact = greatest_miss <= _ROUNDING * greatest
        moved = None if is_exact else _entries(self._migration.field(miss, "interpolate"))
        for condition in successors:
            index, values = condition.values_in(new.function_space())
            _entries(new, write=True)[index] = values if moved is None else values + moved[index]


def _restore_integrals(
    old: fd.Function, new: fd.Function, conditions: list[Condition], is_bounded: bool
) -> None:
    """Gives back what holding the boundary took from each component's integral, at free nodes.

    Only for elements whose nodes are values, so not in H(div) or H(curl), where a constant would
    spoil the divergence or the curl.
    """
    space, team = new.function_space(), team_of(new.comm)
    element = space.finat_element
    if space.ufl_element().mapping() != "identity" or not _is_nodal(element):
        return
    shape = fd.Function(space)
    weights, values = _entries(shape, write=True), _entries(new)
    weights[...] = 1
    if is_bounded:  # as far as each node is from the extremes
        before = _entries(old)
        least = -team.max(-before.min(axis=0, initial=np.inf))
        most = team.max(before.max(axis=0, initial=-np.inf))
        weights[...] = np.minimum(values - least, most - values).clip(0)
    for condition in conditions:
        nodes, component = condition.nodes_in(space), condition.bc.function_space().component
        weights[nodes[nodes < len(weights)], slice(None) if component is None else component] = 0
    for column, index in enumerate(np.ndindex(new.ufl_shape)):
        wanted, present, room = (
            fd.assemble((each[index] if index else each) * fd.dx) for each in (old, new, shape)
        )
        if room > 0:
            amount = (wanted - present) / room
            amount = np.clip(amount, -1, 1) if is_bounded else amount
            _entries(new, write=True)[:, column] += amount * weights[:, column]


def _is_nodal(element: Any) -> bool:
    """Whether coefficients of 1 give the constant 1."""
    element = getattr(element, "base_element", element)
    try:
        table = element.fiat_equivalent.tabulate(0, [(0.2, 0.3), (0.61, 0.13)])[0, 0]
        return bool(np.allclose(table.sum(axis=0), 1))
    except (AttributeError, NotImplementedError, TypeError):
        return False


def _entries(function: fd.Function, write: bool = False) -> np.ndarray:
    """A view (nodes, components) of a rank's own values."""
    data = function.dat.data if write else function.dat.data_ro
    return data.reshape(len(data), function.function_space().block_size)
