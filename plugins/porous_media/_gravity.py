"""Water sinks and oil rises in equal volumes, after each step along the total flow."""

from __future__ import annotations

import math

import numpy as np

from ._cells import Cells
from ._fluids import Curves

_MAX_SUBSTEPS = 200
_SLOWED_PORES = 0.01  # the share of the pore volume that may be too fast for the substeps


class Segregation:
    """Each edge takes water's mobility from above and oil's from below (Lee et al. 2015).

    Substeps are explicit. An edge that would empty a cell in one is slowed, which keeps the bounds.
    """

    def __init__(self, cells: Cells, curves: Curves, buoyancy: float) -> None:
        """`buoyancy` is gravity times the density by which water is heavier, in Pa/m."""
        self._cells, self._curves = cells, curves
        own = cells.rock.permeability[:, 1]
        theirs = cells.beyond(own)
        harmonic = 2 * own[:, None] * theirs / (own[:, None] + theirs)
        self._pull = -buoyancy * cells.thickness * harmonic * cells.normals[..., 1]  # out, in m³ Pa
        self._pull.flat[cells.boundary_sides] = 0
        self._volumes = cells.pore_volumes * curves.movable
        table = np.array([curves.water, curves.oil])
        # The flux w o / (w + o) is steepest in one mobility where the other is greatest.
        fluxes = [a * b.max() / (a + b.max()) for a, b in (table, table[::-1])]
        steepest = abs(np.diff(fluxes)).max() * (table.shape[1] - 1)
        self._room = np.minimum(self._volumes[:, None], cells.beyond(self._volumes)) / (
            3 * steepest
        )
        rates = 3 * steepest * abs(self._pull).max(axis=1) / np.maximum(self._volumes, 1e-100)
        powers = np.clip(np.ceil(4 * np.log2(rates + 1e-300)), -400, 400).astype(int) + 400
        pores = cells.team.gather(np.bincount(powers, self._volumes, 801).astype(float)).sum(axis=0)
        enough = (pores.cumsum() >= (1 - _SLOWED_PORES) * pores.sum()).argmax()
        self._substep = 2 ** ((400 - enough) / 4)
        self.longest_step = _MAX_SUBSTEPS * self._substep

    def step(self, mean: np.ndarray, size: float) -> np.ndarray:
        cells, count = self._cells, math.ceil(size / self._substep)
        reach = np.clip(self._pull * size / count, -self._room, self._room)
        share = np.divide(reach, self._volumes[:, None], out=np.zeros_like(reach), where=reach != 0)
        for _ in range(count):
            water, oil = self._curves.mobilities(mean)
            sinking = np.where(reach > 0, water[:, None], cells.beyond(water))
            rising = np.where(reach > 0, cells.beyond(oil), oil[:, None])
            moved = share * sinking * rising / (sinking + rising + 1e-300)
            mean = np.clip(mean - moved.sum(axis=1), 0, 1)
        return mean
