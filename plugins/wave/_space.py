"""Continuous Lagrange elements on a forest's arrays.

A Firedrake mesh would cost as much as a thousand explicit steps at each adaptation. Cells have the
nodes of Firedrake's element in its order, so their coefficients make a Function when one is wanted.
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
    """Tables on the reference triangle. Points are barycentric, with corners by age."""

    def __init__(self, degree: int) -> None:
        self.degree, self.ufl = degree, fd.FiniteElement("CG", fd.triangle, degree)
        self._fiat = fiat = create_element(self.ufl).fiat_equivalent
        self.entity_nodes, self.size = fiat.entity_dofs(), fiat.space_dimension()
        self.nodes = _barycentric([next(iter(each.get_point_dict())) for each in fiat.dual_basis()])
        rule = FIAT.create_quadrature(fiat.ref_el, 2 * degree)
        self.points, self.weights = _barycentric(rule.get_points()), 2 * rule.get_weights()
        self.values = self.at(self.points)
        self.highest = self.derivatives(self.points[:1], degree)[0]  # they are constant

    def at(self, points: np.ndarray) -> np.ndarray:
        """The basis (points, nodes)."""
        return self.derivatives(points, 0)[:, 0]

    def derivatives(self, points: np.ndarray, order: int) -> np.ndarray:
        """Of the basis (points, times along the second axis, nodes)."""
        table = self._fiat.tabulate(order, points[:, 1:])
        return np.stack([table[order - k, k].T for k in range(order + 1)], axis=1)


element_of = functools.cache(Element)


def _barycentric(points: object) -> np.ndarray:
    plane = np.array(points, float)
    return np.column_stack([1 - plane.sum(axis=1), plane])


class Space:
    """A vector holds the nodes that this rank owns. What links cells to vectors is collective."""

    def __init__(self, forest: Forest, degree: int) -> None:
        self.forest, self.team, self.element = forest, forest.team, element_of(degree)
        self.ages, self.areas = forest.corners_by_age(), forest.areas()
        by_age = 3 * np.arange(forest.num_cells)[:, None] + self.ages
        self.corners = forest.corners().reshape(-1, 2)[by_age]
        self.axes = self.corners[:, 1:] - self.corners[:, :1]  # (cells, reference axis, x or y)
        self._number(forest.cell_vertices.ravel()[by_age], forest.cell_edges.ravel()[by_age])

    def _number(self, vertices: np.ndarray, edges: np.ndarray) -> None:
        forest, team, layout = self.forest, self.team, self.element.entity_nodes
        entities = vertices, edges, np.arange(forest.num_cells)[:, None]
        owned = (
            forest.shared_vertices.owned(len(forest.points)),
            forest.shared_edges.owned(len(forest.edge_root)),
            np.ones(forest.num_cells, bool),
        )
        widths = [len(layout[dimension][0]) for dimension in range(3)]
        self.size = sum(int(mask.sum()) * width for mask, width in zip(owned, widths, strict=True))
        self.start = first = int(team.gather(np.array([self.size]))[: team.rank].sum())
        self.numbers = np.empty((forest.num_cells, self.element.size), PETSc.IntType)
        for dimension, shared in enumerate((forest.shared_vertices, forest.shared_edges, None)):
            mask, width = owned[dimension], widths[dimension]
            if not width:
                continue
            firsts = np.where(mask, first + width * (np.cumsum(mask) - 1), -1)
            first += width * int(mask.sum())
            if shared:
                shared.maximise(firsts)
            for entity, nodes in layout[dimension].items():
                self.numbers[:, nodes] = firsts[entities[dimension][:, entity], None] + range(width)

        self._local = self.numbers.astype(np.intp) - self.start  # the ghosts follow the own nodes
        foreign = (self._local < 0) | (self._local >= self.size)
        ghosts, places = np.unique(self.numbers[foreign], return_inverse=True)
        self._local[foreign], self._count = self.size + places, self.size + len(ghosts)
        self._ghosted = PETSc.Vec().createGhost(ghosts, (self.size, None), comm=team.user_comm)

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Of barycentric points in each cell: (cells, points, 2)."""
        return np.stack([self.corners[..., k] @ points.T for k in range(2)], axis=-1)

    def by_cell(self, vector: np.ndarray) -> np.ndarray:
        """Coefficients (cells, nodes)."""
        self._ghosted.array[:] = vector
        self._ghosted.ghostUpdate()
        with self._ghosted.localForm() as local:
            return local.array_r[self._local]

    def summed(self, values: np.ndarray) -> np.ndarray:
        """At each node, the sum of the cells' values (cells, nodes)."""
        with self._ghosted.localForm() as local:
            local.array[:] = np.bincount(self._local.ravel(), values.ravel(), self._count)
        self._ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._ghosted.array_r.copy()

    def joined(self, coefficients: np.ndarray) -> np.ndarray:
        """The vector of coefficients (cells, nodes) on which the cells agree."""
        vector = np.empty(self._count)
        vector[self._local] = coefficients
        return vector[: self.size]

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """Their positions (size, 2)."""
        positions = self.positions(self.element.nodes)
        return np.column_stack([self.joined(positions[..., k]) for k in range(2)])

    def sides_on(self, root_edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells along some of the roots' boundary edges, and the corner by age opposite."""
        forest = self.forest
        edges = forest.boundary_edges[np.isin(forest.edge_root[forest.boundary_edges], root_edges)]
        cells, sides = np.divmod(forest.edge_sides[edges, 0], 3)
        return cells, (self.ages[cells] == sides[:, None]).argmax(axis=1)

    def nodes_on(self, root_edges: np.ndarray) -> np.ndarray:
        """A mask of the nodes on the same."""
        cells, sides = self.sides_on(root_edges)
        marks = np.zeros(self.numbers.shape)
        np.add.at(marks, cells, abs(self.element.nodes.T[sides]) < 1e-12)
        return self.summed(marks) > 0
