"""Continuous Lagrange elements on a forest's arrays.

A Firedrake mesh would cost as much as a thousand explicit steps at each adaptation. Each cell has
the nodes of Firedrake's element in the same order, so its coefficients can be copied into a
Function when one is wanted.
"""

from __future__ import annotations

import functools

import FIAT
import firedrake as fd
import numpy as np
from finat.element_factory import create_element
from firedrake.petsc import PETSc

from samoa_fd.toolkit import Forest

MAX_DEGREE = 4


class Element:
    """The Lagrange element on the reference triangle, with a quadrature rule of twice its degree.

    Nodes and points are in barycentric coordinates, and the weights add up to 1.
    """

    def __init__(self, degree: int) -> None:
        self.degree, self.ufl = degree, fd.FiniteElement("CG", fd.triangle, degree)
        self._fiat = fiat = create_element(self.ufl).fiat_equivalent
        self.entity_nodes, self.size = fiat.entity_dofs(), fiat.space_dimension()
        self.nodes = _barycentric([next(iter(each.get_point_dict())) for each in fiat.dual_basis()])
        rule = FIAT.create_quadrature(fiat.ref_el, 2 * degree)
        self.points, self.weights = _barycentric(rule.get_points()), 2 * rule.get_weights()
        self.values = self.at(self.points)
        self.highest_derivatives = self.derivatives(self.points[:1], degree)[
            0
        ]  # constant on a cell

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
    `start`. `numbers` has the global numbers of each cell's nodes. A cell's corners are ordered
    from the oldest vertex to the newest, so that both cells of an edge agree on its direction.
    `by_cell`, `assemble` and `nodes_on` are collective.
    """

    def __init__(self, forest: Forest, degree: int) -> None:
        self.forest, self.team, self.element = forest, forest.team, element_of(degree)
        self.corner_order, self.areas = forest.corners_by_age(), forest.areas()
        by_age = 3 * np.arange(forest.num_cells)[:, None] + self.corner_order
        self.corners = forest.corners().reshape(-1, 2)[by_age]
        self.axes = self.corners[:, 1:] - self.corners[:, :1]  # (cells, reference axis, x or y)
        self._number(forest.cell_vertices.ravel()[by_age], forest.cell_edges.ravel()[by_age])

    def _number(self, vertices: np.ndarray, edges: np.ndarray) -> None:
        """Numbers the nodes globally: on each rank those of vertices, then edges, then cells."""
        forest, team, layout = self.forest, self.team, self.element.entity_nodes
        entities = vertices, edges, np.arange(forest.num_cells)[:, None]
        owned = (
            forest.shared_vertices.owned(len(forest.points)),
            forest.shared_edges.owned(len(forest.edge_root)),
            np.ones(forest.num_cells, bool),
        )
        node_counts = [len(layout[dimension][0]) for dimension in range(3)]
        self.size = sum(
            int(mask.sum()) * node_count
            for mask, node_count in zip(owned, node_counts, strict=True)
        )
        self.start = first = int(team.gather(np.array([self.size]))[: team.rank].sum())
        self.numbers = np.empty((forest.num_cells, self.element.size), PETSc.IntType)
        for dimension, shared in enumerate((forest.shared_vertices, forest.shared_edges, None)):
            mask, node_count = owned[dimension], node_counts[dimension]
            if not node_count:
                continue
            firsts = np.where(mask, first + node_count * (np.cumsum(mask) - 1), -1)
            first += node_count * int(mask.sum())
            if shared:
                shared.maximise(firsts)
            for entity, nodes in layout[dimension].items():
                self.numbers[:, nodes] = firsts[entities[dimension][:, entity], None] + range(
                    node_count
                )

        self._local = self.numbers.astype(np.intp) - self.start  # ghost nodes follow the owned ones
        is_ghost = (self._local < 0) | (self._local >= self.size)
        ghosts, places = np.unique(self.numbers[is_ghost], return_inverse=True)
        self._local[is_ghost], self._size_with_ghosts = self.size + places, self.size + len(ghosts)
        self._ghosted = PETSc.Vec().createGhost(ghosts, (self.size, None), comm=team.user_comm)

    def positions(self, points: np.ndarray) -> np.ndarray:
        """The coordinates of barycentric points in each cell, of shape (cells, points, 2)."""
        return np.stack([self.corners[..., k] @ points.T for k in range(2)], axis=-1)

    def by_cell(self, vector: np.ndarray) -> np.ndarray:
        """A vector's coefficients in each cell, of shape (cells, nodes)."""
        self._ghosted.array[:] = vector
        self._ghosted.ghostUpdate()
        with self._ghosted.localForm() as local:
            return local.array_r[self._local]

    def assemble(self, values: np.ndarray) -> np.ndarray:
        """The vector that has, at each node, the sum of the cells' values (cells, nodes) there."""
        with self._ghosted.localForm() as local:
            local.array[:] = np.bincount(
                self._local.ravel(), values.ravel(), self._size_with_ghosts
            )
        self._ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._ghosted.array_r.copy()

    def from_cells(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `by_cell`, for coefficients on which neighbouring cells agree."""
        vector = np.empty(self._size_with_ghosts)
        vector[self._local] = coefficients
        return vector[: self.size]

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates of the owned nodes, of shape (size, 2)."""
        positions = self.positions(self.element.nodes)
        return np.column_stack([self.from_cells(positions[..., k]) for k in range(2)])

    def sides_on(self, root_edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells along these boundary edges of the roots, and the corner opposite the edge."""
        forest = self.forest
        edges = forest.boundary_edges[np.isin(forest.edge_root[forest.boundary_edges], root_edges)]
        cells, sides = np.divmod(forest.edge_sides[edges, 0], 3)
        return cells, (self.corner_order[cells] == sides[:, None]).argmax(axis=1)

    def nodes_on(self, root_edges: np.ndarray) -> np.ndarray:
        """A mask of the owned nodes on these boundary edges of the roots."""
        cells, sides = self.sides_on(root_edges)
        marks = np.zeros(self.numbers.shape)
        np.add.at(marks, cells, abs(self.element.nodes.T[sides]) < 1e-12)
        return self.assemble(marks) > 0
