"""The displacement of the sea floor, by faults or as a field."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from samoa_fd.toolkit import Field, Forest

from ._earth import Box

_SAMPLES = 192  # along each axis, at which upcoming motion is looked for
_SIGNIFICANT = 0.03  # of the greatest displacement: less does not refine the grid


class Motion:
    """The bed's displacement in metres upwards, as the sum of some fields."""

    def __init__(self, fields: Sequence[Field], forest: Forest) -> None:
        self.fields, self._box = fields, forest.roots.box
        self._moving = [field for field in fields if field.varies_in_time]
        self.end_time = max((field.settles for field in self._moving), default=-np.inf)

    def __call__(self, points: np.ndarray, time: float, unchecked: bool = False) -> np.ndarray:
        """The displacement at points (..., 2). Unless `unchecked`, it must be finite."""
        values = ((field.unchecked if unchecked else field)(points, time) for field in self.fields)
        return sum(values, np.zeros(points.shape[:-1]))

    def upcoming(self, start: float, end: float) -> list[tuple[Box, float]]:
        """For each field that moves within a span of time: where, and by how many m at most."""
        found = []
        for field in self._moving if start < self.end_time else ():
            points, (dx, dy) = self._sample_points(field)
            lowest, highest = field.extremes(points, start, end)
            displacement = np.broadcast_to(highest - lowest, len(points))
            if most := float(displacement.max()):
                x, y = points[displacement > _SIGNIFICANT * most].T
                found.append(((x.min() - dx, x.max() + dx, y.min() - dy, y.max() + dy), most))
        return found

    def _sample_points(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """The centres of a lattice over the field's part of the domain, and its spacing."""
        domain = np.reshape(self._box, (2, 2))
        bounds = np.clip(np.reshape(field.extent or self._box, (2, 2)), *domain.T[..., None])
        low, high = (bounds if np.ptp(bounds, axis=1).all() else domain).T
        spacing = (high - low) / _SAMPLES
        return low + spacing * (np.indices((_SAMPLES, _SAMPLES)).reshape(2, -1).T + 0.5), spacing
