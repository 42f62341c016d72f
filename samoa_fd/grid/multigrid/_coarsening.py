"""Chooses the forests that are the coarser levels of a grid.

Each level has every cell of the next coarsened twice, which doubles its diameter. Around a deep
singularity, that ends in a thin chain of cells from which each step removes only the innermost.
Smoothing on every step would cost far more than the finest grid, and leaving steps out spoils the
convergence. But a direct solver takes linear time on a chain, so that is the solvers' coarsest
level, and only the roots lie below it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from samoa_fd.forest._forest import Forest, labelled, labels_of
from samoa_fd.forest._labels import Labels

DIRECT_CELLS = 300  # on so few, a direct solver is faster than a further level
_BISECTIONS = 2  # in a step from a level to the next
# A cell waits for its finer neighbours to merge. Further rounds would free few, but each costs.
_ROUNDS = 4
# A level may keep its shallow cells if it has at most this share of the finest level's cells, to
# the power of its distance from that. Such levels together have 2/3 of the finest one's cells.
_SHARE_IF_TRUNCATED = 0.4
_LEAPS_TO_LOWER_LEVELS = 3  # solvers must pass the chain to reach levels below the roots


@dataclass(frozen=True)
class Coarsening:
    """The way from a forest to its roots: single steps, and then leaps of many bisections."""

    steps: int
    leaps: int

    @classmethod
    def of(cls, forest: Forest, labels: Labels, has_lower_levels: bool) -> Coarsening:
        """Counts the levels without building any. It is collective."""
        pinned = max((len(stratum.pins) for stratum in labels.values()), default=0)
        least = max(len(forest.roots.cell_vertices), pinned)  # no cell lies across a label's border
        cells, all_steps = _size(forest), math.ceil(_depth(forest) / _BISECTIONS)
        steps = math.ceil(math.log2(cells / max(least, DIRECT_CELLS)) / _BISECTIONS)
        steps, leaps = (
            (max(steps, 0), _LEAPS_TO_LOWER_LEVELS) if has_lower_levels else (max(steps, 1), 1)
        )
        if all_steps <= max(steps + leaps, math.log2(cells / least)):
            return cls(all_steps if all_steps or has_lower_levels else 1, 0)
        return cls(steps, leaps)

    def forests(self, finest: Forest) -> list[Forest]:
        """The levels below a forest, from the coarsest that its labels allow. It is collective."""
        labels, forests, count = labels_of(finest), [finest], self.steps + self.leaps
        for index in reversed(range(count)):
            finer, sizes = forests[-1], _sizes_by_depth(forests[-1])
            allowed = _size(finest) * _SHARE_IF_TRUNCATED ** (count - index)
            if index < self.leaps:
                coarser = _truncated(finer, (len(sizes) - 1) * index // (index + 1))
            elif self.leaps:
                coarser = coarsened(finer)
            else:
                # Without its deepest cells only, a level is likelier to survive an adaptation.
                depth = _BISECTIONS * index
                is_small = depth + 1 < len(sizes) and sizes[depth] <= allowed
                coarser = _truncated(finer if is_small else coarsened(finer), depth)
            forests.append(labelled(replace(coarser), labels) if coarser is finer else coarser)
        return forests[:0:-1]


def coarsened(forest: Forest) -> Forest:
    """The forest with each cell's diameter doubled where it may be. It is collective."""
    target = np.maximum(forest.level.view(np.int8) - _BISECTIONS, 0)
    for _ in range(_ROUNDS):
        if not (change := forest.adaptation(target - forest.level.view(np.int8))):
            break
        target = np.maximum.reduceat(forest.carried(target, change.source), change.origin)
        forest = change.forest
    return forest.balanced()


def _truncated(forest: Forest, depth: int) -> Forest:
    return forest.with_levels(np.minimum(forest.level, depth).astype(np.int8))


def _size(forest: Forest) -> int:
    return int(forest.offsets[-1])


def _depth(forest: Forest) -> int:
    return int(forest.team.max(int(forest.level.max(initial=0))))


def _sizes_by_depth(forest: Forest) -> np.ndarray:
    """The cells that remain if the trees are cut off at each depth, up to the forest's own."""
    levels = np.arange(_depth(forest) + 1)
    cells = forest.team.sum(np.bincount(forest.level, minlength=len(levels)))
    return np.exp2(np.minimum(levels[:, None] - levels, 0)) @ cells
