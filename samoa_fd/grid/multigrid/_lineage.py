"""What the multigrid levels of all grids that descend from one mesh have in common."""

from __future__ import annotations

from dataclasses import dataclass, field

import firedrake as fd

from samoa_fd.forest._labels import Labels
from samoa_fd.grid.multigrid._below_roots import LevelBelowRoots


@dataclass(eq=False)
class Lineage:
    """It passes from grid to grid, and changes only in collective calls."""

    had_levels: bool = False  # whether the mesh of the roots had coarser ones
    below_roots: tuple[LevelBelowRoots, ...] = ()  # those of them that are kept, coarsest first
    labels_of_roots: Labels = field(default_factory=dict)  # the ones that those levels have too
    # The coarser levels of the latest hierarchy, for the next one to reuse.
    latest_levels: list[fd.MeshGeometry] = field(default_factory=list)
