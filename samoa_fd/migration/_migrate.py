"""`migrate` and `carry`: fields, and all that is built on them, to another grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from samoa_fd._errors import InputError
from samoa_fd.grid._elements import is_mixed, space_on
from samoa_fd.grid._plex import Numbering
from samoa_fd.grid._rebuilding import Rebuilder, mesh_under, terminals_in, views_of
from samoa_fd.grid._sierpinski import SierpinskiGrid, numbering_of, numbering_under
from samoa_fd.migration import _cellwise
from samoa_fd.migration._basis import basis_of
from samoa_fd.migration._galerkin import Projection, SolverOptions, Weight
from samoa_fd.migration._transfer import Transfer, degree_of

Things = TypeVar("Things")

METHODS = ("mass", "stiffness", "bounded", "interpolate")

_PREFIX = "samoa_migrate_"
_EVENT = PETSc.Log.Event("SamoaMigrate")


def migrate(
    f: Things,
    grid: SierpinskiGrid,
    method: str = "mass",
    *,
    weight: Any = None,
    bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str = _PREFIX,
) -> Things:
    """A Function, or a list, tuple or dict of them, on another grid with the same roots.

    `mass` is the L² projection, and keeps the integral. `stiffness` is the energy projection, and
    keeps the mean. `bounded` keeps the integral and makes no new extremes. `interpolate` is the
    cheapest, and keeps each cell's divergence in H(div).

    `weight` is an expression on either grid, or a pair (old, new); the integral of weight times
    `f` is then what stays. `bcs`, on either grid, hold for each field in their space; a mean
    that they fix is not kept.
    """
    fields = list(
        f.values() if isinstance(f, Mapping) else f if isinstance(f, list | tuple) else [f]
    )
    for field in fields:
        if not isinstance(field, fd.Function):
            raise TypeError(f"only Firedrake Functions migrate, not a {type(field).__name__}")
    _check_method(method)
    if weight is not None and method == "interpolate":
        raise InputError("interpolation takes no weight; use the method 'mass' or 'bounded'")
    conditions = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must be DirichletBCs, not a {type(bc).__name__}")
        if not any(_holds_for(bc, field) for field in fields):
            raise InputError("one of the bcs is for a space that none of the fields lives in")

    migration = Migration(grid, SolverOptions(solver_parameters or {}, options_prefix))
    conditions = migration.carried(conditions, "interpolate")
    new = [
        migration.field(field, method, weight, [c for c in conditions if _holds_for(c, field)])
        for field in fields
    ]
    result: Any = new[0] if isinstance(f, fd.Function) else new
    if isinstance(f, Mapping):
        result = dict(zip(f, new, strict=True))
    return tuple(result) if isinstance(f, tuple) else result  # type: ignore[return-value]


def carry(
    things: Things,
    grid: SierpinskiGrid,
    method: str = "mass",
    *,
    given: Mapping[fd.Function, fd.Function] | None = None,
) -> Things:
    """Forms, expressions, Functions, spaces, conditions, problems and solvers on another grid.

    They may stand in lists, tuples and dicts. Each Function in them migrates once, by `method`,
    unless `given` has its successor. One that only gives boundary values is interpolated.
    """
    _check_method(method)
    for old, new in (given or {}).items():
        if numbering_under(new, "a successor in `given`") is not numbering_of(grid):
            raise InputError(f"the successor of {old.name()} does not live on the new grid")
        if new.ufl_shape != old.ufl_shape:
            raise InputError(f"the successor of {old.name()} has another shape")
    return Migration(grid).carried(things, method, given)


class Migration:
    """To one grid. It finds the way from each old grid once."""

    def __init__(self, grid: SierpinskiGrid, options: SolverOptions | None = None) -> None:
        self._numbering, self._mesh = numbering_of(grid), grid.mesh
        self._options = options or SolverOptions({}, _PREFIX)
        self._transfers: dict[Numbering, Transfer] = {}

    def transfer_from(self, mesh: fd.MeshGeometry, numbering: Numbering) -> Transfer:
        if numbering not in self._transfers:
            self._transfers[numbering] = Transfer(mesh, self._mesh)
        return self._transfers[numbering]

    def carried(self, things: Any, method: str, given: Mapping[Any, Any] | None = None) -> Any:
        successors = dict(given or {})
        inner = set(terminals_in(things, boundary_values=False))
        functions = {each for each in terminals_in(things) if isinstance(each, fd.Function)}
        functions |= {each for each in successors if isinstance(each, fd.Function)}
        views = {view: (whole, take) for whole in functions for view, take in views_of(whole)}

        def successor(old: fd.Function) -> fd.Function:
            if old not in successors:
                mesh = mesh_under(old)
                if mesh is self._mesh:
                    successors[old] = old
                elif old is mesh.coordinates:
                    successors[old] = self._mesh.coordinates
                elif old in views:
                    whole, take = views[old]
                    successors[old] = take(successor(whole))
                else:
                    successors[old] = self.field(old, method if old in inner else "interpolate")
            return successors[old]

        # In the order of their making, which a form's signature and so its kernels depend on.
        for function in sorted(functions, key=lambda each: each.count()):
            successor(function)
        return Rebuilder(self._mesh, successors)(things)

    def field(
        self, old: fd.Function, method: str, weight: Any = None, bcs: Sequence[Any] = ()
    ) -> fd.Function:
        numbering = numbering_under(old, f"the Function {old.name()}")
        space = old.function_space()
        with _EVENT:
            transfer = self.transfer_from(mesh_under(old), numbering)
            weighing = None if weight is None else self._weighing(weight, transfer)
            new = fd.Function(space_on(space, self._mesh), name=old.name())
            if not is_mixed(space):
                self._part(transfer, old, new, method, weighing, bcs)
                return new
            for index, parts in enumerate(zip(old.subfunctions, new.subfunctions, strict=True)):
                own = [bc for bc in bcs if _index_in_mixed(bc.function_space()) == index]
                self._part(transfer, *parts, method, weighing, own)
        return new

    def _weighing(self, weight: Any, transfer: Transfer) -> Weight:
        pair = [fd.as_ufl(each) for each in (weight if isinstance(weight, tuple) else [weight])]
        if len(pair) > 2 or any(each.ufl_shape for each in pair):
            raise InputError("the weight must be a scalar, or a pair (old, new) of scalars")
        meshes = [set(ufl.domain.extract_domains(each)) for each in pair]
        old, new = {transfer.old_mesh}, {self._mesh}
        if len(pair) == 2 and meshes[0] <= old and meshes[1] <= new:
            return Weight(*pair)
        if len(pair) == 1 and meshes[0] <= old:
            return Weight(pair[0], self.carried(pair[0], "mass"))
        if len(pair) == 1 and meshes[0] <= new:
            return Weight(new=pair[0], also=pair[0])
        raise InputError("the weight must live on the field's grid or the new one; a pair on both")

    def _part(
        self,
        transfer: Transfer,
        old: fd.Function,
        new: fd.Function,
        method: str,
        weight: Weight | None,
        bcs: Sequence[fd.DirichletBC],
    ) -> None:
        overlap = transfer.overlap
        same_cells = not (overlap.coarsens or overlap.refines)
        if old.ufl_element().family() == "Real" or (same_cells and weight is None and not bcs):
            transfer.copy(old, new)
            return
        basis = basis_of(old.ufl_element())
        if method == "bounded" and not (
            basis.is_lagrange and (basis.is_broken or basis.degree < 2)
        ):
            raise InputError(
                f"the method 'bounded' is for DG elements and for CG1, not for {old.ufl_element()}"
            )
        if method != "interpolate" and transfer.team.any(not np.isfinite(old.dat.data_ro).all()):
            raise InputError(f"the Function {old.name()} has values that are NaN or infinite")

        # The solves want a space of their own, neither a part of another nor restricted.
        result = fd.Function(fd.FunctionSpace(self._mesh, new.ufl_element()))
        bcs = [_on_plain_space(bc, result.function_space()) for bc in bcs]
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
        for bc in bcs:
            bc.apply(result)
        if rule is None:
            projection = Projection(transfer, old, result, bcs, self._options)
            (projection.in_mass if method == "mass" else projection.in_energy)(weight or Weight())
        if new.function_space().boundary_set:
            transfer.new.set_coefficients(new, transfer.new.coefficients(result))
        else:
            new.dat.data_wo[...] = result.dat.data_ro


def _check_method(method: Any) -> None:
    if method not in METHODS:
        raise InputError(f"the method must be one of {', '.join(METHODS)}, not {method!r}")


def _is_constant_on_cells(weight: Weight) -> bool:
    return not any(map(degree_of, (weight.old, weight.new, weight.also)))


def _cell_weights(transfer: Transfer, weight: Weight | None) -> _cellwise.Weights | None:
    if weight is None:
        return None
    if not _is_constant_on_cells(weight):
        raise InputError("the method 'bounded' takes only a weight that is constant on each cell")
    sides = (
        (transfer.old_mesh, transfer.old, weight.old),
        (transfer.new_mesh, transfer.new, weight.new),
    )
    old, new = (
        numbering.coefficients(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(each))[:, 0]
        for mesh, numbering, each in sides
    )
    if transfer.team.any(not all(((each >= 0) & (each < np.inf)).all() for each in (old, new))):
        raise InputError("the weight must be finite and not negative")
    return (None if weight.also is weight.new else old), new


def _holds_for(bc: fd.DirichletBC, field: fd.Function) -> bool:
    space = bc.function_space()
    while space.ufl_element() != field.ufl_element():
        if (space := space.parent) is None:
            return False
    return True


def _index_in_mixed(space: Any) -> int | None:
    return space.index if space.component is None else space.parent.index


def _on_plain_space(bc: fd.DirichletBC, plain: Any) -> fd.DirichletBC:
    space, value = bc.function_space(), bc.function_arg
    if space.ufl_element() != plain.ufl_element():
        plain = plain.sub(space.component)
    if isinstance(value, fd.Function) and value.function_space() != plain:
        value = fd.Function(plain).interpolate(value)
    return fd.DirichletBC(plain, value, bc.sub_domain)
