"""The edges or vertices that a rank shares with others, and the exchange of values on them."""

from __future__ import annotations

import itertools

import numpy as np
from mpi4py import MPI

from samoa_fd.parallel import _events
from samoa_fd.parallel._team import Team


class Shared:
    """A list with one entry for each local edge or vertex and each other rank that has it too.

    Entry j is the edge or vertex `numbers[j]`, shared with the rank `ranks[j]`. The entries are
    sorted by rank, and `parts` maps each rank to its slice of them. Two ranks list what they share
    in the same order, so a message needs no indices.
    """

    def __init__(self, team: Team, links: np.ndarray) -> None:
        self._team = team
        self.ranks, self.numbers = np.ascontiguousarray(links.T)
        self.parts = parts_by_rank(self.ranks)

    def swap(self, values: np.ndarray) -> np.ndarray:
        """Sends a row of `values` for each entry, and returns the rows that the other ranks sent.

        Ranks that share an entry must call it together.
        """
        theirs = np.empty(values.shape, values.dtype)
        if self.parts:
            with _events.EXCHANGE:
                comm, values = self._team.comm, np.ascontiguousarray(values)
                MPI.Request.Waitall(
                    [comm.Irecv(theirs[part], rank) for rank, part in self.parts.items()]
                    + [comm.Isend(values[part], rank) for rank, part in self.parts.items()]
                )
        return theirs

    def maximise(self, values: np.ndarray) -> None:
        """Sets each shared entry of `values`, which covers all edges or vertices, to its maximum.

        The maximum is over the ranks that have it, and they must call this together.
        """
        if not self.parts:
            return
        theirs = self.swap(values.take(self.numbers, axis=0))
        for part in self.parts.values():
            numbers = self.numbers[part]
            values[numbers] = np.maximum(values.take(numbers, axis=0), theirs[part])

    def owned(self, count: int) -> np.ndarray:
        """A mask over all `count` edges or vertices, of those that no lower rank has."""
        mask = np.ones(count, dtype=bool)
        mask[self.numbers[self.ranks < self._team.rank]] = False
        return mask


def parts_by_rank(ranks: np.ndarray) -> dict[int, slice]:
    """The slice that each rank takes up in a sorted array of ranks."""
    if not len(ranks):
        return {}
    bounds = [0, *(np.flatnonzero(ranks[1:] != ranks[:-1]) + 1).tolist(), len(ranks)]
    return {int(ranks[start]): slice(start, stop) for start, stop in itertools.pairwise(bounds)}
