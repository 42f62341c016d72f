"""A grid's levels as Firedrake meshes, and the `HierarchyBase` of them."""

from __future__ import annotations

import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest, labelled
from samoa_fd.forest._invariants import checksum
from samoa_fd.forest._labels import Labels
from samoa_fd.grid._mesh_settings import Settings
from samoa_fd.grid._mesh_state import (
    MeshState,
    build_mesh,
    is_moved,
    labels_on,
    numbering_of_mesh,
    settings_of,
)
from samoa_fd.grid.multigrid._below_roots import LevelBelowRoots
from samoa_fd.grid.multigrid._coarsening import Coarsening
from samoa_fd.grid.multigrid._matrices import injection
from samoa_fd.grid.multigrid._nesting import Nesting

_LEVEL_INFO = "__level_info__"  # where Firedrake keeps a topology's hierarchy and index in that


@dataclass(eq=False)
class Level:
    """What multigrid keeps on a mesh's topology. It refers to no finer level."""

    index: int
    mesh: Callable[[], Any]  # a weak reference
    skipped: int = 0  # the coarsest levels, which solvers leave out
    coarsening: Coarsening | None = None  # for a grid's own mesh
    # The rest is known once the mesh is in a hierarchy.
    labels: Labels | None = None
    coarser: Any = None  # the mesh of the next coarser level
    nesting: Nesting | None = None
    matrices: dict[Any, PETSc.Mat] = field(default_factory=dict)
    # The mesh sequences of mixed spaces, each of which keeps a hierarchy of its own.
    sequences: weakref.WeakValueDictionary[int, Any] | None = None

    @property
    def solver_index(self) -> int:
        return self.index - self.skipped if self.index > self.skipped else self.index

    def matrix(self, build: Callable[..., PETSc.Mat], source: Any, target: Any) -> PETSc.Mat:
        """The `prolongation` or `injection` between this level and the coarser, made once."""
        key = build, *((each.ufl_element(), each.boundary_set) for each in (source, target))
        if key not in self.matrices:
            with stop_annotating():
                self.matrices[key] = build(self.nesting, source, target)
        return self.matrices[key]


def level_of(mesh: Any) -> Level | None:
    """For a grid's mesh or a coarser level of one. An extrusion of those has none."""
    return vars(mesh.topology).get("_samoa_level")


def prepare_level(mesh: fd.MeshGeometry, forest: Forest, state: MeshState) -> None:
    """Fixes the number of levels below a new grid's mesh, and builds none. It is collective.

    There is at least one, since PETSc would only smooth on a single level, and not solve.
    """
    below = len(usable_below_roots(state.settings, state.labels))
    coarsening = Coarsening.of(forest, state.labels, below > 0)
    count, skipped = coarsening.steps + coarsening.leaps + below, 0 if below else coarsening.leaps
    mesh.topology._samoa_level = Level(count, weakref.ref(mesh), skipped, coarsening)


def is_in_other_hierarchy(mesh: Any) -> bool:
    """Whether a script has put the mesh into a hierarchy of its own."""
    info = vars(mesh.topology).get(_LEVEL_INFO)
    return isinstance(info, tuple) and not isinstance(info[0], GridHierarchy)


def hierarchy_of(mesh: fd.MeshGeometry) -> fd.HierarchyBase:
    """The hierarchy that has a grid's mesh or a coarser level of one. It is collective."""
    level = level_of(mesh)
    assert level is not None
    if level.mesh() is not mesh:
        raise InputError(
            "geometric multigrid has no levels for a Mesh(coordinates) on a grid's cells; solve "
            "on grid.mesh, whose coordinates you may change, or use another preconditioner"
        )
    info = vars(mesh.topology).get(_LEVEL_INFO)
    if level.coarsening is None:
        return info[0] if isinstance(info, _WeakLevelInfo) else GridHierarchy(mesh)
    hierarchy = info[0] if info else None
    with stop_annotating():
        if level.labels is None or _lacks_new_labels(level, mesh):
            _build_levels(mesh, level)
            hierarchy = None
        if is_new := not isinstance(hierarchy, GridHierarchy):
            hierarchy = GridHierarchy(mesh)
        assert hierarchy is not None
        hierarchy.claim_levels()
        if is_moved(mesh) or is_moved(level.coarser):
            _inject_coordinates(mesh)
    for sequence in list(level.sequences.values()) if is_new and level.sequences else ():
        sequence.set_hierarchy()
    return hierarchy


def levels_between(coarse: Any, fine: Any) -> list[Level] | None:
    """The levels from the mesh `fine` down to the one above `coarse`, if it is below that."""
    levels = []
    while fine.topology is not coarse.topology:
        if (level := level_of(fine)) is None or level.coarser is None:
            return None
        levels.append(level)
        fine = level.coarser
    return levels


def usable_below_roots(settings: Settings, labels: Labels) -> tuple[LevelBelowRoots, ...]:
    """The levels below the roots, unless ids have been marked since that those do not have."""
    lineage = settings.lineage
    return lineage.below_roots if _are_equal(labels, lineage.labels_of_roots) else ()


def warn_of_lost_levels() -> None:
    warnings.warn(
        "multigrid stops at the grid's roots, without the coarser meshes of their MeshHierarchy: "
        "those were not nested, lack ids that were marked later, or were not in the checkpoint; "
        "if the coarse solver is too slow, make the grid from the coarsest mesh and refine it",
        stacklevel=2,
    )


class GridHierarchy(fd.HierarchyBase):
    """A mesh with all the levels below it, which other hierarchies may have too."""

    def __init__(self, finest: fd.MeshGeometry) -> None:
        meshes: list[Any] = [finest, *(level.coarser for level in _levels_from(finest))][::-1]
        self._meshes, self.meshes = meshes, list(meshes)
        self.refinements_per_level, self.nested = 1, True
        self.fine_to_coarse_points: dict[Fraction, Any] = {}
        self.fine_to_coarse_cells = _CellMaps(lambda index: _parents(meshes[index]))
        self.coarse_to_fine_cells = _CellMaps(lambda index: _children(meshes[index + 1]))
        self._shared_data_cache: dict[Any, dict] = defaultdict(dict)
        self._index_of_finest = len(meshes) - 1

    def claim_levels(self) -> None:
        """Makes this the hierarchy that Firedrake finds on each of its meshes."""
        top = self._index_of_finest
        for index, mesh in enumerate(self.meshes[:top]):
            mesh.topology._samoa_level.skipped = self.meshes[top].topology._samoa_level.skipped
            setattr(mesh.topology, _LEVEL_INFO, _WeakLevelInfo(self, index))
        setattr(self.meshes[top].topology, _LEVEL_INFO, (self, top))


class _WeakLevelInfo:
    """A pair (hierarchy, index) for a coarser level, which does not keep the finer ones alive."""

    def __init__(self, hierarchy: GridHierarchy, index: int) -> None:
        self._hierarchy, self._index = weakref.ref(hierarchy), index
        self._mesh = hierarchy[index]

    def __getitem__(self, place: int) -> Any:
        if (hierarchy := self._hierarchy()) is None:
            hierarchy = GridHierarchy(self._mesh)
            self._hierarchy = weakref.ref(hierarchy)
        return (hierarchy, self._index)[place]


class _CellMaps(dict):
    """Maps between the cells of adjacent levels, made when Firedrake asks for one."""

    def __init__(self, build: Callable[[int], np.ndarray]) -> None:
        self._build = build

    def __missing__(self, index: Fraction) -> np.ndarray:
        return self.setdefault(index, self._build(int(index)))


def _levels_from(mesh: fd.MeshGeometry) -> Iterator[Level]:
    """The mesh's level and the coarser ones, but for the coarsest."""
    while (level := level_of(mesh)) and level.coarser is not None:
        yield level
        mesh = level.coarser


def _parents(fine: fd.MeshGeometry) -> np.ndarray:
    if fine.comm.size > 1:
        raise InputError(
            "the levels of a grid are partitioned independently, so on several ranks they have no "
            "maps between their cells; transfer by prolong, restrict, inject or migrate"
        )
    if (level := level_of(fine)) is None or level.coarser is None or level.nesting is None:
        raise KeyError("the coarsest level has no parents")
    cells = np.arange(level.coarser.cell_set.size, dtype=PETSc.IntType)
    return level.nesting.of_parents(cells)[:, None]


def _children(fine: fd.MeshGeometry) -> np.ndarray:
    """Rows are filled up with -1."""
    parent = _parents(fine)[:, 0]
    cells = parent.argsort(kind="stable")
    place = np.arange(len(cells)) - parent[cells].searchsorted(parent[cells])
    children = np.full((parent.max() + 1, place.max() + 1), -1, PETSc.IntType)
    children[parent[cells], place] = cells
    return children


def _build_levels(finest: fd.MeshGeometry, top: Level) -> None:
    labels, settings = labels_on(finest), settings_of(finest)
    lineage, below = settings.lineage, usable_below_roots(settings, labels)
    assert top.coarsening is not None
    if top.index == top.coarsening.steps + top.coarsening.leaps:  # they were not counted
        below = ()
    if lineage.had_levels and not below:
        warn_of_lost_levels()
    forest = numbering_of_mesh(finest).forest
    # Where the levels below the roots are lost after they were counted, others take their places.
    forests = replace(top.coarsening, steps=top.index - len(below) - top.coarsening.leaps).forests(
        forest
    )
    wanted = [(replace(each.forest), each.labels) for each in below]
    wanted += [(each, labels) for each in forests]

    meshes: list[fd.MeshGeometry] = []
    if not is_moved(finest):
        for mesh, (coarse, coarse_labels) in zip(lineage.latest_levels, wanted, strict=False):
            if not _is_mesh_of(mesh, coarse, MeshState(coarse_labels, settings)):
                break
            meshes.append(mesh)
    reused = len(meshes)
    for index, (coarse, coarse_labels) in list(enumerate(wanted))[reused:]:
        mesh = build_mesh(labelled(coarse, coarse_labels), MeshState(coarse_labels, settings))
        mesh.topology._samoa_level = Level(index, weakref.ref(mesh), labels=coarse_labels)
        meshes.append(mesh)
    lineage.latest_levels, top.labels = meshes, labels

    for index, mesh in list(enumerate([*meshes, finest]))[max(reused, 1) :]:
        level, coarser = mesh.topology._samoa_level, meshes[index - 1]
        coarse, fine = (numbering_of_mesh(each).forest for each in (coarser, mesh))
        level.coarser, level.matrices = coarser, {}
        if index <= len(below):
            level.nesting = below[index - 1].nesting(fine)
        else:
            level.nesting = Nesting.of_forests(coarse, fine)


def _is_mesh_of(mesh: fd.MeshGeometry, forest: Forest, state: MeshState) -> bool:
    """Whether `build_mesh` would give the same cells, labels and settings. It is collective."""
    own, settings = numbering_of_mesh(mesh).forest, settings_of(mesh)
    return bool(
        own.offsets[-1] == forest.offsets[-1]
        and checksum(own) == checksum(forest)
        and _are_equal(labels_on(mesh), state.labels)
        and settings.described() == state.settings.described()
        and settings.cell_sizes is None
        and not is_moved(mesh)
    )


def _are_equal(a: Labels, b: Labels) -> bool:
    return a.keys() == b.keys() and all(a[key].equals(b[key]) for key in a)


def _lacks_new_labels(level: Level, mesh: fd.MeshGeometry) -> bool:
    """Whether a script has marked the mesh since its levels were built, and not those too."""
    if level.coarser is None or level.labels is None or _are_equal(labels_on(mesh), level.labels):
        return False
    return _are_equal(labels_on(level.coarser), level.coarser.topology._samoa_level.labels)


def _inject_coordinates(fine: fd.MeshGeometry) -> None:
    for level in _levels_from(fine):
        source, target = fine.coordinates, level.coarser.coordinates
        matrix = level.matrix(injection, source.function_space(), target.function_space())
        with source.dat.vec_ro as values, target.dat.vec_wo as result:
            matrix.mult(values, result)
        fine = level.coarser
