"""Shares PyOP2's global kernels, the loops around a form's kernels, between all grids' meshes.

Firedrake keeps one for each form and mesh, for ever. On one mesh a form's signature decides which
of the loop's arguments share a map, so the mesh can be left out of the key.
"""

from __future__ import annotations

import importlib
from functools import cache
from typing import Any

import ufl

_assemble: Any = importlib.import_module("firedrake.assemble")  # the attribute is the function
_firedrake_kernel = _assemble._make_global_kernel
_kernels: dict[Any, Any] = {}


@cache
def share_global_kernels() -> None:
    _assemble._make_global_kernel = _global_kernel


def _global_kernel(form: Any, *arguments: Any, **keywords: Any) -> Any:
    meshes = form.domain_numbering() if isinstance(form, ufl.Form) else form.ufl_domains()
    if len(meshes) != 1 or not hasattr(next(iter(meshes)).topology, "_samoa_numbering"):
        return _firedrake_kernel(form, *arguments, **keywords)
    _, *key = _assemble._global_kernel_cache_key(form, *arguments, **keywords)
    if (kernel := _kernels.get(tuple(key))) is None:
        kernel = _kernels[tuple(key)] = _firedrake_kernel.__wrapped__(form, *arguments, **keywords)
    return kernel
