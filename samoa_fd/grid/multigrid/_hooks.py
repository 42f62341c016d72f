"""Lets Firedrake and PETSc find a grid's levels and transfers, which are built only when used.

PETSc reads the number of levels from a space's DM, and asks that DM for the next coarser one only
in multigrid. So each DM on a grid's mesh announces the number, and builds the levels when asked.
"""

from __future__ import annotations

import functools
import inspect
import re
import types
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake import dmhooks, functionspaceimpl
from firedrake.mg import interface, ufl_utils
from firedrake.petsc import PETSc

from samoa_fd._errors import InputError
from samoa_fd.grid.multigrid import _transfers
from samoa_fd.grid.multigrid._galerkin import (
    is_default_manager,
    set_galerkin_levels,
    suits_galerkin,
)
from samoa_fd.grid.multigrid._hierarchy import Level, hierarchy_of, is_in_other_hierarchy, level_of

_MATRIX_TYPE = re.compile(
    r"(?P<prefix>.*(mg|fas)_)(coarse|levels_(?P<level>\d+))_(?P<name>(sub_)?p?mat_type)"
)


@functools.cache
def install_hooks() -> None:
    """Wraps parts of Firedrake. On meshes that are no grid's, each does what it did."""
    for space_type in (functionspaceimpl.FunctionSpace, functionspaceimpl.MixedFunctionSpace):
        space_type._dm = _announcing_levels(space_type._dm)
    sequence_type, solver_type = fd.mesh.MeshSequenceGeometry, fd.NonlinearVariationalSolver
    sequence_type.set_hierarchy = _awaiting_levels(sequence_type.set_hierarchy)
    solver_type.solve = _choosing_cycle(solver_type.solve)
    for function, replacement in (
        (interface.prolong, _prolong),
        (interface.restrict, _restrict),
        (interface.inject, _inject),
        (interface.assemble_prolongation_aij, _assemble_prolongation),
    ):
        _redirect(function.__wrapped__, replacement)


def _announcing_levels(make_dm: Callable[[Any], PETSc.DM]) -> Callable[[Any], PETSc.DM]:
    @functools.wraps(make_dm)
    def announcing_dm(space: Any) -> PETSc.DM:
        dm, meshes = make_dm(space), set(space.mesh())
        if (levels := _grid_levels(meshes)) and len(meshes) == 1:
            dm.setRefineLevel(levels[0].solver_index)
            dm.setCoarsen(_coarsen)
            dm.setCreateInterpolation(_create_interpolation)
        elif levels:
            dm.setRefineLevel(1)
            dm.setCoarsen(_refuse_several_meshes)
        return dm

    return announcing_dm


def _grid_levels(meshes: Iterable[Any]) -> list[Level]:
    levels = (level_of(mesh) for mesh in meshes if not is_in_other_hierarchy(mesh))
    return [level for level in levels if level]


def _refuse_several_meshes(dm: PETSc.DM, comm: Any) -> None:
    raise InputError(
        "geometric multigrid has no levels for a mixed space on several meshes, such as a grid's "
        "mesh and a Submesh of it; use another preconditioner"
    )


def _coarsen(dm: PETSc.DM, comm: Any) -> PETSc.DM:
    mesh = dmhooks.get_function_space(dm).mesh().unique()
    hierarchy_of(mesh)
    level = mesh.topology._samoa_level
    if level.coarsening and (context := dmhooks.get_appctx(dm)):
        _empty_caches(context._transfer_manager)
    with _matrix_types_renumbered(level.skipped):
        return dmhooks.coarsen(dm, comm)


def _empty_caches(manager: Any) -> None:
    """A manager may go from grid to grid, but never forgets, and knows a level by its size."""
    if isinstance(manager, fd.TransferManager):
        for name in ("caches", "_mat_cache"):
            getattr(manager, name, {}).clear()


@contextmanager
def _matrix_types_renumbered(skipped: int) -> Iterator[None]:
    """Firedrake reads a level's matrix types by its index in the hierarchy, not in the solver."""
    options = PETSc.Options()
    given = options.getAll() if skipped else {}
    matches = [match for name in given if (match := _MATRIX_TYPE.fullmatch(name))]
    renumbered = {
        f"{each['prefix']}levels_{int(each['level'] or 0) + skipped}_{each['name']}": given[each[0]]
        for each in matches
    }
    original = {each[0]: given[each[0]] for each in matches}

    def exchange(old: dict[str, str], new: dict[str, str]) -> None:
        for name in old:
            del options[name]
        for name, value in new.items():
            options[name] = value

    exchange(original, renumbered)
    try:
        yield
    finally:
        exchange(renumbered, original)


def _create_interpolation(coarse_dm: PETSc.DM, fine_dm: PETSc.DM) -> tuple[PETSc.Mat, Any]:
    """The sparse matrix itself, unless a script's own transfer manager is to be called."""
    problems = [dmhooks.get_appctx(dm)._problem for dm in (coarse_dm, fine_dm)]
    coarse, fine = (problem.u_restrict.function_space() for problem in problems)
    manager = dmhooks.get_transfer_manager(fine_dm)
    has_real = any(part.ufl_element().family() == "Real" for part in fine)
    if has_real or not (_transfers.are_levels(coarse, fine) and is_default_manager(manager)):
        return ufl_utils.create_interpolation(coarse_dm, fine_dm)
    bcs = [bc for problem in problems for bc in problem.dirichlet_bcs()]
    for_galerkin = any(name.endswith("pc_mg_galerkin") for name in PETSc.Options().getAll())
    matrix, scale = _transfers.correction_matrix(coarse, fine, bcs, for_galerkin), None
    if matrix.size[0] == matrix.size[1]:  # PETSc then tells the coarse side by this vector
        scale = matrix.createVecRight()
        scale.set(1)
    return matrix, scale


def _awaiting_levels(set_hierarchy: Callable[[Any], None]) -> Callable[[Any], None]:
    """A mixed space's sequence of meshes takes its levels when it is made, so must again later."""

    @functools.wraps(set_hierarchy)
    def awaiting(sequence: Any) -> None:
        meshes = set(sequence)
        levels = _grid_levels(meshes)
        if len(meshes) > 1 and levels:
            return  # Firedrake would demand as many levels of the other meshes
        set_hierarchy(sequence)
        for level in levels:
            if level.sequences is None:
                level.sequences = weakref.WeakValueDictionary()
            level.sequences[id(sequence)] = sequence

    return awaiting


def _choosing_cycle(solve: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(solve)
    def solve_by_chosen_cycle(solver: Any, *arguments: Any, **keywords: Any) -> Any:
        if (
            not solver._setup
            and solver.parameters.get("pc_type") == "mg"
            and suits_galerkin(solver)
        ):
            set_galerkin_levels(solver)
        return solve(solver, *arguments, **keywords)

    return solve_by_chosen_cycle


def _redirect(function: Any, replacement: Callable[..., Any]) -> None:
    """Makes a function call `replacement`, with the function as it was as the first argument.

    Its code is replaced, since scripts have imported it by name before any grid exists.
    """

    def redirected(*arguments: Any, _replacement: Any, **keywords: Any) -> Any:
        return _replacement(*arguments, **keywords)

    original = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__
    )
    function.__signature__ = inspect.signature(function)
    function.__code__, function.__defaults__ = redirected.__code__, None
    function.__kwdefaults__ = {"_replacement": functools.partial(replacement, original)}


def _are_ours(coarse: Any, fine: Any, kind: type) -> bool:
    """Whether the arguments are right, and on a grid's levels."""
    are_of_kind = isinstance(coarse, kind) and isinstance(fine, kind)
    return are_of_kind and _transfers.are_levels(coarse.function_space(), fine.function_space())


def _prolong(original: Any, coarse: Any, fine: Any) -> Any:
    is_ours = _are_ours(coarse, fine, fd.Function)
    return (_transfers.prolong if is_ours else original)(coarse, fine)


def _restrict(original: Any, fine_dual: Any, coarse_dual: Any) -> Any:
    is_ours = _are_ours(coarse_dual, fine_dual, fd.Cofunction)
    return (_transfers.restrict if is_ours else original)(fine_dual, coarse_dual)


def _inject(original: Any, fine: Any, coarse: Any) -> Any:
    return (_transfers.inject if _are_ours(coarse, fine, fd.Function) else original)(fine, coarse)


def _assemble_prolongation(original: Any, Vc: Any, Vf: Any, bcs: Any = None) -> Any:
    is_ours = _transfers.are_levels(Vc, Vf)
    return (_transfers.assembled_prolongation if is_ours else original)(Vc, Vf, bcs)
