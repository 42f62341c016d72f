"""Moves data at quadrature points, by way of the polynomial that fits them in each cell."""

from __future__ import annotations

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd.grid._elements import component_of, quadrature_rule, summands_of
from samoa_fd.migration import _cellwise
from samoa_fd.migration._basis import Basis, basis_of
from samoa_fd.migration._infinities import keeping_infinities
from samoa_fd.migration._pieces import modes
from samoa_fd.migration._transfer import Transfer, by_component

# The points must determine a polynomial this well: the condition number of its discrete mass
# matrix, in an orthonormal basis. It is 1 up to half the rule's degree.
_MAX_CONDITION = 30


def migrate_quadrature(
    transfer: Transfer,
    old: fd.Function,
    new: fd.Function,
    method: str,
    weights: _cellwise.Weights | None,
) -> None:
    """Sets `new`. A cell that does not change keeps its values, though no polynomial fits them."""
    overlap, element = transfer.overlap, component_of(old.ufl_element())
    (basis, table, fit, rule), unchanged = fit_of(element), transfer.pieces.unchanged
    sources = overlap.old_cell[overlap.first_pieces][unchanged]

    def moved(values: np.ndarray) -> np.ndarray:
        fitted, kept = fit @ values, overlap.fetched(values)[sources]
        if method == "interpolate":
            result = table @ _cellwise.interpolated(overlap, basis, fitted)
        elif method == "mass":
            result = table @ _cellwise.projected(overlap, basis, fitted, weights)
        else:
            low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
            fitted = _cellwise.limited(basis, fitted, low, high)
            result = table @ _cellwise.bounded(overlap, basis, fitted, weights)
            if weights is None:  # rounding may pass the bounds
                bounds = (
                    extreme.reduceat(overlap.fetched(each)[overlap.old_cell], overlap.first_pieces)
                    for extreme, each in ((np.minimum, low), (np.maximum, high))
                )
                result = np.clip(result, *bounds)
        if weights is not None and weights[0] is not None:
            before, after = overlap.fetched(weights[0])[sources], weights[1][unchanged]
            kept *= np.divide(before, after, out=np.ones_like(after), where=after > 0)[
                :, None, None
            ]
        result[unchanged] = kept
        # Cells share the points on their edges. This mean is the projection with a lumped mass.
        sizes = overlap.new.areas() * (1 if weights is None else weights[1])
        shares = sizes[:, None] * rule
        return transfer.agreed(new.function_space(), result, shares)

    values = by_component(transfer.old.coefficients(old))
    transfer.set(new, keeping_infinities(transfer.team, moved, values))


@cache
def fit_of(element: Any) -> tuple[Basis, np.ndarray, np.ndarray, np.ndarray]:
    """A DG basis, its values at the points, the least-squares fit to them, and their weights.

    The degree is the highest that the rule both determines well and integrates exactly, so the fit
    keeps the integral.
    """
    rule = quadrature_rule(summands_of(element)[0])
    assert rule is not None
    (points, weights), degree = rule, 0
    while True:
        table = modes(degree + 1, points)
        mass = 2 * (table.T * weights) @ table
        if np.abs(mass[0, 1:]).max() > 1e-10 or np.linalg.cond(mass) > _MAX_CONDITION:
            break
        degree += 1
    basis = basis_of(fd.FiniteElement("DG", fd.triangle, degree))
    table = basis.values(points)[:, 0]
    return basis, table, np.linalg.solve((table.T * weights) @ table, table.T * weights), weights
