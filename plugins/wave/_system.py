"""The equation on one grid: M a + B v + K u = f, for u, its rate v and its acceleration a."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ._algebra import LumpedMatrix, Matrix, Operator, SolverOptions
from ._problem import Problem, positive
from ._space import Space, element_of

_JACOBI_SWEEPS = 20  # for the initial state


class System:
    """The mass matrix M, the damping matrix B, the stiffness matrix K and the load vector f.

    `is_lumped` says whether M and B are lumped. All methods are collective.
    """

    def __init__(
        self, space: Space, problem: Problem, is_lumped: bool, solver_options: SolverOptions
    ) -> None:
        self.space, self.problem, self.team = space, problem, space.team
        self._matrix_type = LumpedMatrix if is_lumped else Matrix
        self._solver_options = solver_options
        element, count = space.element, space.element.size
        self.points = space.positions(element.points)
        self._weights = space.areas[:, None] * element.weights
        with self.team.together():
            density, speed = (positive(f, self.points) for f in (problem.density, problem.speed))
            self._absorbing_cells, self._damping_blocks = self._absorption()
        self.speeds = speed.max(axis=1)  # the greatest in each cell
        self._moduli = density * speed**2 * self._weights
        products = np.einsum("qi,qj->qij", element.values, element.values).reshape(-1, count**2)
        self.mass_blocks = ((density * self._weights) @ products).reshape(-1, count, count)
        self.stiffness_blocks = self._stiffness_against(element.derivatives(element.points, 1))

        self.mass = self._matrix_type(space, self.mass_blocks)
        self.stiffness = Matrix(space, self.stiffness_blocks)
        self.damping = self._matrix_type(space, self._damping_blocks, self._absorbing_cells)
        self.node_masses = self.mass(np.ones(space.size))

        # Each node's index in `problem.dirichlet`, or -1. Where two boundaries meet, the last wins.
        condition = np.full(space.size, -1)
        for index, (edges, _) in enumerate(problem.dirichlet):
            condition[space.nodes_on(edges)] = index
        self.dirichlet_nodes = np.flatnonzero(condition >= 0)
        self._conditions = condition[self.dirichlet_nodes]

    def _stiffness_against(self, gradients: np.ndarray) -> np.ndarray:
        """Element stiffness matrices between this element's basis and another, (cells, nodes, m).

        `gradients` are those of the other's m functions on the reference cell, at the quadrature
        points: (points, 2, m).
        """
        element, axes = self.space.element, self.space.axes
        products = np.einsum("qai,qbj->qabij", element.derivatives(element.points, 1), gradients)
        (ax, ay), (bx, by) = axes.transpose(1, 2, 0)
        mixed = -(ax * bx + ay * by)
        metric = np.column_stack([bx**2 + by**2, mixed, mixed, ax**2 + ay**2])
        factors = (
            self._moduli[:, :, None] * (metric / (2 * self.space.areas[:, None]) ** 2)[:, None]
        )
        return np.tensordot(factors, products.reshape(len(products), 4, *products.shape[3:]))

    def _absorption(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells and element matrices of B, for the absorbing condition u_t + c du/dn = 0."""
        space, problem = self.space, self.problem
        along, weights = np.polynomial.legendre.leggauss(space.element.degree + 1)
        on_first_side = np.column_stack([0 * along, 1 - along, 1 + along]) / 2
        points = np.array([np.roll(on_first_side, side, axis=1) for side in range(3)])
        cells, sides = space.sides_on(problem.absorbing)
        ends = space.corners[cells[:, None], (sides[:, None] + [1, 2]) % 3]
        positions = points[sides] @ space.corners[cells]
        impedance = positive(problem.density, positions) * positive(problem.speed, positions)
        factors = impedance * weights / 2 * np.hypot(*(ends[:, 1] - ends[:, 0]).T)[:, None]
        basis = np.array([space.element.at(each) for each in points])[sides]
        distinct, places = np.unique(cells, return_inverse=True)
        blocks = np.zeros((len(distinct), *[space.element.size] * 2))
        np.add.at(blocks, places, np.einsum("cq,cqi,cqj->cij", factors, basis, basis))
        return distinct, blocks

    @cached_property
    def stable_step(self) -> float:
        """The explicit schemes' stability limit in s: 2 over the highest angular frequency.

        No frequency of the grid exceeds the highest of any single cell, so that one is used.
        """
        blocks, space = self.stiffness_blocks, self.space
        if (
            self._matrix_type is LumpedMatrix
        ):  # of three eigenvalues one is 0, so two traces give the rest
            scaled = blocks / np.einsum("cij->ci", self.mass_blocks)[..., None]
            trace, square = np.einsum("cii->c", scaled), np.einsum("cij,cji->c", scaled, scaled)
            eigenvalues = (trace + np.sqrt(np.maximum(2 * square - trace**2, 0))) / 2
        else:
            inverse_factors = np.linalg.inv(np.linalg.cholesky(self.mass_blocks))
            eigenvalues = np.linalg.eigvalsh(
                inverse_factors @ blocks @ inverse_factors.transpose(0, 2, 1)
            )[:, -1]
        return 2 / math.sqrt(space.team.max(float(eigenvalues.max(initial=0))))

    @cached_property
    def inverse_mass(self) -> Operator:
        return self.mass.inverse(self.dirichlet_nodes, self._solver_options)

    def inverse(self, damping: float, stiffness: float) -> Operator:
        """A function that solves with M + damping B + stiffness K."""
        if not (stiffness or len(self.problem.absorbing)):
            return self.inverse_mass
        blocks = self.mass_blocks + stiffness * self.stiffness_blocks
        blocks[self._absorbing_cells] += damping * self._damping_blocks
        return self._matrix_type(self.space, blocks).inverse(
            self.dirichlet_nodes, self._solver_options
        )

    def load(self, time: float) -> np.ndarray:
        source = self.problem.source
        return self._load(time) if source and source.varies_in_time else self._steady_load

    @cached_property
    def _steady_load(self) -> np.ndarray:
        return self._load(0.0)

    def _load(self, time: float) -> np.ndarray:
        if self.problem.source is None:
            return np.zeros(self.space.size)
        with self.team.together():
            values = self.problem.source(self.points, time)
        return self.space.assemble((values * self._weights) @ self.space.element.values)

    def dirichlet_values(self, time: float) -> np.ndarray:
        """The values of u at the Dirichlet nodes."""
        values = np.empty(len(self.dirichlet_nodes))
        if self.problem.dirichlet:
            with self.team.together():
                for index, (_, field) in enumerate(self.problem.dirichlet):
                    own = self._conditions == index
                    values[own] = field(self.space.nodes[self.dirichlet_nodes[own]], time)
        return values

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        """The vectors u and v at time 0.

        Jacobi sweeps take u from the interpolant towards the Ritz (energy) projection. The two
        differ by a ripple from node to node, which would oscillate in place and keep the cells
        there fine.
        """
        space, higher = self.space, element_of(self.space.element.degree + 1)
        with self.team.together():
            u, v = self.problem.initial(space.nodes), self.problem.initial_rate(space.nodes)
            enriched = self.problem.initial(space.positions(higher.nodes))
        interpolation_error = enriched - space.by_cell(u) @ space.element.at(higher.nodes).T
        blocks = self._stiffness_against(higher.derivatives(space.element.points, 1))
        residual = space.assemble(np.einsum("cij,cj->ci", blocks, interpolation_error))
        factors = 1 / space.assemble(abs(self.stiffness_blocks).sum(axis=2))
        factors[self.dirichlet_nodes], change = 0, np.zeros(space.size)
        for _ in range(_JACOBI_SWEEPS):
            change += factors * (residual - self.stiffness(change))
        return u + change, v

    def frequency(self, u: np.ndarray, v: np.ndarray) -> float:
        """The wave's angular frequency in rad/s, as a root mean square by energy; 0 at rest."""
        u = u - self.team.max(float(u.max(initial=-math.inf)))  # a constant must give exactly 0
        elastic = self.stiffness(u)
        potential, kinetic, *rates = self.dot_products(
            (u, elastic),
            (v, self.mass(v)),
            (elastic, self.inverse_mass(elastic)),
            (v, self.stiffness(v)),
        )
        energy = potential + kinetic
        return math.sqrt(max(sum(rates), 0) / energy) if energy > 0 else 0.0

    def dot_products(self, *pairs: tuple[np.ndarray, np.ndarray]) -> list[float]:
        """The dot product of each pair of vectors over all ranks, with one communication."""
        own = np.array([np.einsum("i,i", a, b) for a, b in pairs])
        return self.team.gather(own).sum(axis=0).tolist()
