"""Any element that has values inside a cell: its reference basis, its nodes and its mapping."""

from __future__ import annotations

from collections import defaultdict
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg
from finat.element_factory import create_element

from samoa_fd._errors import InputError
from samoa_fd.grid._elements import is_transformed, summands_of
from samoa_fd.migration._pieces import (
    CACHED_MATRICES,
    WHOLE,
    Placement,
    area,
    as_triangle,
    barycentric,
    edges_along,
    from_reference,
    to_reference,
)

Derivative = tuple[int, int]  # the orders in x and y


@cache
def reference_of(element: Any) -> Reference:
    """For one component of a UFL element."""
    return Reference(element)


class Reference:
    """FIAT's basis of an element, or those of an enriched element's summands one after another.

    It may have more functions than the element has nodes, since FInAT builds such elements as
    Bell's from a larger one.
    """

    def __init__(self, element: Any) -> None:
        whole = create_element(element)
        self.summands, self._mapping = summands_of(element), element.mapping()
        self._bases = [each.fiat_equivalent for each in self.summands]
        self.degree: int = max(each.degree() for each in self._bases)
        self.shape: tuple[int, ...] = whole.value_shape
        self.is_broken: bool = whole.is_dg()
        self.is_transformed = is_transformed(element)
        vertices, cells = np.array(whole.complex.get_vertices()), whole.complex.get_topology()[2]
        self.split = tuple(as_triangle(vertices[list(each)]) for each in cells.values())
        if abs(sum(map(area, self.split)) - 0.5) > 1e-12:
            raise InputError(
                f"the subcells of the element {element} do not cover the cell, so it cannot be "
                "migrated; add 'equispaced' to its variant, as in 'equispaced,iso(3)'"
            )
        sizes = [each.space_dimension() for each in self._bases]
        self._summand = np.repeat(np.arange(len(sizes)), sizes)  # of each basis function

    def tabulated(self, points: np.ndarray, order: int = 0) -> dict[Derivative, np.ndarray]:
        """The basis and its derivatives, each as (points, components, functions)."""
        tables = [each.tabulate(order, points) for each in self._bases]
        return {
            key: np.concatenate([t[key].reshape(len(t[key]), -1, len(points)) for t in tables]).T
            for key in tables[0]
        }

    def push_forward(self, jacobians: np.ndarray) -> np.ndarray:
        """For Jacobians (cells, 2, 2), the matrices from reference components to physical ones."""
        determinants = np.linalg.det(jacobians)[:, None, None]
        covariant, contravariant = np.linalg.inv(jacobians).swapaxes(1, 2), jacobians / determinants
        identity = np.eye(int(np.prod(self.shape))) * np.ones_like(determinants)
        factors = {
            "identity": [identity],
            "custom": [identity],
            "L2 Piola": [identity / determinants],
            "covariant Piola": [covariant],
            "contravariant Piola": [contravariant],
            "double covariant Piola": [covariant, covariant],
            "double contravariant Piola": [contravariant, contravariant],
            "covariant contravariant Piola": [covariant, contravariant],
        }[self._mapping]
        return factors[0] if len(factors) == 1 else kronecker(*factors)

    @cached_property
    def has_dependent_nodes(self) -> bool:
        """Whether the summands' nodes fail to determine their sum, as those of CG1 + DG0 do."""
        return len(self._bases) > 1 and bool(np.linalg.cond(self._vandermonde) > 1e10)

    @cached_property
    def constants(self) -> list[np.ndarray]:
        """Candidates for the matrix from a constant's reference components to its coefficients."""
        at_nodes = self._nodes[1][0, 0].sum(axis=1)
        if not self.has_dependent_nodes:
            return [self._from_nodes @ at_nodes]
        alone = self._summand == np.arange(len(self._bases))[:, None]
        return [each[:, None] * (self._from_nodes @ at_nodes) for each in alone]

    def interpolation(self, placement: Placement) -> np.ndarray:
        """A piece's contribution to the new cell's interpolant, from the old coefficients."""
        return _interpolation(self, placement)

    def _at_nodes(self, placement: Placement) -> np.ndarray:
        """The new cell's nodes applied to the old cell's basis, at their points in a piece."""
        points, weights = self._nodes
        in_piece = to_reference(placement.in_new, points)
        shares = _shares(placement, points)
        matrix = np.zeros((len(self._summand),) * 2)
        if not (inside := shares > 0).any():
            return matrix
        corners = from_reference(placement.in_old, to_reference(placement.in_new, np.array(WHOLE)))
        jacobian = (corners[1:] - corners[0]).T  # from the new reference cell to the old one
        pull_back = np.linalg.inv(self.push_forward(jacobian[None])[0])
        at = from_reference(placement.in_old, in_piece[inside])
        tables = self.tabulated(at, max(map(sum, weights)))
        for (in_x, in_y), weight in weights.items():
            chain = np.ones(1)  # the chain rule's factors, by the order in the old y
            for axis in [0] * in_x + [1] * in_y:
                chain = np.convolve(chain, jacobian[:, axis])
            table = sum(factor * tables[in_x + in_y - k, k] for k, factor in enumerate(chain))
            shared = weight[:, inside] * shares[inside, None]
            matrix += np.tensordot(shared, pull_back @ table, 2)
        return matrix

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, dict[Derivative, np.ndarray]]:
        """The nodes' points, and for each derivative their weights (nodes, points, components)."""
        nodes = [node for basis in self._bases for node in basis.dual_basis()]
        points = dict.fromkeys(p for node in nodes for p in (*node.pt_dict, *node.deriv_dict))
        place = {point: k for k, point in enumerate(points)}
        weights: Any = defaultdict(lambda: np.zeros((len(nodes), len(points), *self.shape)))
        for row, node in enumerate(nodes):
            for point, terms in node.pt_dict.items():
                for weight, component in terms:
                    weights[0, 0][row, place[point], *component] += weight
            for point, terms in node.deriv_dict.items():
                for weight, derivative, component in terms:
                    weights[tuple(derivative)][row, place[point], *component] += weight
        shape = (len(nodes), len(points), -1)
        return np.array(list(points)), {k: weights[k].reshape(shape) for k in [(0, 0), *weights]}

    @cached_property
    def _vandermonde(self) -> np.ndarray:
        return self._at_nodes(Placement(WHOLE, WHOLE))

    @cached_property
    def _coupled(self) -> np.ndarray:
        """Which nodes see which functions. Summands with dependent nodes migrate one by one."""
        return (self._summand[:, None] == self._summand) | (not self.has_dependent_nodes)

    @cached_property
    def _from_nodes(self) -> np.ndarray:
        return scipy.linalg.inv(self._vandermonde * self._coupled)


@lru_cache(CACHED_MATRICES)
def _interpolation(reference: Reference, placement: Placement) -> np.ndarray:
    return reference._from_nodes @ (reference._at_nodes(placement) * reference._coupled)


def _shares(placement: Placement, points: np.ndarray) -> np.ndarray:
    """The weight of a piece's values at points of its new cell. A cell's pieces add up to 1.

    Inside the cell it is the piece's share of the angle around the point. On the cell's boundary
    only pieces with an edge there count, so that a node on an edge sees only the field's trace.
    """
    corners = np.array(placement.in_new)
    weights = barycentric(to_reference(placement.in_new, points))
    tolerance = 1e-13 / np.ptp(corners, axis=0).max()
    inside, on_edge = (weights > -tolerance).all(axis=1), np.abs(weights) <= tolerance
    ahead, behind = (np.roll(corners, k, axis=0) @ [1, 1j] - corners @ [1, 1j] for k in (1, 2))
    angles = np.abs(np.angle(ahead / behind)) / (2 * np.pi)
    at_corner = on_edge.sum(axis=1) == 2
    shares = np.where(at_corner, angles[weights.argmax(axis=1)], 1 - on_edge.any(axis=1) / 2)
    along = on_edge[:, [edge for edge, _ in edges_along(placement.in_new)]].sum(axis=1)
    on_boundary = (np.abs(barycentric(points)) <= 1e-13).any(axis=1)
    return inside * np.where(on_boundary, along / (1 + at_corner), shares)


def kronecker(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The Kronecker product for each cell."""
    shape = (len(a), a.shape[1] * b.shape[1], a.shape[2] * b.shape[2])
    return np.einsum("cim,cjn->cijmn", a, b).reshape(shape)
