"""Moves one Function at a time to a new grid, by the rule that its element and the method need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from samoa_fd._errors import InputError
from samoa_fd.grid._elements import (
    index_in_mixed,
    is_mixed,
    is_polynomial,
    is_transformed,
    space_on,
    support_of,
)
from samoa_fd.grid._plex import Numbering
from samoa_fd.grid._rebuilding import mesh_of_terminal
from samoa_fd.grid._sierpinski import SierpinskiGrid, numbering_under
from samoa_fd.migration import _cellwise
from samoa_fd.migration._basis import Basis, basis_of, has_basis
from samoa_fd.migration._fixed_nodes import entries_of, impose
from samoa_fd.migration._galerkin import Projection, Weight
from samoa_fd.migration._mass import MassProjection
from samoa_fd.migration._system import SolverOptions
from samoa_fd.migration._transfer import Transfer, degree_of
from samoa_fd.migration.nonnested._general import NonNested, energy_derivative
from samoa_fd.migration.nonnested._quadrature import migrate_quadrature
from samoa_fd.migration.nonnested._traces import migrate_trace

METHODS = ("mass", "stiffness", "bounded", "interpolate")
PREFIX = "samoa_migrate_"

_EVENT = PETSc.Log.Event("SamoaMigrate")


class Migration:
    """Migrates to one new grid, and computes its overlap with each old grid only once."""

    def __init__(self, grid: SierpinskiGrid, options: SolverOptions | None = None) -> None:
        self.grid, self.mesh = grid, grid.mesh
        self._options = options or SolverOptions({}, PREFIX)
        self._transfers: dict[Numbering, Transfer] = {}
        self._projections: dict[tuple[Transfer, Basis], MassProjection] = {}
        self._spaces: dict[int, tuple[Any, Any]] = {}  # by id, since == ignores the name

    def transfer_of(self, old: fd.Function) -> Transfer:
        numbering = numbering_under(old, f"the Function {old.name()}")
        if numbering not in self._transfers:
            self._transfers[numbering] = Transfer(mesh_of_terminal(old), self.mesh)
        return self._transfers[numbering]

    def space(self, old: Any, mesh: fd.MeshGeometry) -> Any:
        """The same space on the successor of its mesh."""
        if id(old) not in self._spaces:
            self._spaces[id(old)] = old, space_on(old, mesh)
        return self._spaces[id(old)][1]

    def field(
        self, old: fd.Function, method: str, weight: Weight | None = None, bcs: Sequence[Any] = ()
    ) -> fd.Function:
        self.transfer_of(old)  # which refuses a Function on no grid
        new = fd.Function(self.space(space := old.function_space(), self.mesh), name=old.name())
        if not is_mixed(space):
            self.fill(old, new, method, weight, bcs)
            return new
        for index, parts in enumerate(zip(old.subfunctions, new.subfunctions, strict=True)):
            own = [bc for bc in bcs if index_in_mixed(bc.function_space()) == index]
            self.fill(*parts, method, weight, own)
        return new

    def fill(
        self,
        old: fd.Function,
        new: fd.Function,
        method: str,
        weight: Weight | None = None,
        bcs: Sequence[fd.DirichletBC] = (),
        held: np.ndarray | None = None,
    ) -> None:
        """Sets `new`, which is not mixed, from `old`.

        With `held`, `new` is the interpolant already, and keeps those of its `entries_of`.
        """
        with _EVENT:
            self._fill(self.transfer_of(old), old, new, method, weight, bcs, held)

    def _fill(
        self,
        transfer: Transfer,
        old: fd.Function,
        new: fd.Function,
        method: str,
        weight: Weight | None,
        bcs: Sequence[fd.DirichletBC],
        held: np.ndarray | None,
    ) -> None:
        overlap, element = transfer.overlap, old.ufl_element()
        is_copy = not (overlap.coarsens or overlap.refines or bcs) and weight is None
        if element.family() == "Real" or (is_copy and not is_transformed(element)):
            transfer.copy(old, new)
            return
        if is_copy:  # but for the factors in the basis, which differ from mesh to mesh
            method = "interpolate"
        _check_element(old, method, weight)
        if method != "interpolate" and transfer.team.any(not np.isfinite(old.dat.data_ro).all()):
            raise InputError(
                f"the Function {old.name()} has values that are NaN or infinite, which the method "
                f"{method!r} cannot project; check the computation that set it, or use the method "
                "'interpolate' for bounds that are meant to be infinite"
            )

        # Work in a plain space, since the solves take neither a subspace nor a restricted space.
        result, space = new, new.function_space()
        if space.parent is not None or space.boundary_set:
            result = fd.Function(fd.FunctionSpace(self.mesh, element))
            held = None if held is None else _renumbered(transfer.new, held, new, result)
        fix = partial(_fixed, transfer, result, bcs, held, entries_of(result).copy())
        if has_basis(element):
            self._migrate_nested(transfer, old, result, method, weight, fix, bool(bcs), held)
        elif support_of(element) == "cells":
            general = NonNested(transfer, old, result)
            general.interpolate()
            fixed = fix()
            if method != "interpolate":
                general.project(method, weight, fixed, self._options)
        else:
            if support_of(element) == "edges":
                migrate_trace(transfer, old, result)
            else:
                migrate_quadrature(transfer, old, result, method, _cell_weights(transfer, weight))
            fix()
        if result is not new:
            transfer.new.set_coefficients(new, transfer.new.coefficients(result))

    def _migrate_nested(
        self,
        transfer: Transfer,
        old: fd.Function,
        result: fd.Function,
        method: str,
        weight: Weight | None,
        fix: Callable[[], np.ndarray],
        has_bcs: bool,
        held: np.ndarray | None,
    ) -> None:
        overlap, basis = transfer.overlap, basis_of(old.ufl_element())
        by_cell = basis.is_lagrange and basis.is_broken and (method == "mass" or not basis.degree)
        exact = not overlap.coarsens and weight is None and not has_bcs
        if method == "bounded":
            rule: Any = partial(_cellwise.bounded, weights=_cell_weights(transfer, weight))
        elif method == "interpolate" or exact:
            rule = _cellwise.interpolated
        elif by_cell and (weight is None or method == "stiffness"):
            rule = _cellwise.projected
        elif by_cell and weight and _is_constant_on_cells(weight):
            rule = partial(_cellwise.projected, weights=_cell_weights(transfer, weight))
        else:
            rule = None
        if held is None or rule not in (None, _cellwise.interpolated):
            transfer.apply(rule or _cellwise.interpolated, old, result)
        if rule is None and method == "mass" and weight is None and not basis.is_broken:
            if (transfer, basis) not in self._projections:
                arguments = transfer, basis, result.function_space(), self._options
                self._projections[transfer, basis] = MassProjection(*arguments)
            interpolant = entries_of(result).copy()
            self._projections[transfer, basis].correct(old, result, interpolant, fix())
        elif rule is None:
            projection = Projection(transfer, old, result, fix(), self._options)
            solve = projection.in_l2_norm if method == "mass" else projection.in_energy_norm
            solve(weight or Weight())
        else:
            fix()


def _fixed(
    transfer: Transfer,
    result: fd.Function,
    bcs: Sequence[fd.DirichletBC],
    held: np.ndarray | None,
    values: np.ndarray,
) -> np.ndarray:
    """Sets the entries that conditions fix, or else gives the `held` ones their `values` back."""
    if held is None:
        return impose(bcs, result, transfer.new)
    np.copyto(entries_of(result, write=True), values, where=held)
    return held


def _renumbered(
    numbering: Numbering, held: np.ndarray, source: fd.Function, target: fd.Function
) -> np.ndarray:
    """Copies a Function into a space with other numbers, and returns its mask `held` there."""
    mask = fd.Function(source.function_space())
    entries_of(mask, write=True)[...] = held
    numbering.set_coefficients(target, numbering.coefficients(mask))
    result = entries_of(target) != 0
    numbering.set_coefficients(target, numbering.coefficients(source))
    return result


def _check_element(old: fd.Function, method: str, weight: Weight | None) -> None:
    """Refuses a method or a weight that does not suit the field's element."""
    element = old.ufl_element()
    support, found = support_of(element), f"{old.name()} has the element {element}"
    basis = basis_of(element) if has_basis(element) else None
    if support == "several":
        raise InputError(
            f"{found}, a sum with a trace or quadrature element, which cannot be migrated; "
            "make its summands the parts of a mixed space"
        )
    has_bounds = basis and basis.is_lagrange and (basis.is_broken or basis.degree < 2)
    if method == "bounded" and not (has_bounds or support == "points"):
        raise InputError(
            "the method 'bounded' is for quadrature data, for DG elements and for CG1, but "
            f"{found}; use the method 'mass' or 'interpolate'"
        )
    if method == "stiffness" and not (basis or energy_derivative(element)):
        raise InputError(
            "the method 'stiffness' needs a norm of the gradient, divergence or curl, but "
            f"{found}, which has none; use the method 'mass' or 'interpolate'"
        )
    if weight is None:
        return
    if support == "edges":
        raise InputError(f"{found}, which lives on edges and takes no weight; leave the weight out")
    for each in (weight.old, weight.new):
        for function in ufl.algorithms.extract_coefficients(fd.as_ufl(each)):
            if not all(is_polynomial(part.ufl_element()) for part in function.function_space()):
                raise InputError(
                    f"the weight holds {function.name()}, whose element {function.ufl_element()} "
                    "is not one polynomial on each cell; project the weight into a DG space"
                )
    if support == "points" and not _is_constant_on_cells(weight):
        raise InputError(
            f"{found}, which takes only a weight that is constant on each cell, and this one is "
            "not; interpolate it into DG0"
        )


def _is_constant_on_cells(weight: Weight) -> bool:
    return not any(map(degree_of, (weight.old, weight.new, weight.test)))


def _cell_weights(transfer: Transfer, weight: Weight | None) -> _cellwise.Weights | None:
    if weight is None:
        return None
    if not _is_constant_on_cells(weight):
        raise InputError(
            "the method 'bounded' takes only a weight that is constant on each cell, and this one "
            "is not; interpolate it into DG0, or use the method 'mass'"
        )
    sides = (
        (transfer.old_mesh, transfer.old, weight.old),
        (transfer.new_mesh, transfer.new, weight.new),
    )
    old, new = (
        numbering.coefficients(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(each))[:, 0]
        for mesh, numbering, each in sides
    )
    if transfer.team.any(not all(((each >= 0) & (each < np.inf)).all() for each in (old, new))):
        raise InputError(
            "the weight must be finite and not negative, but is negative, NaN or infinite on some "
            "cells; check it on both grids"
        )
    return (None if weight.test is weight.new else old), new


def check_method(method: Any) -> None:
    if method not in METHODS:
        raise InputError(f"the method must be one of {', '.join(METHODS)}, not {method!r}")
