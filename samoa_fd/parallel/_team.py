"""The MPI ranks that share a forest, with their reductions and collective error handling."""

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

from samoa_fd.parallel._compiler import Library

_sums = Library(Path(__file__).with_name("sums.c"))
_ERROR_TIMEOUT = 10.0  # s: how long a rank with an error waits for the others to meet it too
_LIMBS = 68  # the length of the long accumulator, which must equal LIMBS in sums.c


class Team:
    """The ranks of a communicator. Every method is collective, and gives all ranks one result.

    Use `forest.team` or `team_of(comm)`, since each new team duplicates the communicator.

    Parameters
    ----------
    comm : mpi4py.MPI.Intracomm
        The communicator.

    Attributes
    ----------
    rank, size : int
        This rank's number, and the number of ranks.
    user_comm : mpi4py.MPI.Intracomm
        The communicator as it was given, for Firedrake and PETSc.
    comm : mpi4py.MPI.Intracomm
        A duplicate, whose messages cannot be confused with the user's.
    memory : int
        The physical memory, in bytes, that all ranks together can use if each uses the same amount.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.user_comm = comm
        self.rank, self.size = comm.rank, comm.size
        self.comm = comm.Dup()
        self._error_comm = comm.Dup()  # for `all_arrive`, while some ranks may wait in `comm`
        self._timed_out = False
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        self.memory = self.size * self.min(memory // node.size)
        node.Free()

    def max(self, values: Any) -> Any:
        """The maximum over the ranks, entry by entry.

        Parameters
        ----------
        values : int, float or numpy.ndarray
            This rank's number or array, of the same type and shape on all ranks and in the result.
        """
        return self._reduced(values, MPI.MAX)

    def min(self, values: Any) -> Any:
        """The minimum over the ranks, entry by entry.

        Parameters
        ----------
        values : int, float or numpy.ndarray
            This rank's number or array, of the same type and shape on all ranks and in the result.
        """
        return self._reduced(values, MPI.MIN)

    def sum(self, values: Any) -> Any:
        """The sum over the ranks, entry by entry.

        It is exact for integers. For floats, its rounding depends on the ranks, unlike `total`'s.

        Parameters
        ----------
        values : int, float or numpy.ndarray
            This rank's number or array, of the same type and shape on all ranks and in the result.
        """
        return self._reduced(values, MPI.SUM)

    def any(self, condition: Any) -> bool:
        """Whether a condition is true on any rank.

        Parameters
        ----------
        condition : bool or int
            This rank's condition, or a count that is 0 for false.
        """
        return bool(self.max(int(condition)))

    def total(self, values: np.ndarray) -> float:
        """The sum of all entries on all ranks, with the same bits however they are distributed.

        The sum is accumulated exactly and only then rounded. It is NaN if any entry is not finite.

        Parameters
        ----------
        values : numpy.ndarray
            This rank's entries, of any shape.
        """
        limbs = np.zeros(_LIMBS, np.int64)
        values = np.ascontiguousarray(values, np.float64)
        _sums.call("accumulate", values, values.size, limbs)
        return float(_sums.call("rounded", self.sum(limbs)))

    def gather(self, row: np.ndarray) -> np.ndarray:
        """The rows of all ranks on every rank, as an array (ranks, ...).

        Parameters
        ----------
        row : numpy.ndarray
            This rank's contiguous array, of the same shape and type on all ranks.
        """
        rows = np.empty((self.size, *row.shape), row.dtype)
        self.comm.Allgather(row, rows)
        return rows

    def merged(self, values: np.ndarray) -> np.ndarray:
        """Combines arrays in which each entry is set by at most one rank, keeping its exact bits.

        Parameters
        ----------
        values : numpy.ndarray
            Doubles, of the same shape on all ranks, with +0.0 in the entries that other ranks set.
        """
        return self.sum(np.ascontiguousarray(values, np.float64).view(np.int64)).view(np.float64)

    def nth_smallest(self, values: np.ndarray, n: int) -> float:
        """The entry that would have index `n` if all ranks' values were sorted together.

        Parameters
        ----------
        values : numpy.ndarray
            This rank's doubles, in one dimension. They are not gathered.
        n : int
            The index, from 0 to the number of all values less 1.
        """
        # Bisect over integers that are made from the doubles' bits, and sort as the doubles do.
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
        """A context in which an exception on any rank is raised on all ranks.

        If several ranks raise one, all get that of the lowest rank. The block must contain no
        collective call, since a rank that fails would not reach it.

        Examples
        --------
        >>> with team.together():
        ...     if (depth < 0).any():
        ...         raise InputError("the depth is negative")
        """
        error = None
        try:
            yield
        except Exception as caught:
            if self.size == 1:
                raise
            error = caught
        first = self.min(self.size if error is None else self.rank)
        if first < self.size:
            copy = self.comm.bcast(_picklable(error) if self.rank == first else None, root=first)
            raise error if error is not None and self.rank == first else copy

    def all_arrive(self) -> bool:
        """After an error, whether all ranks reach this call within 10 s.

        False means that some ranks did not have the error, and may be waiting in another collective
        call. Later calls then return False at once.
        """
        if self._timed_out:
            return False
        arrival, deadline = self._error_comm.Ibarrier(), time.monotonic() + _ERROR_TIMEOUT
        while not arrival.Test():
            if time.monotonic() > deadline:
                self._timed_out = True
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
        self._error_comm.Free()


_KEY = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, team: team._free())


def team_of(comm: MPI.Intracomm) -> Team:
    """The team of a communicator, which is made once and lives as long as the communicator.

    Parameters
    ----------
    comm : mpi4py.MPI.Intracomm
        The communicator. The first call for it is collective.
    """
    if (team := comm.Get_attr(_KEY)) is None:
        comm.Set_attr(_KEY, team := Team(comm))
    assert isinstance(team, Team)
    return team


def _picklable(error: Exception | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:  # a user's own exception class may not survive pickling
        return RuntimeError(repr(error))
