"""Prolongation and restriction matrices for one bisection, on the reference triangle."""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import Any

import FIAT
import numpy as np
import scipy.linalg
from finat.element_factory import create_element

from samoa_fd._errors import InputError
from samoa_fd.forest._overlap import KINDS
from samoa_fd.grid._elements import component_of, unbroken_of

# These spaces are nested: the space on a grid is a subspace of that on any refinement of it.
_NESTED_FAMILIES = (
    "Lagrange",
    "Discontinuous Lagrange",
    "Bernstein",
    "Raviart-Thomas",
    "Discontinuous Raviart-Thomas",
    "Brezzi-Douglas-Marini",
    "Nedelec 1st kind H(curl)",
    "Nedelec 2nd kind H(curl)",
)
TRIANGLE = FIAT.ufc_simplex(2)
CORNERS = np.array(TRIANGLE.get_vertices())
_ON_EDGE = 1e-12  # a point is on the edge between two children to this barycentric tolerance


@cache
def has_basis(element: Any) -> bool:
    """Whether `basis_of` takes a UFL element. If so, its spaces are nested under refinement."""
    unbroken = unbroken_of(component_of(element))
    if type(unbroken).__name__ != "FiniteElement":
        return False
    family = unbroken.family()
    is_linear = family == "Kong-Mulder-Veldhuizen" and unbroken.degree() == 1  # has no bubbles
    nested = family in _NESTED_FAMILIES or is_linear
    return nested and not create_element(unbroken).complex.is_macrocell()


@cache
def basis_of(element: Any) -> Basis:
    """The `Basis` of one component of a UFL element that is not mixed."""
    if not has_basis(element):
        raise InputError(
            f"the {element.family()} element {element} cannot be migrated without a mesh; "
            "Lagrange, DG and Bernstein elements can, so use one of those, or call migrate"
        )
    component = component_of(element)
    unbroken = unbroken_of(component)
    return _basis(unbroken, unbroken is not component)


@cache
def _basis(element: Any, broken: bool) -> Basis:
    return Basis(create_element(element), element.mapping(), broken)


class Basis:
    """An element's reference basis, and the matrices that transfer its coefficients.

    A transfer's matrices have the shape (6, target nodes, source nodes), with one for each kind of
    bisection in `KINDS`. Cells have their corners ordered from the oldest to the newest.
    """

    def __init__(self, element: Any, mapping: str, broken: bool) -> None:
        self._element, self._mapping = element.fiat_equivalent, mapping
        self.degree: int = self._element.degree()  # of the highest polynomial in the space
        self.is_lagrange = mapping == "identity"
        self.is_hdiv = mapping == "contravariant Piola"
        self.is_broken: bool = broken or element.is_dg()
        rule = FIAT.create_quadrature(TRIANGLE, 2 * self.degree)
        self._points, self._weights = np.asarray(rule.get_points()), rule.get_weights()

    def values(self, points: np.ndarray) -> np.ndarray:
        """The reference basis at points, as (points, components, nodes)."""
        return self._tabulated(points, (0, 0))

    @cached_property
    def prolongation(self) -> np.ndarray:
        """From a parent's coefficients to its child's, which represent the same function."""
        own = _rows(self.values(self._points))
        parents = [
            _rows(self._pull_back(kind) @ self.values(_in_parent(kind, self._points)))
            for kind in KINDS
        ]
        return snapped(np.linalg.pinv(own) @ np.array(parents))

    @cached_property
    def projection(self) -> np.ndarray:
        """For Lagrange elements, a child's contribution to the L² projection onto its parent."""
        values = self.values(self._points)[:, 0]
        mass = values.T @ (self._weights[:, None] * values)
        return snapped(np.linalg.solve(mass, self.prolongation.transpose(0, 2, 1) @ mass / 2))

    @cached_property
    def mass(self) -> np.ndarray:
        """The mass matrices (terms, nodes, nodes) on a cell of area 1, by pair of components."""
        values = self.values(self._points)
        products = np.einsum("p,pai,pbj->abij", 2 * self._weights, values, values)
        return np.ascontiguousarray(products.reshape(-1, *products.shape[2:]))

    @cached_property
    def unit_vectors(self) -> np.ndarray:
        """For H(div) and H(curl), the coefficients (2, nodes) of the reference unit vectors."""
        targets = np.tile(np.eye(2), (len(self._points), 1))
        return snapped(np.linalg.pinv(_rows(self.values(self._points))) @ targets).T

    @cached_property
    def injection(self) -> np.ndarray | None:
        """For Lagrange elements, a child's contribution to its parent's interpolant.

        It is None unless the parent's nodes are among its children's, as at degrees 1 and 2. Only
        then does interpolating one level after another equal interpolating at once.
        """
        points, to_coefficients = self.nodes
        contributions = []
        for kind in range(len(KINDS)):
            moved, share = in_child(kind, points)
            values = self.values(moved * (share > 0)[:, None])[:, 0]
            contributions.append(snapped(to_coefficients @ (share[:, None] * values)))
        is_nested = (np.count_nonzero(contributions, axis=2) <= 1).all() and self.degree > 0
        return np.array(contributions) if is_nested else None

    @cached_property
    def restriction(self) -> np.ndarray:
        """For H(div) and H(curl), a child's contribution to its parent's commuting interpolant.

        It solves three least-squares problems in turn, each in the null space of those before: for
        the children's traces on the parent's edges, their divergence or curl, and their values.
        """
        size, contributions = self._element.space_dimension(), []
        for pair in ((0, 1), (2, 3), (4, 5)):
            to_children = np.vstack([self.prolongation[kind] for kind in pair])
            fit, free = np.zeros((size, 2 * size)), np.eye(size)
            for norms in zip(*(self._norm_matrices(KINDS[kind]) for kind in pair), strict=True):
                children = scipy.linalg.block_diag(*norms)
                parent = children @ to_children
                if free.size:
                    left, scales, right = np.linalg.svd(parent @ free)
                    rank = np.count_nonzero(scales > 1e-9 * np.abs(parent).max())
                    inverse = right[:rank].T @ (left[:, :rank] / scales[:rank]).T
                    fit += free @ inverse @ (children - parent @ fit)
                    free = free @ right[rank:].T
            contributions += np.hsplit(fit, 2)
        return snapped(np.array(contributions))

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """For Lagrange elements: the nodal points, and the matrix from values there to nodes."""
        functionals = [node.get_point_dict() for node in self._element.dual_basis()]
        points = list(dict.fromkeys(point for each in functionals for point in each))
        weights = [[sum(w for w, _ in each.get(p, ())) for p in points] for each in functionals]
        return np.array(points), np.array(weights, np.float64)

    @cached_property
    def mean(self) -> np.ndarray:
        """For Lagrange elements, the row that gives the mean over the cell."""
        return snapped(2 * self._weights @ self.values(self._points)[:, 0])

    @cached_property
    def to_lattice_values(self) -> np.ndarray:
        """For Lagrange elements, the matrix from coefficients to values on an equispaced lattice.

        For degree 1 the lattice is the three corners.
        """
        return snapped(self.values(self._lattice[:, 1:] / max(self.degree, 1))[:, 0])

    @cached_property
    def to_bernstein(self) -> np.ndarray:
        """For Lagrange elements, the matrix from coefficients to Bernstein coefficients.

        The least and the greatest of those bound the polynomial on the whole cell.
        """
        powers = self._lattice
        counts = [math.factorial(self.degree) / math.prod(map(math.factorial, p)) for p in powers]
        bernstein = counts * np.prod((powers[:, None] / max(self.degree, 1)) ** powers, axis=2)
        return snapped(np.linalg.solve(bernstein, self.to_lattice_values))

    @cached_property
    def one(self) -> np.ndarray:
        """For Lagrange elements, the coefficients of the constant 1."""
        return snapped(self.nodes[1].sum(axis=1))

    @cached_property
    def _lattice(self) -> np.ndarray:
        n = self.degree
        return np.array([(n - i - j, i, j) for j in range(n + 1) for i in range(n + 1 - j)])

    def _tabulated(self, points: np.ndarray, derivative: tuple[int, int]) -> np.ndarray:
        table = self._element.tabulate(sum(derivative), points)[derivative]
        return table.reshape(len(table), -1, len(points)).T

    def _pull_back(self, kind: tuple[int, int]) -> np.ndarray:
        """From a parent's reference values to its child's: the Piola map between the two."""
        corners = child_corners(kind)
        jacobian = (corners[1:] - corners[0]).T
        if self.is_lagrange:
            return np.eye(1)
        return np.linalg.det(jacobian) * np.linalg.inv(jacobian) if self.is_hdiv else jacobian.T

    def _norm_matrices(self, kind: tuple[int, int]) -> list[np.ndarray]:
        """Three matrices M, for which |M c| is an L² norm of a child with coefficients c.

        The norms, each up to a factor, are those of its traces on the parent's edges, of its
        divergence or curl, and of its values.
        """
        apex, omitted = kind
        rotation = np.array([[0, 1], [-1, 0]]) if self.is_hdiv else np.eye(2)
        along, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        traces = []
        for ends in ((0, 1), (int(3 - apex - omitted > apex), 2)):  # those on the parent's edges
            start, end = CORNERS[list(ends)]
            values = self.values(start + np.outer((1 + along) / 2, end - start))
            traces.append(np.sqrt(weights)[:, None] * (rotation @ (end - start) @ values))
        dx, dy = (self._tabulated(self._points, each) for each in ((1, 0), (0, 1)))
        derivative = dx[:, 0] + dy[:, 1] if self.is_hdiv else dx[:, 1] - dy[:, 0]
        values = np.linalg.inv(self._pull_back(kind)) @ self.values(self._points)
        root = np.sqrt(self._weights)[:, None]
        return [np.vstack(traces), root * derivative, _rows(root[:, None] * values)]


def in_child(kind: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Maps a parent's reference points (..., 2) to its child's, with a weight for each.

    The weight is 1 inside the child, 0 outside it, and 1/2 on the edge between the two children.
    """
    (apex, omitted), corners = KINDS[kind], child_corners(KINDS[kind])
    weights = [1 - points.sum(axis=-1), points[..., 0], points[..., 1]]
    distance = weights[3 - apex - omitted] - weights[omitted]
    share = np.where(np.abs(distance) <= _ON_EDGE, 0.5, distance > 0)
    inverse = np.rint(np.linalg.inv(corners[1:] - corners[0]))
    return np.einsum("...i,ij->...j", points - corners[0], inverse), share


def child_corners(kind: tuple[int, int]) -> np.ndarray:
    apex, omitted = kind
    middle = np.delete(CORNERS, apex, axis=0).mean(axis=0)
    return np.vstack([np.delete(CORNERS, omitted, axis=0), middle])


def _in_parent(kind: tuple[int, int], points: np.ndarray) -> np.ndarray:
    corners = child_corners(kind)
    return corners[0] + points @ (corners[1:] - corners[0])


def _rows(table: np.ndarray) -> np.ndarray:
    return table.reshape(-1, table.shape[-1])


def snapped(matrix: np.ndarray) -> np.ndarray:
    """Rounds the entries that are multiples of 1/1024, such as 0, 1/2 and 1, but for rounding."""
    nearest = np.rint(matrix * 1024) / 1024
    return np.where(np.abs(matrix - nearest) < 1e-14, nearest, matrix)
