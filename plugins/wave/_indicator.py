"""The level that each cell needs for the wave to be as accurate as on the finest grid."""

from __future__ import annotations

import numpy as np

from ._newmark import Solution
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
        errors, energies = _errors_and_energies(system, solution)

        # The mean is weighted by energy. A maximum would be dominated by a corner or an interface.
        at_finest = errors * np.exp2(bits_per_level * (level - self.max_level))
        reference = team.total(energies * at_finest) / max(team.total(energies), 1e-300)
        self.peaks["error"] = max(self.peaks["error"], reference)
        scale = max(reference, _PEAK_FRACTION * self.peaks["error"])
        allowed = _ALLOWED_FRACTION * self._tolerance * scale
        allowed = max(allowed, _ROUNDING * team.max(float(abs(solution.u).max(initial=0))), 1e-150)

        excess_bits = np.log2(np.maximum(errors / allowed, 1e-30))
        bisections = np.ceil(excess_bits / bits_per_level).astype(np.int64)
        wanted = level + np.maximum(bisections, -_MAX_COARSENINGS)
        wanted[self._forced_cells(system, solution.time, horizon)] = self.max_level
        return np.clip(wanted, self.min_level, self.max_level)

    def _forced_cells(self, system: System, time: float, horizon: float) -> np.ndarray:
        """Marks the cells where a source or a driven boundary may act within `horizon` s."""
        forced = np.zeros(len(system.speeds), bool)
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


def _errors_and_energies(system: System, solution: Solution) -> np.ndarray:
    """Each cell's interpolation error and twice its energy, as `cells.c` describes them."""
    space, forest, library = system.space, system.space.forest, system.space.element.library
    wave = library.struct(
        "Wave",
        cells=forest.num_cells,
        nodes=space.local,
        vertices=forest.cell_vertices,
        u=space.with_ghosts(solution.u),
        v=space.with_ghosts(solution.v),
        corners=space.corners,
        areas=space.areas,
        speeds=system.speeds,
        masses=system.masses,
        stiffness=system.stiffness_blocks,
    )
    sums = np.zeros((len(forest.points), 2 * (space.element.degree + 1) + 1))
    library.call("sum_derivatives", wave, sums)
    shared = forest.shared_vertices
    np.add.at(sums, shared.numbers, shared.swap(sums[shared.numbers]))
    results = np.empty((2, forest.num_cells))
    library.call("estimate_errors", wave, sums, *results)
    return results
