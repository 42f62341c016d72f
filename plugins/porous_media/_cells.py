"""A forest's cells as the sweeps see them: neighbours, geometry and rock."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Forest

from ._upscaling import RockTree


class Cells:
    """Arrays are (cells, ...) or (cells, 3 sides, ...). Side k lies opposite corner k.

    Making them is collective, and so is `beyond`.
    """

    def __init__(self, forest: Forest, tree: RockTree, thickness: float) -> None:
        self.forest, self.team, self.count = forest, forest.team, forest.num_cells
        self.rock, self.thickness = tree.on(forest), thickness
        self.corners, self.areas = forest.corners(), forest.areas()
        self.pore_volumes = self.rock.porosity * self.areas * thickness  # m³

        first, second = forest.edge_sides.T
        self.boundary_sides = first[forest.boundary_edges]
        self.shared_sides = first[forest.shared_edges.numbers]
        # The same side as its other cell sees it, -1 outside, or 3 * cells + j for ghost j.
        self.across = np.empty(3 * self.count, np.int32)
        self.across[first] = np.where(second < -1, 3 * self.count - 2 - second, second)
        self.across[second[second >= 0]] = first[second >= 0]

        self.age = forest.corners_by_age().argsort(axis=1)
        # Whether a side, from corner k + 1 to k + 2, runs from its older end to its newer.
        self.forwards = np.where(self.age[:, [1, 2, 0]] < self.age[:, [2, 0, 1]], 1.0, -1.0)
        along = self.corners[:, [2, 0, 1]] - self.corners[:, [1, 2, 0]]
        turn = np.where(forest.anticlockwise(), 1.0, -1.0)[:, None, None]
        self.normals = along[..., ::-1] * [1, -1] * turn  # outward, and as long as the side

    def beyond(self, values: np.ndarray) -> np.ndarray:
        """From values by cell or side, those across each side, or its own at the boundary."""
        own = np.repeat(values, 3) if values.ndim == 1 else values.ravel()
        ghosts = self.forest.shared_edges.swap(own[self.shared_sides])
        result = np.concatenate([own, ghosts])[self.across]
        result[self.boundary_sides] = own[self.boundary_sides]
        return result.reshape(-1, 3)

    def gradient(self, at_sides: np.ndarray) -> np.ndarray:
        """Of the plane that has these values at the middles of the sides."""
        return np.einsum("ck,ckd->cd", at_sides, self.normals) / self.areas[:, None]
