"""Labels on the cells, edges and vertices of a forest, which need not line up with its roots.

A labelled set is kept as the coarsest nodes of the bisection trees that describe it. That form is
unique, does not depend on the partition, and fits every forest that has those nodes. Its size is
that of the set's border, and every rank holds all of it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from samoa_fd.parallel._team import Team

Key = tuple[str, int]  # a label's name, and one of its values

# A cell has seven parts, each with a bit: its corners 0 to 2, its sides 3 to 5, and itself.
CELL = 6
# For each part of a cell, the parts of its first and of its second child that make it up.
_IN_CHILDREN = np.array(
    [[1, 0], [4, 1], [0, 4], [0, 16], [32, 8], [16, 0], [1 << CELL, 1 << CELL]], np.uint64
)
_ONES = np.uint64(2**64 - 1)


class _Leaves(Protocol):
    @property
    def root(self) -> np.ndarray: ...
    @property
    def path(self) -> np.ndarray: ...
    @property
    def level(self) -> np.ndarray: ...
    @property
    def team(self) -> Team: ...


@dataclass(frozen=True, eq=False)
class Stratum:
    """The cells, edges and vertices that carry one value of one label."""

    nodes: np.ndarray  # (nodes, 4) of uint64: root, path, level, and the bits of the labelled parts
    is_closed: bool  # whether the edges and vertices of what `nodes` lists are labelled too

    @classmethod
    def of_parts(cls, leaves: _Leaves, parts: np.ndarray, is_closed: bool) -> Stratum:
        """From a mask (cells, 7) of the labelled parts of this rank's cells. It is collective."""
        cells = np.flatnonzero(parts.any(axis=1))
        columns = (leaves.root[cells], leaves.path[cells], leaves.level[cells], _bits(parts[cells]))
        own = _coarsest(np.column_stack([each.astype(np.uint64) for each in columns]))
        return cls(_coarsest(np.vstack(leaves.team.comm.allgather(own))), is_closed)

    @classmethod
    def of_root_parts(cls, parts: np.ndarray, is_closed: bool) -> Stratum:
        """From a mask (roots, 7) of the labelled parts of all roots."""
        roots = np.flatnonzero(parts.any(axis=1))
        nodes = np.zeros((len(roots), 4), np.uint64)
        nodes[:, 0], nodes[:, 3] = roots, _bits(parts[roots])
        return cls(nodes, is_closed)

    def equals(self, other: Stratum) -> bool:
        return self is other or np.array_equal(self.nodes, other.nodes)

    def parts(self, leaves: _Leaves) -> tuple[np.ndarray, np.ndarray]:
        """The rank's cells that `nodes` touches, and a mask (cells, 7) of their labelled parts."""
        cells, nodes = len(leaves.root), self.nodes
        bits, steps = np.zeros(cells, np.uint8), np.zeros(cells + 1, np.int32)
        while len(nodes):
            root, path, level, mask = nodes.T
            first = _count_before(leaves, root, path, np.less)
            stop = _count_before(leaves, root, path | _ONES >> level, np.less_equal)
            here = first < stop
            nodes, first, stop, mask = nodes[here], first[here], stop[here], mask[here]
            is_whole = mask >> np.uint64(CELL) > 0
            np.add.at(steps, first[is_whole], 1)
            np.add.at(steps, stop[is_whole], -1)
            is_leaf = leaves.level[first] == nodes[:, 2]
            np.bitwise_or.at(bits, first[is_leaf], mask[is_leaf].astype(np.uint8))
            nodes = _children(nodes[leaves.level[first] > nodes[:, 2]])
        if (self.nodes[:, 3] >> np.uint64(CELL)).any():
            bits |= (steps[:-1].cumsum() > 0).view(np.uint8) << CELL
        touched = np.flatnonzero(bits > 0)
        parts = np.unpackbits(bits[touched, None], axis=1, count=7, bitorder="little")
        return touched, parts.view(bool)

    @cached_property
    def root_sides(self) -> np.ndarray | None:
        """The sides of roots, as 3 * root + side, if it lists nothing else, as for a boundary."""
        parts = np.unpackbits(self.nodes[:, 3:].astype(np.uint8), axis=1, bitorder="little")
        if self.nodes[:, 2].any() or parts[:, :3].any() or parts[:, CELL].any():
            return None
        node, side = np.nonzero(parts[:, 3:6])
        return 3 * self.nodes[node, 0].astype(np.intp) + side

    @cached_property
    def pins(self) -> np.ndarray:
        """Rows (root, path, level) of second children, which must not merge with their siblings."""
        pins = self.nodes[self.nodes[:, 2] > 0, :3]
        pins[:, 1] |= _last_bit(pins[:, 2])
        return pins

    def fits(self, leaves: _Leaves) -> bool:
        """Whether no cell lies across the border of the labelled set. It is collective."""
        if not len(self.pins):
            return True
        return bool(leaves.team.sum(len(_starting_at(leaves, self.pins)[0])) == len(self.pins))


Labels = Mapping[Key, Stratum]


@dataclass(eq=False)
class LabelStore:
    """The labels that a forest's adaptation respects. They replace any equal tags of the roots.

    A script can label a Firedrake mesh at any time, so a forest that has a mesh gets a `reader`.
    """

    labels: Labels = field(default_factory=dict)
    reader: Callable[[Any], Labels] | None = None

    def current(self, forest: _Leaves) -> Labels:
        """The labels as they are now. It is collective."""
        if self.reader:
            self.labels = self.reader(forest)
        return self.labels


def without_merges_across(labels: Labels, leaves: _Leaves, marks: np.ndarray) -> np.ndarray:
    """Marks that let no two cells merge across the border of a label."""
    pins = np.vstack([stratum.pins for stratum in labels.values()])
    if not len(pins):
        return marks
    cells, found = _starting_at(leaves, pins)
    cells = cells[leaves.level[cells] == pins[found, 2]]
    marks = marks.copy()
    marks[cells] = np.maximum(marks[cells], 0)
    return marks


def _bits(parts: np.ndarray) -> np.ndarray:
    return np.packbits(parts, axis=1, bitorder="little")[:, 0]


def _last_bit(level: Any) -> Any:
    """The bit of a path that tells a second child at this level, above 0, from a first."""
    return (_ONES >> level) + np.uint64(1)


def _coarsest(nodes: np.ndarray) -> np.ndarray:
    """Replaces parts of siblings by their parent's part wherever they make it up, and sorts."""
    final = []
    for level in np.arange(int(nodes[:, 2].max(initial=0)), 0, -1).astype(np.uint64):
        is_deepest, bit = nodes[:, 2] == level, _last_bit(level)
        children = nodes[is_deepest]
        second = (children[:, 1] & bit > 0).astype(np.intp)
        children[:, 1] &= ~bit
        parents, parent = _distinct(children)
        pairs = np.zeros((len(parents), 2), np.uint64)
        np.bitwise_or.at(pairs, (parent, second), children[:, 3])
        parents[:, 2:] = level - np.uint64(1), 0
        for part, needed in enumerate(_IN_CHILDREN):
            is_complete = (pairs & needed == needed).all(axis=1)
            parents[is_complete, 3] |= np.uint64(1 << part)
            pairs[is_complete] &= ~needed
        final.append(_with_child_bits(parents, pairs))
        nodes = np.vstack([nodes[~is_deepest], parents[parents[:, 3] > 0]])
    roots, root = _distinct(nodes)
    np.bitwise_or.at(roots[:, 3], root, nodes[:, 3])
    nodes = np.vstack([*final, roots])
    return nodes[np.lexsort(nodes.T[::-1])]


def _distinct(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row for each root and path among `nodes`, and the index of that row for each node."""
    order = np.lexsort((nodes[:, 1], nodes[:, 0]))
    is_new, index = np.ones(len(nodes), bool), np.empty(len(nodes), np.intp)
    is_new[1:] = (nodes[order[1:], :2] != nodes[order[:-1], :2]).any(axis=1)
    index[order] = is_new.cumsum() - 1
    return nodes[order[is_new]], index


def _children(nodes: np.ndarray) -> np.ndarray:
    """The children that have some of the nodes' labelled corners and sides."""
    pairs = np.zeros((len(nodes), 2), np.uint64)
    for part, bits in enumerate(_IN_CHILDREN[:CELL]):
        pairs[nodes[:, 3] & np.uint64(1 << part) > 0] |= bits
    return _with_child_bits(nodes, pairs)


def _with_child_bits(parents: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The children of `parents` with the bits `pairs` (parents, 2), but for those with none."""
    children = np.repeat(parents, 2, axis=0)
    children[:, 2] += np.uint64(1)
    children[1::2, 1] |= _last_bit(children[1::2, 2])
    children[:, 3] = pairs.ravel()
    return children[children[:, 3] > 0]


def _count_before(leaves: _Leaves, root: np.ndarray, path: np.ndarray, before: Any) -> np.ndarray:
    """How many of this rank's cells start before each place on the curve, by a binary search."""
    root = root.astype(leaves.root.dtype)
    low, high = leaves.root.searchsorted(root, "left"), leaves.root.searchsorted(root, "right")
    while (active := np.flatnonzero(low < high)).size:
        middle = (low[active] + high[active]) // 2
        is_before = before(leaves.path[middle], path[active])
        low[active[is_before]] = middle[is_before] + 1
        high[active[~is_before]] = middle[~is_before]
    return low


def _starting_at(leaves: _Leaves, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells on this rank that start where a node does, and the indices of those nodes."""
    cells = _count_before(leaves, nodes[:, 0], nodes[:, 1], np.less)
    found = np.flatnonzero(cells < len(leaves.root))
    found = found[
        (leaves.root[cells[found]] == nodes[found, 0])
        & (leaves.path[cells[found]] == nodes[found, 1])
    ]
    return cells[found], found
