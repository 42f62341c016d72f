"""The displacement of the sea floor, by faults or as a field."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from samoa_fd.toolkit import Field, Forest

from ._earth import Box

_LOOKOUTS = 192  # along each axis, where coming motion is looked for
_NOTABLE = 0.03  # of the greatest


class Motion:
    """The sum of some fields, in metres upwards."""

    def __init__(self, fields: Sequence[Field], forest: Forest) -> None:
        self.fields, self._box = fields, forest.roots.box
        self._moving = [field for field in fields if field.varies_in_time]
        self.settles = max((field.settles for field in self._moving), default=-np.inf)

    def __call__(self, points: np.ndarray, time: float, unchecked: bool = False) -> np.ndarray:
        """Unless they are `unchecked`, values that are not finite are an error."""
        values = ((field.unchecked if unchecked else field)(points, time) for field in self.fields)
        return sum(values, np.zeros(points.shape[:-1]))

    def coming(self, start: float, end: float) -> list[tuple[Box, float]]:
        """Where the floor is going to move within a span of time, and by how much at most."""
        found = []
        for field in self._moving if start < self.settles else ():
            points, (dx, dy) = self._lookouts(field)
            lowest, highest = field.extremes(points, start, end)
            swing = np.broadcast_to(highest - lowest, len(points))
            if most := float(swing.max()):
                x, y = points[swing > _NOTABLE * most].T
                found.append(((x.min() - dx, x.max() + dx, y.min() - dy, y.max() + dy), most))
        return found

    def _lookouts(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """The centres of a lattice over the field's part of the domain, and its spacing."""
        domain = np.reshape(self._box, (2, 2))
        bounds = np.clip(np.reshape(field.extent or self._box, (2, 2)), *domain.T[..., None])
        low, high = (bounds if np.ptp(bounds, axis=1).all() else domain).T
        spacing = (high - low) / _LOOKOUTS
        return low + spacing * (np.indices((_LOOKOUTS, _LOOKOUTS)).reshape(2, -1).T + 0.5), spacing
