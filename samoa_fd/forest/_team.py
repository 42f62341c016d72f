"""The MPI ranks that share a forest, and what they decide together."""

from __future__ import annotations

import os
import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from samoa_fd.forest._compiler import Library

_sums = Library(Path(__file__).with_name("sums.c"))
_PATIENCE = 10.0  # s: how long a rank with an error waits for the others to meet it too
_LIMBS = 68  # as in sums.c


class Team:
    """The ranks of a communicator. Every method is collective, and gives all ranks one result."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.user_comm = comm
        self.rank, self.size = comm.rank, comm.size
        self.comm = comm.Dup()  # so that our messages never meet the user's
        self._last_resort = comm.Dup()
        self._deserted = False
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        self.memory = self.size * self.min(memory // machine.size)  # bytes, if evenly used
        machine.Free()

    def max(self, values: Any) -> Any:
        """The greatest of a number, or of each entry of an array."""
        return self._reduced(values, MPI.MAX)

    def min(self, values: Any) -> Any:
        """The least of a number, or of each entry of an array."""
        return self._reduced(values, MPI.MIN)

    def sum(self, values: Any) -> Any:
        """The sum of a whole number, or of each entry of an array of them."""
        return self._reduced(values, MPI.SUM)

    def any(self, condition: Any) -> bool:
        return bool(self.max(int(condition)))

    def total(self, values: np.ndarray) -> float:
        """The sum of all entries on all ranks, with the same bits however they are shared out."""
        limbs = np.zeros(_LIMBS, np.int64)
        values = np.ascontiguousarray(values, np.float64)
        _sums.call("accumulate", values, values.size, limbs)
        return float(_sums.call("rounded", self.sum(limbs)))

    def gather(self, row: np.ndarray) -> np.ndarray:
        """Each rank's row, of one length and type for all."""
        rows = np.empty((self.size, *row.shape), row.dtype)
        self.comm.Allgather(row, rows)
        return rows

    def merged(self, values: np.ndarray) -> np.ndarray:
        """For doubles of which one rank at most gives each, and the others 0: those, to the bit."""
        return self.sum(np.ascontiguousarray(values, np.float64).view(np.int64)).view(np.float64)

    def nth_smallest(self, values: np.ndarray, n: int) -> float:
        """The entry that would have index `n` if all ranks' values were sorted together."""
        # Bisection over the doubles' bits, turned so that they sort as integers.
        bits = (values + 0.0).view(np.int64)
        keys = np.sort(np.where(bits < 0, -(bits & (2**63 - 1)), bits))
        low, high = -(2**63) + 1, 2**63 - 1
        while low < high:
            middle = (low + high) // 2
            if self.sum(int(keys.searchsorted(middle, "right"))) > n:
                high = middle
            else:
                low = middle + 1
        return float(np.copysign(np.int64(abs(low)).view(np.float64), low))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raises on all ranks the error of the first that meets one. Hold no collective call."""
        error = None
        try:
            yield
        except Exception as caught:
            if self.size == 1:
                raise
            error = caught
        first = self.min(self.size if error is None else self.rank)
        if first < self.size:
            copy = self.comm.bcast(_portable(error) if self.rank == first else None, root=first)
            raise error if error is not None and self.rank == first else copy

    def all_arrive(self) -> bool:
        """After an error: whether all ranks have met one, or some are left waiting elsewhere."""
        if self._deserted:
            return False
        arrival, deadline = self._last_resort.Ibarrier(), time.monotonic() + _PATIENCE
        while not arrival.Test():
            if time.monotonic() > deadline:
                self._deserted = True
                return False
            time.sleep(0.001)
        return True

    def _reduced(self, values: Any, operation: MPI.Op) -> Any:
        if self.size == 1 and type(values) in (int, float):
            return values
        result = np.array(values, order="C")
        if self.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result.reshape(-1), operation)
        return result if result.ndim else result.item()

    def _free(self) -> None:
        self.comm.Free()
        self._last_resort.Free()


_KEY = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, team: team._free())


def team_of(comm: MPI.Intracomm) -> Team:
    """The one team of a communicator, which lives as long as that does."""
    if (team := comm.Get_attr(_KEY)) is None:
        comm.Set_attr(_KEY, team := Team(comm))
    assert isinstance(team, Team)
    return team


def _portable(error: Exception | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:  # a user's own class may not survive the trip
        return RuntimeError(repr(error))
