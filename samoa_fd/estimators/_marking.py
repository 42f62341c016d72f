"""Marks from indicators: 1 to refine, -1 to allow coarsening, and 0."""

from __future__ import annotations

import functools
import math
import numbers
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd._checks import whole
from samoa_fd._errors import InputError
from samoa_fd.estimators._checks import mesh_of
from samoa_fd.estimators._selection import TIE_TOLERANCE, Ranking
from samoa_fd.forest._rings import spread_over_rings
from samoa_fd.grid._plex import numbering_on
from samoa_fd.parallel._team import team_of

# On a mesh that is no grid's, the usual upper bound on the cells that `refine_marked_elements`
# adds for one mark. It splits a triangle into four, and each of its three neighbours into three.
# A tetrahedron in a cube costs about 100 with its closure, and the rest is a margin.
_NEW_CELLS_PER_MARK = {"interval": 1, "triangle": 9, "quadrilateral": 9, "tetrahedron": 150}
_DG_FAMILIES = ("Discontinuous Lagrange", "DQ")


def doerfler(
    eta: fd.Function,
    theta: float = 0.5,
    *,
    coarsen: float = 0.0,
    max_cells: int | None = None,
    smoothing: int = 0,
) -> fd.Function:
    """Dörfler's bulk criterion: refines the fewest cells that hold a fraction of the error.

    The marked set M is the smallest with sum(eta[M]**2) >= theta * sum(eta**2). It is collective.

    Parameters
    ----------
    eta : firedrake.Function
        The indicator, a scalar DG0 Function that is finite and not negative.
    theta : float, default 0.5
        The fraction of sum(eta**2) that the refined cells hold, from 0 to 1.
    coarsen : float, default 0.0
        The cells with the smallest indicators may coarsen, as many as hold together no more than
        this fraction of sum(eta**2). It is from 0 to 1, and with 0 none may.
    max_cells : int or None, default None
        Only as many of the cells with the largest indicators are refined as keep the new grid
        within this number. If it has more already, and any cell may coarsen, then two may for each
        cell too many. None sets no limit.
    smoothing : int, default 0
        The number of layers of neighbours, by vertices, to refine around the marked cells.

    Returns
    -------
    firedrake.Function
        DG0 marks for `SierpinskiGrid.adapted`: 1 to refine, or else -1 to allow coarsening, or 0.
    """
    marker = _Marker(eta)
    refine, coarsen = marker.ranking.bulk(_fraction("theta", theta)), _fraction("coarsen", coarsen)
    merge = ~marker.ranking.bulk(1 - coarsen) if coarsen else None
    return marker.marks(refine, merge, max_cells, smoothing)


def maximum(
    eta: fd.Function,
    theta: float = 0.5,
    *,
    coarsen: float = 0.0,
    max_cells: int | None = None,
    smoothing: int = 0,
) -> fd.Function:
    """The maximum strategy: refines the cells with eta >= theta * max(eta). It is collective.

    A cell whose indicator is 0 is never selected.

    Parameters
    ----------
    eta : firedrake.Function
        The indicator, a scalar DG0 Function that is finite and not negative.
    theta : float, default 0.5
        The fraction of the largest indicator from which cells are refined, from 0 to 1.
    coarsen : float, default 0.0
        Cells with eta < coarsen * max(eta) may coarsen, or all cells if eta is 0 everywhere. It is
        from 0 to 1, and with 0 none may.
    max_cells : int or None, default None
        Only as many of the cells with the largest indicators are refined as keep the new grid
        within this number. If it has more already, and any cell may coarsen, then two may for each
        cell too many. None sets no limit.
    smoothing : int, default 0
        The number of layers of neighbours, by vertices, to refine around the marked cells.

    Returns
    -------
    firedrake.Function
        DG0 marks for `SierpinskiGrid.adapted`: 1 to refine, or else -1 to allow coarsening, or 0.
    """
    marker = _Marker(eta)
    greatest = marker.team.max(float(marker.values.max(initial=0))) * (1 - TIE_TOLERANCE)
    refine = (marker.values >= _fraction("theta", theta) * greatest) & (marker.values > 0)
    below = (
        marker.values < (greatest or math.inf) * coarsen if _fraction("coarsen", coarsen) else None
    )
    return marker.marks(refine, below, max_cells, smoothing)


def fixed_number(
    eta: fd.Function,
    fraction: float = 0.15,
    *,
    coarsen: float = 0.0,
    max_cells: int | None = None,
    smoothing: int = 0,
) -> fd.Function:
    """Refines a fixed fraction of the cells, those with the largest indicators. It is collective.

    Parameters
    ----------
    eta : firedrake.Function
        The indicator, a scalar DG0 Function that is finite and not negative.
    fraction : float, default 0.15
        The fraction of all cells to refine, from 0 to 1. Their number is rounded up.
    coarsen : float, default 0.0
        The fraction of all cells that may coarsen, those with the smallest indicators, from 0 to
        1. Their number is rounded down.
    max_cells : int or None, default None
        Only as many of the cells with the largest indicators are refined as keep the new grid
        within this number. If it has more already, and any cell may coarsen, then two may for each
        cell too many. None sets no limit.
    smoothing : int, default 0
        The number of layers of neighbours, by vertices, to refine around the marked cells.

    Returns
    -------
    firedrake.Function
        DG0 marks for `SierpinskiGrid.adapted`: 1 to refine, or else -1 to allow coarsening, or 0.
    """
    marker = _Marker(eta)
    refine = marker.ranking.largest(
        math.ceil(_fraction("fraction", fraction) * marker.count * (1 - TIE_TOLERANCE))
    )
    merging = math.floor(_fraction("coarsen", coarsen) * marker.count * (1 + TIE_TOLERANCE))
    return marker.marks(
        refine, ~marker.ranking.largest(marker.count - merging), max_cells, smoothing
    )


def threshold(
    eta: fd.Function,
    tolerance: float,
    *,
    coarsen: float = 0.0,
    max_cells: int | None = None,
    smoothing: int = 0,
) -> fd.Function:
    """Refines the cells with eta > tolerance. It is collective.

    Parameters
    ----------
    eta : firedrake.Function
        The indicator, a scalar DG0 Function that is finite and not negative.
    tolerance : float
        The largest indicator that a cell may have without being refined, in the unit of `eta`.
    coarsen : float, default 0.0
        Cells with eta < coarsen may coarsen. It is in the unit of `eta`, from 0 to `tolerance`.
    max_cells : int or None, default None
        Only as many of the cells with the largest indicators are refined as keep the new grid
        within this number. If it has more already, and any cell may coarsen, then two may for each
        cell too many. None sets no limit.
    smoothing : int, default 0
        The number of layers of neighbours, by vertices, to refine around the marked cells.

    Returns
    -------
    firedrake.Function
        DG0 marks for `SierpinskiGrid.adapted`: 1 to refine, or else -1 to allow coarsening, or 0.
    """
    marker = _Marker(eta)
    refine = marker.values > _number("tolerance", tolerance, math.inf) * (1 + TIE_TOLERANCE)
    merge = marker.values < _number("coarsen", coarsen, tolerance) * (1 - TIE_TOLERANCE)
    return marker.marks(refine, merge, max_cells, smoothing)


def _fraction(name: str, value: Any) -> float:
    return _number(name, value, 1)


def _number(name: str, value: Any, most: float) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
        raise InputError(f"{name} must be a number from 0 to {most:g}, not {value!r}")
    return float(value)


def _centres(mesh: fd.MeshGeometry, cells: np.ndarray) -> np.ndarray:
    """The centroids of some of this rank's cells, summed in sorted order.

    Their rounding then does not depend on the order of the corners, which the partition changes.
    """
    coordinates = mesh.coordinates
    nodes = coordinates.dat.data_ro_with_halos[coordinates.function_space().cell_node_list[cells]]
    return np.sort(nodes.real, axis=1).mean(axis=1).reshape(len(cells), mesh.geometric_dimension)


class _Marker:
    """The rank's indicators in Firedrake's order, and the steps that all strategies share."""

    def __init__(self, eta: fd.Function) -> None:
        self._mesh, self._space = mesh_of(eta, "eta"), eta.function_space()
        element = eta.ufl_element()
        if element.family() not in _DG_FAMILIES or element.degree() or eta.ufl_shape:
            raise InputError(
                f"eta must be a scalar DG0 Function, not one in {element}; "
                "interpolate it into FunctionSpace(mesh, 'DG', 0)"
            )
        self.team, self.values = team_of(self._mesh.comm), eta.dat.data_ro.real.astype(float)
        invalid_here = np.count_nonzero(~((self.values >= 0) & (self.values < np.inf)))
        self.count, invalid = self.team.sum([len(self.values), invalid_here]).tolist()
        if invalid:
            raise InputError(
                f"{invalid} of the {self.count} indicators are negative, NaN or infinite; "
                "give every cell a finite value, and take the absolute value of a signed one"
            )
        self.ranking = Ranking(self.team, self.values, functools.partial(_centres, self._mesh))

    def marks(
        self, refine: np.ndarray, merge: np.ndarray | None, max_cells: int | None, smoothing: int
    ) -> fd.Function:
        """The marks from masks of cells to `refine` and `merge`, after smoothing and limiting."""
        layers = whole("smoothing", smoothing, 0, 1000)
        marked = self._with_neighbours(refine, layers)
        if max_cells is not None:
            budget = whole("max_cells", max_cells, 1)
            if self._count_after(marked) > budget:
                marked = self._limited_to_budget(budget, self.team.sum(int(refine.sum())), layers)
            if merge is not None and self.count > budget and self.team.any(merge.any()):
                # Two cells merge into one, so mark two for each cell over the budget.
                merge = merge | ~self.ranking.largest(2 * budget - self.count)
        signs = marked if merge is None else marked.view(np.int8) - (merge & ~marked).view(np.int8)
        return self._function(signs, "marks")

    def _limited_to_budget(self, budget: int, too_many: int, layers: int) -> np.ndarray:
        """Marks as many of the top-ranked cells as keep the new grid within `budget` cells.

        It finds their number to 1 % by bisection, from a number that is known to be `too_many`.
        """
        count, marked = 0, np.zeros(len(self.values), bool)
        while too_many - count > 1 + count // 100 and self.count < budget:
            middle = (count + too_many) // 2
            trial = self._with_neighbours(self.ranking.largest(middle), layers)
            if self._count_after(trial) <= budget:
                count, marked = middle, trial
            else:
                too_many = middle
        return marked

    def _count_after(self, marked: np.ndarray) -> int:
        """The number of cells after refining the marked ones: exact on a grid, else an estimate.

        It includes the conforming closure. It leaves out coarsening, which neighbours may prevent.
        """
        if (numbering := numbering_on(self._mesh)) is None:
            per_mark = _NEW_CELLS_PER_MARK[self._mesh.ufl_cell().cellname]
            return int(self.count + per_mark * self.team.sum(int(marked.sum())))
        in_curve_order = numbering.read(self._function(marked))[:, 0].astype(np.int8)
        change = numbering.forest.adaptation(in_curve_order)
        return int(change.forest.offsets[-1]) if change else self.count

    def _with_neighbours(self, marked: np.ndarray, layers: int) -> np.ndarray:
        """Adds `layers` of cells to a mask, each of those that share a vertex with a marked one."""
        if layers and (numbering := numbering_on(self._mesh)):
            in_curve_order = numbering.read(self._function(marked))[:, 0].astype(np.uint8)
            spread_over_rings(numbering.forest, in_curve_order, layers)
            return (
                numbering.write(fd.Function(self._space), in_curve_order[:, None]).dat.data_ro > 0
            )
        for _ in range(layers):  # any other mesh has no forest
            hat = fd.TestFunction(fd.FunctionSpace(self._mesh, "CG", 1))
            touched = fd.assemble(self._function(marked) * hat * fd.dx).riesz_representation("l2")
            marked = fd.assemble(touched * fd.TestFunction(self._space) * fd.dx).dat.data_ro > 0
        return marked

    def _function(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        function = fd.Function(self._space, name=name)
        function.dat.data_wo[...] = values
        return function
