"""Cuts the curve into one segment for each rank, and moves cell values between partitions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from samoa_fd.parallel import _events
from samoa_fd.parallel._team import Team

# How far a cut may move so as to fall between large subtrees, as a fraction of a rank's load.
_CUT_TOLERANCE = 0.0025


@dataclass(frozen=True, eq=False)
class Partition:
    """Where each rank's segment of the curve starts. Every rank holds all of this."""

    offsets: np.ndarray  # (ranks + 1,): the number of cells before each segment
    starts: np.ndarray  # (ranks that have cells, 3): the first leaf's root and path, and the rank

    @classmethod
    def agreed(cls, team: Team, root: np.ndarray, path: np.ndarray) -> Partition:
        """The partition in which each rank has the leaves that it gives. It is collective."""
        first = (root[0], path[0]) if len(root) else (0, 0)
        rows = team.gather(np.array([*map(int, first), team.rank, len(root)], np.uint64))
        return cls(offsets_of(rows[:, 3]), np.ascontiguousarray(rows[rows[:, 3] > 0, :3]))


def offsets_of(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def even_offsets(cells: int, ranks: int) -> np.ndarray:
    return -(-cells * np.arange(ranks + 1) // ranks)


def imbalance(loads: np.ndarray) -> float:
    """The greatest load over the mean load, less 1."""
    return float(loads.max() / loads.mean() - 1) if loads.any() else 0.0


def cells_moved(old: np.ndarray, new: np.ndarray) -> int:
    """How many cells change rank between two sets of offsets."""
    kept = np.minimum(old[1:], new[1:]) - np.maximum(old[:-1], new[:-1])
    return int(old[-1] - np.maximum(kept, 0).sum())


def weighted_offsets(
    team: Team, offsets: np.ndarray, path: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """New offsets that give each rank the same weight, by a prefix sum."""
    prefix_sums = np.concatenate([[0.0], np.cumsum(weights)])
    ends = np.cumsum(team.gather(prefix_sums[-1:])[:, 0])
    mean_load, start = ends[-1] / team.size, ends[team.rank - 1] if team.rank else 0.0
    targets = mean_load * np.arange(1, team.size)
    cuts = np.zeros_like(offsets)
    for rank in np.flatnonzero((start <= targets) & (targets < ends[team.rank])):
        place = place_cut(prefix_sums, path, targets[rank] - start, mean_load)
        cuts[rank + 1] = offsets[team.rank] + place
    cuts[-1] = offsets[-1]
    return np.maximum.accumulate(team.max(cuts))


def place_cut(prefix_sums: np.ndarray, path: np.ndarray, target: float, mean_load: float) -> int:
    """The cell at which to cut: near the prefix sum `target`, and first in the largest subtree.

    Cuts between large subtrees keep the borders short, and seldom separate two cells that are to
    merge. The more zeros a path ends in, the larger is the subtree that begins with it.
    """
    first, last = prefix_sums[:-1].searchsorted(
        [target - _CUT_TOLERANCE * mean_load, target + _CUT_TOLERANCE * mean_load]
    )
    if first == last:
        return int(first) - int(
            first > 0 and target - prefix_sums[first - 1] < prefix_sums[first] - target
        )
    trailing_zeros = ~path[first:last] & (path[first:last] - np.uint64(1))
    best = first + np.flatnonzero(trailing_zeros == trailing_zeros.max())
    return int(best[np.abs(prefix_sums[best] - target).argmin()])


def redistribute(team: Team, values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Moves values (cells, ...) from the partition with `old` offsets to that with `new` ones."""
    return fetch(team, values, old, new[:-1], new[1:])


def fetch(
    team: Team, values: np.ndarray, offsets: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> np.ndarray:
    """Gives each rank r the values of the cells from `starts[r]` to `stops[r]`, counted globally.

    Only ranks whose ranges overlap exchange messages.
    """
    rank = team.rank
    wanted = _overlaps(offsets[rank], offsets[rank + 1], starts, stops)
    sent = {other: values[part] for other, part in wanted}
    if offsets[rank] == starts[rank] and offsets[rank + 1] == stops[rank] and set(sent) <= {rank}:
        return values
    # `empty_like` keeps the memory layout of `values`, which may be a transposed view.
    result = np.empty_like(values, shape=(stops[rank] - starts[rank], *values.shape[1:]))
    with _events.MOVE:
        parts = dict(_overlaps(starts[rank], stops[rank], offsets[:-1], offsets[1:]))
        if rank in sent:
            result[parts.pop(rank)] = sent.pop(rank)
        sent = {other: np.ascontiguousarray(each) for other, each in sent.items()}
        received = {
            other: np.empty(result[part].shape, result.dtype) for other, part in parts.items()
        }
        MPI.Request.Waitall(
            [team.comm.Irecv(each, other) for other, each in received.items()]
            + [team.comm.Isend(each, other) for other, each in sent.items()]
        )
        for other, part in parts.items():
            result[part] = received[other]
    return result


def _overlaps(
    start: int, stop: int, starts: np.ndarray, stops: np.ndarray
) -> Iterator[tuple[int, slice]]:
    """The ranks whose range holds a part of the one from `start` to `stop`, and that part."""
    first, last = np.maximum(starts, start) - start, np.minimum(stops, stop) - start
    for other in np.flatnonzero(first < last).tolist():
        yield other, slice(first[other], last[other])
