"""Frees old meshes, which sit in reference cycles, without a full garbage collection.

A full collection visits the 200,000 objects that importing Firedrake makes, and takes as long as
fifty small meshes. So what exists before the first mesh is frozen (`gc.freeze`), and the
collections here pass over it. It is thawed as soon as a script asks for a collection, or Python
runs two full ones with no new mesh between them. So outside a loop of adaptations, nothing escapes.
"""

from __future__ import annotations

import gc
import weakref
from typing import Any

from firedrake.petsc import PETSc

from samoa_fd.parallel._team import Team

# Old meshes are freed when there are so many, or when they have so many cells on a rank.
_MESHES_PER_CLEANUP, _CELLS_PER_CLEANUP = 32, 250_000
_OLDEST = 2  # generation
_FROZEN_BY_PYTHON = 10_000  # at most: version 3.12 freezes some objects by itself

_garbage_by_team: weakref.WeakKeyDictionary[Team, float] = weakref.WeakKeyDictionary()
_cells_by_mesh: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


class _Collector:
    """Freezes and thaws this process's objects. Nothing here is collective."""

    def __init__(self) -> None:
        self._may_freeze = gc.get_freeze_count() < _FROZEN_BY_PYTHON  # else the script has done it
        self._is_frozen = self._is_collecting = self._has_new_mesh = False
        self.unfrozen_meshes: weakref.WeakSet[Any] = weakref.WeakSet()

    def before_mesh(self) -> None:
        """Freezes all objects, unless that would keep large meshes from being freed."""
        self._has_new_mesh = True
        if self._is_frozen or not self._may_freeze:
            return
        if sum(_cells_by_mesh.values()) <= _CELLS_PER_CLEANUP:
            if self._on_collection not in gc.callbacks:
                gc.callbacks.append(self._on_collection)
            gc.freeze()
            self.unfrozen_meshes.clear()
            self._is_frozen = True

    def collect(self) -> None:
        self._is_collecting = True
        try:
            gc.collect()
        finally:
            self._is_collecting = False

    def thaw(self) -> None:
        if self._is_frozen:
            gc.unfreeze()
            self._is_frozen = False

    def _on_collection(self, phase: str, details: dict[str, int]) -> None:
        if phase == "start" and details["generation"] == _OLDEST and not self._is_collecting:
            is_automatic = gc.isenabled() and gc.get_count()[0] > gc.get_threshold()[0]
            if not (is_automatic and self._has_new_mesh):
                self.thaw()
            self._has_new_mesh = False


_collector = _Collector()


def free_old_meshes(team: Team, cells: int) -> None:
    """To be called before a mesh with so many cells on all ranks is built. It is collective.

    PETSc destroys an object of several ranks only when all ask, so each team has its own count.
    """
    _collector.before_mesh()
    if (garbage := _garbage_by_team.get(team, 0.0)) >= 1:
        _collector.collect()
        PETSc.garbage_cleanup(team.user_comm)
        garbage = 0.0
    garbage += 1 / _MESHES_PER_CLEANUP + cells / team.size / _CELLS_PER_CLEANUP
    _garbage_by_team[team] = garbage


def note_mesh(mesh: Any) -> None:
    _cells_by_mesh[mesh.topology] = mesh.cell_set.size
    _collector.unfrozen_meshes.add(mesh.topology)


def referrers_of(function: Any) -> list[Any]:
    """All objects that refer to a Function. The collector alone would miss the frozen ones."""
    if function.function_space().mesh().unique().topology not in _collector.unfrozen_meshes:
        _collector.thaw()
    return gc.get_referrers(function)
