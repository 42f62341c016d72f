"""The grid that users see."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd._checks import whole
from samoa_fd._errors import InputError
from samoa_fd.forest import _invariants
from samoa_fd.forest._forest import MAX_LEVEL, Forest
from samoa_fd.forest._roots import rectangle_roots
from samoa_fd.forest._statistics import Statistics, count
from samoa_fd.forest._team import team_of
from samoa_fd.grid._plex import Numbering, end_together, mesh_of, numbering_on, roots_of


class SierpinskiGrid:
    """A conforming triangular grid in Sierpinski order, which refines and coarsens.

    The triangles of `mesh` become the roots, and their cell and facet tags pass to all
    descendants. A grid never changes: `refined` and `adapted` return new ones. Each rank
    of the mesh's communicator holds one stretch of the curve, and every method is collective.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._forest = Forest.of_roots(roots_of(mesh), team_of(mesh.comm))
        end_together(self._forest.team)

    @classmethod
    def rectangle(
        cls,
        nx: int,
        ny: int,
        Lx: float,
        Ly: float,
        *,
        origin: tuple[float, float] = (0.0, 0.0),
        comm: Any = fd.COMM_WORLD,
    ) -> SierpinskiGrid:
        """`nx` by `ny` blocks of two roots, with ids 1 west, 2 east, 3 south and 4 north."""
        for name, length in (("Lx", Lx), ("Ly", Ly)):
            if not 0 < length < math.inf:
                raise InputError(f"{name} must be a positive length, not {length!r}")
        x, y = origin
        roots = rectangle_roots(whole("nx", nx, 1), whole("ny", ny, 1), (x, x + Lx, y, y + Ly))
        return cls._of(Forest.of_roots(roots, team_of(comm)))

    @classmethod
    def _of(cls, forest: Forest) -> SierpinskiGrid:
        grid = cls.__new__(cls)
        grid._forest = forest
        end_together(forest.team)
        return grid

    def __repr__(self) -> str:
        level, ranks = self._forest.level, self._forest.team.size
        detail = f"on {ranks} ranks" if ranks > 1 else f"levels {level.min()} to {level.max()}"
        return f"<SierpinskiGrid of {self.num_cells} cells, {detail}>"

    @property
    def num_cells(self) -> int:
        """The number of cells on all ranks. One rank may ask alone."""
        return int(self._forest.offsets[-1])

    @cached_property
    def mesh(self) -> fd.MeshGeometry:
        """The grid as an ordinary Firedrake mesh, built on first use."""
        return mesh_of(self._forest)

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

    def balanced(self, weights: fd.Function | None = None) -> SierpinskiGrid:
        """The same cells, cut so that each rank has the same sum of a DG0 Function of weights.

        Without weights every cell counts alike, as it does in a grid that was just adapted.
        """
        values = None if weights is None else _cell_values(self, weights, "weights")
        if values is not None and (least := self._forest.team.min(values.min(initial=0))) < 0:
            raise InputError(f"weights must not be negative, but reach {least:g}")
        return with_forest(self, self._forest.balanced(values, threshold=0))

    def check(self) -> None:
        """Raises RuntimeError unless the grid conforms and covers its roots in curve order."""
        _invariants.check(self._forest)

    def checksum(self) -> str:
        """A short text that is the same for grids with the same roots and cells."""
        return _invariants.checksum(self._forest)

    def statistics(self) -> Statistics:
        """Counts of cells, edges, vertices and stacks, and of what the ranks share."""
        return count(self._forest)


def forest_of(grid: SierpinskiGrid) -> Forest:
    """The arrays behind a grid."""
    if not isinstance(grid, SierpinskiGrid):
        raise TypeError(f"expected a SierpinskiGrid, not {type(grid).__name__}")
    return grid._forest


def numbering_of(grid: SierpinskiGrid) -> Numbering:
    """The link between the arrays of `forest_of(grid)` and functions on `grid.mesh`."""
    numbering = numbering_on(grid.mesh)
    assert numbering is not None
    return numbering


def numbering_under(function: fd.Function | fd.Cofunction, name: str) -> Numbering:
    """The same for the grid on whose mesh a function lives."""
    if not isinstance(function, fd.Function | fd.Cofunction):
        raise TypeError(f"{name} must be a Firedrake Function, not {type(function).__name__}")
    first, *others = (numbering_on(part.mesh()) for part in function.function_space())
    if first is None or any(other is not first for other in others):
        raise InputError(f"{name} does not live on a grid's own grid.mesh")
    return first


def with_forest(grid: SierpinskiGrid, forest: Forest) -> SierpinskiGrid:
    """The grid of a forest that was adapted from `forest_of(grid)`."""
    return grid if forest is grid._forest else SierpinskiGrid._of(forest)


def grid_under(mesh: fd.MeshGeometry) -> SierpinskiGrid:
    """A grid whose `mesh` is this one."""
    if (numbering := numbering_on(mesh)) is None:
        raise InputError("a part of the form does not live on a grid's own grid.mesh")
    grid = SierpinskiGrid._of(numbering.forest)
    grid.mesh = mesh
    return grid


def function_on(grid: SierpinskiGrid, values: np.ndarray, name: str) -> fd.Function:
    """A DG0 Function of values (cells, 1), or a DG1 Function of corner values (cells, 3).

    A third axis makes it a vector.
    """
    degree = values.shape[1] // 3
    if values.ndim == 2:
        space = fd.FunctionSpace(grid.mesh, "DG", degree)
    else:
        space = fd.VectorFunctionSpace(grid.mesh, "DG", degree, dim=values.shape[2])
    return numbering_of(grid).write(fd.Function(space, name=name), values)


def target_levels(
    grid: SierpinskiGrid, marks: fd.Function, min_level: int, max_level: int | None
) -> np.ndarray:
    """The level that the marks of `SierpinskiGrid.adapted` ask of each cell, in curve order."""
    values = _cell_values(grid, marks, "marks")
    steps = np.rint(values)
    with grid._forest.team.together():
        # A projection or an interpolation may leave rounding errors in whole numbers.
        if (fractions := values[np.abs(values - steps) > 1e-6]).size:
            raise InputError(f"marks must be whole numbers of bisections, not {fractions[0]:g}")

    lowest = whole("min_level", min_level, 0, MAX_LEVEL)
    highest = math.inf if max_level is None else whole("max_level", max_level, lowest)
    level = grid._forest.level.astype(np.float64)
    target = np.clip(level + steps, np.minimum(level, lowest), np.maximum(level, highest))
    return np.minimum(target, 2**31).astype(np.int64)


def _cell_values(grid: SierpinskiGrid, function: fd.Function, name: str) -> np.ndarray:
    """The finite values of a scalar DG0 Function, in curve order."""
    if not isinstance(function, fd.Function):
        raise TypeError(
            f"{name} must be a DG0 Function on grid.mesh, not {type(function).__name__}"
        )
    space = function.function_space()
    if space.mesh() is not vars(grid).get("mesh"):
        raise InputError(f"the {name} live on another mesh; make them on this grid's own grid.mesh")
    element = space.ufl_element()
    if element.family() != "Discontinuous Lagrange" or element.degree() or space.value_shape:
        raise InputError(f"{name} must be a scalar DG0 Function, not one in {element}")
    values = numbering_of(grid).read(function)[:, 0].astype(np.float64)
    if faults := grid._forest.team.sum(np.count_nonzero(~np.isfinite(values))):
        raise InputError(f"{faults} of the {name} are NaN or infinite")
    return values
