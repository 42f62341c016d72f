"""Levels, steps and the pace of adaptation, where the user leaves them open."""

from __future__ import annotations

import math

import numpy as np

from samoa_fd.toolkit import level_for

from ._system import System

# Cells of uniform grids at degree 1. Higher degrees get as many nodes.
COARSEST_CELLS = 2**9
SOURCE_CELLS = 2**12  # the coarsest with a source, which must not hide between quadrature points
SCOUTING_CELLS = 2**16  # on which the initial state is first seen
_FEWEST_CELLS, _FORCED_CELLS, _MOST_CELLS = 2**14, 2**17, 2**19  # bounds of the finest

CFL = 0.9
_LEAST_CFL = 0.02
_RADIANS_PER_CELL = 0.06  # of the wave, at degree 1
_FEWEST_STEPS, _FORCED_STEPS, _MOST_STEPS = 8, 24, 200  # between adaptations


def frequency_of(system: System, u: np.ndarray, v: np.ndarray) -> float:
    """The root mean square by energy, in rad/s, or 0 at rest."""
    u = u - system.team.max(float(u.max(initial=-math.inf)))  # a constant must give exactly 0
    elastic = system.stiffness(u)
    potential, kinetic, *rates = system.products(
        (u, elastic),
        (v, system.mass(v)),
        (elastic, system.inverse_mass(elastic)),
        (v, system.stiffness(v)),
    )
    energy = potential + kinetic
    return math.sqrt(max(sum(rates), 0) / energy) if energy > 0 else 0.0


def finest_level(system: System, frequency: float) -> int:
    """It resolves that frequency where the waves are slowest, and so shortest."""
    space, team, squared = system.space, system.team, system.space.element.degree**2
    wavenumber = frequency / team.min(float(system.speeds.min(initial=math.inf)))
    cells = 2 * team.total(space.areas) * (wavenumber / (_RADIANS_PER_CELL * squared)) ** 2
    fewest = _FORCED_CELLS if system.problem.is_forced else _FEWEST_CELLS
    cells = min(max(cells, fewest / squared**2), _MOST_CELLS / squared**1.5)
    return level_for(space.forest, cells)


def accurate_cfl(system: System, frequency: float) -> float:
    """Above degree 1, one with which the error in time falls as fast as that in space."""
    share = (3 * frequency * system.stable_step) ** ((system.space.element.degree - 1) / 2)
    return float(f"{min(max(share, _LEAST_CFL), CFL):.2g}") if frequency else CFL


def steps_between_adaptations(system: System, frequency: float, step: float) -> int:
    """The wave moves by about a radian, which keeps the margin narrower than the wave."""
    most = _FORCED_STEPS if system.problem.is_forced else _MOST_STEPS
    return round(max(1 / max(frequency * step, 1 / most), _FEWEST_STEPS))
