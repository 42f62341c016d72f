"""Where the curve is cut into one stretch for each rank, and moving cells between stretches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from samoa_fd.forest import _events
from samoa_fd.forest._team import Team

_SLACK = 0.0025  # of a rank's load: how far a cut may move to fall between large subtrees


@dataclass(frozen=True, eq=False)
class Partition:
    """What every rank knows of all stretches."""

    offsets: np.ndarray  # (ranks + 1,): the number of cells before each stretch
    starts: np.ndarray  # (ranks that have cells, 3): the first leaf's root and path, and the rank

    @classmethod
    def agreed(cls, team: Team, root: np.ndarray, path: np.ndarray) -> Partition:
        """From each rank's own leaves."""
        first = (root[0], path[0]) if len(root) else (0, 0)
        rows = team.gather(np.array([*map(int, first), team.rank, len(root)], np.uint64))
        return cls(offsets_of(rows[:, 3]), np.ascontiguousarray(rows[rows[:, 3] > 0, :3]))


def offsets_of(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def even_offsets(cells: int, ranks: int) -> np.ndarray:
    return -(-cells * np.arange(ranks + 1) // ranks)


def imbalance(loads: np.ndarray) -> float:
    """By what share the greatest load exceeds the mean."""
    return float(loads.max() / loads.mean() - 1) if loads.any() else 0.0


def cells_moved(old: np.ndarray, new: np.ndarray) -> int:
    """How many cells change rank between two sets of offsets."""
    kept = np.minimum(old[1:], new[1:]) - np.maximum(old[:-1], new[:-1])
    return int(old[-1] - np.maximum(kept, 0).sum())


def cut(team: Team, offsets: np.ndarray, path: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """New offsets that give each rank the same weight, by a prefix sum."""
    before = np.concatenate([[0.0], np.cumsum(weights)])
    ends = np.cumsum(team.gather(before[-1:])[:, 0])
    share, start = ends[-1] / team.size, ends[team.rank - 1] if team.rank else 0.0
    goals = share * np.arange(1, team.size)
    cuts = np.zeros_like(offsets)
    for rank in np.flatnonzero((start <= goals) & (goals < ends[team.rank])):
        place = place_cut(before, path, goals[rank] - start, share)
        cuts[rank + 1] = offsets[team.rank] + place
    cuts[-1] = offsets[-1]
    return np.maximum.accumulate(team.max(cuts))


def place_cut(before: np.ndarray, path: np.ndarray, goal: float, share: float) -> int:
    """A cell that has about the weight `goal` before it, and begins a subtree as large as can be.

    That keeps borders short, and seldom parts two cells that want to merge.
    """
    first, last = before[:-1].searchsorted([goal - _SLACK * share, goal + _SLACK * share])
    if first == last:
        return int(first) - int(first > 0 and goal - before[first - 1] < before[first] - goal)
    zeros_at_end = ~path[first:last] & (path[first:last] - np.uint64(1))
    best = first + np.flatnonzero(zeros_at_end == zeros_at_end.max())
    return int(best[np.abs(before[best] - goal).argmin()])


def carry(team: Team, values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Values (cells, ...) under other offsets."""
    return fetch(team, values, old, new[:-1], new[1:])


def fetch(
    team: Team, values: np.ndarray, offsets: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> np.ndarray:
    """Gives each rank the values of its range of all cells. Only ranks that overlap talk."""
    rank = team.rank
    wanted = _overlaps(offsets[rank], offsets[rank + 1], starts, stops)
    sent = {other: values[part] for other, part in wanted}
    if offsets[rank] == starts[rank] and offsets[rank + 1] == stops[rank] and set(sent) <= {rank}:
        return values
    # In the order of the values' own axes, so that a view of rows is not transposed.
    result = np.empty_like(values, shape=(stops[rank] - starts[rank], *values.shape[1:]))
    with _events.MOVE:
        parts = dict(_overlaps(starts[rank], stops[rank], offsets[:-1], offsets[1:]))
        if rank in sent:
            result[parts.pop(rank)] = sent.pop(rank)
        sent = {other: np.ascontiguousarray(each) for other, each in sent.items()}
        taken = {other: np.empty(result[part].shape, result.dtype) for other, part in parts.items()}
        MPI.Request.Waitall(
            [team.comm.Irecv(each, other) for other, each in taken.items()]
            + [team.comm.Isend(each, other) for other, each in sent.items()]
        )
        for other, part in parts.items():
            result[part] = taken[other]
    return result


def _overlaps(
    start: int, stop: int, starts: np.ndarray, stops: np.ndarray
) -> Iterator[tuple[int, slice]]:
    """The ranks whose range holds a part of the one from `start` to `stop`, and that part."""
    first, last = np.maximum(starts, start) - start, np.minimum(stops, stop) - start
    for other in np.flatnonzero(first < last).tolist():
        yield other, slice(first[other], last[other])
