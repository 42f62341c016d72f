"""The one controller: from what a solver's indicator asks for to its next grid."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from samoa_fd.adaptivity._levels import require_memory
from samoa_fd.adaptivity._margins import with_margin
from samoa_fd.forest._forest import Forest, Round

_FITTING_IMBALANCE = 0.1  # between ranks, which is put up with while the first grid grows


@dataclass(frozen=True, eq=False)
class LevelRequest:
    """The levels that an indicator asks for, and the margin that they need.

    A margin keeps a moving feature on fine cells until the next adaptation: each cell gets at
    least the level that is asked for anywhere within the margin around it.

    Parameters
    ----------
    levels : numpy.ndarray
        A whole number for each of this rank's cells, in curve order. It may be overwritten.
    rings : int, default 0
        The margin in rings of cells. The first ring holds the cells that share a vertex.
    reach : numpy.ndarray, optional
        The margin as a distance: for each cell, how far a wave in it travels until the next
        adaptation, in the grid's unit of length. By default there is none.
    bounds : tuple, optional
        The least and the greatest level, as numbers or by cell, which overrule the `levels` and
        their margin. By default there are none.
    """

    levels: np.ndarray
    rings: int = 0
    reach: np.ndarray | None = None
    bounds: tuple[np.ndarray | int, np.ndarray | int] | None = None


Indicator = Callable[[], LevelRequest]
RoundTransfer = Callable[[Round], Callable[[], None] | None]


class Controller:
    """Fits a solver's grid to its initial data, and makes it follow the solution.

    The solver gives an indicator, which asks for levels, and a transfer, which moves its state.
    `fit` and `adapt` go to those levels at once, which suits solvers that set up forms or matrices
    on each grid. The methods that end in `by_rounds` bisect or merge once and then ask again, which
    suits explicit solvers on a forest's arrays. All ranks call each method together.

    Parameters
    ----------
    forest : callable
        Returns the `Forest` that the solver is on at present.
    levels : tuple of int
        The least and the greatest level, as `choose_levels` gives them. If they are equal, the
        grid never changes. Otherwise their difference bounds the number of rounds; it is for the
        indicator to stay within them, which `LevelRequest.bounds` does.
    bytes_per_cell : int, default 0
        The solver's memory, by which a grid that would not fit is refused with an `InputError`.
    timing : callable, default contextlib.nullcontext
        Gives the context in which the indicator runs and a grid is made, such as
        `Simulation.adapting` for a solver that adapts within its step.
    """

    def __init__(
        self,
        forest: Callable[[], Forest],
        levels: tuple[int, int],
        *,
        bytes_per_cell: int = 0,
        timing: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        self._forest, self._span = forest, levels[1] - levels[0]
        self._bytes_per_cell, self._timing = bytes_per_cell, timing

    def adapt(
        self,
        indicator: Callable[[], LevelRequest | None],
        transfer: Callable[[Forest], None],
        *,
        is_unneeded: Callable[[Forest], bool] | None = None,
    ) -> bool:
        """Goes to the levels that the indicator asks for.

        Parameters
        ----------
        indicator : callable
            Returns a `LevelRequest` for the present grid, or None to keep it.
        transfer : callable
            Takes the new `Forest`, and moves the solver onto it.
        is_unneeded : callable, optional
            Takes the new `Forest`, and says whether it differs too little to be worth a
            transfer. By default every change is.

        Returns
        -------
        bool
            Whether the grid has changed.
        """
        with self._timing():
            if not self._span or (request := indicator()) is None:
                return False
            old = self._forest()
            target = _target(old, request)
            if self._bytes_per_cell:
                cells = old.team.total(np.exp2(target.astype(np.int64) - old.level))
                require_memory(old.team, round(cells), self._bytes_per_cell)
            new = old.with_levels(target.astype(np.int64))
            if new is old or (is_unneeded and is_unneeded(new)):
                return False
        transfer(new)
        return True

    def fit(
        self,
        indicator: Callable[[], LevelRequest | None],
        start: Callable[[Forest], None],
        *,
        rounds: int | None = None,
        is_unneeded: Callable[[Forest], bool] | None = None,
    ) -> None:
        """Adapts until the grid stays as it is, and goes back to the data on each new grid.

        Parameters
        ----------
        indicator : callable
            Returns a `LevelRequest` for the present grid, or None to keep it.
        start : callable
            Takes a `Forest`, and works out the solver's state on it anew. The solver is on its
            first grid already, which `first_look` gives.
        rounds : int, optional
            The most grids to try. By default there is no limit, but after one round for each
            level between the least and the greatest, cells are only refined, so that it ends.
        is_unneeded : callable, optional
            As for `adapt`; by default every change is made.
        """

        def refining() -> LevelRequest | None:
            if (request := indicator()) is None:
                return None
            forest = self._forest()
            return LevelRequest(np.maximum(_target(forest, request), forest.level))

        for done in itertools.count() if rounds is None else range(rounds):
            may_coarsen = rounds is not None or done < self._span
            if not self.adapt(
                indicator if may_coarsen else refining, start, is_unneeded=is_unneeded
            ):
                return

    def adapt_by_rounds(self, indicator: Indicator, transfer: RoundTransfer, rounds: int) -> None:
        """Bisects or merges cells once, then asks the indicator again and only bisects.

        Parameters
        ----------
        indicator : callable
            Returns a `LevelRequest` for the present grid.
        transfer : callable
            Takes a `Round`, and moves the solver onto its new forest. To save memory it may
            return a function that does the rest of the work, once the old forest is freed.
        rounds : int
            The most rounds, unless a cell is still short of the least level in the request's
            `bounds`.
        """
        for done in range(self._span):
            marks, is_short = self._marks(indicator)
            if not self._round(np.maximum(marks, 0) if done else marks, transfer):
                return
            if done + 1 >= rounds and not is_short:
                return

    def fit_by_rounds(
        self, indicator: Indicator, start: Callable[[Forest], None], transfer: RoundTransfer
    ) -> None:
        """Refines, going back to the initial data on each grid, and then coarsens.

        Parameters
        ----------
        indicator : callable
            Returns a `LevelRequest` for the present grid.
        start : callable
            Takes a `Forest`, and sets the initial state on it. The solver is on its first grid
            already, which `first_look` gives.
        transfer : callable
            As for `adapt_by_rounds`. Coarsening uses it, so that the means of the finest grid
            are kept.
        """
        for _ in range(self._span):
            marks = np.maximum(self._marks(indicator)[0], 0)
            if not (change := self._forest().adaptation(marks)):
                break
            forest = change.forest.balanced(threshold=_FITTING_IMBALANCE)
            del change  # it holds the old forest
            start(forest)
            del forest
        for _ in range(2 * self._span):
            if not self._round(np.minimum(self._marks(indicator)[0], 0), transfer):
                break

    def reach_by_rounds(
        self,
        target: np.ndarray,
        transfer: RoundTransfer,
        floor: Callable[[], np.ndarray] | None = None,
    ) -> None:
        """Goes to given levels, as when a user marks the cells.

        Parameters
        ----------
        target : numpy.ndarray
            The level for each of this rank's present cells, as `target_levels` gives it.
        transfer : callable
            As for `adapt_by_rounds`.
        floor : callable, optional
            Returns the level that each present cell must keep; it is asked before each round.
            By default any cell may merge.
        """

        def with_target(change: Round) -> Callable[[], None] | None:
            nonlocal target
            carried = self._forest().carried(target, change.source)
            target = np.maximum.reduceat(carried, change.origin)
            return transfer(change)

        while True:
            if floor:
                target = np.maximum(target, floor())
            if not self._round((target - self._forest().level).astype(np.int8), with_target):
                return

    def _marks(self, indicator: Indicator) -> tuple[np.ndarray, bool]:
        """The change of level by cell, and whether one round leaves a cell below its bounds."""
        request, forest = indicator(), self._forest()
        is_short = request.bounds is not None and forest.team.any(
            (request.bounds[0] > forest.level + 1).any()
        )
        target = _target(forest, request).astype(np.uint8, copy=False)
        return (target - forest.level).view(np.int8), bool(is_short)

    def _round(self, marks: np.ndarray, transfer: RoundTransfer) -> bool:
        """Bisects and merges once, and says whether that has changed the grid."""
        if not (change := self._forest().adaptation(marks)):
            return False
        require_memory(change.forest.team, int(change.forest.offsets[-1]), self._bytes_per_cell)
        finish = transfer(change)
        del change  # it holds the old forest
        if finish:
            finish()
        return True


def _target(forest: Forest, request: LevelRequest) -> np.ndarray:
    """The requested levels with their margin, within their bounds."""
    levels = with_margin(forest, request.levels, request.rings, request.reach)
    return levels if request.bounds is None else np.clip(levels, *request.bounds)
