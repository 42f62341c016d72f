"""Moves one Function at a time to a new grid, by the rule that its element and the method need."""

from __future__ import annotations

from collections.abc import Sequence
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
from samoa_fd.migration._basis import basis_of, has_basis
from samoa_fd.migration._fixed_nodes import impose
from samoa_fd.migration._galerkin import Projection, Weight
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

    def transfer_from(self, mesh: fd.MeshGeometry, numbering: Numbering) -> Transfer:
        if numbering not in self._transfers:
            self._transfers[numbering] = Transfer(mesh, self.mesh)
        return self._transfers[numbering]

    def field(
        self, old: fd.Function, method: str, weight: Weight | None = None, bcs: Sequence[Any] = ()
    ) -> fd.Function:
        numbering = numbering_under(old, f"the Function {old.name()}")
        space = old.function_space()
        with _EVENT:
            transfer = self.transfer_from(mesh_of_terminal(old), numbering)
            new = fd.Function(space_on(space, self.mesh), name=old.name())
            if not is_mixed(space):
                self._migrate_subfunction(transfer, old, new, method, weight, bcs)
                return new
            for index, parts in enumerate(zip(old.subfunctions, new.subfunctions, strict=True)):
                own = [bc for bc in bcs if index_in_mixed(bc.function_space()) == index]
                self._migrate_subfunction(transfer, *parts, method, weight, own)
        return new

    def _migrate_subfunction(
        self,
        transfer: Transfer,
        old: fd.Function,
        new: fd.Function,
        method: str,
        weight: Weight | None,
        bcs: Sequence[fd.DirichletBC],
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
        result = fd.Function(fd.FunctionSpace(self.mesh, element))
        if has_basis(element):
            self._migrate_nested(transfer, old, result, method, weight, bcs)
        elif support_of(element) == "cells":
            general = NonNested(transfer, old, result)
            general.interpolate()
            fixed = impose(bcs, result, transfer.new)
            if method != "interpolate":
                general.project(method, weight, fixed, self._options)
        else:
            if support_of(element) == "edges":
                migrate_trace(transfer, old, result)
            else:
                migrate_quadrature(transfer, old, result, method, _cell_weights(transfer, weight))
            impose(bcs, result, transfer.new)
        if new.function_space().boundary_set:
            transfer.new.set_coefficients(new, transfer.new.coefficients(result))
        else:
            new.dat.data_wo[...] = result.dat.data_ro

    def _migrate_nested(
        self,
        transfer: Transfer,
        old: fd.Function,
        result: fd.Function,
        method: str,
        weight: Weight | None,
        bcs: Sequence[fd.DirichletBC],
    ) -> None:
        overlap, basis = transfer.overlap, basis_of(old.ufl_element())
        by_cell = basis.is_lagrange and basis.is_broken and (method == "mass" or not basis.degree)
        exact = not overlap.coarsens and weight is None and not bcs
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
        transfer.apply(rule or _cellwise.interpolated, old, result)
        fixed = impose(bcs, result, transfer.new)
        if rule is None:
            projection = Projection(transfer, old, result, fixed, self._options)
            (projection.in_l2_norm if method == "mass" else projection.in_energy_norm)(
                weight or Weight()
            )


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
