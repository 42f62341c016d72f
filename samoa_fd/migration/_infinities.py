"""Linear transfers of fields that are infinite in places, as an obstacle problem's bounds are."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from samoa_fd.parallel._team import Team

_NEGLIGIBLE = 1e-12  # a smaller weight of an old coefficient in a new one is rounding error


def keeping_infinities(
    team: Team, transfer: Callable[[np.ndarray], np.ndarray], values: np.ndarray
) -> np.ndarray:
    """Applies a linear `transfer` to coefficients (cells, nodes, components). It is collective.

    A new coefficient that depends on an infinite one gets its value, whatever the sign of the
    weight. Between both infinities it gets the one of greater weight. `PETSc.INFINITY`, which is
    a finite number, counts as infinite.
    """
    if not team.any(not np.abs(values).max(initial=0) < PETSc.INFINITY):
        return transfer(values)
    above, below = values >= PETSc.INFINITY, values <= PETSc.NINFINITY
    local = [values[above].max(initial=0), -values[below].min(initial=0)]
    high, low = team.max(np.array(local)) * [1, -1]
    if not (high or low):
        return transfer(values)
    result = transfer(np.where(above | below, 0, values))
    # Unrelated sizes, so that weights of opposite signs do not cancel.
    sizes = 2 + np.sin(1.0 + np.arange(values.shape[1]) ** 2)[:, None]
    rises, falls = (np.abs(transfer(each * sizes)) > _NEGLIGIBLE for each in (above, below))
    if high and low:
        falls &= ~rises | (transfer(1.0 * above - below) < -_NEGLIGIBLE)
    result[rises], result[falls] = high, low
    # A node need not depend on any old one, as where all of an old bubble's values are zero.
    for infinite, value in ((above, high), (below, low)):
        result[..., team.min(infinite.all(axis=(0, 1)).astype(np.int64)) == 1] = value
    return result
