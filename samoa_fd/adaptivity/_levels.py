"""The least and the greatest level of a run, and the grid on which it first sees its data."""

from __future__ import annotations

import math

import numpy as np

from samoa_fd._checks import whole
from samoa_fd._errors import InputError
from samoa_fd.forest._forest import MAX_LEVEL, Forest
from samoa_fd.parallel._team import Team

_COARSEST_CELLS = 2**9  # of a uniform grid at the default least level
_SAMPLING_CELLS = 2**16  # of the grid on which the initial data are first sampled


def choose_levels(
    min_level: int | None,
    max_level: int | None,
    defaults: tuple[int, int],
    *,
    adapts: bool,
    present_level: int = 0,
) -> tuple[int, int]:
    """Checks the levels that a user gives, and fills in those that are left out.

    A default never overrules a level that is given. In a run that does not adapt, one given level
    stands for both.

    Parameters
    ----------
    min_level, max_level : int or None
        The fewest and the most bisections below a root that the user asks for.
    defaults : tuple of int
        The solver's two levels for a user who gives neither.
    adapts : bool
        Whether the grid adapts during the run.
    present_level : int, default 0
        The finest level of a grid that the user has refined. A run that does not adapt and has
        no `max_level` keeps its cells up to this level.

    Returns
    -------
    tuple of int
        The least and the greatest level.

    Raises
    ------
    InputError
        If a level is no whole number from 0 to `MAX_LEVEL`, or the two are out of order.
    """
    if min_level is not None:
        min_level = whole("`min_level`", min_level, 0, MAX_LEVEL)
    if max_level is not None:
        highest = whole("`max_level`", max_level, min_level or 0, MAX_LEVEL)
    elif min_level is None:
        highest = defaults[1]
    else:
        highest = max(min_level, defaults[1] if adapts else present_level)
    if min_level is not None:
        return min_level, highest
    return (min(defaults[0], highest) if adapts or max_level is None else highest), highest


def level_range(
    forest: Forest, lowest: int | None, highest: int | None, cells: float, adapts: bool
) -> tuple[int, int]:
    """`choose_levels`, with defaults that follow from a number of cells.

    By default the coarsest grid has 512 cells or more. A forest that is refined already keeps
    its own levels within the range. All ranks call it together.

    Parameters
    ----------
    forest : Forest
        The grid that the user gives.
    lowest, highest : int or None
        The levels that the user asks for.
    cells : float
        The most cells of a uniform grid at the default greatest level.
    adapts : bool
        Whether the grid adapts during the run. If not, the default is the coarsest grid.

    Returns
    -------
    tuple of int
        The least and the greatest level.
    """
    roots = len(forest.roots.cell_vertices)
    coarsest = forest.team.min(int(forest.level.min(initial=MAX_LEVEL + 1)))
    finest = forest.team.max(int(forest.level.max(initial=0)))
    least = max(coarsest, math.ceil(math.log2(_COARSEST_CELLS / roots)))
    greatest = max(finest, adapts * math.floor(math.log2(cells / roots)))
    defaults = least, max(greatest, least if lowest is None else 0)
    return choose_levels(lowest, highest, defaults, adapts=adapts, present_level=finest)


def with_preferred(
    given: tuple[int | None, int | None], preferred: tuple[int | None, int | None], adapts: bool
) -> tuple[int | None, int | None]:
    """The levels that a user gives, and in place of a missing one any that a plugin prefers."""
    (lowest, highest), (low, high) = given, preferred
    if highest is None and high is not None and (adapts or lowest is None):
        highest = max(lowest or 0, high)
    if lowest is None and low is not None and (adapts or highest is None):
        lowest = low if highest is None else min(low, highest)
    return lowest, highest


def first_look(forest: Forest, levels: tuple[int, int], level: int | None = None) -> Forest:
    """The first grid of a run: one that is fine enough to show what is in the initial data.

    All ranks call it together.

    Parameters
    ----------
    forest : Forest
        The grid that the user gives. Its cells stay where they are finer, within the `levels`.
    levels : tuple of int
        The least and the greatest level.
    level : int, optional
        The level at which the data are sampled. By default each root has its own, which
        gives about 65,000 cells of like size.

    Returns
    -------
    Forest
        The grid, which `Controller.fit` goes on to fit to the data.
    """
    sampling: np.ndarray | int | None = level
    if sampling is None:
        areas = np.abs(forest.roots.signed_areas)
        sampling = np.log2(areas / areas.sum() * _SAMPLING_CELLS).round()[forest.root]
    target = np.clip(np.maximum(sampling, forest.level.astype(np.int64)), *levels)
    return forest.with_levels(target.astype(np.int64))


def require_memory(team: Team, cells: int, bytes_per_cell: int) -> None:
    """Refuses a grid that would not fit, before the system kills the process without a word.

    Parameters
    ----------
    team : Team
        The ranks of the run, whose machines' memory counts.
    cells : int
        The number of cells on all ranks.
    bytes_per_cell : int
        What the solver needs for each.

    Raises
    ------
    InputError
        If the grid needs more memory than there is.
    """
    if (needed := cells * bytes_per_cell) > team.memory:
        raise InputError(
            f"a grid of {cells:.3g} cells needs {needed / 1e9:.3g} GB, and this run has "
            f"{team.memory / 1e9:.3g} GB; lower the levels, or use more machines"
        )
