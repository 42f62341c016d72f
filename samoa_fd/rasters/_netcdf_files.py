"""The variables of a NetCDF file: NetCDF-4 through netCDF4, and classic files through SciPy.

netCDF4 could open classic files too, but not as safely. Its C library reads past the end of one
that is cut short, and gives zeros or stale bytes without an error. A damaged count in the header
can make it fill hundreds of megabytes, however small the file is. SciPy raises an error in both
cases. It cannot read the CDF-5 form, which is therefore refused.
"""

from __future__ import annotations

import fcntl
import functools
import mmap
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd._requirements import require

_CLASSIC, _CDF5, _HDF5 = (b"CDF\1", b"CDF\2"), b"CDF\5", b"\x89HDF"
SIGNATURES = (*_CLASSIC, _CDF5, _HDF5)

# Neither library has an exception of its own for a damaged file.
_READ_ERRORS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class Attributes:
    """The attributes of a variable or a file."""

    stored: Mapping[str, Any]

    def text(self, name: str) -> str:
        """An attribute as text, which is empty if the attribute is absent."""
        value = next(iter(np.ravel(self.stored.get(name, "")).tolist()), "")
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    def numbers(self, name: str) -> np.ndarray:
        """An attribute's numbers in their stored type; empty if it is absent or not numeric."""
        values = np.ravel(self.stored.get(name, ()))
        try:
            return values if values.dtype.kind in "iuf" else values.astype(np.float64)
        except (TypeError, ValueError):
            return np.zeros(0)


@dataclass(frozen=True)
class Variable:
    """A variable of either kind of file, with its values neither masked nor unpacked."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Attributes
    read: Callable[[Any], np.ndarray]  # stored values by index, while the file is open


@contextmanager
def open_netcdf(path: Path) -> Iterator[tuple[dict[str, Variable], Attributes]]:
    """The variables by name, and the file's own attributes."""
    try:
        with path.open("rb") as file:
            signature = file.read(4)
        if signature == _CDF5:
            raise InputError(
                f"{path} is in NetCDF's CDF-5 form, but only classic and NetCDF-4 files are read; "
                "convert it with nccopy -k nc4"
            )
        open_file = _open_classic if signature in _CLASSIC else _open_netcdf4
        with open_file(path) as (variables, attributes):
            yield {variable.name: variable for variable in variables}, Attributes(attributes)
    except InputError:
        raise
    except _READ_ERRORS:
        raise InputError(
            f"{path} is a NetCDF file that is damaged or cut short; download or export it again"
        ) from None


@contextmanager
def _open_classic(path: Path) -> Iterator[tuple[list[Variable], Mapping[str, Any]]]:
    from scipy.io import netcdf_file

    def read(name: str, index: Any) -> np.ndarray:
        return np.array(file.variables[name].data[index])

    # SciPy maps the file, and warns on closing it if an error's traceback still sees an array.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
        file = netcdf_file.__new__(netcdf_file)  # to be closed here even if it fails to open
        try:
            file.__init__(stream, mmap=True)
            yield (
                [
                    Variable(
                        name,
                        each.dimensions,
                        each.data.shape,
                        each.data.dtype,
                        Attributes(each._attributes),
                        functools.partial(read, name),
                    )
                    for name, each in file.variables.items()
                ],
                file._attributes,
            )
        finally:
            file.close()


@contextmanager
def _open_netcdf4(path: Path) -> Iterator[tuple[list[Variable], Mapping[str, Any]]]:
    require("netCDF4")
    import netCDF4

    def read(variable: Any, index: Any) -> np.ndarray:
        variable.set_auto_maskandscale(False)
        try:
            return np.asarray(variable[index])
        except RuntimeError as error:
            if "undefined filter" not in str(error):
                raise
            raise InputError(
                f"{path}: {variable.name} is compressed with an HDF5 filter that is not "
                "installed; compress it with deflate instead, as nccopy or h5repack can"
            ) from None

    def variables_in(group: Any) -> Iterator[Variable]:
        for each in group.variables.values():
            if isinstance(each.datatype, netCDF4.VLType):  # strings and ragged arrays
                continue
            dimensions = tuple(map(_full_name, each.get_dims()))
            attributes, reader = Attributes(_attributes_of(each)), functools.partial(read, each)
            yield Variable(_full_name(each), dimensions, each.shape, each.dtype, attributes, reader)
        for subgroup in group.groups.values():
            yield from variables_in(subgroup)

    with (
        warnings.catch_warnings(action="ignore"),  # of variables whose types it skips
        path.open("rb") as stream,
        # The library never sees the path, since it takes some for URLs and rewrites others.
        netCDF4.Dataset(f"/dev/fd/{stream.fileno()}", memory=_map_if_unlockable(stream)) as file,
    ):
        yield sorted(variables_in(file), key=lambda each: each.name), _attributes_of(file)


def _map_if_unlockable(stream: BinaryIO) -> mmap.mmap | None:
    """A memory map of the file if it cannot be locked, as on some shared file systems.

    HDF5 locks each file that it opens, and netCDF4 has no argument against that. It takes no lock
    on a map, but the pages around a window then count towards the process's memory.
    """
    try:
        fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    return None


def _full_name(item: Any) -> str:
    """The name of a variable or dimension after those of its groups, as in "survey/depth"."""
    return f"{item.group().path}/{item.name}".lstrip("/")


def _attributes_of(item: Any) -> dict[str, Any]:
    attributes = {}
    for name in item.ncattrs():
        with suppress(KeyError):  # netCDF4's error for a type that it does not support
            attributes[name] = item.getncattr(name)
    return attributes
