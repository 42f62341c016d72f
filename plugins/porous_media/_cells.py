"""A forest's cells as the sweeps see them: neighbours, geometry and rock."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Forest

from ._upscaling import RockTree


class Cells:
    """The cells of this rank, as arrays (cells, ...) or (cells, 3 sides, ...).

    Side k lies opposite corner k. All ranks make it together, and call `across_sides` together.
    """

    def __init__(self, forest: Forest, tree: RockTree, thickness: float) -> None:
        self.forest, self.team, self.count = forest, forest.team, forest.num_cells
        self.rock, self.thickness = tree.on(forest), thickness
        self.corners, self.areas = forest.corners(), forest.areas()
        self.pore_volumes = self.rock.porosity * self.areas * thickness  # m³

        first, second = forest.edge_sides.T
        self.boundary_sides = first[forest.boundary_edges]
        self.shared_sides = first[forest.shared_edges.numbers]
        # For each side, numbered 3 * cell + k: the neighbour's side on the same edge, -1 on the
        # boundary, or 3 * cells + j if the edge is shared edge j and the neighbour on another rank.
        self.across = np.empty(3 * self.count, np.int32)
        self.across[first] = np.where(second < -1, 3 * self.count - 2 - second, second)
        self.across[second[second >= 0]] = first[second >= 0]

        # Each corner's rank in its cell, from the oldest vertex to the newest, as the mesh has it.
        self.age = forest.corners_by_age().argsort(axis=1)
        # 1 if a side, from corner k + 1 to k + 2, runs from its older end to its newer; else -1.
        self.orientation = np.where(self.age[:, [1, 2, 0]] < self.age[:, [2, 0, 1]], 1.0, -1.0)
        along = self.corners[:, [2, 0, 1]] - self.corners[:, [1, 2, 0]]
        sign = np.where(forest.anticlockwise(), 1.0, -1.0)[:, None, None]
        self.normals = along[..., ::-1] * [1, -1] * sign  # outward, and as long as the side

    def across_sides(self, values: np.ndarray) -> np.ndarray:
        """The neighbours' values (cells, 3), from values by cell or by side.

        On the boundary a cell gets its own value.
        """
        own = np.repeat(values, 3) if values.ndim == 1 else values.ravel()
        ghosts = self.forest.shared_edges.swap(own[self.shared_sides])
        result = np.concatenate([own, ghosts])[self.across]
        result[self.boundary_sides] = own[self.boundary_sides]
        return result.reshape(-1, 3)

    def gradient(self, at_sides: np.ndarray) -> np.ndarray:
        """The gradient (cells, 2) of the linear function with these values at the midpoints."""
        return np.einsum("ck,ckd->cd", at_sides, self.normals) / self.areas[:, None]
