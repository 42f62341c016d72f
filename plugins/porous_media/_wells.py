"""Wells in the cells that hold them, by Peaceman's (1978) model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Forest, Locator, Well, barycentric, bisect

from ._cells import Cells

_ON_SIDE = 1e-9  # in barycentric weight
# The distance at which the exact pressure around a well equals the mean on its cell's sides is a
# factor times `_spread`, and more where several cells share the well. The factors are for a well
# inside a cell, on a side and at a corner, and were fitted to radial flow on bisected squares.
_EQUIVALENT_RADIUS = np.array([0.715, 0.67, 0.69])


def check_wells(wells: Sequence[Well], forest: Forest) -> None:
    for name, count in Counter(well.name for well in wells).items():
        if count > 1 or not name:
            raise InputError(
                f"`wells`: the name '{name}' is empty or used twice; give each its own"
            )
    points = np.array([(well.x, well.y) for well in wells]).reshape(-1, 2)
    Locator(forest.roots, points, [f"`wells`: the well '{well.name}'" for well in wells])


class Connections:
    """One for each well and each of this rank's cells that touches it, with the angle it has there.

    A well on the boundary is so the half or the quarter of one, as in a pattern's symmetry element.
    """

    def __init__(self, wells: Sequence[Well], cells: Cells) -> None:
        self.wells, self._team, self._cells = wells, cells.team, cells.count
        found = [_touching(well, cells) for well in wells] or [(np.empty(0, int), np.empty((0, 3)))]
        self.cell, weights = (np.concatenate(each) for each in zip(*found, strict=True))
        self.well = np.repeat(np.arange(len(found)), [len(each) for each, _ in found])
        value, radius, skin, is_held = (
            np.array(each, float)[self.well]
            for each in np.reshape(
                [(w.value, w.radius, w.skin, w.kind == "pressure") for w in wells], (-1, 4)
            ).T
        )

        # In coordinates where the permeability is the same in all directions, and areas stay.
        permeability = cells.rock.permeability[self.cell]
        mean = np.sqrt(permeability.prod(axis=1))
        stretch = np.sqrt(mean[:, None] / permeability)
        corners = cells.corners[self.cell] * stretch[:, None]
        sides = (weights <= _ON_SIDE).sum(axis=1)
        apex, rows = weights.argmax(axis=1), np.arange(len(weights))
        a, b = (corners[rows, (apex + k) % 3] - corners[rows, apex] for k in (1, 2))
        areas = cells.areas[self.cell]
        angle = np.choose(sides, [2 * np.pi, np.pi, np.arctan2(2 * areas, (a * b).sum(axis=1))])
        reach = _EQUIVALENT_RADIUS[sides] * np.sqrt(2 * np.pi / angle) * _spread(corners)
        self._resistance = np.log(reach / (radius * stretch.mean(axis=1))) + skin
        self._opening = angle * mean * cells.thickness  # m³
        self.is_held = is_held > 0
        self.pressure = np.where(self.is_held, value, 0)
        self._rate = np.where(self.is_held, 0, value)
        too_fine = self.by_well(self.is_held & (self._resistance < 0.05))
        if too_fine.any():
            raise InputError(
                f"`wells`: the cells at the well '{wells[int(too_fine.argmax())].name}' are as "
                "small as its radius, with its skin; lower `max_level` or the radius"
            )

    def conductance(self, mobility: np.ndarray) -> np.ndarray:
        """In m³/(s Pa), or 0 for a well that is held at a rate."""
        return np.divide(
            self._opening * mobility[self.cell],
            self._resistance,
            out=np.zeros(len(self.cell)),
            where=self.is_held,
        )

    def fixed_rates(self, mobility: np.ndarray) -> np.ndarray:
        ease = self._opening * mobility[self.cell]
        return self._rate * ease / self.by_well(ease)[self.well]

    def bottom_hole(
        self, pressure: np.ndarray, rates: np.ndarray, mobility: np.ndarray
    ) -> np.ndarray:
        """Each well's pressure, from those of the cells and the connections' rates."""
        ease = self._opening * mobility[self.cell]
        return self.by_well(ease * pressure[self.cell] + rates * self._resistance) / self.by_well(
            ease
        )

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, values, self._cells).astype(float)

    def by_well(self, values: np.ndarray) -> np.ndarray:
        """Sums over all ranks."""
        sums = np.bincount(self.well, values, len(self.wells)).astype(float)
        return self._team.gather(sums).sum(axis=0) if self.wells else sums


def _spread(corners: np.ndarray) -> np.ndarray:
    """The geometric mean of the distances from the sides of triangles to their insides."""
    inside = bisect(bisect(bisect(bisect(corners)))).mean(axis=1).reshape(-1, 1, 16, 2)
    shares = (np.arange(6)[:, None, None, None] + 0.5) / 6
    sides = (shares * corners + (1 - shares) * np.roll(corners, 1, axis=1)).swapaxes(0, 1)
    distances = np.linalg.norm(sides.reshape(-1, 18, 1, 2) - inside, axis=3)
    return np.exp(np.log(distances).mean(axis=(1, 2)))


def _touching(well: Well, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    point = np.array([well.x, well.y])
    arms = cells.corners[:, 0] - point
    near = np.flatnonzero((arms**2).sum(axis=1) <= 1.01 * (cells.normals**2).sum(axis=(1, 2)))
    weights = barycentric(cells.corners[near], point)
    inside = weights.min(axis=1) >= -_ON_SIDE
    return near[inside], weights[inside]
