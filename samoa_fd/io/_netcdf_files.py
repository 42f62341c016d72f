"""The variables of a NetCDF file: classic ones through SciPy, and NetCDF-4 through h5py."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError

_CLASSIC, _CDF5, _HDF5 = (b"CDF\1", b"CDF\2"), b"CDF\5", b"\x89HDF"
SIGNATURES = (*_CLASSIC, _CDF5, _HDF5)

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")
# Neither library has an error of its own for a damaged file.
_DAMAGE = (ArithmeticError, LookupError, MemoryError, OSError, RuntimeError, TypeError, ValueError)


@dataclass(frozen=True)
class Attributes:
    stored: Mapping[str, Any]

    def text(self, name: str) -> str:
        """Empty if it is absent."""
        value = next(iter(np.ravel(self.stored.get(name, "")).tolist()), "")
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    def numbers(self, name: str) -> np.ndarray:
        """In their stored type, and empty if they are absent."""
        values = np.ravel(self.stored.get(name, ()))
        try:
            return values if values.dtype.kind in "iuf" else values.astype(np.float64)
        except (TypeError, ValueError):
            return np.zeros(0)


@dataclass(frozen=True)
class Variable:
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
            raise InputError(f"{path} is in NetCDF's CDF-5 form; convert it with nccopy -k nc4")
        with (_classic if signature in _CLASSIC else _hdf5)(path) as (variables, attributes):
            yield {variable.name: variable for variable in variables}, Attributes(attributes)
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(
            f"{path} is a NetCDF file that is damaged or cut short; download or export it again"
        ) from None


@contextmanager
def _classic(path: Path) -> Iterator[tuple[list[Variable], Mapping[str, Any]]]:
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
def _hdf5(path: Path) -> Iterator[tuple[list[Variable], Mapping[str, Any]]]:
    import h5py

    def attributes_of(item: Any) -> dict[str, Any]:
        return {name: item.attrs[name] for name in item.attrs if name not in _LINKS}

    def read(item: Any, index: Any) -> np.ndarray:
        storage = item.id.get_create_plist()
        for place in range(storage.get_nfilters()):
            if not h5py.h5z.filter_avail(code := storage.get_filter(place)[0]):
                raise InputError(
                    f"{path} is compressed with the HDF5 filter {code}, which is not installed; "
                    "compress it with deflate instead, as nccopy can"
                )
        return np.asarray(item[index])

    def collect(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        attributes = Attributes(attributes_of(item))
        if attributes.text("NAME").startswith(_BARE_DIMENSION):
            return
        # Following the links in Python spares HDF5's own, less wary, code for dimension scales.
        links = item.attrs.get("DIMENSION_LIST", [()] * item.ndim)
        scales = [file[link[0]] if len(link) else item for link in links]
        dimensions = tuple((scale.name or "").lstrip("/") for scale in scales)
        reader = functools.partial(read, item)
        variables.append(Variable(name, dimensions, item.shape, item.dtype, attributes, reader))

    variables: list[Variable] = []
    with h5py.File(path, "r", locking=False) as file:  # shared file systems may have no locks
        file.visititems(collect)
        yield variables, attributes_of(file)
