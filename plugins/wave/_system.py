"""The equation on one grid: M a + B v + K u = f, for u, its rate v and its acceleration a."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from samoa_fd.toolkit import Field

from ._algebra import LumpedMatrix, Matrix, Operator, SolverOptions
from ._problem import Problem, positive
from ._space import Space, element_of

_JACOBI_SWEEPS = 20  # for the initial state


class System:
    """The mass matrix M, the damping matrix B, the stiffness matrix K and the load vector f.

    `is_lumped` says whether M and B are lumped. `masses` is rho times the weight of each cell's
    quadrature points. All methods are collective.
    """

    def __init__(
        self, space: Space, problem: Problem, is_lumped: bool, solver_options: SolverOptions
    ) -> None:
        self.space, self.problem, self.team = space, problem, space.team
        self._is_lumped, self._solver_options = is_lumped, solver_options
        element, cells = space.element, len(space.areas)
        with self.team.together():
            density, speed = self._sampled(problem.density), self._sampled(problem.speed)
            absorbing_cells, damping = self._absorption()
        self.masses, self._moduli = (np.empty((cells, len(element.points))) for _ in range(2))
        self.stiffness_blocks = np.empty((cells, element.size, element.size))
        self.speeds = np.empty(cells)  # the greatest in each cell
        given = cells, space.corners, space.areas, *density, *speed
        results = self.masses, self._moduli, self.stiffness_blocks, self.speeds
        element.library.call("integrate_cells", *given, *results)

        self.stiffness = Matrix.assembled(space, self.stiffness_blocks)
        self.mass: Any  # a `LumpedMatrix` or a `Matrix`, and `damping` is of the same kind
        if is_lumped:
            self.mass = LumpedMatrix(space.assemble(self.masses @ element.values))
            self.damping: Any = LumpedMatrix(space.assemble(damping.sum(axis=2), absorbing_cells))
        else:
            self.mass = Matrix.assembled(space, self._mass_blocks())
            self.damping = Matrix.assembled(space, damping, absorbing_cells)
        self.node_masses = self.mass(np.ones(space.size))

        # Each node's index in `problem.dirichlet`, or -1. Where two boundaries meet, the last wins.
        condition = np.full(space.size, -1)
        for index, (edges, _) in enumerate(problem.dirichlet):
            condition[space.nodes_on(edges)] = index
        self.dirichlet_nodes = np.flatnonzero(condition >= 0)
        self._conditions = condition[self.dirichlet_nodes]

    @cached_property
    def points(self) -> np.ndarray:
        """The quadrature points, of shape (cells, points, 2)."""
        return self.space.positions(self.space.element.points)

    def _sampled(self, field: Field) -> tuple[np.ndarray, bool]:
        """A positive field at the quadrature points, and whether it varies: else one cell's do."""
        space, points = self.space, self.space.element.points
        if field.varies_in_space:
            return space.sampled(partial(positive, field), points), True
        return positive(field, space.positions(points, slice(1))), False

    def _mass_blocks(self) -> np.ndarray:
        values = self.space.element.values
        return np.tensordot(self.masses, np.einsum("qi,qj->qij", values, values), 1)

    def _absorption(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells and element matrices of B, for the absorbing condition u_t + c du/dn = 0."""
        space, problem, element = self.space, self.problem, self.space.element
        cells, sides = space.sides_on(problem.absorbing)
        ends = space.corners[cells[:, None], (sides[:, None] + [1, 2]) % 3]
        positions = element.side_points[sides] @ space.corners[cells]
        impedance = positive(problem.density, positions) * positive(problem.speed, positions)
        factors = impedance * element.side_weights * np.hypot(*(ends[:, 1] - ends[:, 0]).T)[:, None]
        basis = element.side_values[sides]
        return cells, np.ascontiguousarray(np.einsum("cq,cqi,cqj->cij", factors, basis, basis))

    @cached_property
    def stable_step(self) -> float:
        """The explicit schemes' stability limit in s: 2 over the highest angular frequency.

        No frequency of the grid exceeds the highest of any single cell, so that one is used.
        """
        blocks, space = self.stiffness_blocks, self.space
        if self._is_lumped:
            given = len(blocks), self.masses, blocks
            greatest = space.element.library.call("greatest_lumped_eigenvalue", *given)
        else:
            inverse_factors = np.linalg.inv(np.linalg.cholesky(self._mass_blocks()))
            scaled = inverse_factors @ blocks @ inverse_factors.transpose(0, 2, 1)
            greatest = float(np.linalg.eigvalsh(scaled).max(initial=0))
        return 2 / math.sqrt(space.team.max(greatest))

    @cached_property
    def inverse_mass(self) -> Operator:
        return self.mass.inverse(self.dirichlet_nodes, self._solver_options, 1)

    def inverse(self, damping: float, stiffness: float, solves: float) -> Operator:
        """A function that solves with M + damping B + stiffness K, about `solves` times."""
        matrix = self.mass.plus(damping, self.damping)
        if stiffness:
            matrix = matrix.plus(stiffness, self.stiffness)
        return matrix.inverse(self.dirichlet_nodes, self._solver_options, solves)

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
        space, element = self.space, self.space.element
        return space.assemble((values * space.areas[:, None] * element.weights) @ element.values)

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
            enriched = space.sampled(self.problem.initial, higher.nodes)
        element = space.element
        interpolation_error = enriched - space.by_cell(u) @ element.at(higher.nodes).T
        gradients = np.tensordot(interpolation_error, higher.derivatives(element.points, 1), (1, 2))
        given = len(gradients), space.corners, self._moduli
        element.library.call("weigh_gradients", *given, gradients)
        residual = space.assemble(np.tensordot(gradients, element.gradients))
        factors = 1 / space.assemble(np.einsum("cij->ci", abs(self.stiffness_blocks)))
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
