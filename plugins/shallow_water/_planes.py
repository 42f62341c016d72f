"""Linear functions on triangles, held as a mean and two tilts (see layout.h)."""

from __future__ import annotations

import numpy as np


def _six_point_rule() -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points and weights of the symmetric rule of degree 4 (Strang and Fix 1973)."""
    signs = np.array([1, -1])
    offsets = (8 - np.sqrt(10) + signs * np.sqrt(38 - 44 * np.sqrt(0.4))) / 18
    weights = (620 + signs * np.sqrt(213125 - 53320 * np.sqrt(10))) / 3720
    return np.vstack([a + (1 - 3 * a) * np.eye(3) for a in offsets]), np.repeat(weights, 3)


POINTS, WEIGHTS = _six_point_rule()


def combine(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`weights @ values` over the first axis of the values.

    BLAS rounds an entry by its place in the array, and so by the partition. This does not.
    """
    total = np.multiply.outer(weights[..., 0], values[0])
    for index in range(1, len(values)):
        total += np.multiply.outer(weights[..., index], values[index])
    return total


def mean(samples: np.ndarray) -> np.ndarray:
    """The mean over each cell of samples (6, cells)."""
    return combine(WEIGHTS, samples)


def sample_points(corners: np.ndarray) -> np.ndarray:
    """Where triangles (cells, 3, 2) are sampled: (6, cells, 2)."""
    return combine(POINTS, np.ascontiguousarray(corners.swapaxes(0, 1)))


def project(samples: np.ndarray) -> np.ndarray:
    """The L2 projection (3, cells) of samples (6, cells). A constant stays exact."""
    departures = samples - samples[0]
    shift = mean(departures)
    tilts = combine(12 * WEIGHTS * POINTS[:, :2].T, departures - shift)
    return np.vstack([samples[0] + shift, tilts])


def at_corners(planes: np.ndarray) -> np.ndarray:
    """Corner values (3, cells) of planes (3, cells). Bare means (1, cells) stay as they are."""
    if len(planes) == 1:
        return planes
    centre, first, second = planes
    return np.stack([centre + first, centre + second, centre - (first + second)])
