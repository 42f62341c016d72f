"""Small matrices that transfer an element's coefficients between a cell and a part of it.

Their `corners` (kinds, 3, 3) are those of the parts in the cell's barycentric coordinates.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import FIAT
import numpy as np
from finat.element_factory import create_element

from samoa_fd._errors import InputError
from samoa_fd.grid._elements import (
    component_of,
    is_transformed,
    quadrature_rule,
    summands_of,
    support_of,
)

_ROUNDING = 1e-12  # of a barycentric coordinate, or of a matrix entry that should be 0
# A point inside the reference triangle, on no line through two points with rational coordinates.
_GENERIC_POINT = np.array([0.1 * np.pi, 0.1 * np.e])
_TRIANGLE = FIAT.ufc_simplex(2)


def cell_transfers_of(element: Any) -> CellTransfers | None:
    """For a UFL element that is not mixed; None if its basis depends on more than the Jacobian."""
    return _cell_transfers(component_of(element))


@cache
def _cell_transfers(element: Any) -> CellTransfers | None:
    support, summands = support_of(element), summands_of(element)
    if support == "cells":
        return None if is_transformed(element) else _OnCells(element)
    if len(summands) > 1:
        raise InputError(
            f"multigrid cannot transfer the element {element}, a sum with parts on edges or at "
            "points; give the solver a transfer manager of your own, or use another preconditioner"
        )
    if rule := quadrature_rule(summands[0]):
        points = rule[0] if support == "points" else _on_each_edge(rule[0])
    else:
        points = _functionals(summands[0].fiat_equivalent)[0]
    return _AtNearestNode(points)


class CellTransfers:
    is_continuous = False  # whether the cells that share a node give it the same value

    def prolongation(self, corners: np.ndarray) -> np.ndarray:
        """(kinds, nodes of the part, nodes of the cell)."""
        raise NotImplementedError

    def injection(self, corners: np.ndarray) -> np.ndarray:
        """(kinds, nodes of the cell, nodes of the part), to be added up over the cell's parts."""
        raise NotImplementedError


class _OnCells(CellTransfers):
    """Interpolation by the element's functionals. Into a DG space, injection is L² projection."""

    def __init__(self, element: Any) -> None:
        finat_element = create_element(element)
        self._element, self._mapping = finat_element.fiat_equivalent, element.mapping()
        self._is_broken = finat_element.is_dg()
        self.is_continuous = self._is_broken or element.sobolev_space.name != "L2"
        if self._is_broken:
            rule = FIAT.create_quadrature(finat_element.complex, 2 * self._element.degree())
            self._points, self._quadrature = np.asarray(rule.get_points()), rule.get_weights()
            weights = np.einsum("pci,p->ipc", self._values(self._points), self._quadrature)
        else:
            self._points, weights = _functionals(self._element)
        # Neither moments nor the functionals of an enriched element are dual to the basis.
        self._to_dual = np.linalg.inv(np.tensordot(weights, self._values(self._points), 2))
        self._weights = np.tensordot(self._to_dual, weights, 1)

    def prolongation(self, corners: np.ndarray) -> np.ndarray:
        values = self._pull_backs(corners)[:, None] @ self._values(_in_cell(corners, self._points))
        return _cleaned(np.einsum("ipc,kpcj->kij", self._weights, values))

    def injection(self, corners: np.ndarray) -> np.ndarray:
        push_forwards = np.linalg.inv(self._pull_backs(corners))[:, None]
        if self._is_broken:
            weights = np.abs(np.linalg.det(_jacobians(corners)))[:, None] * self._quadrature
            tests = self._values(_in_cell(corners, self._points))
            values = push_forwards @ self._values(self._points)
            return self._to_dual @ np.einsum("kp,kpci,kpcj->kij", weights, tests, values)
        points, is_inside = _in_parts(corners, self._points)
        values = push_forwards @ self._values(points) * is_inside[..., None, None]
        return _cleaned(np.einsum("ipc,kpcj->kij", self._weights, values))

    def _values(self, points: np.ndarray) -> np.ndarray:
        """The reference basis at points (..., 2), as (..., components, nodes)."""
        # A rank may have no cells, and FIAT cannot tabulate at no points.
        table = self._element.tabulate(0, np.vstack([points.reshape(-1, 2), _GENERIC_POINT]))[0, 0]
        table = table.reshape(len(table), -1, table.shape[-1]).T[:-1]
        return table.reshape(*points.shape[:-1], *table.shape[1:])

    def _pull_backs(self, corners: np.ndarray) -> np.ndarray:
        """From the cell's reference values to the part's, as (kinds, components, components)."""
        jacobians = _jacobians(corners)
        determinants = np.linalg.det(jacobians)[:, None, None]
        covariant = jacobians.transpose(0, 2, 1)
        contravariant = determinants * np.linalg.inv(jacobians)
        factors = {
            "identity": [],
            "L2 Piola": [determinants],
            "covariant Piola": [covariant],
            "contravariant Piola": [contravariant],
            "double covariant Piola": [covariant, covariant],
            "double contravariant Piola": [contravariant, contravariant],
            "covariant contravariant Piola": [covariant, contravariant],
        }[self._mapping]
        product = np.ones_like(determinants)
        for factor in factors:
            size = product.shape[1] * factor.shape[1]
            product = np.einsum("kij,kmn->kimjn", product, factor).reshape(-1, size, size)
        return product


class _AtNearestNode(CellTransfers):
    """For values at quadrature points or on edges: a node takes the nearest one's value."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = points

    def prolongation(self, corners: np.ndarray) -> np.ndarray:
        return self._nearest(_in_cell(corners, self._points))

    def injection(self, corners: np.ndarray) -> np.ndarray:
        # Moved along its edge, a node of a trace lies on one edge of one part.
        sides = _barycentric(self._points) > _ROUNDING
        along = sides * _barycentric(_GENERIC_POINT)
        along = along[:, 1:] / along.sum(axis=1, keepdims=True) - self._points
        points, is_inside = _in_parts(corners, self._points + 1e-9 * along)
        return self._nearest(points) * is_inside[..., None]

    def _nearest(self, points: np.ndarray) -> np.ndarray:
        """For points (..., 2), rows of the identity. A node on a point's own edge goes first."""
        points, nodes = _barycentric(points)[..., None, :], _barycentric(self._points)
        share_edge = ((np.abs(points) < _ROUNDING) & (np.abs(nodes) < _ROUNDING)).any(axis=-1)
        distances = np.linalg.norm(points - nodes, axis=-1) - 2 * share_edge
        return np.eye(len(nodes))[distances.argmin(axis=-1)]


def _functionals(element: Any) -> tuple[np.ndarray, np.ndarray]:
    """The points of a FIAT element's functionals, and their weights (nodes, points, components)."""
    functionals = [each.get_point_dict() for each in element.dual_basis()]
    places = {point: at for at, point in enumerate({p: 0 for each in functionals for p in each})}
    weights = np.zeros((len(functionals), len(places), *element.value_shape()))
    for node, functional in enumerate(functionals):
        for point, terms in functional.items():
            for weight, component in terms:
                weights[node, places[point], *component] += weight
    return np.array(list(places)), weights.reshape(*weights.shape[:2], -1)


def _on_each_edge(points: np.ndarray) -> np.ndarray:
    return np.vstack([_TRIANGLE.get_entity_transform(1, edge)(points) for edge in range(3)])


def _barycentric(points: np.ndarray) -> np.ndarray:
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def _jacobians(corners: np.ndarray) -> np.ndarray:
    """Of the maps from the parts' reference coordinates to the cell's."""
    return (corners[:, 1:, 1:] - corners[:, :1, 1:]).transpose(0, 2, 1)


def _in_cell(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The reference points of each part in the cell's coordinates, as (kinds, points, 2)."""
    return _barycentric(points) @ corners[..., 1:]


def _in_parts(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell's reference points in each part's coordinates, and whether they lie in that part.

    A point between parts belongs to that which it enters on its way to a fixed inner point.
    """
    inverses = np.linalg.inv(_jacobians(corners)).transpose(0, 2, 1)
    own, goal = (
        _barycentric((each - corners[:, :1, 1:]) @ inverses) for each in (points, _GENERIC_POINT)
    )
    is_inside = np.where(np.abs(own) > _ROUNDING, own > 0, goal > 0).all(axis=-1)
    return own[..., 1:] * is_inside[..., None], is_inside


def _cleaned(matrices: np.ndarray) -> np.ndarray:
    largest = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    return np.where(np.abs(matrices) > _ROUNDING * largest, matrices, 0)
