"""Data in memory, as layers in order of priority: the first with data at a point gives the value.

The loops are in layers.c and layer_means.c.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd.parallel._compiler import Library, Struct
from samoa_fd.rasters._raster import Box

_LIBRARY = Library(*map(Path(__file__).with_name, ("layers.c", "layer_means.c")))
# For those members of C's `Layer` that a kind of layer does not use.
_UNUSED: dict[str, Any] = {
    **dict.fromkeys(("nx", "ny", "triangles", "offset", "has_gaps", "tolerance"), 0),
    **dict.fromkeys(("x", "y", "integrals", "corners", "tree"), np.zeros(0)),
    "gap_counts": np.zeros(0, np.int32),
}


@dataclass(frozen=True, eq=False)
class Lattice:
    """Bilinear between the samples `values[i, j]`, and constant beyond the outermost ones."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray

    @classmethod
    def constant(cls, value: float) -> Lattice:
        return cls(np.zeros(1), np.zeros(1), np.full((1, 1), float(value)))

    @property
    def value_members(self) -> dict[str, Any]:
        """The members of C's `Layer` that values at points need."""
        return {"nx": len(self.x), "ny": len(self.y), **_members_of(self, "x", "y", "values")}

    @cached_property
    def mean_members(self) -> dict[str, Any]:
        """The members that means need. Their tables double the memory, so are made on demand."""
        nx, ny = self.values.shape
        gaps, integrals = np.isnan(self.values), np.empty((nx, ny))
        offset = float(self.values.flat[gaps.argmin()])
        _LIBRARY.call("integrate_columns", nx, ny, self.y, self.values, offset, integrals)
        members = self.value_members | {"offset": offset, "integrals": integrals}
        if gaps.any():
            counts = np.zeros((nx + 1, ny + 1), np.int32)
            counts[1:, 1:] = gaps
            for axis in range(2):
                np.cumsum(counts, axis=axis, out=counts)
            members |= {"has_gaps": 1, "gap_counts": counts}
        return members


@dataclass(frozen=True, eq=False)
class Triangles:
    """Linear on anticlockwise triangles (n, 3, 2), which must tile their layer's box.

    The tree of bounding boxes halves the list again and again, so a search is fastest if triangles
    that are close in the list are close in space.
    """

    corners: np.ndarray
    values: np.ndarray  # (n, 3)
    tolerance: float  # how far beyond them rounding may put a point

    @cached_property
    def value_members(self) -> dict[str, Any]:
        count = len(self.corners)
        tree = np.empty((count + 2, 4))
        _LIBRARY.call("bound_triangles", self.corners, 1, 0, count, tree)
        return {
            "triangles": count,
            "tree": tree,
            **_members_of(self, "corners", "values", "tolerance"),
        }

    @property
    def mean_members(self) -> dict[str, Any]:
        return self.value_members


def _members_of(owner: object, *names: str) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in names}


Layer = tuple[Lattice | Triangles, Box]  # the data, and the box in which they apply


class Stack:
    """Layers, and the value where none of them has data."""

    def __init__(self, layers: Sequence[Layer], background: float = math.nan) -> None:
        self._layers, self._background = layers, background

    def at(self, x: np.ndarray, y: np.ndarray, *, or_nearest: bool = False) -> np.ndarray:
        """The values at points. With `or_nearest`, a sample beside a gap fills its whole pixel."""
        points = np.empty((*np.broadcast(x, y).shape, 2))
        points[..., 0], points[..., 1] = x, y
        values = np.empty(points.shape[:-1])
        _LIBRARY.call("evaluate", self._value_struct, values.size, points, or_nearest, values)
        return values

    def means(self, corners: np.ndarray) -> tuple[np.ndarray, Box | None]:
        """The mean under each triangle (n, 3, 2), and a box around any parts that lack data."""
        corners = np.ascontiguousarray(corners, dtype=np.float64)
        if corners.shape[1:] != (3, 2):
            raise ValueError(f"corners must have the shape (n, 3, 2), not {corners.shape}")
        means, uncovered = np.empty(len(corners)), np.empty(4)
        _LIBRARY.call("average", self._mean_struct, len(corners), corners, means, uncovered)
        x0, x1, y0, y1 = uncovered.tolist()
        return means, (x0, x1, y0, y1) if x0 <= x1 else None

    @cached_property
    def _value_struct(self) -> Struct:
        return self._struct([data.value_members for data, _ in self._layers])

    @cached_property
    def _mean_struct(self) -> Struct:
        return self._struct([data.mean_members for data, _ in self._layers])

    def _struct(self, members: Sequence[dict[str, Any]]) -> Struct:
        layers = [
            _LIBRARY.struct("Layer", box=np.array(box, dtype=np.float64), **_UNUSED | own)
            for own, (_, box) in zip(members, self._layers, strict=True)
        ]
        return _LIBRARY.struct(
            "Stack",
            addresses=np.array([ctypes.addressof(layer) for layer in layers], np.uint64),
            count=len(layers),
            background=self._background,
            layers=layers,  # to be kept alive
        )
