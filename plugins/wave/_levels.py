"""The least and the greatest level of a run, and the grid on which it samples its initial state."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from samoa_fd.toolkit import MAX_LEVEL, Forest, choose_levels, first_look, level_for, require_memory

from ._system import System

# Sizes of uniform grids at degree 1. Higher degrees get fewer cells.
_COARSEST_CELLS = 2**9  # at the default least level
_SOURCE_CELLS = 2**12  # at that level with a source, which must not hide between quadrature points
_SAMPLING_CELLS = 2**16  # where the initial state is first sampled
# At the default greatest level: the fewest, the fewest with forcing, and the most.
_MIN_CELLS, _MIN_FORCED_CELLS, _MAX_CELLS = 2**14, 2**17, 2**19

_RADIANS_PER_CELL = 0.06  # the wavenumber times the size of the finest cells, at degree 1
_BYTES_PER_ENTRY = 100  # for an entry of an element matrix, with all that is made from it


def choose_levels_and_start(
    forest: Forest,
    min_level: int | None,
    max_level: int | None,
    *,
    degree: int,
    has_source: bool,
    adapts: bool,
    start: Callable[[Forest], None],
    needed_level: Callable[[], int],
) -> tuple[int, int]:
    """Returns both levels, and starts the solver on a grid that shows the initial state.

    `start` sets the initial state on a forest, and may be called twice. After that, `needed_level`
    gives the level that resolves this state, which is the default `max_level`.
    """

    def start_at(level: int) -> None:
        """Starts on `forest` refined to this level. Cells that are finer already stay so."""
        cells = len(forest.roots.cell_vertices) * 2**level
        require_memory(forest.team, cells, bytes_per_cell(degree))
        start(first_look(forest, (level, MAX_LEVEL + 1), level))

    given = forest.team.max(int(forest.level.max(initial=0)))
    cells = _SOURCE_CELLS if has_source else _COARSEST_CELLS
    coarsest = level_for(forest, cells / degree**2) if adapts else 0
    choose = partial(choose_levels, min_level, max_level, adapts=adapts, present_level=given)
    # In a run that does not adapt, `min_level` or a refined grid also settles the finest level.
    by_frequency = max_level is None and (adapts or (min_level is None and not given))
    low, high = choose((coarsest, MAX_LEVEL if by_frequency else given))
    level = low
    if adapts or by_frequency:
        level = min(max(level_for(forest, _SAMPLING_CELLS / degree**3), low), high)
    start_at(level)
    if by_frequency:
        finest = max(needed_level(), given)
        low, high = choose((coarsest if adapts else finest, finest))
        if not adapts or high < level:
            start_at(high)
    return low, high


def resolving_level(system: System, frequency: float) -> int:
    """The level that resolves a frequency in rad/s where the waves are slowest, and so shortest."""
    space, team, squared = system.space, system.team, system.space.element.degree**2
    wavenumber = frequency / team.min(float(system.speeds.min(initial=math.inf)))
    cells = 2 * team.total(space.areas) * (wavenumber / (_RADIANS_PER_CELL * squared)) ** 2
    fewest = _MIN_FORCED_CELLS if system.problem.is_forced else _MIN_CELLS
    cells = min(max(cells, fewest / squared**2), _MAX_CELLS / squared**1.5)
    return level_for(space.forest, cells)


def bytes_per_cell(degree: int) -> int:
    """The solver's memory for each cell."""
    return math.comb(degree + 2, 2) ** 2 * _BYTES_PER_ENTRY
