"""How the cells of one level lie in those of the next coarser level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._overlap import Overlap
from samoa_fd.forest._triangles import bisect

# The order of a cell's corners by age, at 3 * oldest + next. The other rows are never used.
_ORDERS = np.array([(a, b, (3 - a - b) % 3) for a in range(3) for b in range(3)])
_MOST_COUNTED = 2**16  # keys up to here are counted rather than sorted


@dataclass(frozen=True, eq=False)
class Nesting:
    """For this rank's fine cells in curve order. The two levels may be partitioned differently."""

    # Collective: from values for this rank's coarse cells, those for each fine cell's parent.
    of_parents: Callable[[np.ndarray], np.ndarray]
    kind: np.ndarray  # (fine cells,): an index into `corners`
    # (kinds, 3, 3): a fine cell's corners in barycentric coordinates of its parent. The corners of
    # both go by age, as on a grid's mesh.
    corners: np.ndarray

    @classmethod
    def of_forests(cls, coarse: Forest, fine: Forest) -> Nesting:
        """For two forests on the same roots. It is collective."""
        overlap = Overlap(coarse, fine)
        fetched, parent = overlap.fetched, overlap.old_cell

        def of_parents(values: np.ndarray) -> np.ndarray:
            return fetched(values).take(parent, axis=0)

        # A descent is a 1, followed by the bits of the path from the parent to the cell.
        one, steps = np.uint64(1), (fine.level - of_parents(coarse.level)).astype(np.uint64)
        bits = fine.path >> one >> (63 - fine.level).astype(np.uint64)
        descents, descent = _distinct((bits & (one << steps) - one | one << steps).view(np.int64))
        keys, kind = _distinct(81 * descent + 9 * of_parents(_order_of(coarse)) + _order_of(fine))
        corners = _descended(descents[keys // 81])
        corners = np.take_along_axis(corners, _ORDERS[keys % 9, :, None], axis=1)
        corners = np.take_along_axis(corners, _ORDERS[keys // 9 % 9, None, :], axis=2)
        return cls(of_parents, kind, corners)

    @classmethod
    def of_same_cells(cls, forest: Forest) -> Nesting:
        return cls(lambda values: values, np.zeros(forest.num_cells, np.intp), np.eye(3)[None])


def _order_of(forest: Forest) -> np.ndarray:
    """Each cell's row of `_ORDERS`."""
    order = forest.corners_by_age()
    return (3 * order[:, 0] + order[:, 1]).astype(np.uint8)


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the index of each key among them."""
    if keys.max(initial=0) > _MOST_COUNTED:
        return np.unique(keys, return_inverse=True)
    occurs = np.bincount(keys) > 0
    return np.flatnonzero(occurs), (occurs.cumsum() - 1).take(keys)


def _descended(descents: np.ndarray) -> np.ndarray:
    """The corners (descents, 3, 3) in the ancestor's barycentric coordinates, both by the curve."""
    corners = np.tile(np.eye(3)[:, 1:], (len(descents), 1, 1))
    for bit in reversed(range(int(descents.max(initial=1)).bit_length() - 1)):
        active = np.flatnonzero(descents >> bit > 1)
        second = descents[active] >> bit & 1
        corners[active] = bisect(corners[active])[2 * np.arange(len(active)) + second]
    return np.concatenate([1 - corners.sum(axis=2, keepdims=True), corners], axis=2)
