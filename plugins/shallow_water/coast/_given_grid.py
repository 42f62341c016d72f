"""Keeps the refinement of the grid that a user gives, in a run that never adapts."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import MAX_LEVEL, Forest

_PLACE = np.dtype([("root", np.int64), ("path", np.uint64)])  # sorts along the curve


class GivenGrid:
    """The levels of a forest, which all ranks hold. All ranks make it together.

    If it `is_exact`, the user has given no levels, so the initial state refines it no further.
    """

    def __init__(self, forest: Forest, is_exact: bool) -> None:
        starts = np.flatnonzero(np.diff(forest.level.astype(int), prepend=-1))
        gathered = forest.team.comm.allgather((_places(forest)[starts], forest.level[starts]))
        self._starts, self._levels = map(np.concatenate, zip(*gathered, strict=True))
        self.coarsest, self.is_exact = int(self._levels.min(initial=MAX_LEVEL)), is_exact

    @classmethod
    def to_keep(cls, forest: Forest, adapts: bool, *levels: int | None) -> GivenGrid | None:
        """None for a run that adapts, or that is given bare roots. `levels` are the user's."""
        if adapts or not forest.team.any(forest.level.any()):
            return None
        return cls(forest, all(level is None for level in levels))

    def levels(self, default: tuple[int, int]) -> tuple[int, int]:
        """The run's least and greatest level, from those that it would have on any other grid."""
        return (self.coarsest, default[1]) if self.is_exact else default

    def bounds(
        self, forest: Forest, lowest: np.ndarray | int, highest: np.ndarray | int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells' least and greatest levels, narrowed to the given grid as far as they allow."""
        given = self._levels[self._starts.searchsorted(_places(forest), "right") - 1]
        lowest = np.clip(given, lowest, highest)
        return lowest, lowest if self.is_exact else np.maximum(lowest, highest)


def _places(forest: Forest) -> np.ndarray:
    places = np.empty(forest.num_cells, _PLACE)
    places["root"], places["path"] = forest.root, forest.path
    return places
