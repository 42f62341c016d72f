"""What is derived and compiled once for a form, and then serves on every mesh."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from samoa_fd._errors import InputError
from samoa_fd.grid.assembly._cache import CollectiveCache, signature_of
from samoa_fd.grid.assembly._compiled_form import CompiledForm
from samoa_fd.parallel._team import team_of

EVENT = PETSc.Log.Event("SamoaEstimate")

_Value = TypeVar("_Value")
_cache = CollectiveCache(128)  # an indicator takes about three entries


def derived_once(mesh: fd.MeshGeometry, key: Hashable, derive: Callable[[], _Value]) -> _Value:
    """What `derive` gave for this key before, on any mesh. It must refer to no mesh or Function."""
    return _cache.get(team_of(mesh.comm), key, derive)


def compiled_once(
    name: Hashable, functions: Sequence[fd.Function], form_of: Callable[[], ufl.Form]
) -> CompiledForm:
    """The kernels of a form that its name and the elements of its `functions` determine."""
    mesh = functions[0].function_space().mesh().unique()
    key, inputs = signature_of(mesh, [], functions)
    return derived_once(mesh, (name, key), lambda: CompiledForm(form_of(), inputs))


def space_of(mesh: fd.MeshGeometry, family: str, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """A function space, for values of a `shape`."""
    # FInAT keeps what it builds while the UFL element lives, which `FunctionSpace` would copy.
    return WithGeometry.make_function_space(mesh, _element(mesh.ufl_cell(), family, degree, shape))


@lru_cache(32)
def _element(cell: ufl.Cell, family: str, degree: int, shape: tuple[int, ...]) -> Any:
    scalar = fd.FiniteElement(family, cell, degree)
    return fd.TensorElement(scalar, shape=shape) if shape else scalar


def indicator_from(squares: CompiledForm, inputs: Sequence[Any], space: Any) -> fd.Function:
    """The square roots of a form's values, whose test function is in `space`, which is DG0."""
    eta = fd.Function(space, name="eta")
    squares.assembler(inputs, eta)()
    values = eta.dat.data
    if non_finite := team_of(eta.comm).sum(len(values) - np.count_nonzero(np.isfinite(values))):
        raise InputError(
            f"the indicator is NaN or infinite on {non_finite} cell(s); check that u and the "
            "coefficients are finite, and that every term is defined for these values of u"
        )
    real = np.maximum(values.real, 0, out=values.real)  # quadrature weights may be negative
    np.sqrt(real, out=values)
    return eta
