"""Long rows of numbers, of which only the part that is used takes memory."""

from __future__ import annotations

import contextlib
import itertools
import mmap

import numpy as np

from samoa_fd import toolkit

BYTES_PER_CELL = (300, 700, 1200, 1900)  # by degree, with the forest, while it adapts
_HEADROOM = 1.6  # so that a growing grid seldom needs new rows
_HUGE_PAGE = 2**21
# Arrays start at different places in a page, so that they do not evict each other.
_OFFSETS = itertools.cycle(range(0, 4096, 320))


def require_memory(team: toolkit.Team, cells: int, degree: int, more_per_cell: int = 0) -> None:
    """Refuses a grid of that many cells on all ranks, if it would not fit into memory."""
    toolkit.require_memory(team, cells, BYTES_PER_CELL[degree] + more_per_cell)


def padded(size: int) -> int:
    """A row length with room to grow, of an odd number of cache lines."""
    return int(size * _HEADROOM) // 16 * 16 + 24


def rows(count: int, length: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, on huge pages, since a sweep reads dozens of rows."""
    size, offset = count * length * np.dtype(dtype).itemsize, next(_OFFSETS)
    room = size + offset + 1
    if size > _HUGE_PAGE // 4:
        room = (room // _HUGE_PAGE + 2) * _HUGE_PAGE
    try:
        memory = mmap.mmap(-1, room, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError from error
    if room > _HUGE_PAGE:
        offset += -np.frombuffer(memory, np.uint8).ctypes.data % _HUGE_PAGE
        with contextlib.suppress(AttributeError, OSError):  # not every system has them
            memory.madvise(mmap.MADV_HUGEPAGE)
    return np.ndarray((count, length), dtype, memory, offset)


def release(array: np.ndarray) -> None:
    """Hands the pages of some `rows` back to the system. Their values are then void."""
    assert isinstance(array.base, mmap.mmap)
    array.base.madvise(mmap.MADV_DONTNEED)
