"""Upscaling: the rock of every possible cell, down to the level that resolves the data."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Forest, bisect, level_for

from ._rock import Property, Rock

# Every rank holds the whole tree, so the number of cells at its deepest level is limited.
_MAX_BLOCK_CELLS = 2**20  # for data in blocks
_MAX_FORMULA_CELLS = 2**18  # for formulas and functions
_DEFAULT_FORMULA_CELLS = 2**14  # for those, if no `max_level` is given
_PERMEABILITY_FLOOR = 1e-10  # of the greatest; less would make the pressure's matrix singular


@dataclass(frozen=True, eq=False)
class CellRock:
    """The upscaled rock of each of a forest's cells on this rank."""

    porosity: np.ndarray
    permeability: np.ndarray  # (cells, 2) in m², along x and y
    uncertainty: np.ndarray  # (cells, 2): the upper bound on that over its value, less 1
    pore_centroid: np.ndarray  # (cells, 2): the pore volume's centroid less the cell's, in m


class RockTree:
    """The upscaled rock of all cells of the bisection trees, down to the level `depth`.

    A cell's porosity is the mean of its children's. Its permeability along an axis is the geometric
    mean of Cardwell and Parsons' (1945) bounds for the rectangle around it: the arithmetic mean of
    the harmonic means along the axis, and the harmonic mean of the arithmetic means across it. Both
    are exact for a channel along the axis and for a barrier across it. In the triangle alone,
    strips near a corner would miss those. `pore_area` is the integral of the porosity, in m².
    """

    def __init__(self, rock: Rock, forest: Forest, max_level: int | None) -> None:
        roots, self._count = forest.roots, len(forest.roots.cell_vertices)
        pair = rock.permeability if isinstance(rock.permeability, tuple) else (rock.permeability,)
        self._permeabilities = [
            Property.of(k, "permeability", "permeability", rock.layout) for k in pair
        ]
        pores = Property.of(rock.porosity, "porosity", "porosity", rock.layout)
        self._box = roots.box
        self.depth = _depth([*self._permeabilities, pores], forest, max_level)

        corners = [roots.corners()]
        for _ in range(self.depth):
            corners.append(bisect(corners[-1]))
        points = bisect(bisect(corners[-1])).mean(axis=1)
        porosity = pores.at(points, self._box, 0, 1)[0].reshape(-1, 4).mean(axis=1)
        values = [each.at(points, self._box, 0, math.inf) for each in self._permeabilities]
        for each, found in ((self._permeabilities[0], values[0]), (pores, porosity)):
            if not found.any():
                raise InputError(
                    f"{each.name}: it is 0 everywhere in the domain, so nothing can flow; give "
                    "values above 0"
                )
        self._units = [
            part.unit(rock.permeability_unit, found.max())
            for part, found in zip(self._permeabilities, values, strict=True)
        ]
        self._floor = _PERMEABILITY_FLOOR * self._units[0] * values[0].max()
        samples, centres = self._by_axis(values), corners[-1].mean(axis=1)

        rows = []
        for level, triangles in enumerate(corners):
            own = samples.reshape(2, len(triangles), -1)
            if level == self.depth:
                lower, upper = 1 / (1 / own).mean(axis=2), own.mean(axis=2)
            else:
                lower, upper = self._bounds(triangles, 2 << (self.depth - level + 1) // 2, own)
            weights = porosity.reshape(len(triangles), -1)
            offsets = centres.reshape(len(triangles), -1, 2) - triangles.mean(axis=1, keepdims=True)
            offset = np.einsum("cn,cnd->dc", weights, offsets) / (weights.sum(axis=1) + 1e-300)
            uncertainty = np.sqrt(np.maximum(upper / lower, 1)) - 1
            rows.append(
                np.vstack([weights.mean(axis=1), np.sqrt(lower * upper), uncertainty, offset]).T
            )
        # By level, root and path: the members of `CellRock`, in seven columns.
        self._table = np.concatenate(rows)
        self.pore_area = float(self._table[: self._count, 0] @ abs(roots.signed_areas))

    def on(self, forest: Forest, up: int = 0) -> CellRock:
        """The rock of each cell, or of its ancestor `up` levels above it."""
        wanted = forest.level.astype(np.int64) - up
        level = np.clip(wanted, 0, self.depth)
        within = (forest.path >> np.uint64(1)) >> (63 - level).astype(np.uint64)
        before = self._count * (2**level - 1) + (forest.root.astype(np.int64) << level)
        rows = self._table[before + within.astype(np.int64)]
        rows[wanted > self.depth, 3:] = 0
        return CellRock(rows[:, 0].copy(), rows[:, 1:3], rows[:, 3:5], rows[:, 5:])

    def _by_axis(self, values: list[np.ndarray]) -> np.ndarray:
        """The permeability along x and along y in m², from samples in the user's unit."""
        along = [values[0][0] * self._units[0], values[-1][-1] * self._units[-1]]
        return np.maximum(along, self._floor)

    def _bounds(self, triangles: np.ndarray, count: int, own: np.ndarray) -> np.ndarray:
        """The lower and upper bounds (2, 2 axes, cells), from `count` by `count` samples each.

        `own` holds the samples within the triangles, whose mean stands in for missing data.
        """
        low, size = triangles.min(axis=1), np.ptp(triangles, axis=1)
        lattice = (np.moveaxis(np.indices((count, count)), 0, -1) + 0.5) / count
        points = low[:, None, None] + size[:, None, None] * lattice
        values = self._by_axis([each.unchecked(points, self._box) for each in self._permeabilities])
        # Beyond the domain there may be no data.
        along_x, along_y = np.where(np.isfinite(values), values, own.mean(axis=2)[..., None, None])
        values = np.array([along_x, along_y.swapaxes(1, 2)])  # along the flow, then across it
        lower = (1 / (1 / values).mean(axis=2)).mean(axis=2)
        return np.array([lower, 1 / (1 / values.mean(axis=3)).mean(axis=2)])


def _depth(properties: list[Property], forest: Forest, max_level: int | None) -> int:
    """The tree's deepest level: that of two cells to each block, or for formulas the finest."""
    if not all(each.blocks or each.is_constant for each in properties):
        wanted = level_for(forest, _DEFAULT_FORMULA_CELLS) if max_level is None else max_level
        return min(wanted, level_for(forest, _MAX_FORMULA_CELLS))
    area, counts = abs(forest.roots.signed_areas).sum(), [1.0]
    for blocks in filter(None, (each.blocks for each in properties)):
        x0, x1, y0, y1 = blocks.extent or forest.roots.box
        counts.append(2 * blocks.values[0].size * area / ((x1 - x0) * (y1 - y0)))
    return level_for(forest, min(max(counts), _MAX_BLOCK_CELLS))
