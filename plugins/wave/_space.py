"""Continuous Lagrange elements on a forest's arrays.

A Firedrake mesh and the assembly of forms on it would take over twice as long at each
adaptation. Each cell has the nodes of Firedrake's element in the same order, so its coefficients
can be copied into a Function when one is wanted.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import FIAT
import firedrake as fd
import numpy as np
from finat.element_factory import create_element
from firedrake.petsc import PETSc

from samoa_fd.toolkit import Forest, Library

MAX_DEGREE = 4
_BATCH = 2**13  # cells in which a field is evaluated at once, so that its arrays stay in the cache


class Element:
    """The Lagrange element on the reference triangle, with a quadrature rule of twice its degree.

    Nodes and points are in barycentric coordinates, and the weights add up to 1. `library` holds
    the loops over cells, compiled for this degree.
    """

    def __init__(self, degree: int) -> None:
        self.degree, self.ufl = degree, fd.FiniteElement("CG", fd.triangle, degree)
        self._fiat = fiat = create_element(self.ufl).fiat_equivalent
        self.entity_nodes, self.size = fiat.entity_dofs(), fiat.space_dimension()
        self.corner_nodes = np.array([self.entity_nodes[0][corner][0] for corner in range(3)])
        self.nodes = _barycentric([next(iter(each.get_point_dict())) for each in fiat.dual_basis()])
        rule = FIAT.create_quadrature(fiat.ref_el, 2 * degree)
        self.points, self.weights = _barycentric(rule.get_points()), 2 * rule.get_weights()
        self.values = self.at(self.points)
        self.gradients = self.derivatives(self.points, 1)
        powers = [(a, b) for a in range(degree + 1) for b in range(degree + 1 - a)]
        vandermonde = (self.nodes[:, None, 1:] ** np.array(powers)).prod(axis=2)
        self.library = Library(
            *(Path(__file__).with_name(name) for name in ("cells.c", "transfer.c")),
            DEGREE=degree,
            NODES=self.size,
            POINTS=len(self.points),
            WEIGHTS=self.weights,
            VALUES=self.values,
            GRADIENTS=self.gradients,
            HIGHEST=self.derivatives(self.points[:1], degree)[0],
            NODE_POINTS=self.nodes,
            QUADRATURE_POINTS=self.points,
            MONOMIALS=np.linalg.inv(vandermonde).T,
        )

        # Gauss's rule on each side, whose weights add up to 1 too
        along, weights = np.polynomial.legendre.leggauss(degree + 1)
        on_first_side = np.column_stack([0 * along, 1 - along, 1 + along]) / 2
        self.side_points = np.array([np.roll(on_first_side, side, axis=1) for side in range(3)])
        self.side_weights = weights / 2
        self.side_values = np.array([self.at(each) for each in self.side_points])

    def at(self, points: np.ndarray) -> np.ndarray:
        """The basis functions at the points, of shape (points, nodes)."""
        return self.derivatives(points, 0)[:, 0]

    def derivatives(self, points: np.ndarray, order: int) -> np.ndarray:
        """The basis functions' derivatives of one order, of shape (points, order + 1, nodes).

        Entry k is differentiated k times along the second reference axis, else along the first.
        """
        table = self._fiat.tabulate(order, points[:, 1:])
        return np.stack([table[order - k, k].T for k in range(order + 1)], axis=1)


element_of = functools.cache(Element)


def _barycentric(points: object) -> np.ndarray:
    plane = np.array(points, float)
    return np.column_stack([1 - plane.sum(axis=1), plane])


class Space:
    """The continuous finite element space on a forest.

    A vector holds the values at the `size` nodes that this rank owns, whose global numbers begin at
    `start`. `numbers` has the global numbers of each cell's nodes, and `local` their places in a
    vector that is followed by the `ghosts`, which other ranks own. A cell's corners are ordered
    from the oldest vertex to the newest, so that both cells of an edge agree on its direction.
    `with_ghosts`, `by_cell`, `assemble`, `added_to_owners` and `nodes_on` are collective.
    """

    def __init__(self, forest: Forest, degree: int) -> None:
        self.forest, self.team, self.element = forest, forest.team, element_of(degree)
        self.corner_order = np.ascontiguousarray(forest.corners_by_age(), np.int64)
        self.areas = forest.areas()
        self.corners, (points, cell_points) = np.empty((forest.num_cells, 3, 2)), forest.flat
        given = forest.num_cells, self.corner_order, cell_points, points
        self.element.library.call("place_corners", *given, self.corners)
        self._number()

    def _number(self) -> None:
        """Numbers the nodes globally: on each rank those of vertices, then edges, then cells."""
        forest, team, layout = self.forest, self.team, self.element.entity_nodes
        owned = (
            forest.shared_vertices.owned(len(forest.points)),
            forest.shared_edges.owned(len(forest.edge_root)),
            np.ones(forest.num_cells, bool),
        )
        node_counts = [len(layout[dimension][0]) for dimension in range(3)]
        self.size = sum(
            int(np.count_nonzero(mask)) * node_count
            for mask, node_count in zip(owned, node_counts, strict=True)
        )
        self.start = first = int(team.gather(np.array([self.size]))[: team.rank].sum())
        self.numbers = np.empty((forest.num_cells, self.element.size), np.int32)
        for dimension, shared in enumerate((forest.shared_vertices, forest.shared_edges, None)):
            mask, node_count = owned[dimension], node_counts[dimension]
            if not node_count:
                continue
            firsts = np.where(mask, first + node_count * (np.cumsum(mask, dtype=np.int32) - 1), -1)
            first += node_count * int(np.count_nonzero(mask))
            nodes = np.array([layout[dimension][k] for k in sorted(layout[dimension])], np.int32)
            if shared:
                shared.maximise(firsts)
                entities = (forest.cell_vertices, forest.cell_edges)[dimension]
                given = forest.num_cells, self.corner_order, entities, firsts, node_count, nodes
                self.element.library.call("number_nodes", *given, self.numbers)
            else:
                self.numbers[:, nodes[0]] = firsts[:, None] + range(node_count)

        self.local = self.numbers - self.start
        is_ghost = (self.local < 0) | (self.local >= self.size)
        ghosts, places = np.unique(self.numbers[is_ghost], return_inverse=True)
        self.local[is_ghost], self.ghosts = self.size + places, ghosts.astype(PETSc.IntType)
        self._ghosted = PETSc.Vec().createGhost(self.ghosts, (self.size, None), comm=team.user_comm)

    def positions(self, points: np.ndarray, cells: slice = slice(None)) -> np.ndarray:
        """The coordinates of barycentric points in each cell, of shape (cells, points, 2)."""
        corners = self.corners[cells]
        result = np.empty((2, len(corners), len(points)))  # fields are quicker on x and y apart
        given = len(corners), corners, len(points), np.ascontiguousarray(points)
        self.element.library.call("place_points", *given, *result)
        return np.moveaxis(result, 0, -1)

    def sampled(self, field: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        """A field's values (cells, points) at barycentric points in each cell."""
        values = np.empty((len(self.areas), len(points)))
        for first in range(0, len(values), _BATCH):
            cells = slice(first, first + _BATCH)
            values[cells] = field(self.positions(points, cells))
        return values

    def with_ghosts(self, vector: np.ndarray) -> np.ndarray:
        """A vector followed by its values at the ghosts."""
        self._ghosted.array[:] = vector
        self._ghosted.ghostUpdate()
        with self._ghosted.localForm() as local:
            return local.array_r.copy()

    def by_cell(self, vector: np.ndarray) -> np.ndarray:
        """A vector's coefficients in each cell, of shape (cells, nodes)."""
        return self.with_ghosts(vector).take(self.local)

    def assemble(self, values: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        """The vector that has, at each node, the sum of the values (cells, nodes) there.

        They belong to the given `cells`: by default all of this rank's.
        """
        local, size = self.local[cells], self.size + len(self.ghosts)
        sums, values = np.zeros(size), np.ascontiguousarray(values, np.float64)
        self.element.library.call("add_at_nodes", local.size, local, values, sums)
        return self.added_to_owners(sums)

    def added_to_owners(self, sums: np.ndarray) -> np.ndarray:
        """A vector from one with ghosts, whose entries are added to those of their owners."""
        with self._ghosted.localForm() as local:
            local.array[:] = sums
        self._ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._ghosted.array_r.copy()

    def from_cells(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `by_cell`, for coefficients on which neighbouring cells agree."""
        vector = np.empty(self.size + len(self.ghosts))
        vector[self.local] = coefficients
        return vector[: self.size]

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates of the owned nodes, of shape (size, 2)."""
        result = np.empty((self.size + len(self.ghosts), 2))
        self.element.library.call("place_nodes", len(self.areas), self.corners, self.local, result)
        return result[: self.size]

    def sides_on(self, root_edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells along these boundary edges of the roots, and the corner opposite the edge."""
        forest = self.forest
        edges = forest.boundary_edges[np.isin(forest.edge_root[forest.boundary_edges], root_edges)]
        cells, sides = np.divmod(forest.edge_sides[edges, 0], 3)
        return cells, (self.corner_order[cells] == sides[:, None]).argmax(axis=1)

    def nodes_on(self, root_edges: np.ndarray) -> np.ndarray:
        """A mask of the owned nodes on these boundary edges of the roots."""
        cells, sides = self.sides_on(root_edges)
        return self.assemble(abs(self.element.nodes.T[sides]) < 1e-12, cells) > 0
