"""Wells in the cells that hold them, by Peaceman's (1978) model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Forest, Locator, Well, barycentric, bisect

from ._cells import Cells

_ON_SIDE = 1e-9  # a well lies on a side if its barycentric coordinate is no more than this
# Peaceman's equivalent radius is the distance at which the exact pressure around a well equals the
# mean on its cell's sides. It is a factor times `_mean_distance`, and more where several cells
# share the well. The factors are for a well inside a cell, on a side and at a corner, and were
# fitted to radial flow on bisected squares.
_EQUIVALENT_RADIUS = np.array([0.715, 0.67, 0.69])


def check_wells(wells: Sequence[Well], forest: Forest) -> None:
    """Refuses wells that have no name of their own, or that lie outside the domain."""
    for name, count in Counter(well.name for well in wells).items():
        if count > 1 or not name:
            found = f"{count} wells have the name '{name}'" if name else "a well has no name"
            raise InputError(
                f"`wells`: {found}, but the results list wells by name; give each its own"
            )
    points = np.array([(well.x, well.y) for well in wells]).reshape(-1, 2)
    Locator(forest.roots, points, [f"`wells`: the well '{well.name}'" for well in wells])


class Connections:
    """The connections of the wells: one for each of this rank's cells that a well touches.

    A connection's rate into the rock, in m³/s, is::

        angle * k * thickness * mobility * (p_well - p_cell) / (log(r_equivalent / r_well) + skin)

    The angle is that which the cell takes up around the well. So a well on the boundary is the half
    or the quarter of one, as in a pattern's symmetry element.
    """

    def __init__(self, wells: Sequence[Well], cells: Cells) -> None:
        self.wells, self._team, self._cells = wells, cells.team, cells.count
        found = [_touching(well, cells) for well in wells] or [(np.empty(0, int), np.empty((0, 3)))]
        self.cell, weights = (np.concatenate(each) for each in zip(*found, strict=True))
        self.well = np.repeat(np.arange(len(found)), [len(each) for each, _ in found])
        value, radius, skin, has_pressure = (
            np.array(each, float)[self.well]
            for each in np.reshape(
                [(w.value, w.radius, w.skin, w.kind == "pressure") for w in wells], (-1, 4)
            ).T
        )

        # Work in stretched coordinates in which the permeability is isotropic, at equal areas.
        permeability = cells.rock.permeability[self.cell]
        mean = np.sqrt(permeability.prod(axis=1))
        stretch = np.sqrt(mean[:, None] / permeability)
        corners = cells.corners[self.cell] * stretch[:, None]
        sides = (weights <= _ON_SIDE).sum(axis=1)
        apex, rows = weights.argmax(axis=1), np.arange(len(weights))
        a, b = (corners[rows, (apex + k) % 3] - corners[rows, apex] for k in (1, 2))
        areas = cells.areas[self.cell]
        angle = np.choose(sides, [2 * np.pi, np.pi, np.arctan2(2 * areas, (a * b).sum(axis=1))])
        equivalent_radius = (
            _EQUIVALENT_RADIUS[sides] * np.sqrt(2 * np.pi / angle) * _mean_distance(corners)
        )
        self._resistance = np.log(equivalent_radius / (radius * stretch.mean(axis=1))) + skin
        self._angle_kh = angle * mean * cells.thickness  # m³
        self.has_pressure = has_pressure > 0
        self.pressure = np.where(self.has_pressure, value, 0)
        self._rate = np.where(self.has_pressure, 0, value)
        too_fine = self.by_well(self.has_pressure & (self._resistance < 0.05))
        if too_fine.any():
            well = wells[int(too_fine.argmax())]
            raise InputError(
                f"`wells`: the cells at the well '{well.name}' are as small as its radius of "
                f"{well.radius:g} m, with its skin of {well.skin:g}, but Peaceman's model needs "
                "greater ones; lower `max_level` or the radius"
            )

    def conductance(self, mobility: np.ndarray) -> np.ndarray:
        """Each connection's rate per difference in pressure, in m³/(s Pa); 0 at a given rate."""
        return np.divide(
            self._angle_kh * mobility[self.cell],
            self._resistance,
            out=np.zeros(len(self.cell)),
            where=self.has_pressure,
        )

    def fixed_rates(self, mobility: np.ndarray) -> np.ndarray:
        """The wells' given rates in m³/s, divided among their connections; 0 at a pressure."""
        weights = self._angle_kh * mobility[self.cell]
        return self._rate * weights / self.by_well(weights)[self.well]

    def bottom_hole(
        self, pressure: np.ndarray, rates: np.ndarray, mobility: np.ndarray
    ) -> np.ndarray:
        """Each well's bottom-hole pressure in Pa, from that on all cells' sides and the `rates`."""
        weights = self._angle_kh * mobility[self.cell]
        weighted = self.by_well(
            weights * pressure[self.cell].mean(axis=1) + rates * self._resistance
        )
        return weighted / self.by_well(weights)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Sums values of the connections for each of this rank's cells."""
        return np.bincount(self.cell, values, self._cells).astype(float)

    def by_well(self, values: np.ndarray) -> np.ndarray:
        """Sums values of the connections for each well, over all ranks, which call it together."""
        sums = np.bincount(self.well, values, len(self.wells)).astype(float)
        return self._team.gather(sums).sum(axis=0) if self.wells else sums


def _mean_distance(corners: np.ndarray) -> np.ndarray:
    """The geometric mean distance from points on a triangle's sides to points inside it."""
    inside = bisect(bisect(bisect(bisect(corners)))).mean(axis=1).reshape(-1, 1, 16, 2)
    fractions = (np.arange(6)[:, None, None, None] + 0.5) / 6
    sides = (fractions * corners + (1 - fractions) * np.roll(corners, 1, axis=1)).swapaxes(0, 1)
    distances = np.linalg.norm(sides.reshape(-1, 18, 1, 2) - inside, axis=3)
    return np.exp(np.log(distances).mean(axis=(1, 2)))


def _touching(well: Well, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The cells that hold a well, and its barycentric coordinates in each."""
    point = np.array([well.x, well.y])
    offsets = cells.corners[:, 0] - point
    near = np.flatnonzero((offsets**2).sum(axis=1) <= 1.01 * (cells.normals**2).sum(axis=(1, 2)))
    weights = barycentric(cells.corners[near], point)
    inside = weights.min(axis=1) >= -_ON_SIDE
    return near[inside], weights[inside]
