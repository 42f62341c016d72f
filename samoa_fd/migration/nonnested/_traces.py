"""Moves fields that live on edges: traces, and data at the edges' quadrature points.

A new edge that lies on old ones gets the L² projection of their values. One that crosses an old
cell gets the values of the polynomial that best fits the field on that cell's edges.
"""

from __future__ import annotations

from functools import cache, lru_cache, partial
from typing import Any

import firedrake as fd
import numpy as np
from numpy.polynomial import legendre

from samoa_fd.grid._elements import component_of, quadrature_rule, summands_of
from samoa_fd.migration._basis import CORNERS, snapped
from samoa_fd.migration._infinities import keeping_infinities
from samoa_fd.migration._pieces import (
    CACHED_MATRICES,
    Placement,
    barycentric,
    edges_along,
    from_reference,
    modes,
)
from samoa_fd.migration._transfer import Transfer, by_component

_ENDS = np.array([(1, 2), (0, 2), (0, 1)])  # of each edge, the older first


def migrate_trace(transfer: Transfer, old: fd.Function, new: fd.Function) -> None:
    """Sets `new`. It is collective."""
    edges = edges_of(component_of(old.ufl_element()))

    def moved(values: np.ndarray) -> np.ndarray:
        both = np.concatenate([values, _extended(transfer, edges, values)], axis=1)
        result = transfer.pieces.summed(partial(_projection, edges), both)
        return transfer.agreed(new.function_space(), result)

    values = by_component(transfer.old.coefficients(old))
    transfer.set(new, keeping_infinities(transfer.team, moved, values))


class _Edges:
    """The basis on the three edges of the reference triangle, which each run from 0 to 1."""

    def __init__(self, element: Any) -> None:
        (summand,) = summands_of(element)
        self.size: int = summand.space_dimension() // 3  # the nodes on one edge
        self.breaks, self._line = np.array([0.0, 1.0]), None
        if rule := quadrature_rule(summand):
            self.degree, self._nodes = self.size - 1, rule[0][:, 0]
        else:
            self._line = summand.fiat_equivalent.dg_elements[1]
            self.degree = self._line.degree()
            self.breaks = np.union1d(self.breaks, self._line.get_reference_complex().get_vertices())
        along, weights = self.rule(self.breaks)
        self.mass = (self.values(along).T * weights) @ self.values(along)
        # The samples by which a polynomial on the cell is fitted.
        ends = CORNERS[_ENDS][:, :, None]
        self.points = (ends[:, 0] + along[:, None] * (ends[:, 1] - ends[:, 0])).reshape(-1, 2)
        self.to_samples = np.kron(np.eye(3), self.values(along))
        root = np.sqrt(np.tile(weights, 3))[:, None]
        table = root * modes(self.degree, self.points)
        self.fit = np.linalg.pinv(table, 1e-10) @ (root * self.to_samples)
        _, scales, right = np.linalg.svd(table)
        self.bubbles = right[np.count_nonzero(scales > 1e-10 * scales[0]) :].T  # 0 on the edges

    def values(self, along: np.ndarray) -> np.ndarray:
        """One edge's basis, as (points, nodes)."""
        if self._line is not None:
            return self._line.tabulate(0, along[:, None])[0,].T
        at, nodes = (legendre.legvander(2 * x - 1, self.degree) for x in (along, self._nodes))
        return at @ np.linalg.inv(nodes)

    def rule(self, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights that integrate a product of two polynomials between the `breaks`."""
        points, weights = legendre.leggauss(self.degree + 1)
        halves = np.diff(breaks)[:, None] / 2
        return (breaks[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()


edges_of = cache(_Edges)


@lru_cache(CACHED_MATRICES)
def _projection(edges: _Edges, placement: Placement) -> np.ndarray:
    """A piece's contribution to the new cell, from the old cell's coefficients and its modes."""
    size, on_old = edges.size, dict(edges_along(placement.in_old))
    matrix = np.zeros((3 * size, 3 * size + len(edges.fit)))
    for edge, new_edge in edges_along(placement.in_new):
        # Where the ends of the piece's edge lie along the new edge, and along the old one if any.
        sides = [(placement.in_new, new_edge)]
        sides += [(placement.in_old, on_old[edge])] if edge in on_old else []
        spans = [barycentric(np.array(side))[_ENDS[edge], _ENDS[e, 1]] for side, e in sides]
        breaks = np.concatenate([(edges.breaks - a) / (b - a) for a, b in spans])
        along, weights = edges.rule(np.unique(breaks.clip(0, 1)))
        test, *trial = (edges.values(a + along * (b - a)) for a, b in spans)
        if trial:
            columns = slice(on_old[edge] * size, (on_old[edge] + 1) * size)
        else:
            start, end = CORNERS[_ENDS[edge]]
            points = from_reference(placement.in_old, start + along[:, None] * (end - start))
            columns, trial = slice(3 * size, None), [modes(edges.degree, points)]
        moments = np.ptp(spans[0]) * (test.T * weights) @ trial[0]
        matrix[new_edge * size : (new_edge + 1) * size, columns] += np.linalg.solve(
            edges.mass, moments
        )
    return snapped(matrix)


def _extended(transfer: Transfer, edges: _Edges, values: np.ndarray) -> np.ndarray:
    """The modes of a polynomial on each old cell, which fits the values on its edges.

    From degree 3 on, some polynomials vanish on all three edges. Their factors are fitted to the
    values on the edges of the neighbouring cells.
    """
    fitted = edges.fit @ values
    if not edges.bubbles.size:
        return fitted
    numbering, count, copies = transfer.old, len(edges.points), values.shape[2]
    corners = numbering.coefficients(transfer.old_mesh.coordinates)
    # Each cell offers its samples across each edge: a 1, the place and the values. Places count
    # from the edge's older end, since the two sides of a periodic seam have other coordinates.
    starts = corners[:, _ENDS[:, 0], None]
    offers = np.ones((len(values), 3, count, 3 + copies))
    offers[..., 1:3] = (barycentric(edges.points) @ corners)[:, None] - starts
    offers[..., 3:] = (edges.to_samples @ values)[:, None]
    width = count * (3 + copies)
    sums = fd.Cofunction(fd.VectorFunctionSpace(transfer.old_mesh, "HDivT", 0, dim=width).dual())
    numbering.set_sums(sums, offers.reshape(-1, 3, width))
    received = numbering.coefficients(sums).reshape(offers.shape) - offers
    places = (received[..., 1:3] + (starts - corners[:, :1, None])).reshape(-1, 3 * count, 2)
    received = received.reshape(-1, 3 * count, 3 + copies)
    points = places @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    table = received[..., :1] * modes(edges.degree, points)
    misfit = received[..., 3:] - table @ fitted
    return fitted + edges.bubbles @ np.linalg.pinv(table @ edges.bubbles, 1e-8) @ misfit
