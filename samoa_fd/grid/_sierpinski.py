"""`SierpinskiGrid`, and the functions by which plugins reach the arrays behind it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd._checks import whole
from samoa_fd._errors import InputError
from samoa_fd.forest import _invariants
from samoa_fd.forest._forest import MAX_LEVEL, Forest, labelled, labels_of
from samoa_fd.forest._roots import rectangle_roots
from samoa_fd.forest._statistics import Statistics, count
from samoa_fd.grid._mesh_settings import Settings, overlap_in
from samoa_fd.grid._mesh_state import MeshState, build_mesh, state_of_mesh, state_of_roots
from samoa_fd.grid._plex import Numbering, ensure_clean_exit, numbering_on, roots_of
from samoa_fd.grid.multigrid._hierarchy import hierarchy_of, prepare_level
from samoa_fd.grid.multigrid._hooks import install_hooks
from samoa_fd.parallel._team import team_of


class SierpinskiGrid:
    """A conforming triangular grid in Sierpinski order, which refines and coarsens.

    The triangles of `mesh` become the roots of trees of newest-vertex bisection, and a cell's level
    is the number of bisections below its root. A root's longest edge is bisected first. A grid
    never changes: `refined` and `adapted` return new ones. Each rank of the mesh's communicator
    holds one segment of the space-filling curve, and every method is collective.

    Parameters
    ----------
    mesh : firedrake.MeshGeometry
        A mesh of straight triangles in the plane, in any unit of length. Its labels, name,
        tolerance, overlap, `cell_sizes` and multigrid levels pass to all descendants. It may be
        periodic if it is three cells wide or more.

    Raises
    ------
    InputError
        If the mesh is not of that kind, has cells of zero area, or has over 2**24 triangles.

    Notes
    -----
    Build function spaces on `grid.mesh`, not on the mesh that gave the roots. Labels that are
    marked on `grid.mesh` pass to the grids made from it afterwards, and so do its name, tolerance
    and `cell_sizes`. Changed coordinates are refused. The limits are 60 levels, and 2**28 cells on
    a rank.

    Examples
    --------
    >>> grid = SierpinskiGrid(UnitSquareMesh(4, 4)).refined(2)
    >>> x, y = SpatialCoordinate(grid.mesh)
    >>> marks = Function(FunctionSpace(grid.mesh, "DG", 0))
    >>> grid = grid.adapted(marks.interpolate(conditional(x < 0.5, 1, -1)))
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._forest = Forest.of_roots(roots_of(mesh), team_of(mesh.comm))
        ensure_clean_exit(self._forest.team)
        self._state = state_of_roots(mesh, self._forest)
        labelled(self._forest, self._state.labels)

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
        distribution_parameters: Mapping[str, Any] | None = None,
    ) -> SierpinskiGrid:
        """A rectangle of `nx` by `ny` blocks, each of two roots.

        The boundary ids are those of Firedrake's `RectangleMesh`: 1 west, 2 east, 3 south, 4 north.

        Parameters
        ----------
        nx, ny : int
            The number of blocks along x and along y, each 1 or more.
        Lx, Ly : float
            The lengths along x and along y, above 0, in the unit of the coordinates.
        origin : tuple of float, default (0.0, 0.0)
            The south-west corner.
        comm : mpi4py.MPI.Intracomm, default COMM_WORLD
            The ranks that share the grid.
        distribution_parameters : dict or None, default None
            As for Firedrake's meshes, but with the key "overlap_type" only. With None the overlap
            is one layer of cells across facets.

        Returns
        -------
        SierpinskiGrid
            The grid of the 2 * nx * ny roots.
        """
        for name, length in (("Lx", Lx), ("Ly", Ly)):
            if not 0 < length < math.inf:
                raise InputError(f"{name} must be a finite length above 0, not {length!r}")
        x, y = origin
        roots = rectangle_roots(whole("nx", nx, 1), whole("ny", ny, 1), (x, x + Lx, y, y + Ly))
        settings = Settings(overlap_in(distribution_parameters) or Settings.overlap)
        return cls._of(Forest.of_roots(roots, team_of(comm)), MeshState({}, settings))

    @classmethod
    def _of(cls, forest: Forest, state: MeshState | None = None) -> SierpinskiGrid:
        grid = cls.__new__(cls)
        grid._forest, grid._state = forest, state or MeshState(labels_of(forest), Settings())
        ensure_clean_exit(forest.team)
        return grid

    def __repr__(self) -> str:
        level, ranks = self._forest.level, self._forest.team.size
        detail = f"on {ranks} ranks" if ranks > 1 else f"levels {level.min()} to {level.max()}"
        return f"<SierpinskiGrid of {self.num_cells} cells, {detail}>"

    @property
    def num_cells(self) -> int:
        """The number of cells on all ranks together. It is not collective."""
        return int(self._forest.offsets[-1])

    @cached_property
    def mesh(self) -> fd.MeshGeometry:
        """The grid as an ordinary Firedrake mesh, with the grid's partition and tags.

        It is built on first use, which is collective. On one rank its cells are in curve order.
        """
        install_hooks()
        mesh = build_mesh(self._forest, self._state)
        prepare_level(mesh, self._forest, self._state)
        return mesh

    def hierarchy(self) -> fd.HierarchyBase:
        """The levels of geometric multigrid, from the roots to `self.mesh`.

        A solver with `pc_type: mg` or `snes_type: fas` on `self.mesh` finds them by itself. They
        are built on first use, and those that an earlier grid had too are the same meshes.

        Returns
        -------
        firedrake.HierarchyBase
            Two or more nested meshes, for Firedrake's `prolong`, `restrict` and `inject`. If the
            roots are the last mesh of a `MeshHierarchy`, copies of its coarser meshes come first.
            A grid that is only its roots has a copy of its mesh as the coarser level.
        """
        return hierarchy_of(self.mesh)

    def levels(self) -> fd.Function:
        """Each cell's number of bisections below its root, as a DG0 Function on `self.mesh`."""
        return function_on(self, self._forest.level[:, None], "level")

    def refined(self, n: int = 1) -> SierpinskiGrid:
        """The grid with every cell bisected `n` times, and more where conformity needs it.

        Parameters
        ----------
        n : int, default 1
            The number of bisections, from 0 to 60. Two of them halve a cell's diameter.

        Returns
        -------
        SierpinskiGrid
            A grid with equally many cells on each rank, to about 1 %.

        Raises
        ------
        InputError
            If a cell would pass level 60, a rank would have over 2**28 cells, or the coordinates
            of `self.mesh` have been changed.
        """
        target = self._forest.level.astype(np.int64) + whole("n", n, 0, MAX_LEVEL)
        state = state_of(self)
        return _successor(self, state, self._forest.with_levels(target))

    def adapted(
        self, marks: fd.Function, min_level: int = 0, max_level: int | None = None
    ) -> SierpinskiGrid:
        """The coarsest conforming grid that is as fine as every mark asks.

        So the cells around a vertex merge only if all of them allow it, and never across the border
        of a label. The level limits clip the marks, and change no cell by themselves. Use `migrate`
        or `carry` to move fields along.

        Parameters
        ----------
        marks : firedrake.Function
            A scalar DG0 Function of whole numbers on `self.mesh`, as from `samoa_fd.marking`. A
            mark k > 0 bisects its cell k times, k < 0 allows -k coarsenings, and 0 keeps it.
        min_level : int, default 0
            No mark coarsens a cell below this level.
        max_level : int or None, default None
            No mark refines a cell beyond this level, though conformity may add one more. With None,
            marks are not clipped from above.

        Returns
        -------
        SierpinskiGrid
            A grid with equally many cells on each rank, to about 1 %. It is this grid itself if
            neither the cells nor their ranks change.

        Raises
        ------
        InputError
            If the marks are not finite whole numbers on `self.mesh`, a cell would pass level 60,
            a rank would have over 2**28 cells, or the coordinates of `self.mesh` have been changed.
        """
        target, state = target_levels(self, marks, min_level, max_level), state_of(self)
        return _successor(self, state, self._forest.with_levels(target))

    def balanced(self, weights: fd.Function | None = None) -> SierpinskiGrid:
        """The same cells, repartitioned so that each rank has about the same sum of weights.

        Parameters
        ----------
        weights : firedrake.Function or None, default None
            The cost of each cell in any unit, as a scalar DG0 Function on `self.mesh` that is
            finite and not negative. With None all cells cost the same, as they do in `adapted`.

        Returns
        -------
        SierpinskiGrid
            The repartitioned grid, to which `migrate` moves any Function without changing it.

        Raises
        ------
        InputError
            If the weights are unsuitable, or the coordinates of `self.mesh` have been changed.
        """
        values = None if weights is None else _cell_values(self, weights, "weights")
        if values is not None and (least := self._forest.team.min(values.min(initial=0))) < 0:
            raise InputError(f"the weights must not be negative, but the smallest is {least:g}")
        state = state_of(self)
        return _successor(self, state, self._forest.balanced(values, threshold=0))

    def check(self) -> None:
        """Checks that the grid conforms, and that its cells cover the roots in curve order.

        Raises
        ------
        RuntimeError
            On all ranks, naming the first invariant that does not hold.
        """
        _invariants.check(self._forest)

    def checksum(self) -> str:
        """A hash of the roots and cells, as 16 hexadecimal digits.

        It depends neither on the number of ranks nor on the numbering of the mesh of the roots.
        """
        return _invariants.checksum(self._forest)

    def statistics(self) -> Statistics:
        """Counts of cells, edges and vertices, of the curve's stacks, and of what ranks share.

        Returns
        -------
        Statistics
            The same on all ranks, with attributes such as `cells`, `edges`, `vertices`,
            `min_level`, `max_level` and `imbalance`. Its own `help` describes them all.
        """
        return count(self._forest)


def forest_of(grid: SierpinskiGrid) -> Forest:
    """The arrays behind a grid. This builds no Firedrake mesh, and is not collective.

    Parameters
    ----------
    grid : SierpinskiGrid
        Any grid.

    Returns
    -------
    Forest
        This rank's cells in curve order, with their edges and vertices.
    """
    if not isinstance(grid, SierpinskiGrid):
        raise TypeError(
            f"expected a SierpinskiGrid, not {type(grid).__name__}; "
            "SierpinskiGrid(mesh) makes one from a Firedrake mesh"
        )
    return grid._forest


def numbering_of(grid: SierpinskiGrid) -> Numbering:
    """The map between the arrays of `forest_of(grid)` and the Functions on `grid.mesh`.

    Parameters
    ----------
    grid : SierpinskiGrid
        Any grid. Its mesh is built if it has none yet, which is collective.

    Returns
    -------
    Numbering
        Its `coefficients(f)` and `set_coefficients(f, values)` copy the coefficients of any element
        that is not mixed, as (cells, nodes, ...) in curve order. `write(f, values)` sets a DG0 or
        DG1 Function from cell or corner values, and `read(f)` gives a DG0 Function's values.
    """
    numbering = numbering_on(grid.mesh)
    assert numbering is not None
    return numbering


def numbering_under(function: fd.Function | fd.Cofunction, name: str) -> Numbering:
    """The `Numbering` of the grid on which a Function lives. Errors call the Function `name`."""
    if not isinstance(function, fd.Function | fd.Cofunction):
        raise TypeError(f"{name} must be a Firedrake Function, not {type(function).__name__}")
    first, *others = (numbering_on(part.mesh()) for part in function.function_space())
    if first is None or any(other is not first for other in others):
        raise InputError(
            f"{name} does not live on a grid's own grid.mesh; build its function space on grid.mesh"
        )
    return first


def with_forest(grid: SierpinskiGrid, forest: Forest) -> SierpinskiGrid:
    """The grid of a forest that was adapted or repartitioned from `forest_of(grid)`.

    Labels and settings of `grid.mesh` follow, as in `SierpinskiGrid.adapted`. It is collective.

    Parameters
    ----------
    grid : SierpinskiGrid
        The old grid.
    forest : Forest
        The new forest.

    Returns
    -------
    SierpinskiGrid
        A new grid, or `grid` itself, with any mesh that it has built, if the forest is its own.

    Raises
    ------
    InputError
        If the coordinates of `grid.mesh` have been changed, or if a cell of the forest lies across
        the border of a label, which was marked after the forest was made.
    """
    if forest is grid._forest:
        return grid
    state = state_of(grid)
    for (name, value), stratum in state.labels.items():
        if not stratum.fits(forest):
            raise InputError(
                f"cells of the new grid lie across the border of the id {value} in the label "
                f"'{name}' of grid.mesh; mark it before adapting forest_of(grid)"
            )
    return _successor(grid, state, forest)


def _successor(grid: SierpinskiGrid, state: MeshState, forest: Forest) -> SierpinskiGrid:
    if forest is grid._forest:
        return grid
    labels = {**labels_of(forest), **state.labels}  # an overlay has those of two grids
    return SierpinskiGrid._of(labelled(forest, labels), MeshState(labels, state.settings))


def state_of(grid: SierpinskiGrid) -> MeshState:
    """What a grid passes on, or an InputError if something cannot follow. It is collective.

    Several grids may share a forest, whose adaptation then respects the labels of this one.
    """
    if "mesh" in vars(grid):
        return state_of_mesh(grid.mesh)
    labelled(grid._forest, grid._state.labels)
    return grid._state


def grid_of_mesh(mesh: fd.MeshGeometry) -> SierpinskiGrid:
    """A grid whose `mesh` is this one."""
    if (numbering := numbering_on(mesh)) is None:
        raise InputError(
            "a part of the form does not live on a grid's own grid.mesh; build all its Functions "
            "and measures on the meshes of SierpinskiGrids"
        )
    grid = SierpinskiGrid._of(numbering.forest, MeshState({}, Settings()))
    grid.mesh = mesh
    return grid


def function_on(grid: SierpinskiGrid, values: np.ndarray, name: str) -> fd.Function:
    """A DG0 or DG1 Function on `grid.mesh`, from an array in curve order. It is collective.

    Parameters
    ----------
    grid : SierpinskiGrid
        The grid on whose mesh the Function lives.
    values : numpy.ndarray
        For this rank's cells: their values (cells, 1) for DG0, or the values at their corners
        (cells, 3) for DG1. A third axis holds the components of a vector.
    name : str
        The Function's name.

    Returns
    -------
    firedrake.Function
        A new Function with a copy of the values.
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
    """The level that marks ask of each cell, as in `SierpinskiGrid.adapted`. It is collective.

    Parameters
    ----------
    grid : SierpinskiGrid
        The grid to adapt.
    marks : firedrake.Function
        A scalar DG0 Function of whole numbers on `grid.mesh`, to be added to the cells' levels.
    min_level : int
        No mark lowers a level below this.
    max_level : int or None
        No mark raises a level above this. None sets no limit.

    Returns
    -------
    numpy.ndarray
        The levels (cells,) of this rank's cells in curve order, for `Forest.with_levels`.

    Raises
    ------
    InputError
        If the marks are not finite whole numbers on `grid.mesh`, or a limit is out of range.
    """
    values = _cell_values(grid, marks, "marks")
    steps = np.rint(values)
    with grid._forest.team.together():
        # A projection or an interpolation may leave rounding errors in whole numbers.
        if (fractions := values[np.abs(values - steps) > 1e-6]).size:
            raise InputError(
                f"the marks must be whole numbers of bisections, but one is {fractions[0]:.9g}; "
                "round them, or make them from an indicator with samoa_fd.marking"
            )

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
        raise InputError(
            f"{name} must be a scalar DG0 Function, not one in {element}; "
            "interpolate into FunctionSpace(grid.mesh, 'DG', 0)"
        )
    values = numbering_of(grid).read(function)[:, 0].astype(np.float64)
    if non_finite := grid._forest.team.sum(np.count_nonzero(~np.isfinite(values))):
        raise InputError(
            f"{non_finite} of the {name} are NaN or infinite; give every cell a finite value"
        )
    return values
