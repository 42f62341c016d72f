"""Manning's coefficient on the cells of a grid."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Field, Forest


class Friction:
    """`manning` holds the coefficient at each cell's centre, or None if it is 0 in all cells."""

    def __init__(self, field: Field, forest: Forest) -> None:
        self._field = field
        self.manning: np.ndarray | None = None
        # A field that varies in space may be 0 at the centres of one grid and not of the next.
        self._has_friction = field.varies_in_space or self._sample(forest) is not None

    def attach(self, forest: Forest) -> None:
        """Samples the field on a new grid. All ranks call it together."""
        if self._has_friction:
            self.manning = self._sample(forest)

    def _sample(self, forest: Forest) -> np.ndarray | None:
        field = self._field
        points = forest.centres() if field.varies_in_space else forest.roots.flat.points[:1]
        with forest.team.together():
            values = field(points)
            if (values < 0).any():
                raise field.error(
                    f"it must not be negative, but reaches {values.min():.6g}; give Manning's "
                    "coefficient in s/m^(1/3), or 0 for no friction"
                )
        if not forest.team.any(values.any()):
            return None
        return np.broadcast_to(values, forest.num_cells).copy()
