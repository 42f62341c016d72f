"""The range of levels for a run, where the user leaves it open."""

from __future__ import annotations

import math

from samoa_fd.toolkit import MAX_LEVEL, Field, Forest, whole

from ._memory import require_memory

_COARSEST_CELLS = 2**9
_FINEST_CELLS = 2**17


def choose_levels(
    forest: Forest, lowest: int | None, highest: int | None, bed: Field, degree: int, adapts: bool
) -> tuple[int, int]:
    """The two levels, checked. The default finest grid has no more cells than the bed has data."""
    if lowest is not None:
        lowest = whole("min_level", lowest, 0, MAX_LEVEL)
    if highest is not None:
        highest = whole("max_level", highest, lowest or 0, MAX_LEVEL)
    roots = len(forest.roots.cell_vertices)
    coarsest = forest.team.min(int(forest.level.min(initial=MAX_LEVEL + 1)))
    finest = forest.team.max(int(forest.level.max(initial=0)))
    if lowest is None:
        lowest = max(coarsest, math.ceil(math.log2(_COARSEST_CELLS / roots)))
        if highest is not None:
            lowest = min(lowest, highest) if adapts else highest
    if highest is None:
        cells = float(_FINEST_CELLS)
        if bed.pixel_area:
            cells = min(
                cells,
                max(
                    2 * abs(forest.roots.signed_areas).sum() / bed.pixel_area,
                    2**4 * _COARSEST_CELLS,
                ),
            )
        highest = max(lowest, finest, adapts * math.floor(math.log2(cells / roots)))
    require_memory(forest.team, roots * 2**lowest, degree)
    return lowest, highest
