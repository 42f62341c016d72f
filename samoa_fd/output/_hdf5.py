"""HDF5 files that all ranks write atomically and read together, with a checksum on each array.

HDF5 itself never writes to the disk: it does not recover from a failed write, and with MPI-IO a
failure on one rank leaves the others waiting. It lays the file out in memory, and each rank then
writes its own rows with plain system calls, whose errors can be shared.
"""

from __future__ import annotations

import contextlib
import io
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.parallel._team import Team

_BLOCK_ROWS = 2**15  # rows that are copied at once, which bounds the extra memory


def write_file(
    path: Path,
    team: Team,
    attributes: Mapping[str, Any],
    replicated: Mapping[str, np.ndarray],
    distributed: Mapping[str, np.ndarray],
    offsets: np.ndarray,
) -> None:
    """Replaces `path` atomically, or raises an OSError on all ranks.

    Rank 0 writes the `replicated` arrays. Of the `distributed` ones, rank r holds and writes the
    rows from `offsets[r]` up to `offsets[r + 1]`.
    """
    first, partial = int(offsets[team.rank]), path.with_name(path.name + ".partial")
    checksums = team.sum(
        np.array([_checksum(rows, first) for rows in distributed.values()], np.uint64)
    )
    try:
        addresses = None
        with team.together():
            if team.rank == 0:
                skeleton = _SparseMemoryFile()
                shapes = {name: (int(offsets[-1]), rows) for name, rows in distributed.items()}
                addresses = _lay_out(skeleton, attributes, replicated, shapes, checksums)
                skeleton.write_to(partial)
        addresses = team.comm.bcast(addresses)
        with team.together(), partial.open("r+b") as file:
            for address, rows in zip(addresses, distributed.values(), strict=True):
                if rows.size:
                    file.seek(address + first * rows[:1].nbytes)
                    for block in _blocks(rows):
                        file.write(block.data)
            file.flush()
            os.fsync(file.fileno())
        with team.together():
            if team.rank == 0:
                partial.replace(path)
                _sync_folder(path.parent)
    except OSError as error:
        with team.together(), contextlib.suppress(OSError):
            partial.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None


def _lay_out(
    skeleton: _SparseMemoryFile,
    attributes: Mapping[str, Any],
    replicated: Mapping[str, np.ndarray],
    shapes: Mapping[str, tuple[int, np.ndarray]],
    checksums: np.ndarray,
) -> list[int]:
    """Writes all but the distributed rows, and returns the byte at which each array begins."""
    import h5py

    addresses = []
    # From version 1.8 on, HDF5 keeps checksums of its own structures.
    with h5py.File(skeleton, "w", libver=("v108", "v108")) as file:
        file.attrs.update(attributes)
        for name, array in replicated.items():
            file.create_dataset(name, data=array).attrs["checksum"] = np.uint64(_checksum(array, 0))
        for (name, (count, rows)), checksum in zip(shapes.items(), checksums, strict=True):
            # Reserves the dataset's bytes now, so that it has an address, but writes none of them.
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, (count, *rows.shape[1:]), rows.dtype, dcpl=creation)
            dataset.attrs["checksum"] = checksum
            addresses.append(dataset.id.get_offset())
    return addresses


class _SparseMemoryFile(io.RawIOBase):
    """A file in memory that stores only the bytes written, so that its gaps take no room."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, bytes]] = []
        self._position = self._size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, content: Any) -> int:
        self._pieces.append((self._position, piece := bytes(content)))
        self._size = max(self._size, self.seek(len(piece), os.SEEK_CUR))
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        start, content = self._position, bytearray(len(buffer))
        for position, piece in self._pieces:
            first, last = max(position, start), min(position + len(piece), start + len(content))
            if first < last:
                content[first - start : last - start] = piece[first - position : last - position]
        memoryview(buffer).cast("B")[:] = content
        self._position += len(content)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def write_to(self, path: Path) -> None:
        with path.open("wb") as file:
            for position, piece in self._pieces:
                file.seek(position)
                file.write(piece)
            file.truncate(self._size)


def _sync_folder(folder: Path) -> None:
    """Makes a renaming outlast a power is_truncated, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, len(rows), _BLOCK_ROWS):
        yield np.ascontiguousarray(rows[start : start + _BLOCK_ROWS]).reshape(-1)


def _checksum(rows: np.ndarray, first: int) -> int:
    """What the rows that begin at row `first` add to their array's checksum.

    That is the sum of (w xor (w >> 32)) * (2 i + 1) modulo 2**64, where w is the bits of the i-th
    entry. As a sum, it is the same however the rows are divided among the ranks.
    """
    size = min(rows.itemsize, 8)
    total, index = 0, first * math.prod(rows.shape[1:]) * (rows.itemsize // size)
    for block in _blocks(rows):
        words = block.view(f"u{size}").astype(np.uint64)
        odd = np.arange(2 * index + 1, 2 * (index + len(words)), 2, dtype=np.uint64)
        total += int((words ^ (words >> np.uint64(32))) @ odd)
        index += len(words)
    return total % 2**64


class Reader:
    """An open file. Each method is collective, and raises an InputError that names the file."""

    def __init__(self, path: Path, team: Team) -> None:
        import h5py

        self.path, self._team, self._opened = path, team, contextlib.ExitStack()
        try:
            with self.checking():
                # Python opens the file, since HDF5 would lock it, which clusters often forbid.
                file = self._opened.enter_context(path.open("rb"))
                self._size = os.fstat(file.fileno()).st_size
                if not b"\x89HDF".startswith(file.read(4)):
                    raise InputError(
                        "it is not an HDF5 file, as a checkpoint is; give a file that a run, "
                        "save_checkpoint or samoa_fd.save wrote"
                    )
                self._file = self._opened.enter_context(h5py.File(file, "r"))
                self.attributes = dict(self._file.attrs)
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        self._opened.close()

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        """Turns an error on any rank into an InputError on all, which names the file.

        It is for code that reads the file's content, which may be damaged in any way. That code
        must not communicate.
        """
        with self._team.together():
            try:
                yield
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from None
            except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
                raise InputError(
                    f"{self.path} cannot be read ({error.strerror}); check the path and its "
                    "permissions"
                ) from None
            except MemoryError:
                raise
            except Exception as error:  # h5py alone raises five types of error for a damaged file
                is_truncated = "truncated" in str(error) or "signature" in str(error)
                raise self.damaged("it is truncated" if is_truncated else str(error)) from None

    def damaged(self, how: object) -> InputError:
        return InputError(f"{self.path} is damaged ({how}); use an earlier checkpoint or a copy")

    def length(self, name: str) -> int:
        """The number of rows of a dataset."""
        with self.checking():
            count = len(self._dataset(name))
        return count

    def read_replicated(self, name: str) -> np.ndarray:
        """All of a dataset, on every rank, with its checksum verified."""
        with self.checking():
            dataset = self._dataset(name)
            array = _in_native_byte_order(dataset[...])
            if _checksum(array, 0) != int(dataset.attrs["checksum"]):
                raise ValueError(f"the checksum of {name} is wrong")
        return array

    def read_distributed(self, name: str, offsets: np.ndarray) -> np.ndarray:
        """The rows that `offsets` give this rank, with the dataset's checksum verified."""
        first, last = offsets[self._team.rank : self._team.rank + 2].tolist()
        with self.checking():
            dataset = self._dataset(name)
            rows, expected = (
                _in_native_byte_order(dataset[first:last]),
                int(dataset.attrs["checksum"]),
            )
            if len(dataset) != offsets[-1]:
                raise ValueError(f"{name} has {len(dataset)} rows for {offsets[-1]} cells")
        if self._team.sum(np.uint64(_checksum(rows, first))) != expected:
            raise self.damaged(f"the checksum of {name} is wrong")
        return rows

    def _dataset(self, name: str) -> Any:
        """Refuses one that claims a size far beyond the file's, before it fills the memory."""
        dataset = self._file[name]
        if dataset.dtype.kind not in "biufc" or dataset.nbytes > 100 * self._size:
            raise ValueError(f"{name} is not an array of numbers that the file could hold")
        return dataset


def _in_native_byte_order(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)
