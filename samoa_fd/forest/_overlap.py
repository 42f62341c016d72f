"""The common refinement of two forests on the same roots."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest, labelled, labels_of, of_leaves
from samoa_fd.forest._partition import fetch
from samoa_fd.parallel._compiler import Library

_library = Library(Path(__file__).with_name("overlap.c"))

# With corners ordered from the oldest to the newest, a child lies in its parent in one of six ways.
# Each is a pair of the parent's corners: the apex, opposite the bisected edge, and the one that the
# child omits. The child's corners are the parent's other two, and then the new vertex.
KINDS = [(apex, omitted) for apex in range(3) for omitted in range(3) if omitted != apex]

Step = tuple[int, np.ndarray]  # a kind of bisection, and the pieces that take it


class Overlap:
    """Pairs the cells of two forests on the same roots, to transfer values between them.

    The cells of the two forests' common refinement are called pieces. Each is a cell of one forest,
    and lies within a cell of the other. A rank has the pieces in its own cells of `new`, in curve
    order. Constructing an overlap is collective.

    Parameters
    ----------
    old, new : Forest
        Forests with the same roots and team. They may be partitioned differently.

    Attributes
    ----------
    old, new : Forest
        The two forests.
    old_cell : numpy.ndarray
        (pieces,): each piece's old cell, as an index into the result of `fetched`.
    new_cell : numpy.ndarray
        (pieces,): each piece's new cell.
    merging : numpy.ndarray
        (pieces,): whether a piece is smaller than its new cell.
    coarsens, refines : bool
        Whether `new` is coarser than `old` anywhere, and whether it is finer anywhere, on any rank.

    Raises
    ------
    InputError
        If the roots or the teams differ.
    """

    def __init__(self, old: Forest, new: Forest) -> None:
        if old.team is not new.team:
            raise InputError(
                f"the two grids live on different communicators, of {old.team.size} and "
                f"{new.team.size} rank(s); make both on the same one"
            )
        if old.roots.fingerprint != new.roots.fingerprint:
            raise InputError(
                f"the two grids have different roots ({len(old.roots.cell_vertices):,} and "
                f"{len(new.roots.cell_vertices):,} triangles); adapt both from one grid"
            )
        self.old, self.new = old, new
        self._wanted = _old_cells_by_segment(old, new)
        path, level = self.fetched(old.path), self.fetched(old.level)
        pairs = np.empty((2, len(path) + new.num_cells), np.int32)
        count = _library.call(
            "pair_leaves", path, level, new.num_cells, new.path, new.level, *pairs
        )
        self.old_cell, self.new_cell = pairs[:, :count]
        self._old_level, self._new_level = level.take(self.old_cell), new.level.take(self.new_cell)
        self._old_path = path
        self._level = np.maximum(self._old_level, self._new_level)
        self.merging = self._new_level < self._level
        changes = [self.merging.any(), (self._old_level < self._level).any()]
        self.coarsens, self.refines = map(bool, new.team.max(np.array(changes, np.int64)))

    def fetched(self, values: np.ndarray) -> np.ndarray:
        """Fetches the values of the old cells that overlap this rank's new cells. It is collective.

        Parameters
        ----------
        values : numpy.ndarray
            (cells, ...): the values of this rank's cells in `old`.

        Returns
        -------
        numpy.ndarray
            Rows that `old_cell` indexes. It may be `values` itself if no cell changes rank.
        """
        return fetch(self.old.team, values, self.old.offsets, *self._wanted)

    def forest(self) -> Forest:
        """The pieces as a forest, in which each rank covers what it does in `new`.

        It conforms, as the overlay of two grids made by newest-vertex bisection does (Cascón,
        Kreuzer, Nochetto and Siebert 2008, lemma 3.7). It is collective.
        """
        if not self.coarsens:
            return self.new
        forest = of_leaves(self.new.roots, self.new.team, *self._keys(slice(None)), self._level)
        return labelled(forest, {**labels_of(self.old), **labels_of(self.new)})

    @cached_property
    def first_pieces(self) -> np.ndarray:
        """The index of each new cell's first piece, as `numpy.add.reduceat` takes them."""
        return np.flatnonzero(np.diff(self.new_cell, prepend=-1))

    @cached_property
    def merging_pieces(self) -> np.ndarray:
        """The indices of the pieces that are `merging`. Each of them is a whole old cell."""
        return np.flatnonzero(self.merging)

    @cached_property
    def merged(self) -> np.ndarray:
        """The new cells that have several pieces, in ascending order."""
        return np.flatnonzero(self.merging[self.first_pieces])

    @cached_property
    def steps_from_old(self) -> list[Step]:
        """The bisections that lead from the old cells to the pieces, coarsest first.

        Each step is a pair: a kind of bisection, and the indices of the pieces that take it. With
        the parent's corners numbered as in `Forest.corners_by_age`, the kinds 0 to 5 are (0, 1),
        (0, 2), (1, 0), (1, 2), (2, 0) and (2, 1): the corner opposite the bisected edge, and the
        corner that the child does not have.
        """
        return self._steps(self._old_level)

    @cached_property
    def steps_from_new(self) -> list[Step]:
        """The bisections that lead from the new cells to the pieces, as in `steps_from_old`."""
        return self._steps(self._new_level)

    def _keys(self, pieces: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The roots and paths of some pieces."""
        old, new = self.old_cell[pieces], self.new_cell[pieces]
        return self.new.root[new], np.maximum(self._old_path[old], self.new.path[new])

    def _steps(self, start: np.ndarray) -> list[Step]:
        steps, pieces = [], np.flatnonzero(start < self._level)
        level = start[pieces]
        while (deeper := level < self._level[pieces]).any():
            pieces, level = pieces[deeper], level[deeper]
            root, path = self._keys(pieces)
            ages = self.new.roots.corners_by_age(root, path, level).argsort(axis=1)
            second = (path << level.astype(np.uint64)) >> np.uint64(63) == 1
            apex, omitted = ages[:, 1], np.where(second, ages[:, 0], ages[:, 2])
            kinds = 2 * apex + omitted - (omitted > apex)
            steps += [(k, pieces[kinds == k]) for k in np.flatnonzero(np.bincount(kinds)).tolist()]
            level = level + np.uint8(1)
        return steps


def _old_cells_by_segment(old: Forest, new: Forest) -> tuple[np.ndarray, np.ndarray]:
    """For each rank, the start and stop of the old cells that its new cells overlap, globally."""
    if old.team.size == 1:
        return old.offsets[:1], old.offsets[1:]
    starts = new.partition.starts
    # The numbers of old cells that begin before each segment's start, and at or before it.
    counts = np.empty((2, len(starts)), np.int64)
    for segment, (root, path, _) in enumerate(starts):
        first, last = old.root.searchsorted(np.array([root, root + 1], np.int32))
        for row, side in zip(counts, ("left", "right"), strict=True):
            row[segment] = first + old.path[first:last].searchsorted(path, side)  # type: ignore[call-overload]
    before, not_after = old.team.sum(counts)
    ranges = np.zeros((2, old.team.size), np.int64)
    ranges[:, starts[:, 2]] = not_after - 1, np.append(before[1:], old.offsets[-1])
    return ranges[0], ranges[1]
