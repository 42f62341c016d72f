"""How the leaves of two forests on the same roots lie in each other."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._compiler import Library
from samoa_fd.forest._forest import Forest, of_leaves
from samoa_fd.forest._partition import fetch

_library = Library(Path(__file__).with_name("overlap.c"))

# Seen with corners by age, a bisection is one of six kinds: by the parent's corner opposite the
# cut, and the one that the child lacks. The child has the other two, and then the new vertex.
KINDS = [(apex, lacking) for apex in range(3) for lacking in range(3) if lacking != apex]

Step = tuple[int, np.ndarray]  # a kind of bisection, and the pieces that take it


class Overlap:
    """The pieces of the common refinement that lie in this rank's stretch of `new`.

    A piece is a cell of one forest, and lies within a cell of the other. Making it is collective.
    """

    def __init__(self, old: Forest, new: Forest) -> None:
        if old.team is not new.team:
            raise InputError("the two grids live on different communicators")
        if old.roots.fingerprint != new.roots.fingerprint:
            raise InputError("the two grids have different roots; adapt both from one grid")
        self.old, self.new = old, new
        self._wanted = _cells_under_stretches(old, new)
        path, level = self.fetched(old.path), self.fetched(old.level)
        pairs = np.empty((2, len(path) + new.num_cells), np.int32)
        count = _library.call(
            "pair_leaves", path, level, new.num_cells, new.path, new.level, *pairs
        )
        self.old_cell, self.new_cell = pairs[:, :count]  # the old count among those fetched
        self._old_level, self._new_level = level[self.old_cell], new.level[self.new_cell]
        self._root = new.root[self.new_cell]
        self._path = np.maximum(path[self.old_cell], new.path[self.new_cell])
        self._level = np.maximum(self._old_level, self._new_level)
        self.merging = self._new_level < self._level  # pieces that are less than their new cell
        changes = [self.merging.any(), (self._old_level < self._level).any()]
        self.coarsens, self.refines = map(bool, new.team.max(np.array(changes, np.int64)))

    def fetched(self, values: np.ndarray) -> np.ndarray:
        """From values for this rank's old cells, those for the old cells under its new ones."""
        return fetch(self.old.team, values, self.old.offsets, *self._wanted)

    def forest(self) -> Forest:
        """The pieces as a forest, with the stretches of `new`.

        It conforms, as the overlay of two grids made by newest-vertex bisection does (Cascón,
        Kreuzer, Nochetto and Siebert 2008, lemma 3.7).
        """
        if not self.coarsens:
            return self.new
        return of_leaves(self.new.roots, self.new.team, self._root, self._path, self._level)

    @cached_property
    def first_pieces(self) -> np.ndarray:
        """Of each new cell."""
        return np.flatnonzero(np.diff(self.new_cell, prepend=-1))

    @cached_property
    def steps_from_old(self) -> list[Step]:
        """The bisections that lead from the old cells to the pieces, coarsest first."""
        return self._steps(self._old_level)

    @cached_property
    def steps_from_new(self) -> list[Step]:
        """The same from the new cells."""
        return self._steps(self._new_level)

    def _steps(self, start: np.ndarray) -> list[Step]:
        steps, pieces, level = [], np.arange(len(start)), start
        while (deeper := level < self._level[pieces]).any():
            pieces, level = pieces[deeper], level[deeper]
            path = self._path[pieces]
            ages = self.new.roots.corners_by_age(self._root[pieces], path, level).argsort(axis=1)
            second = (path << level.astype(np.uint64)) >> np.uint64(63) == 1
            apex, lacking = ages[:, 1], np.where(second, ages[:, 0], ages[:, 2])
            kinds = 2 * apex + lacking - (lacking > apex)
            steps += [(k, pieces[kinds == k]) for k in np.flatnonzero(np.bincount(kinds)).tolist()]
            level = level + np.uint8(1)
        return steps


def _cells_under_stretches(old: Forest, new: Forest) -> tuple[np.ndarray, np.ndarray]:
    """For each rank, the range of the old cells of all ranks that its new stretch overlaps."""
    starts = new.partition.starts
    counts = np.empty((2, len(starts)), np.int64)  # old cells that begin before, and not after
    for stretch, (root, path, _) in enumerate(starts):
        first, last = old.root.searchsorted(np.array([root, root + 1], np.int32))
        for row, side in zip(counts, ("left", "right"), strict=True):
            row[stretch] = first + old.path[first:last].searchsorted(path, side)  # type: ignore[call-overload]
    before, not_after = old.team.sum(counts)
    ranges = np.zeros((2, old.team.size), np.int64)
    ranges[:, starts[:, 2]] = not_after - 1, np.append(before[1:], old.offsets[-1])
    return ranges[0], ranges[1]
