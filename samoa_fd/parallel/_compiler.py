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

from samoa_fd._compatibility import unusable_compiler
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
_SCALAR_TYPES = {"void": None, "double": ctypes.c_double, "int64_t": ctypes.c_int64}
_ARRAY_DTYPES = {"double": np.dtype(np.float64)} | {
    f"{name}_t": np.dtype(name) for name in ("int8", "uint8", "uint16", "int32", "int64", "uint64")
}

_BYTE: Any = ctypes.c_char

Struct = ctypes.Structure
_Declaration = tuple[str, str, bool]  # name, C type, whether it is a pointer
# A C function, the number of its parameters, and the index, name and C type of each pointer.
_Function = tuple[Callable[..., Any], int, list[tuple[int, str, str]]]


class Library:
    """C files that are compiled together, when one of their functions is first called.

    PyOP2 compiles them with PETSc's C compiler and keeps the result on disk. Fast-math and fused
    multiply-adds are off, so NaN checks work and a result does not depend on the partition. Each
    rank compiles or loads by itself, so no call is collective.

    Signatures are read from the source, so an array of the wrong type raises TypeError where it
    would otherwise corrupt memory. An exported function starts its line with its result type,
    which is `void`, `double` or `int64_t`. Its parameters, of which it needs at least one, and the
    members of its structs are `double`, `int64_t` or pointers. A pointer is to a struct, or to
    `double`, `int8_t`, `uint8_t`, `uint16_t`, `int32_t`, `int64_t` or `uint64_t`.

    Parameters
    ----------
    *paths : pathlib.Path or str
        The files, which are joined in this order. A `str` is source text, not a file's name.
    **defines : int or numpy.ndarray
        Definitions that precede the source. An integer becomes a macro of that name, and an array
        a `static const double` table of the same shape.

    Examples
    --------
    >>> library = Library("double scaled(double x) { return FACTOR * x; }", FACTOR=3)
    >>> library.call("scaled", 0.5)
    1.5
    """

    def __init__(self, *paths: Path | str, **defines: int | np.ndarray) -> None:
        self._paths = paths
        self._defines = defines
        self._functions: dict[str, _Function] = {}
        self._structs: dict[str, tuple[type[Struct], list[_Declaration]]] = {}

    def call(self, name: str, *arguments: Any) -> Any:
        """Calls an exported function, after compiling the library if need be.

        Parameters
        ----------
        name : str
            The function's name in C.
        *arguments : int, float, numpy.ndarray or struct
            One for each of its parameters. A pointer takes a C-contiguous array of its type,
            which is not copied and whose length is not checked, or a result of `struct`.

        Returns
        -------
        float, int or None
            What the function returns.

        Raises
        ------
        TypeError
            If the number of arguments, or an array's type or layout, is wrong.
        LookupError
            If the source has no such function.
        SimulationError
            If the source cannot be compiled.
        """
        function, count, pointers = self._functions.get(name) or self._look_up(name)
        if len(arguments) != count:
            raise TypeError(
                f"{name} takes {count} arguments, not {len(arguments)}; pass one for each "
                "parameter of the C function"
            )
        values = list(arguments)
        for index, parameter, kind in pointers:
            values[index] = _address(parameter, kind, values[index])
        return function(*values)

    def struct(self, name: str, **members: Any) -> Struct:
        """Makes a struct, to pass to `call`.

        Parameters
        ----------
        name : str
            The type's name, which the source declares as `typedef struct {...} name;`.
        **members : int, float, numpy.ndarray or struct
            A value for each member, by its name in C, of the kinds that `call` takes.

        Returns
        -------
        ctypes.Structure
            It points into the arrays, and keeps them alive.

        Raises
        ------
        TypeError
            If an array's type or layout is wrong.
        LookupError
            If the source has no such struct, or a member is given no value.
        """
        if name not in self._structs:
            (body,) = self._find(
                rf"typedef struct \{{([^}}]*)\}} {name};", f"typedef struct {{...}} {name};"
            )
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
        result, parameters = self._find(rf"^(\w+) {name}\(([^)]*)\)", f"TYPE {name}(...)")
        declarations = [_declarations(text)[0] for text in parameters.split(",")]
        function = self._compiled[name]
        function.restype = _SCALAR_TYPES[result]
        function.argtypes = [_ctype(declaration) for declaration in declarations]
        pointers = [(index, *each[:2]) for index, each in enumerate(declarations) if each[2]]
        self._functions[name] = function, len(declarations), pointers
        return self._functions[name]

    def _find(self, pattern: str, expected: str) -> tuple[str, ...]:
        """The groups of the pattern's first match, with comments and qualifiers left out."""
        code = re.sub(r"/\*.*?\*/|\b(?:const|restrict)\b", "", self._source, flags=re.DOTALL)
        if found := re.search(pattern, code, re.MULTILINE):
            return found.groups()
        files = ", ".join("source text" if isinstance(p, str) else p.name for p in self._paths)
        raise LookupError(
            f"the library ({files}) has no line that begins '{expected}'; check the name, or "
            "declare it in that form"
        )


def _load(source: str) -> ctypes.CDLL:
    """Compiles the source, or loads it from PyOP2's cache on disk.

    Runs that start at once may share that cache, since PyOP2 adds a file by one atomic rename.
    """
    from mpi4py import MPI
    from pyop2.compilation import load
    from pyop2.exceptions import CompilationError

    # PyOP2 compiles with -march=native but leaves the processor out of its cache key, and nodes
    # of different kinds may share the cache. The comment puts the processor into the key.
    source = f"/* {_processor_digest()} */\n{source}"
    try:
        return load(source, "c", cppargs=_FLAGS, ldargs=("-lm",), comm=MPI.COMM_SELF)
    except (CompilationError, FileNotFoundError) as error:
        cause = unusable_compiler() or (
            "correct what the compiler reports, in the source or in PYOP2_CFLAGS and "
            f"PYOP2_LDFLAGS. PyOP2 says: {' '.join(str(error).split())}"
        )
        raise SimulationError(f"samoa-fd's C code cannot be compiled; {cause}") from error


@cache
def _processor_digest() -> str:
    """A digest that differs between kinds of processor."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as file:
            first_core = "".join(itertools.takewhile(str.strip, file))
        facts = re.findall(
            r"^(?:vendor_id|cpu family|model|flags|Features|CPU part|cpu|isa)\s*:.*",
            first_core,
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
    """Parses C declarations of one type, such as "double *x, y"."""
    kind, names = text.split(maxsplit=1)
    return [(name.strip("* \n"), kind, "*" in name) for name in names.split(",")]


def _ctype(declaration: _Declaration) -> Any:
    _, kind, is_pointer = declaration
    return ctypes.c_void_p if is_pointer else _SCALAR_TYPES[kind]


def _address(name: str, kind: str, value: Any) -> int:
    """The address of an array or a struct, for the pointer `name` to the C type `kind`."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        if kind in _ARRAY_DTYPES and value.dtype == _ARRAY_DTYPES[kind] and flags.c_contiguous:
            if flags.writeable and value.size:  # in a third of the time of `ctypes.data`
                return ctypes.addressof(_BYTE.from_buffer(value))
            return value.ctypes.data
    elif type(value).__name__ == kind:
        return ctypes.addressof(value)
    found = type(value).__name__
    if isinstance(value, np.ndarray):
        found = f"{'an' if value.flags.c_contiguous else 'a non-contiguous'} array of {value.dtype}"
    if kind in _ARRAY_DTYPES:
        remedy = f"convert it by numpy.ascontiguousarray(..., '{_ARRAY_DTYPES[kind]}')"
    else:
        remedy = f"make it by Library.struct('{kind}', ...)"
    raise TypeError(f"{name} must be contiguous {kind}, not {found}; {remedy}")
