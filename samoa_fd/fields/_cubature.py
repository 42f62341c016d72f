"""Means of a formula over cells and a span of time, by adaptive cubature.

Cells are cut into pieces, each a triangle over an interval of time, until the formula's bounds on
them show the integral over the whole grid to be accurate. A smooth piece takes a fixed rule. One
that holds a jump takes pseudo-random points, so that the errors along a straight edge cancel.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from samoa_fd.fields._formula import Formula
from samoa_fd.fields._intervals import bounds
from samoa_fd.forest._forest import Forest
from samoa_fd.forest._triangles import bisect

_TOLERANCE = 1e-3  # of the integral of the magnitude: for the smooth error, and for the random one
_LARGE = 2.0**-8  # of the domain: a larger piece may hide a bump, however little it varies
_MAX_ROUNDS, _MAX_PIECES = 48, 2**18
_INSET = 1e-9  # of a piece: a jump that only touches it does not count
_SAMPLES = 4  # in a piece with a jump
# The steps of an evenly spread sequence in a cube: the inverse powers of the root of x⁴ = x + 1.
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4)
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio

_PIECE = np.dtype(
    [("corners", float, (3, 2)), ("times", float, 2), ("cell", np.intp), ("share", float)]
)


def fixed_rule(
    function: Callable[[Any, Any, Any], Any], corners: np.ndarray, start: Any, end: Any, nodes: int
) -> np.ndarray:
    """Means by the three-point rule of degree 2, and by Gauss's with some `nodes` in time."""
    points = corners.transpose(2, 1, 0)
    x, y = points / 2 + (points[:, :1] + points[:, 1:2] + points[:, 2:]) / 6
    total = np.zeros(x.shape)
    for node, weight in zip(*np.polynomial.legendre.leggauss(nodes), strict=True):
        total += weight / 2 * function(x, y, start + (end - start) * (1 + node) / 2)
    return (total[0] + total[1] + total[2]) / 3


def formula_means(formula: Formula, forest: Forest, start: float, end: float) -> np.ndarray:
    """The mean over each cell and the span. It is collective, and no partition changes its bits."""
    team, areas = forest.team, forest.areas() / np.abs(forest.roots.signed_areas).sum()
    pieces = np.empty(forest.num_cells, _PIECE)
    pieces["corners"], pieces["times"] = forest.corners(), (start, end)
    pieces["cell"], pieces["share"] = np.arange(forest.num_cells), 1.0
    found, made = _assess(formula, pieces, areas), 0
    for _ in range(_MAX_ROUNDS):
        means, errors, deviations = found
        allowed = _TOLERANCE * team.total(np.nan_to_num(np.abs(means)) * _sizes(pieces, areas))
        rough = np.zeros(len(pieces), bool)
        for each, power in ((errors, 1), (deviations, 2)):
            if (worst := team.max(float(each.max(initial=0)))) > 0:
                shares = (each / worst) ** power
                if worst * (total := team.total(shares)) ** (1 / power) > allowed:
                    rough |= shares > team.total(shares**2) / total / 4
        count = team.sum(int(rough.sum()))
        if not count or (made := made + 4 * count) > _MAX_PIECES:
            break
        children = _split(formula, pieces[rough])
        pieces = np.concatenate([pieces[~rough], children])
        found = np.hstack([found[:, ~rough], _assess(formula, children, areas)])
    return np.bincount(pieces["cell"], found[0] * pieces["share"], forest.num_cells)


def _sizes(pieces: np.ndarray, areas: np.ndarray) -> np.ndarray:
    return pieces["share"] * areas[pieces["cell"]]


def _box(pieces: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The intervals of x, y and t."""
    ends = [
        (np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c))
        for a, b, c in pieces["corners"].T
    ]
    ends.append((pieces["times"][:, 0], pieces["times"][:, 1]))
    return [(low + _INSET * (high - low), high - _INSET * (high - low)) for low, high in ends]


def _assess(formula: Formula, pieces: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Rows of the pieces' means, and of their integrals' errors and standard deviations."""
    low, high, jumps = bounds(formula, *_box(pieces))
    starts, ends = pieces["times"].T
    sizes, nodes = _sizes(pieces, areas), 1 + ("t" in formula.variables)
    with np.errstate(all="ignore"):
        means = fixed_rule(formula, pieces["corners"], starts, ends, nodes)
        spread = np.nan_to_num(high - low, posinf=1e100) * np.isfinite(means)
        relative = np.fmin(spread / np.maximum(np.abs(low), np.abs(high)), 1)
        if (jumps := jumps & (spread > 0)).any():
            means[jumps] = _random_rule(formula, pieces[jumps])
    errors = 0.1 * spread * np.where(sizes > _LARGE, 1, relative**2)
    deviations = spread / (2 * math.sqrt(_SAMPLES))
    return np.array([means, sizes * errors * ~jumps, sizes * deviations * jumps])


def _random_rule(formula: Formula, pieces: np.ndarray) -> np.ndarray:
    """Means over points that are shifted by a hash of each piece's place."""
    (a, b, c), (start, end) = pieces["corners"].transpose(1, 2, 0), pieces["times"].T
    state, shifts = np.zeros(len(pieces), np.uint64), []
    for number in (*(a + b + c), start, end, start, end):
        state = (state ^ state >> np.uint64(29) ^ number.copy().view(np.uint64)) * _MIXER
        shifts.append((state >> np.uint64(11)) * 2.0**-53)
    total = np.zeros(len(pieces))
    for sample in range(_SAMPLES):
        u, v, w = (np.array(shifts[-3:]) + sample * _STRIDES[:, None]) % 1
        x, y = a + np.sqrt(u) * (b - a + v * (c - b))
        total += formula(x, y, start + w * (end - start))
    return total / _SAMPLES


def _split(formula: Formula, pieces: np.ndarray) -> np.ndarray:
    """Cuts pieces in four in space, in two in time, or both, by which way they vary more."""
    in_space, in_time = np.ones(len(pieces), bool), np.zeros(len(pieces), bool)
    if "t" in formula.variables:
        x, y, t = _box(pieces)
        at_x, at_y, at_t = (((low + high) / 2,) * 2 for low, high in (x, y, t))
        across, along = bounds(formula, x, y, at_t), bounds(formula, at_x, at_y, t)
        with np.errstate(all="ignore"):
            ratio = np.divide(across[1] - across[0], along[1] - along[0])
        in_space, in_time = ~(ratio < 0.5), ~(ratio > 2)
    halves = pieces[in_time].repeat(2)
    halves["times"][::2, 1] = halves["times"][1::2, 0] = pieces["times"][in_time].mean(axis=1)
    halves["share"] /= 2
    pieces = np.concatenate([pieces[~in_time], halves])
    in_space = np.concatenate([in_space[~in_time], in_space[in_time].repeat(2)])
    quarters = pieces[in_space].repeat(4)
    quarters["corners"] = bisect(bisect(pieces["corners"][in_space]))
    quarters["share"] /= 4
    return np.concatenate([pieces[~in_space], quarters])
