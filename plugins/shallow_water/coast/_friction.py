"""Manning's coefficient on the cells of a grid."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Field, Forest

_SMOOTHEST = 1e-12  # s/m^(1/3)


class Friction:
    """`manning` holds the coefficient at each cell's centre, and is empty without friction.

    `roughest` is the greatest on the first grid, and is 0 only without friction.
    """

    def __init__(self, field: Field, forest: Forest) -> None:
        self.field, self.manning = field, np.zeros(0)
        self.roughest = float(forest.team.max(self._sample(forest).max(initial=0)))
        if field.varies_in_space:  # it may be 0 at the centres of one grid and not of the next
            self.roughest = max(self.roughest, _SMOOTHEST)

    def attach(self, forest: Forest) -> None:
        """Samples the field on a new grid. All ranks call it together."""
        if self.roughest:
            self.manning = np.broadcast_to(self._sample(forest), forest.num_cells).copy()

    def _sample(self, forest: Forest) -> np.ndarray:
        field = self.field
        points = forest.centres() if field.varies_in_space else forest.roots.flat.points[:1]
        with forest.team.together():
            values = field(points)
            if (values < 0).any():
                raise field.error(
                    f"it must not be negative, but reaches {values.min():.6g}; give Manning's "
                    "coefficient in s/m^(1/3), or 0 for no friction"
                )
        return values
