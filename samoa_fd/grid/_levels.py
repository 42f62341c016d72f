"""The levels of an explicit solver's run, and the grid on which it first sees its data."""

from __future__ import annotations

import math

import numpy as np

from samoa_fd._checks import whole
from samoa_fd._errors import InputError
from samoa_fd.forest._forest import MAX_LEVEL, Forest
from samoa_fd.forest._team import Team

_COARSEST_CELLS = 2**9
_FIRST_LOOK_CELLS = 2**16  # the initial data are searched this finely


def level_range(
    forest: Forest, lowest: int | None, highest: int | None, cells: float, adapts: bool
) -> tuple[int, int]:
    """The two levels, checked. By default a uniform grid at the highest has up to `cells` cells."""
    if lowest is not None:
        lowest = whole("`min_level`", lowest, 0, MAX_LEVEL)
    if highest is not None:
        highest = whole("`max_level`", highest, lowest or 0, MAX_LEVEL)
    roots = len(forest.roots.cell_vertices)
    coarsest = forest.team.min(int(forest.level.min(initial=MAX_LEVEL + 1)))
    finest = forest.team.max(int(forest.level.max(initial=0)))
    if lowest is None:
        lowest = max(coarsest, math.ceil(math.log2(_COARSEST_CELLS / roots)))
        if highest is not None:
            lowest = min(lowest, highest) if adapts else highest
    if highest is None:
        highest = max(lowest, finest, adapts * math.floor(math.log2(cells / roots)))
    return lowest, highest


def first_look(forest: Forest, levels: tuple[int, int]) -> Forest:
    """A grid within the levels that is fine enough to show what is in the initial data."""
    areas = np.abs(forest.roots.signed_areas)
    fine = np.log2(areas / areas.sum() * _FIRST_LOOK_CELLS).round()[forest.root]
    return forest.with_levels(np.clip(np.maximum(fine, forest.level), *levels).astype(np.int64))


def require_memory(team: Team, cells: int, bytes_per_cell: int) -> None:
    """Refuses a grid that would not fit, before the system kills the process without a word."""
    if (needed := cells * bytes_per_cell) > team.memory:
        raise InputError(
            f"a grid of {cells:.3g} cells needs {needed / 1e9:.3g} GB, and this run has "
            f"{team.memory / 1e9:.3g} GB; lower the levels, or use more machines"
        )
