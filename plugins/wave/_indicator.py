"""The level that each cell needs for the wave to be as accurate as on the finest grid."""

from __future__ import annotations

import math

import numpy as np

from ._newmark import Solution
from ._space import Space
from ._system import System

# The reference error is the wave's mean error, were it on the finest level everywhere.
_ALLOWED_FRACTION = 0.05  # any cell may have this fraction of the reference error
_PEAK_FRACTION = 0.25  # as a wave fades, the reference error stays above this fraction of its peak
_ROUNDING = 1e-12  # errors below this fraction of the greatest |u| count as rounding
_MAX_COARSENINGS = 4  # the levels that a cell may lose in one adaptation
_SOURCE_FRACTION = 0.01  # where the source is above this fraction of its peak, cells are finest


class Indicator:
    """The refinement indicator. All methods are collective.

    `peaks` holds the greatest reference error and the greatest |source| so far.
    """

    def __init__(self, min_level: int, max_level: int, tolerance: float) -> None:
        self.min_level, self.max_level, self._tolerance = min_level, max_level, tolerance
        self.peaks = {"error": 0.0, "source": 0.0}

    def levels(self, system: System, solution: Solution, horizon: float) -> np.ndarray:
        """The level that each cell needs, for the solution and the next `horizon` s of forcing."""
        space, team = system.space, system.team
        # A bisection divides the cell size by √2, and so the error by 2**bits_per_level.
        level, bits_per_level = space.forest.level.astype(np.int64), (space.element.degree + 1) / 2
        u, v = space.by_cell(solution.u), space.by_cell(solution.v)
        # The time in s that a wave takes from node to node, which gives v's error the unit of u.
        transit_time = np.sqrt(2 * space.areas) / (space.element.degree * system.speeds)
        errors = np.hypot(
            _interpolation_errors(space, u), transit_time * _interpolation_errors(space, v)
        )

        # The mean is weighted by energy. A maximum would be dominated by a corner or an interface.
        potential = _quadratic_form(system.stiffness_blocks, u - u[:, :1])
        energies = potential + _quadratic_form(system.mass_blocks, v)
        at_finest = errors * np.exp2(bits_per_level * (level - self.max_level))
        reference = team.total(energies * at_finest) / max(team.total(energies), 1e-300)
        self.peaks["error"] = max(self.peaks["error"], reference)
        scale = max(reference, _PEAK_FRACTION * self.peaks["error"])
        allowed = _ALLOWED_FRACTION * self._tolerance * scale
        allowed = max(allowed, _ROUNDING * team.max(float(abs(u).max(initial=0))), 1e-150)

        excess_bits = np.log2(np.maximum(errors / allowed, 1e-30))
        bisections = np.ceil(excess_bits / bits_per_level).astype(np.int64)
        wanted = level + np.maximum(bisections, -_MAX_COARSENINGS)
        wanted[self._forced_cells(system, solution.time, horizon)] = self.max_level
        return np.clip(wanted, self.min_level, self.max_level)

    def _forced_cells(self, system: System, time: float, horizon: float) -> np.ndarray:
        """Marks the cells where a source or a driven boundary may act within `horizon` s."""
        forced = np.zeros(len(system.points), bool)
        for edges in system.problem.driven:
            forced[system.space.sides_on(edges)[0]] = True
        if source := system.problem.source:
            points = system.points.reshape(-1, 2)
            with system.team.together():
                extremes = np.abs(source.extremes(points, time, time + horizon))
            magnitudes = np.broadcast_to(extremes.max(axis=0), len(points))
            peak = max(self.peaks["source"], system.team.max(float(magnitudes.max(initial=0))))
            self.peaks["source"] = peak
            threshold = min(_SOURCE_FRACTION * self._tolerance, 0.5) * peak
            forced |= (magnitudes > threshold).reshape(system.points.shape[:2]).any(axis=1)
        return forced


def _quadratic_form(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The quadratic form x · A x of each cell, for its element matrix A and coefficients x."""
    return np.einsum("ci,ci->c", np.einsum("cij,cj->ci", blocks, values), values)


def _interpolation_errors(space: Space, coefficients: np.ndarray) -> np.ndarray:
    """An estimate of each cell's interpolation error, in the field's unit and of order degree + 1.

    The highest derivatives are constant on a cell. Their difference from the neighbouring cells'
    average at its corners is about its size times the next derivatives, which the element lacks.
    """
    degree = space.element.degree
    (ax, ay), (bx, by) = space.axes.transpose(1, 2, 0)
    along_x, along_y = np.array([[by, -ay], [-bx, ax]]) / (ax * by - ay * bx)
    reference = space.element.highest_derivatives @ coefficients.T
    nodal, squares = np.ones(coefficients.shape), np.zeros(len(coefficients))
    counts = space.assemble(nodal)
    for order_y in range(degree + 1):
        derivative = reference
        for first, second in [along_x] * (degree - order_y) + [along_y] * order_y:
            derivative = first * derivative[:-1] + second * derivative[1:]
        nodal[:] = derivative.T
        jumps = (space.by_cell(space.assemble(nodal) / counts) - nodal)[:, :3]  # at the corners
        squares += math.comb(degree, order_y) * np.einsum("ck,ck->c", jumps, jumps)
    return np.sqrt(squares * space.areas**degree)
