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
from samoa_fd.estimators._selection import TIE, Ranking
from samoa_fd.forest._team import team_of
from samoa_fd.grid._plex import cell_centres, numbering_on

# What `refine_marked_elements` adds at most for a marked cell, as a rule: it cuts the cell into
# four, and each of its neighbours into three.
_GAIN_ELSEWHERE = 9


def doerfler(
    eta: fd.Function,
    theta: float = 0.5,
    *,
    coarsen: float = 0.0,
    max_cells: int | None = None,
    smoothing: int = 0,
) -> fd.Function:
    """Refines the fewest cells that hold the share `theta` of sum(eta**2).

    Coarsens the most cells that together hold no more than the share `coarsen`.
    """
    cells = _Cells(eta)
    refine, coarsen = cells.ranking.bulk(_share("theta", theta)), _share("coarsen", coarsen)
    merge = ~cells.ranking.bulk(1 - coarsen) if coarsen else None
    return cells.marks(refine, merge, max_cells, smoothing)


def maximum(
    eta: fd.Function,
    theta: float = 0.5,
    *,
    coarsen: float = 0.0,
    max_cells: int | None = None,
    smoothing: int = 0,
) -> fd.Function:
    """Refines from `theta` times the greatest indicator on; coarsens below `coarsen` times it."""
    cells = _Cells(eta)
    greatest = cells.team.max(float(cells.values.max(initial=0))) * (1 - TIE)
    refine = (cells.values >= _share("theta", theta) * greatest) & (cells.values > 0)
    below = cells.values < (greatest or math.inf) * coarsen if _share("coarsen", coarsen) else None
    return cells.marks(refine, below, max_cells, smoothing)


def fixed_number(
    eta: fd.Function,
    fraction: float = 0.15,
    *,
    coarsen: float = 0.0,
    max_cells: int | None = None,
    smoothing: int = 0,
) -> fd.Function:
    """Refines a `fraction` of all cells, the worst, and coarsens the fraction `coarsen`."""
    cells = _Cells(eta)
    refine = cells.ranking.first(math.ceil(_share("fraction", fraction) * cells.count * (1 - TIE)))
    merging = math.floor(_share("coarsen", coarsen) * cells.count * (1 + TIE))
    return cells.marks(refine, ~cells.ranking.first(cells.count - merging), max_cells, smoothing)


def threshold(
    eta: fd.Function,
    tolerance: float,
    *,
    coarsen: float = 0.0,
    max_cells: int | None = None,
    smoothing: int = 0,
) -> fd.Function:
    """Refines where the indicator is above `tolerance`, and coarsens where below `coarsen`."""
    cells = _Cells(eta)
    refine = cells.values > _number("tolerance", tolerance, math.inf) * (1 + TIE)
    merge = cells.values < _number("coarsen", coarsen, tolerance) * (1 - TIE)
    return cells.marks(refine, merge, max_cells, smoothing)


def _share(name: str, value: Any) -> float:
    return _number(name, value, 1)


def _number(name: str, value: Any, most: float) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
        raise InputError(f"{name} must be a number from 0 to {most:g}, not {value!r}")
    return float(value)


class _Cells:
    """This rank's cells, in Firedrake's order."""

    def __init__(self, eta: fd.Function) -> None:
        self._mesh, self._space = mesh_of(eta, "eta"), eta.function_space()
        element = eta.ufl_element()
        if element.family() != "Discontinuous Lagrange" or element.degree() or eta.ufl_shape:
            raise InputError(f"eta must be a scalar DG0 Function, not one in {element}")
        self.team, self.values = team_of(self._mesh.comm), eta.dat.data_ro.real.astype(float)
        wrong = np.count_nonzero(~((self.values >= 0) & (self.values < np.inf)))
        self.count, faults = self.team.sum([len(self.values), wrong]).tolist()
        if faults:
            raise InputError(f"{faults} of the indicators are negative, NaN or infinite")
        centres = functools.cache(functools.partial(cell_centres, self._mesh))
        self.ranking = Ranking(self.team, self.values, centres)

    def marks(
        self, refine: np.ndarray, merge: np.ndarray | None, max_cells: int | None, smoothing: int
    ) -> fd.Function:
        layers = whole("smoothing", smoothing, 0, 1000)
        marked = self._spread(refine, layers)
        if max_cells is not None:
            budget = whole("max_cells", max_cells, 1)
            if self._count_after(marked) > budget:
                marked = self._within(budget, self.team.sum(int(refine.sum())), layers)
            if merge is not None and self.count > budget and self.team.any(merge.any()):
                merge = merge | ~self.ranking.first(2 * budget - self.count)
        return self._function(np.where(marked, 1, 0 if merge is None else -1 * merge), "marks")

    def _within(self, budget: int, too_many: int, layers: int) -> np.ndarray:
        """The marks of as many of the worst cells as the budget pays for."""
        count, marked = 0, np.zeros(len(self.values), bool)
        while too_many - count > 1 + count // 100 and self.count < budget:
            middle = (count + too_many) // 2
            trial = self._spread(self.ranking.first(middle), layers)
            if self._count_after(trial) <= budget:
                count, marked = middle, trial
            else:
                too_many = middle
        return marked

    def _count_after(self, marked: np.ndarray) -> int:
        """Exact on a grid, closure included. Coarsening, which may be refused, does not count."""
        if (numbering := numbering_on(self._mesh)) is None:
            return int(self.count + _GAIN_ELSEWHERE * self.team.sum(int(marked.sum())))
        in_curve_order = numbering.read(self._function(marked))[:, 0].astype(np.int8)
        change = numbering.forest.adaptation(in_curve_order)
        return int(change.forest.offsets[-1]) if change else self.count

    def _spread(self, marked: np.ndarray, layers: int) -> np.ndarray:
        """With each layer, the cells that share a vertex with a marked one join them."""
        for _ in range(layers):
            hat = fd.TestFunction(fd.FunctionSpace(self._mesh, "CG", 1))
            touched = fd.assemble(self._function(marked) * hat * fd.dx).riesz_representation("l2")
            marked = fd.assemble(touched * fd.TestFunction(self._space) * fd.dx).dat.data_ro > 0
        return marked

    def _function(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        function = fd.Function(self._space, name=name)
        function.dat.data_wo[...] = values
        return function
