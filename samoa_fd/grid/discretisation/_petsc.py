"""Functions of PETSc's C library that petsc4py lacks, or that a loop in C calls."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

from firedrake.petsc import PETSc


@cache
def c_function(name: str) -> Any:
    return getattr(ctypes.PyDLL(PETSc.__file__), name)


def address_of(name: str) -> int:
    return ctypes.cast(c_function(name), ctypes.c_void_p).value or 0


def check(status: int) -> None:
    if status:
        raise PETSc.Error(status)
