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

_BYTE: Any = ctypes.c_char

Struct = ctypes.Structure
_Declaration = tuple[str, str, bool]  # name, C type, whether it is a pointer
# With the number of its parameters, and the place, name and C type of each pointer among them.
_Function = tuple[Callable[..., Any], int, list[tuple[int, str, str]]]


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
        self._functions: dict[str, _Function] = {}
        self._structs: dict[str, tuple[type[Struct], list[_Declaration]]] = {}

    def call(self, name: str, *arguments: Any) -> Any:
        """Calls an exported function with numbers, contiguous arrays and structs."""
        function, count, pointers = self._functions.get(name) or self._look_up(name)
        if len(arguments) != count:
            raise TypeError(f"{name} takes {count} arguments, not {len(arguments)}")
        values = list(arguments)
        for place, parameter, kind in pointers:
            values[place] = _address(parameter, kind, values[place])
        return function(*values)

    def struct(self, name: str, **members: Any) -> Struct:
        """A struct that is declared by `typedef`. It keeps its arrays alive."""
        if name not in self._structs:
            (body,) = self._find(rf"typedef struct \{{([^}}]*)\}} {name};")
            declarations = [each for text in body.split(";")[:-1] for each in _declarations(text)]
            layout = [(declaration[0], _ctype(declaration)) for declaration in declarations]
            self._structs[name] = type(name, (Struct,), {"_fields_": layout}), declarations
        kind, declarations = self._structs[name]
        values = [
            _address(member, element, members[member]) if is_pointer else members[member]
            for member, element, is_pointer in declarations
        ]
        struct = kind(*values)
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

    def _look_up(self, name: str) -> _Function:
        result, parameters = self._find(rf"^(\w+) {name}\(([^)]*)\)")
        declarations = [_declarations(text)[0] for text in parameters.split(",")]
        function = self._compiled[name]
        function.restype = _SCALARS[result]
        function.argtypes = [_ctype(declaration) for declaration in declarations]
        pointers = [(place, *each[:2]) for place, each in enumerate(declarations) if each[2]]
        self._functions[name] = function, len(declarations), pointers
        return self._functions[name]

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


def _address(name: str, kind: str, value: Any) -> int:
    if isinstance(value, np.ndarray):
        flags = value.flags
        if kind in _ELEMENTS and value.dtype == _ELEMENTS[kind] and flags.c_contiguous:
            if flags.writeable and value.size:  # this way takes a third of the time
                return ctypes.addressof(_BYTE.from_buffer(value))
            return value.ctypes.data
    elif type(value).__name__ == kind:
        return ctypes.addressof(value)
    raise TypeError(f"{name} must be contiguous {kind}, not {getattr(value, 'dtype', type(value))}")
