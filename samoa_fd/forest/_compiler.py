"""Compiles C files on first use, and calls them with checked arguments."""

from __future__ import annotations

import ctypes
import hashlib
import itertools
import platform
import re
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import SimulationError

# PyOP2 passes -ffast-math, which deletes NaN checks. That and fused multiply-adds would also let
# a cell's result depend on its place in a vectorised loop, and so on the partition.
_FLAGS = (
    "-O3",
    "-ftree-vectorize",  # since PyOP2 ends with -O2 for some compilers
    "-fno-fast-math",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fopenmp-simd",
)
_SCALARS = {"void": None, "double": ctypes.c_double, "int64_t": ctypes.c_int64}
_ELEMENTS = {"double": np.dtype(np.float64)} | {
    f"{name}_t": np.dtype(name) for name in ("int8", "uint8", "uint16", "int32", "int64", "uint64")
}

Struct = ctypes.Structure
_Declaration = tuple[str, str, bool]  # name, C type, whether it is a pointer


class Library:
    """C files that are compiled together when first called. A `str` is source text.

    `defines` are whole numbers, which become macros, or arrays, which become constant tables.
    Signatures are read from the source, so an array of the wrong type raises TypeError where it
    would otherwise corrupt memory. Exported functions and the structs that they take may hold
    `double`, `int64_t` and pointers.
    """

    def __init__(self, *paths: Path | str, **defines: int | np.ndarray) -> None:
        self._paths = paths
        self._defines = defines
        self._functions: dict[str, tuple[Callable[..., Any], list[_Declaration]]] = {}
        self._structs: dict[str, tuple[type[Struct], list[_Declaration]]] = {}

    def call(self, name: str, *arguments: Any) -> Any:
        """Calls an exported function with numbers, contiguous arrays and structs."""
        if name not in self._functions:
            result, parameters = self._find(rf"^(\w+) {name}\(([^)]*)\)")
            declarations = [_declarations(text)[0] for text in parameters.split(",")]
            function = self._compiled[name]
            function.restype = _SCALARS[result]
            function.argtypes = [_ctype(declaration) for declaration in declarations]
            self._functions[name] = function, declarations
        call, declarations = self._functions[name]
        return call(*(_convert(*pair) for pair in zip(declarations, arguments, strict=True)))

    def struct(self, name: str, **members: Any) -> Struct:
        """A struct that is declared by `typedef`. It keeps its arrays alive."""
        if name not in self._structs:
            (body,) = self._find(rf"typedef struct \{{([^}}]*)\}} {name};")
            declarations = [each for text in body.split(";")[:-1] for each in _declarations(text)]
            layout = [(declaration[0], _ctype(declaration)) for declaration in declarations]
            self._structs[name] = type(name, (Struct,), {"_fields_": layout}), declarations
        kind, declarations = self._structs[name]
        struct = kind(*(_convert(each, members[each[0]]) for each in declarations))
        struct.kept_alive = members
        return struct

    @cached_property
    def _source(self) -> str:
        defines = [_definition(name, value) for name, value in self._defines.items()]
        texts = [p if isinstance(p, str) else p.read_text(encoding="utf-8") for p in self._paths]
        return "\n".join(defines + texts)

    @cached_property
    def _compiled(self) -> ctypes.CDLL:
        return _load(self._source)

    def _find(self, pattern: str) -> tuple[str, ...]:
        code = re.sub(r"/\*.*?\*/|\b(?:const|restrict)\b", "", self._source, flags=re.DOTALL)
        if found := re.search(pattern, code, re.MULTILINE):
            return found.groups()
        raise LookupError(f"nothing in {self._paths} matches {pattern}")


def _load(source: str) -> ctypes.CDLL:
    """PyOP2 keeps the result on disk, where it puts it by one rename, so runs may race for it."""
    from mpi4py import MPI
    from pyop2.compilation import load
    from pyop2.exceptions import CompilationError

    # PyOP2 compiles for this processor but leaves it out of its key, and nodes share that disk.
    source = f"/* {_processor()} */\n{source}"
    try:
        return load(source, "c", cppargs=_FLAGS, ldargs=("-lm",), comm=MPI.COMM_SELF)
    except (CompilationError, FileNotFoundError) as error:
        raise SimulationError(
            "samoa-fd's C code cannot be compiled. It needs the MPI C compiler that PETSc was "
            "built with; on Debian or Ubuntu, install build-essential and libopenmpi-dev. "
            f"{' '.join(str(error).split())}"
        ) from error


@cache
def _processor() -> str:
    """A digest that differs between kinds of processor."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as file:
            first = "".join(itertools.takewhile(str.strip, file))
        facts = re.findall(
            r"^(?:vendor_id|cpu family|model|flags|Features|CPU part|cpu|isa)\s*:.*",
            first,
            re.MULTILINE,
        )
    except OSError:
        facts = [platform.processor()]
    return hashlib.sha256(repr([platform.machine(), *facts]).encode()).hexdigest()[:16]


def _definition(name: str, value: int | np.ndarray) -> str:
    if not isinstance(value, np.ndarray):
        return f"#define {name} {value:d}"
    sizes = "".join(f"[{size}]" for size in value.shape)
    entries = repr(value.astype(float).tolist()).replace("[", "{").replace("]", "}")
    return f"static const double {name}{sizes} = {entries};"


def _declarations(text: str) -> list[_Declaration]:
    kind, names = text.split(maxsplit=1)
    return [(name.strip("* \n"), kind, "*" in name) for name in names.split(",")]


def _ctype(declaration: _Declaration) -> Any:
    _, kind, is_pointer = declaration
    return ctypes.c_void_p if is_pointer else _SCALARS[kind]


def _convert(declaration: _Declaration, value: Any) -> Any:
    name, kind, is_pointer = declaration
    if not is_pointer:
        return value
    if isinstance(value, np.ndarray):
        flags = value.flags
        if kind in _ELEMENTS and value.dtype == _ELEMENTS[kind] and flags.c_contiguous:
            if flags.writeable and value.size:  # this way takes a third of the time
                return ctypes.addressof(ctypes.c_char.from_buffer(value.data))
            return value.ctypes.data
    elif type(value).__name__ == kind:
        return ctypes.addressof(value)
    raise TypeError(f"{name} must be contiguous {kind}, not {getattr(value, 'dtype', type(value))}")
