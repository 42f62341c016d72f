"""The grid that users see."""

from __future__ import annotations

import math
import numbers
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest import _invariants
from samoa_fd.forest._forest import MAX_LEVEL, Forest
from samoa_fd.forest._roots import rectangle_roots
from samoa_fd.forest._statistics import Statistics, count
from samoa_fd.grid._plex import Numbering, mesh_of, require_one_rank, roots_of


class SierpinskiGrid:
    """A conforming triangular grid in Sierpinski order, which refines and coarsens.

    The triangles of `mesh` become the roots, and their cell and facet tags pass to all
    descendants. A grid never changes: `refined` and `adapted` return new ones.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._forest = Forest.of_roots(roots_of(mesh))
        self._comm = mesh.comm

    @classmethod
    def rectangle(
        cls, nx: int, ny: int, Lx: float, Ly: float, *, origin: tuple[float, float] = (0.0, 0.0)
    ) -> SierpinskiGrid:
        """`nx` by `ny` blocks of two roots, with ids 1 west, 2 east, 3 south and 4 north."""
        require_one_rank(fd.COMM_WORLD)
        for name, length in (("Lx", Lx), ("Ly", Ly)):
            if not 0 < length < math.inf:
                raise InputError(f"{name} must be a positive length, not {length!r}")
        x, y = origin
        roots = rectangle_roots(whole("nx", nx, 1), whole("ny", ny, 1), (x, x + Lx, y, y + Ly))
        return cls._of(Forest.of_roots(roots), fd.COMM_WORLD)

    @classmethod
    def _of(cls, forest: Forest, comm: Any) -> SierpinskiGrid:
        grid = cls.__new__(cls)
        grid._forest, grid._comm = forest, comm
        return grid

    def __repr__(self) -> str:
        level = self._forest.level
        return f"<SierpinskiGrid of {self.num_cells} cells, levels {level.min()} to {level.max()}>"

    @property
    def num_cells(self) -> int:
        """The number of cells."""
        return self._forest.num_cells

    @cached_property
    def mesh(self) -> fd.MeshGeometry:
        """The grid as an ordinary Firedrake mesh, built on first use."""
        return mesh_of(self._forest, self._comm)

    @cached_property
    def _numbering(self) -> Numbering:
        return Numbering(self._forest, self.mesh)

    def levels(self) -> fd.Function:
        """A DG0 Function: how many bisections each cell lies below its root."""
        return function_on(self, self._forest.level[:, None], "level")

    def refined(self, n: int = 1) -> SierpinskiGrid:
        """The grid with every cell bisected `n` times, and more where conformity needs it."""
        target = self._forest.level.astype(np.int64) + whole("n", n, 0, MAX_LEVEL)
        return with_forest(self, self._forest.with_levels(target))

    def adapted(
        self, marks: fd.Function, min_level: int = 0, max_level: int | None = None
    ) -> SierpinskiGrid:
        """A new conforming grid, from a DG0 Function of whole numbers on `self.mesh`.

        A mark k > 0 bisects its cell k times, k < 0 allows -k coarsenings, and 0 keeps it.
        Cells merge only if all around their newest vertex allow it. No mark takes a cell past
        `min_level` or `max_level`; closure passes `max_level` where conformity needs it.
        """
        target = target_levels(self, marks, min_level, max_level)
        return with_forest(self, self._forest.with_levels(target))

    def check(self) -> None:
        """Raises RuntimeError unless the grid conforms and covers its roots in curve order."""
        _invariants.check(self._forest)

    def checksum(self) -> str:
        """A short text that is the same for grids with the same roots and cells."""
        return _invariants.checksum(self._forest)

    def statistics(self) -> Statistics:
        """Counts of cells, edges, vertices and stacks."""
        return count(self._forest)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value`, if it is a whole number within the bounds; an InputError otherwise."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        bounds = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number, {bounds}, not {value!r}")
    return int(value)


def forest_of(grid: SierpinskiGrid) -> Forest:
    """The arrays behind a grid."""
    if not isinstance(grid, SierpinskiGrid):
        raise TypeError(f"expected a SierpinskiGrid, not {type(grid).__name__}")
    return grid._forest


def numbering_of(grid: SierpinskiGrid) -> Numbering:
    """The link between the arrays of `forest_of(grid)` and functions on `grid.mesh`."""
    return grid._numbering


def with_forest(grid: SierpinskiGrid, forest: Forest) -> SierpinskiGrid:
    """The grid of a forest that was adapted from `forest_of(grid)`."""
    return SierpinskiGrid._of(forest, grid._comm)


def function_on(grid: SierpinskiGrid, values: np.ndarray, name: str) -> fd.Function:
    """A DG0 Function of values (cells, 1), or a DG1 Function of corner values (cells, 3).

    A third axis makes it a vector.
    """
    degree = values.shape[1] // 3
    if values.ndim == 2:
        space = fd.FunctionSpace(grid.mesh, "DG", degree)
    else:
        space = fd.VectorFunctionSpace(grid.mesh, "DG", degree, dim=values.shape[2])
    return grid._numbering.write(fd.Function(space, name=name), values)


def target_levels(
    grid: SierpinskiGrid, marks: fd.Function, min_level: int, max_level: int | None
) -> np.ndarray:
    """The level that the marks of `SierpinskiGrid.adapted` ask of each cell, in curve order."""
    if not isinstance(marks, fd.Function):
        raise TypeError(f"marks must be a DG0 Function on grid.mesh, not {type(marks).__name__}")
    space = marks.function_space()
    if space.mesh() is not vars(grid).get("mesh"):
        raise InputError("the marks live on another mesh; make them on this grid's own grid.mesh")
    element = space.ufl_element()
    if element.family() != "Discontinuous Lagrange" or element.degree() or space.value_shape:
        raise InputError(f"marks must be a scalar DG0 Function, not one in {element}")
    values = grid._numbering.read(marks)[:, 0].astype(np.float64)
    if not np.isfinite(values).all():
        raise InputError(f"{(~np.isfinite(values)).sum()} of the marks are NaN or infinite")
    steps = np.rint(values)
    # A projection or an interpolation may leave rounding errors in whole numbers.
    if (fractions := values[np.abs(values - steps) > 1e-6]).size:
        raise InputError(f"marks must be whole numbers of bisections, not {fractions[0]:g}")

    lowest = whole("min_level", min_level, 0, MAX_LEVEL)
    highest = math.inf if max_level is None else whole("max_level", max_level, lowest)
    level = grid._forest.level.astype(np.float64)
    target = np.clip(level + steps, np.minimum(level, lowest), np.maximum(level, highest))
    return np.minimum(target, 2**31).astype(np.int64)
