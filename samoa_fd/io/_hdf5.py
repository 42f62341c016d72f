"""HDF5 files that all ranks write and read, whole or not at all, with a checksum on each array.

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
from samoa_fd.forest._team import Team

_BLOCK = 2**15  # rows that are converted at once


def write_file(
    path: Path,
    team: Team,
    attributes: Mapping[str, Any],
    whole: Mapping[str, np.ndarray],
    spread: Mapping[str, np.ndarray],
    offsets: np.ndarray,
) -> None:
    """Replaces `path` in one step. Of `spread`, each rank has the rows that `offsets` give it."""
    first, partial = int(offsets[team.rank]), path.with_name(path.name + ".partial")
    sums = team.sum(np.array([_checksum(rows, first) for rows in spread.values()], np.uint64))
    try:
        places = None
        with team.together():
            if team.rank == 0:
                sketch = _Sketch()
                shapes = {name: (int(offsets[-1]), rows) for name, rows in spread.items()}
                places = _lay_out(sketch, attributes, whole, shapes, sums)
                sketch.write_to(partial)
        places = team.comm.bcast(places)
        with team.together(), partial.open("r+b") as file:
            for place, rows in zip(places, spread.values(), strict=True):
                if rows.size:
                    file.seek(place + first * rows[:1].nbytes)
                    for block in _blocks(rows):
                        file.write(block.data)
            file.flush()
            os.fsync(file.fileno())
        with team.together():
            if team.rank == 0:
                partial.replace(path)
                _flush_folder(path.parent)
    except OSError as error:
        with team.together(), contextlib.suppress(OSError):
            partial.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None


def _lay_out(
    sketch: _Sketch,
    attributes: Mapping[str, Any],
    whole: Mapping[str, np.ndarray],
    shapes: Mapping[str, tuple[int, np.ndarray]],
    sums: np.ndarray,
) -> list[int]:
    """Writes all but the spread rows, and returns where in the file those begin."""
    import h5py

    places = []
    # From version 1.8 on, HDF5 keeps checksums of its own structures.
    with h5py.File(sketch, "w", libver=("v108", "v108")) as file:
        file.attrs.update(attributes)
        for name, array in whole.items():
            file.create_dataset(name, data=array).attrs["checksum"] = np.uint64(_checksum(array, 0))
        for (name, (count, rows)), checksum in zip(shapes.items(), sums, strict=True):
            at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            at_once.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, (count, *rows.shape[1:]), rows.dtype, dcpl=at_once)
            dataset.attrs["checksum"] = checksum
            places.append(dataset.id.get_offset())
    return places


class _Sketch(io.RawIOBase):
    """A file in memory, whose gaps take no room."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, bytes]] = []
        self._place = self._size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def write(self, content: Any) -> int:
        self._pieces.append((self._place, piece := bytes(content)))
        self._size = max(self._size, self.seek(len(piece), os.SEEK_CUR))
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        start, content = self._place, bytearray(len(buffer))
        for place, piece in self._pieces:
            first, last = max(place, start), min(place + len(piece), start + len(content))
            if first < last:
                content[first - start : last - start] = piece[first - place : last - place]
        memoryview(buffer).cast("B")[:] = content
        self._place += len(content)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._place if size is None else size
        return self._size

    def write_to(self, path: Path) -> None:
        with path.open("wb") as file:
            for place, piece in self._pieces:
                file.seek(place)
                file.write(piece)
            file.truncate(self._size)


def _flush_folder(folder: Path) -> None:
    """Makes a renaming outlast a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, len(rows), _BLOCK):
        yield np.ascontiguousarray(rows[start : start + _BLOCK]).reshape(-1)


def _checksum(rows: np.ndarray, first: int) -> int:
    """The share of the rows from `first` on. docs/checkpoints.md gives the formula."""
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
                # As a Python file, since HDF5's own would lock it, which clusters often forbid.
                file = self._opened.enter_context(path.open("rb"))
                self._size = os.fstat(file.fileno()).st_size
                if not b"\x89HDF".startswith(file.read(4)):
                    raise InputError("it is not an HDF5 file, so it is no checkpoint")
                self._file = self._opened.enter_context(h5py.File(file, "r"))
                self.attributes = dict(self._file.attrs)
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        self._opened.close()

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        """For work on one rank with the file's content, which may be anything."""
        with self._team.together():
            try:
                yield
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from None
            except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
                raise InputError(f"{self.path} cannot be read: {error.strerror}") from None
            except MemoryError:
                raise
            except Exception as error:  # h5py alone raises five kinds
                cut = "truncated" in str(error) or "signature" in str(error)
                raise self.damaged("it is truncated" if cut else str(error)) from None

    def damaged(self, how: object) -> InputError:
        return InputError(f"{self.path} is damaged ({how}); use an earlier checkpoint or a copy")

    def length(self, name: str) -> int:
        with self.checking():
            count = len(self._dataset(name))
        return count

    def whole(self, name: str) -> np.ndarray:
        with self.checking():
            dataset = self._dataset(name)
            array = _native(dataset[...])
            if _checksum(array, 0) != int(dataset.attrs["checksum"]):
                raise ValueError(f"the checksum of {name} is wrong")
        return array

    def spread(self, name: str, offsets: np.ndarray) -> np.ndarray:
        """This rank's rows."""
        first, last = offsets[self._team.rank : self._team.rank + 2].tolist()
        with self.checking():
            dataset = self._dataset(name)
            rows, expected = _native(dataset[first:last]), int(dataset.attrs["checksum"])
            if len(dataset) != offsets[-1]:
                raise ValueError(f"{name} has {len(dataset)} rows for {offsets[-1]} cells")
        if self._team.sum(np.uint64(_checksum(rows, first))) != expected:
            raise self.damaged(f"the checksum of {name} is wrong")
        return rows

    def _dataset(self, name: str) -> Any:
        dataset = self._file[name]
        if dataset.dtype.kind not in "biufc" or dataset.nbytes > 100 * self._size:
            raise ValueError(f"{name} is not an array of numbers that the file could hold")
        return dataset


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)
