"""Depth and velocity at points."""

from __future__ import annotations

import functools
from types import MappingProxyType

import numpy as np

from samoa_fd.toolkit import combine

from .._output import level_at
from ..kernels import DRY_TOLERANCE
from ..kernels._basis import Basis
from ..scheme._workspace import Workspace

FIELDS = MappingProxyType(
    {"depth": "depth (m)", "velocity_x": "velocity x (m/s)", "velocity_y": "velocity y (m/s)"}
)


def fields_at(
    work: Workspace, points: np.ndarray, cells: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The FIELDS (3, points), all 0 on dry ground. `Cover` in readings.c explains the depth."""
    at_nodes = work.traces()[:, :, cells]
    at_nodes[0] = np.abs(at_nodes[0])
    shares = combine(work.basis.at(weights), _modes_of_nodes(work.basis)).T
    own_depth, _, u, v = sum(at_nodes.swapaxes(0, 1) * shares[:, None], np.zeros((4, len(cells))))

    is_sheet, deepest = covers_of(work, cells)
    level_depth = np.minimum(level_at(work, cells, weights) - work.bed.elevation(points), deepest)
    depth = np.where(is_sheet, own_depth, level_depth)
    is_wet = (depth > 0) & (work.state[0, cells] > DRY_TOLERANCE)
    return np.where(is_wet, [depth, u, v], 0.0)


def covers_of(work: Workspace, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of some wet cells, the two members of its `Cover` in readings.c."""
    covers = np.empty((len(cells), 2))
    work.call("find_covers", work.state, np.ascontiguousarray(cells, np.int64), len(cells), covers)
    return covers[:, 0] > 0, covers[:, 1]


@functools.cache
def _modes_of_nodes(basis: Basis) -> np.ndarray:
    """The matrix (modes, nodes) that takes values at the nodes to a polynomial's coefficients."""
    return np.linalg.inv(basis.at(basis.nodes))
