"""The level that each cell needs for the wave to be as accurate as on the finest grid."""

from __future__ import annotations

import math

import numpy as np

from ._newmark import Motion
from ._space import Space
from ._system import System

_SHARE = 0.05  # of the error that the wave has on the finest level: what any cell may have
_FADED = 0.25  # of the greatest such error so far, below which a fading wave is not followed
_ROUNDING = 1e-12  # of the greatest |u|
_MOST_COARSENINGS = 4
_SOURCE_SHARE = 0.01  # of the source's greatest value so far, from which it needs the finest cells


class Indicator:
    """It remembers the greatest error and source so far. All of it is collective."""

    def __init__(self, min_level: int, max_level: int, tolerance: float) -> None:
        self.min_level, self.max_level, self._tolerance = min_level, max_level, tolerance
        self.peaks = {"error": 0.0, "source": 0.0}

    def levels(self, system: System, motion: Motion, horizon: float) -> np.ndarray:
        """For the wave as it is, and for what is forced within the time `horizon`."""
        space, team = system.space, system.team
        level, gain = space.forest.level.astype(np.int64), (space.element.degree + 1) / 2
        u, v = space.by_cell(motion.u), space.by_cell(motion.v)
        crossing = np.sqrt(2 * space.areas) / (space.element.degree * system.speeds)  # s
        errors = np.hypot(_errors(space, u), crossing * _errors(space, v))

        # A mean by energy, since a corner or an interface would rule the greatest error.
        energies = _squares(system.stiffness_blocks, u - u[:, :1]) + _squares(system.mass_blocks, v)
        at_finest = errors * np.exp2(gain * (level - self.max_level))
        usual = team.total(energies * at_finest) / max(team.total(energies), 1e-300)
        self.peaks["error"] = max(self.peaks["error"], usual)
        allowed = _SHARE * self._tolerance * max(usual, _FADED * self.peaks["error"])
        allowed = max(allowed, _ROUNDING * team.max(float(abs(u).max(initial=0))), 1e-150)

        steps = np.ceil(np.log2(np.maximum(errors / allowed, 1e-30)) / gain).astype(np.int64)
        wanted = level + np.maximum(steps, -_MOST_COARSENINGS)
        wanted[self._forced(system, motion.time, horizon)] = self.max_level
        return np.clip(wanted, self.min_level, self.max_level)

    def _forced(self, system: System, time: float, horizon: float) -> np.ndarray:
        """The cells in which waves may arise from nothing."""
        forced = np.zeros(len(system.points), bool)
        for edges in system.problem.driven:
            forced[system.space.sides_on(edges)[0]] = True
        if source := system.problem.source:
            points = system.points.reshape(-1, 2)
            with system.team.together():
                extremes = np.abs(source.extremes(points, time, time + horizon))
            sizes = np.broadcast_to(extremes.max(axis=0), len(points))
            peak = max(self.peaks["source"], system.team.max(float(sizes.max(initial=0))))
            self.peaks["source"], least = peak, min(_SOURCE_SHARE * self._tolerance, 0.5) * peak
            forced |= (sizes > least).reshape(system.points.shape[:2]).any(axis=1)
        return forced


def _squares(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("ci,ci->c", np.einsum("cij,cj->ci", blocks, values), values)


def _errors(space: Space, coefficients: np.ndarray) -> np.ndarray:
    """In the unit of the field, and of the order degree + 1.

    The highest derivatives are constant on a cell. They differ from their means at its corners by
    its size times the next derivatives, which the element lacks.
    """
    degree = space.element.degree
    (ax, ay), (bx, by) = space.axes.transpose(1, 2, 0)
    along_x, along_y = np.array([[by, -ay], [-bx, ax]]) / (ax * by - ay * bx)
    reference = space.element.highest @ coefficients.T
    spread, squares = np.ones(coefficients.shape), np.zeros(len(coefficients))
    counts = space.summed(spread)
    for times_y in range(degree + 1):
        derivative = reference
        for first, second in [along_x] * (degree - times_y) + [along_y] * times_y:
            derivative = first * derivative[:-1] + second * derivative[1:]
        spread[:] = derivative.T
        gaps = (space.by_cell(space.summed(spread) / counts) - spread)[:, :3]  # at the corners
        squares += math.comb(degree, times_y) * np.einsum("ck,ck->c", gaps, gaps)
    return np.sqrt(squares * space.areas**degree)
