"""Geometric multigrid on a grid whose roots had coarser levels, which the grid does not have.

On a mesh without levels PETSc runs the smoother alone, so a cycle that solved the problem on the
roots' mesh would return nonsense. Here a solver that asks for a coarser level gets a copy of the
mesh, and a warning. Its coarse solver, which is direct by default, then solves the whole problem.

A hierarchy on the mesh from the start would make every mixed space build that copy. So only the
spaces' DMs announce the level, for which the method that makes them is wrapped.
"""

from __future__ import annotations

import functools
import warnings
import weakref
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dmhooks, functionspaceimpl
from firedrake.mg.utils import has_level
from firedrake.petsc import PETSc

from samoa_fd._errors import AccuracyWarning


def offer_copy_as_level(mesh: fd.MeshGeometry, build_copy: Callable[[], fd.MeshGeometry]) -> None:
    """Lets multigrid on the mesh call `build_copy` for a mesh with the same cells and numbering."""
    mesh.topology._samoa_build_copy = build_copy
    mesh.topology._samoa_sequences = weakref.WeakValueDictionary()
    _announce_levels()


def lacks_levels(mesh: fd.MeshGeometry) -> bool:
    return "_samoa_build_copy" in vars(mesh.topology)


def _awaits_level(meshes: Any) -> bool:
    mesh, *others = set(meshes)
    return not others and lacks_levels(mesh) and not has_level(mesh)


@functools.cache
def _announce_levels() -> None:
    for space_type in (functionspaceimpl.FunctionSpace, functionspaceimpl.MixedFunctionSpace):
        space_type._dm = _announcing(space_type._dm)
    sequence_type = fd.mesh.MeshSequenceGeometry
    sequence_type.set_hierarchy = _remembering(sequence_type.set_hierarchy)


def _remembering(set_hierarchy: Callable[[Any], None]) -> Callable[[Any], None]:
    """A mixed space's sequence of meshes takes its level when it is made, so must again later."""

    @functools.wraps(set_hierarchy)
    def remembered(sequence: Any) -> None:
        set_hierarchy(sequence)
        if _awaits_level(sequence):
            sequence[0].topology._samoa_sequences[id(sequence)] = sequence

    return remembered


def _announcing(make_dm: Callable[[Any], PETSc.DM]) -> Callable[[Any], PETSc.DM]:
    @functools.wraps(make_dm)
    def announced_dm(space: Any) -> PETSc.DM:
        dm = make_dm(space)
        if _awaits_level(space.mesh()):
            dm.setRefineLevel(1)
            dm.setCoarsen(_coarsen)
        return dm

    return announced_dm


def _coarsen(dm: PETSc.DM, comm: Any) -> PETSc.DM:
    mesh = dmhooks.get_function_space(dm).mesh().unique()
    if not has_level(mesh):
        warnings.warn(
            "geometric multigrid has none of the levels of the MeshHierarchy on a grid's mesh, so "
            "its coarse solver, by default a direct one, solves the whole problem; for a large "
            "problem use another preconditioner, such as pc_type gamg",
            AccuracyWarning,
            stacklevel=2,
        )
        copy = mesh.topology._samoa_build_copy()
        copy.coordinates.dat.data_wo[...] = mesh.coordinates.dat.data_ro
        same = np.arange(mesh.cell_set.size, dtype=PETSc.IntType)[:, None]
        fd.HierarchyBase([copy, mesh], {Fraction(0): same}, {Fraction(1): same}, nested=True)
        for sequence in list(mesh.topology._samoa_sequences.values()):
            sequence.set_hierarchy()
    return dmhooks.coarsen(dm, comm)
