"""The rock of every cell that a grid can have, down to the level that resolves the data."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Forest, bisect, level_for

from ._rock import Property, Rock

# Cells at the deepest level, all of which every rank holds: for data, for formulas, and for
# formulas if no finest level is given.
_MOST_CELLS, _MOST_SAMPLED, _USUAL_CELLS = 2**20, 2**18, 2**14
_TIGHTEST = 1e-10  # of the greatest permeability: a cell that is tighter would make no equation


@dataclass(frozen=True, eq=False)
class CellRock:
    """For a forest's cells."""

    porosity: np.ndarray
    permeability: np.ndarray  # (cells, 2) in m², along x and y
    doubt: np.ndarray  # (cells, 2): the share by which that may be wrong
    pore_centre: np.ndarray  # (cells, 2), as an offset from the centroid


class RockTree:
    """A cell's porosity is the mean of its children's.

    Its permeability along an axis is the geometric mean of Cardwell and Parsons' (1945) bounds for
    the rectangle around it: the arithmetic mean of the harmonic means along the axis, and the
    harmonic mean of the arithmetic means across it. Both are exact for a channel along the axis
    and for a barrier across it. In the triangle alone, strips near a corner would miss those.
    """

    def __init__(self, rock: Rock, forest: Forest, max_level: int | None) -> None:
        roots, self._count = forest.roots, len(forest.roots.cell_vertices)
        pair = rock.permeability if isinstance(rock.permeability, tuple) else (rock.permeability,)
        self._parts = [Property.of(k, "permeability", "permeability", rock.layout) for k in pair]
        pores, self._box = (
            Property.of(rock.porosity, "porosity", "porosity", rock.layout),
            roots.box,
        )
        self.depth = _depth([*self._parts, pores], forest, max_level)

        corners = [roots.corners()]
        for _ in range(self.depth):
            corners.append(bisect(corners[-1]))
        points = bisect(bisect(corners[-1])).mean(axis=1)
        porosity = pores.at(points, self._box, 0, 1)[0].reshape(-1, 4).mean(axis=1)
        values = [each.at(points, self._box, 0, math.inf) for each in self._parts]
        for each, found in ((self._parts[0], values[0]), (pores, porosity)):
            if not found.any():
                raise InputError(f"{each.name}: it is 0 everywhere")
        self._units = [
            part.unit(rock.permeability_unit, found.max())
            for part, found in zip(self._parts, values, strict=True)
        ]
        self._least = _TIGHTEST * self._units[0] * values[0].max()
        samples, centres = self._by_axis(values), corners[-1].mean(axis=1)

        rows = []
        for level, triangles in enumerate(corners):
            own = samples.reshape(2, len(triangles), -1)
            if level == self.depth:
                lower, upper = 1 / (1 / own).mean(axis=2), own.mean(axis=2)
            else:
                lower, upper = self._bounds(triangles, 2 << (self.depth - level + 1) // 2, own)
            weights = porosity.reshape(len(triangles), -1)
            arms = centres.reshape(len(triangles), -1, 2) - triangles.mean(axis=1, keepdims=True)
            offset = np.einsum("cn,cnd->dc", weights, arms) / (weights.sum(axis=1) + 1e-300)
            doubt = np.sqrt(np.maximum(upper / lower, 1)) - 1
            rows.append(np.vstack([weights.mean(axis=1), np.sqrt(lower * upper), doubt, offset]).T)
        self._table = np.concatenate(rows)
        self.pore_area = float(self._table[: self._count, 0] @ abs(roots.signed_areas))

    def on(self, forest: Forest, up: int = 0) -> CellRock:
        """For each cell, or for its ancestor so many levels `up`."""
        wanted = forest.level.astype(np.int64) - up
        level = np.clip(wanted, 0, self.depth)
        within = (forest.path >> np.uint64(1)) >> (63 - level).astype(np.uint64)
        before = self._count * (2**level - 1) + (forest.root.astype(np.int64) << level)
        rows = self._table[before + within.astype(np.int64)]
        rows[wanted > self.depth, 3:] = 0
        return CellRock(rows[:, 0].copy(), rows[:, 1:3], rows[:, 3:5], rows[:, 5:])

    def _by_axis(self, values: list[np.ndarray]) -> np.ndarray:
        along = [values[0][0] * self._units[0], values[-1][-1] * self._units[-1]]
        return np.maximum(along, self._least)

    def _bounds(self, triangles: np.ndarray, count: int, own: np.ndarray) -> np.ndarray:
        """(2 bounds, 2 axes, cells), from `count` by `count` samples."""
        low, size = triangles.min(axis=1), np.ptp(triangles, axis=1)
        lattice = (np.moveaxis(np.indices((count, count)), 0, -1) + 0.5) / count
        points = low[:, None, None] + size[:, None, None] * lattice
        values = self._by_axis([each.around(points, self._box) for each in self._parts])
        # Beyond the domain there may be no data.
        along_x, along_y = np.where(np.isfinite(values), values, own.mean(axis=2)[..., None, None])
        values = np.array([along_x, along_y.swapaxes(1, 2)])  # along the flow, then across it
        lower = (1 / (1 / values).mean(axis=2)).mean(axis=2)
        return np.array([lower, 1 / (1 / values.mean(axis=3)).mean(axis=2)])


def _depth(properties: list[Property], forest: Forest, max_level: int | None) -> int:
    """Data have two cells to each of their blocks there, and formulas the finest cells."""
    if not all(each.blocks or each.is_constant for each in properties):
        wanted = level_for(forest, _USUAL_CELLS) if max_level is None else max_level
        return min(wanted, level_for(forest, _MOST_SAMPLED))
    area, counts = abs(forest.roots.signed_areas).sum(), [1.0]
    for blocks in filter(None, (each.blocks for each in properties)):
        x0, x1, y0, y1 = blocks.extent or forest.roots.box
        counts.append(2 * blocks.values[0].size * area / ((x1 - x0) * (y1 - y0)))
    return level_for(forest, min(max(counts), _MOST_CELLS))
