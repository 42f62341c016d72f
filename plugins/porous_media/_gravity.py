"""Gravity segregation: water sinks and oil rises in equal volumes.

It is split from the transport along the total flow, and follows each step of that.
"""

from __future__ import annotations

import math

import numpy as np

from ._cells import Cells
from ._fluids import Curves

_MAX_SUBSTEPS = 200
_CAPPED_FRACTION = 0.01  # of the pore volume: cells whose flux is capped to allow longer substeps


class Segregation:
    """Explicit substeps with hybrid upwinding (Lee et al. 2015).

    Each edge takes water's mobility from the cell above and oil's from the cell below. Where a
    substep would be unstable for a cell, the flux is capped, which keeps the saturation in bounds.
    `buoyancy` is gravity times the difference of the densities, water's less oil's, in Pa/m.
    """

    def __init__(self, cells: Cells, curves: Curves, buoyancy: float) -> None:
        self._cells, self._curves = cells, curves
        own = cells.rock.permeability[:, 1]
        neighbours = cells.across_sides(own)
        harmonic = 2 * own[:, None] * neighbours / (own[:, None] + neighbours)
        # In m³ Pa. Times w o / (w + o) of the mobilities, it is water's rate out through a side.
        self._drive = -buoyancy * cells.thickness * harmonic * cells.normals[..., 1]
        self._drive.flat[cells.boundary_sides] = 0
        self._volumes = cells.pore_volumes * curves.movable
        table = np.array([curves.water, curves.oil])
        # The flux w o / (w + o) is steepest in one mobility where the other is greatest.
        fluxes = [a * b.max() / (a + b.max()) for a, b in (table, table[::-1])]
        max_slope = abs(np.diff(fluxes)).max() * (table.shape[1] - 1)
        # The greatest stable product of a side's drive and the substep.
        smaller_volume = np.minimum(self._volumes[:, None], cells.across_sides(self._volumes))
        self._max_drive = smaller_volume / (3 * max_slope)
        # Choose the substep from a histogram of the cells' inverse stable steps, weighted by pore
        # volume, with four bins to each factor of 2. It is quick to add up over the ranks.
        rates = 3 * max_slope * abs(self._drive).max(axis=1) / np.maximum(self._volumes, 1e-100)
        bins = np.clip(np.ceil(4 * np.log2(rates + 1e-300)), -400, 400).astype(int) + 400
        on_this_rank = np.bincount(bins, self._volumes, 801).astype(float)
        histogram = cells.team.gather(on_this_rank).sum(axis=0)
        last_bin = (histogram.cumsum() >= (1 - _CAPPED_FRACTION) * histogram.sum()).argmax()
        self._substep = 2 ** ((400 - last_bin) / 4)
        self.longest_step = _MAX_SUBSTEPS * self._substep

    def step(self, mean: np.ndarray, dt: float) -> np.ndarray:
        """The cells' mean effective saturations after `dt` seconds."""
        cells, count = self._cells, math.ceil(dt / self._substep)
        drive = np.clip(self._drive * dt / count, -self._max_drive, self._max_drive)
        drive_per_volume = np.divide(
            drive, self._volumes[:, None], out=np.zeros_like(drive), where=drive != 0
        )
        for _ in range(count):
            water, oil = self._curves.mobilities(mean)
            sinking = np.where(drive > 0, water[:, None], cells.across_sides(water))
            rising = np.where(drive > 0, cells.across_sides(oil), oil[:, None])
            moved = drive_per_volume * sinking * rising / (sinking + rising + 1e-300)
            mean = np.clip(mean - moved.sum(axis=1), 0, 1)
        return mean
