"""Keeps a Function's boundary values while cells merge, and makes it meet its conditions.

A projection changes the values on the boundary. Steppers that add increments never mend that, so
the nodes of a condition are held during the projection.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import create_element

from samoa_fd.grid._elements import component_of, is_mixed
from samoa_fd.grid._rebuilding import has_own_nodes, value_of
from samoa_fd.migration._fields import Migration
from samoa_fd.migration._fixed_nodes import entries_of
from samoa_fd.migration._mass import NEGLIGIBLE_MASS
from samoa_fd.migration._transfer import Transfer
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

    def index_in(self, space: Any) -> tuple[np.ndarray, Any]:
        """The index of its entries among a rank's own, in `entries_of`."""
        nodes, component = self.nodes_in(space), self.bc.function_space().component
        return nodes[nodes < space.node_set.size], slice(None) if component is None else component

    def values_in(self, space: Any) -> tuple[tuple[Any, ...], np.ndarray]:
        """That index, and what it imposes there."""
        index, component = self.index_in(space), self.bc.function_space().component
        if space.boundary_set == self.part.boundary_set:
            if (values := self._plain_values(index[0])) is not None:
                return index, values if component is None else values[:, 0]
            whole = fd.Function(self.bc.parent_function_space)
            self.bc.apply(whole)
            imposed = whole.sub(self.part.index) if is_mixed(whole.function_space()) else whole
        else:
            imposed = fd.Function(space)
            (imposed if component is None else imposed.sub(component)).interpolate(
                value_of(self.bc) or fd.zero(self.bc.function_space().value_shape)
            )
        return index, entries_of(imposed)[index]

    def _plain_values(self, nodes: np.ndarray) -> np.ndarray | None:
        """What `apply` would assign to these nodes, if that is a number or a Function's values."""
        if type(self.bc).apply is not fd.DirichletBC.apply:
            return None
        value, space = self.bc.function_arg, self.bc.function_space()
        if isinstance(value, fd.Function) and value.function_space() == space:
            return value.dat.data_ro[nodes].reshape(len(nodes), space.block_size)
        is_zero = isinstance(value, ufl.classes.Zero)
        if is_zero or isinstance(value, ufl.classes.RealValue):
            return np.full((len(nodes), space.block_size), 0.0 if is_zero else float(value))
        return None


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
        self._migration.fill(old, new, "interpolate")
        successors = {each: Condition(bc) for each in held if (bc := self._successor(each.bc))}
        fixed, transfer = np.zeros(entries_of(new).shape, bool), self._migration.transfer_of(old)
        for condition in successors.values():
            fixed[condition.index_in(new.function_space())] = True
        is_exact = not transfer.overlap.coarsens and space.ufl_element().family() == "Lagrange"
        if method != "interpolate" and not is_exact:
            self._migration.fill(old, new, method, held=fixed)
        if met := [each for each in met if each in successors]:
            self._impose(old, new, met, [successors[each] for each in met])
        if method != "interpolate":
            _restore_integrals(transfer, old, new, fixed, method == "bounded")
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
        team, entries = team_of(old.comm), entries_of(old)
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
        space, entries = old.function_space(), entries_of(old)
        misses = np.zeros(entries.shape)
        for condition in met:
            index, values = self._old_values(condition, space)
            misses[index] = entries[index] - values
        sizes = [np.abs(each).max(initial=0) for each in (misses, entries)]
        greatest_miss, greatest = team_of(old.comm).max(np.array(sizes))
        moved = None
        if greatest_miss > _ROUNDING * greatest:
            entries_of(miss := fd.Function(space), write=True)[...] = misses
            moved = entries_of(self._migration.field(miss, "interpolate"))
        for condition in successors:
            index, values = condition.values_in(new.function_space())
            entries_of(new, write=True)[index] = values if moved is None else values + moved[index]


def _restore_integrals(
    transfer: Transfer, old: fd.Function, new: fd.Function, fixed: np.ndarray, is_bounded: bool
) -> None:
    """Gives back what holding the boundary took from each component's integral, at free nodes.

    Only for elements whose nodes are values, so not in H(div) or H(curl), where a constant would
    spoil the divergence or the curl.
    """
    space, team = new.function_space(), transfer.team
    if space.ufl_element().mapping() != "identity" or not _is_nodal(space.ufl_element()):
        return
    before, values = entries_of(old), entries_of(new, write=True)
    shape = 1.0 - fixed
    if is_bounded:  # as far as each node is from the extremes
        least = -team.max(-before.min(axis=0, initial=np.inf))
        most = team.max(before.max(axis=0, initial=-np.inf))
        shape *= np.minimum(values - least, most - values).clip(0)
    old_sizes, sizes = (transfer.node_integrals(each.function_space()) for each in (old, new))
    terms = ((old_sizes, before), (sizes, values), (sizes, shape), (sizes, np.abs(values)))
    wanted, present, room, whole = team.sum(np.array([(a * b.T).sum(axis=1) for a, b in terms]))
    is_needed = (room > 0) & (np.abs(wanted - present) > NEGLIGIBLE_MASS * whole)
    amount = np.divide(wanted - present, room, out=np.zeros_like(room), where=is_needed)
    values += (amount.clip(-1, 1) if is_bounded else amount) * shape


@cache
def _is_nodal(element: Any) -> bool:
    """Whether coefficients of 1 give the constant 1, in a UFL element."""
    element = create_element(component_of(element))
    try:
        table = element.fiat_equivalent.tabulate(0, [(0.2, 0.3), (0.61, 0.13)])[0, 0]
        return bool(np.allclose(table.sum(axis=0), 1))
    except (AttributeError, NotImplementedError, TypeError):
        return False
