"""What a bisection does to an element's coefficients: matrices on the reference triangle."""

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

# Each of these spaces holds, on a refined grid, all that it held before.
_NESTED_FAMILIES = (
    "Lagrange",
    "Discontinuous Lagrange",
    "Raviart-Thomas",
    "Discontinuous Raviart-Thomas",
    "Brezzi-Douglas-Marini",
    "Nedelec 1st kind H(curl)",
    "Nedelec 2nd kind H(curl)",
)
_TRIANGLE = FIAT.ufc_simplex(2)
_CORNERS = np.array(_TRIANGLE.get_vertices())
_ON_EDGE = 1e-12  # in barycentric weight


def basis_of(element: Any) -> Basis:
    """Of one component of a UFL element that is not mixed. An InputError names any other."""
    component = element
    while type(component).__name__ in ("VectorElement", "TensorElement"):
        component = component.sub_elements[0]
    whole = component
    if type(component).__name__ == "BrokenElement":
        whole = component.sub_elements[0] if component.sub_elements else component._element
    nested = type(whole).__name__ == "FiniteElement" and whole.family() in _NESTED_FAMILIES
    if not nested or create_element(whole).complex.is_macrocell():
        raise InputError(
            f"the {element.family()} element {element} cannot be migrated; Lagrange, DG, "
            "Raviart-Thomas, BDM, Nédélec and Real elements can, so interpolate into one of those"
        )
    return _basis(whole, whole is not component)


@cache
def _basis(element: Any, broken: bool) -> Basis:
    return Basis(create_element(element), element.mapping(), broken)


class Basis:
    """Matrices come as (kind of bisection, to, from), for cells with their corners by age."""

    def __init__(self, element: Any, mapping: str, broken: bool) -> None:
        self._element, self._mapping = element.fiat_equivalent, mapping
        self.degree: int = self._element.degree()  # the highest in the space
        self.is_lagrange = mapping == "identity"
        self.is_hdiv = mapping == "contravariant Piola"
        self.is_broken: bool = broken or element.is_dg()
        rule = FIAT.create_quadrature(_TRIANGLE, 2 * self.degree)
        self._points, self._weights = np.asarray(rule.get_points()), rule.get_weights()

    def values(self, points: np.ndarray) -> np.ndarray:
        """The reference basis at points, as (points, components, nodes)."""
        return self._tabulated(points, (0, 0))

    @cached_property
    def to_child(self) -> np.ndarray:
        """A child's coefficients from its parent's. The function stays the same."""
        own = _rows(self.values(self._points))
        parents = [
            _rows(self._pull_back(kind) @ self.values(_in_parent(kind, self._points)))
            for kind in KINDS
        ]
        return _tidied(np.linalg.pinv(own) @ np.array(parents))

    @cached_property
    def projection(self) -> np.ndarray:
        """For Lagrange elements, a child's share of the L² projection onto its parent."""
        values = self.values(self._points)[:, 0]
        mass = values.T @ (self._weights[:, None] * values)
        return _tidied(np.linalg.solve(mass, self.to_child.transpose(0, 2, 1) @ mass / 2))

    @cached_property
    def restriction(self) -> np.ndarray:
        """For H(div) and H(curl), a child's share of its parent's commuting interpolant.

        The parent first fits its children's traces on its edges, then with the freedom that is
        left their divergence or curl, and last their values.
        """
        size, shares = self._element.space_dimension(), []
        for pair in ((0, 1), (2, 3), (4, 5)):
            to_children = np.vstack([self.to_child[kind] for kind in pair])
            fit, free = np.zeros((size, 2 * size)), np.eye(size)
            for measures in zip(*(self._measures(KINDS[kind]) for kind in pair), strict=True):
                children = scipy.linalg.block_diag(*measures)
                parent = children @ to_children
                if free.size:
                    left, scales, right = np.linalg.svd(parent @ free)
                    rank = np.count_nonzero(scales > 1e-9 * np.abs(parent).max())
                    inverse = right[:rank].T @ (left[:, :rank] / scales[:rank]).T
                    fit += free @ inverse @ (children - parent @ fit)
                    free = free @ right[rank:].T
            shares += np.hsplit(fit, 2)
        return _tidied(np.array(shares))

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """For Lagrange elements: points, and the matrix from values there to coefficients."""
        functionals = [node.get_point_dict() for node in self._element.dual_basis()]
        points = list(dict.fromkeys(point for each in functionals for point in each))
        weights = [[sum(w for w, _ in each.get(p, ())) for p in points] for each in functionals]
        return np.array(points), np.array(weights, np.float64)

    @cached_property
    def mean(self) -> np.ndarray:
        """For Lagrange elements, the row that gives the mean over the cell."""
        return _tidied(2 * self._weights @ self.values(self._points)[:, 0])

    @cached_property
    def to_samples(self) -> np.ndarray:
        """For Lagrange elements: to values on an even lattice, the corners for degree 1."""
        return _tidied(self.values(self._lattice[:, 1:] / max(self.degree, 1))[:, 0])

    @cached_property
    def to_hull(self) -> np.ndarray:
        """For Lagrange elements: to Bernstein coefficients, between which all values lie."""
        powers = self._lattice
        counts = [math.factorial(self.degree) / math.prod(map(math.factorial, p)) for p in powers]
        bernstein = counts * np.prod((powers[:, None] / max(self.degree, 1)) ** powers, axis=2)
        return _tidied(np.linalg.solve(bernstein, self.to_samples))

    @cached_property
    def one(self) -> np.ndarray:
        """For Lagrange elements, the coefficients of the constant 1."""
        return _tidied(self.nodes[1].sum(axis=1))

    @cached_property
    def _lattice(self) -> np.ndarray:
        n = self.degree
        return np.array([(n - i - j, i, j) for j in range(n + 1) for i in range(n + 1 - j)])

    def _tabulated(self, points: np.ndarray, derivative: tuple[int, int]) -> np.ndarray:
        table = self._element.tabulate(sum(derivative), points)[derivative]
        return table.reshape(len(table), -1, len(points)).T

    def _pull_back(self, kind: tuple[int, int]) -> np.ndarray:
        """From a parent's reference values to its child's: the Piola map between the two."""
        corners = _child_corners(kind)
        jacobian = (corners[1:] - corners[0]).T
        if self.is_lagrange:
            return np.eye(1)
        return np.linalg.det(jacobian) * np.linalg.inv(jacobian) if self.is_hdiv else jacobian.T

    def _measures(self, kind: tuple[int, int]) -> list[np.ndarray]:
        """Rows whose squares add up to a child's L² norms: of traces, derivative and values."""
        apex, lacking = kind
        turn = np.array([[0, 1], [-1, 0]]) if self.is_hdiv else np.eye(2)
        along, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        traces = []
        for ends in ((0, 1), (int(3 - apex - lacking > apex), 2)):  # those on the parent's edges
            start, end = _CORNERS[list(ends)]
            values = self.values(start + np.outer((1 + along) / 2, end - start))
            traces.append(np.sqrt(weights)[:, None] * (turn @ (end - start) @ values))
        dx, dy = (self._tabulated(self._points, each) for each in ((1, 0), (0, 1)))
        derivative = dx[:, 0] + dy[:, 1] if self.is_hdiv else dx[:, 1] - dy[:, 0]
        values = np.linalg.inv(self._pull_back(kind)) @ self.values(self._points)
        root = np.sqrt(self._weights)[:, None]
        return [np.vstack(traces), root * derivative, _rows(root[:, None] * values)]


def in_child(kind: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A parent's reference points (..., 2) as its child's, and the share of each that is its own.

    A point between the two children belongs to each by half.
    """
    (apex, lacking), corners = KINDS[kind], _child_corners(KINDS[kind])
    weights = [1 - points.sum(axis=-1), points[..., 0], points[..., 1]]
    lead = weights[3 - apex - lacking] - weights[lacking]
    share = np.where(np.abs(lead) <= _ON_EDGE, 0.5, lead > 0)
    inverse = np.rint(np.linalg.inv(corners[1:] - corners[0]))
    return np.einsum("...i,ij->...j", points - corners[0], inverse), share


def _child_corners(kind: tuple[int, int]) -> np.ndarray:
    apex, lacking = kind
    middle = np.delete(_CORNERS, apex, axis=0).mean(axis=0)
    return np.vstack([np.delete(_CORNERS, lacking, axis=0), middle])


def _in_parent(kind: tuple[int, int], points: np.ndarray) -> np.ndarray:
    corners = _child_corners(kind)
    return corners[0] + points @ (corners[1:] - corners[0])


def _rows(table: np.ndarray) -> np.ndarray:
    return table.reshape(-1, table.shape[-1])


def _tidied(matrix: np.ndarray) -> np.ndarray:
    """Makes exact the entries that are 0, 1, 1/2 and the like but for rounding."""
    nearest = np.rint(matrix * 1024) / 1024
    return np.where(np.abs(matrix - nearest) < 1e-14, nearest, matrix)
