"""The equation on one grid: M a + B v + K u = f, for u, its rate v and its acceleration a."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ._algebra import Lumped, Matrix, Operator, Solving
from ._problem import Problem, positive
from ._space import Space, element_of

_SWEEPS = 20


class System:
    """All of it is collective. The `held` nodes are those whose values a boundary gives."""

    def __init__(self, space: Space, problem: Problem, lumps: bool, solving: Solving) -> None:
        self.space, self.problem, self.team = space, problem, space.team
        self._kind, self._solving = Lumped if lumps else Matrix, solving
        element, count = space.element, space.element.size
        self.points = space.positions(element.points)
        self._weights = space.areas[:, None] * element.weights
        with self.team.together():
            density, speed = (positive(f, self.points) for f in (problem.density, problem.speed))
            self._absorbing_cells, self._damping_blocks = self._absorption()
        self.speeds = speed.max(axis=1)
        self._moduli = density * speed**2 * self._weights
        products = np.einsum("qi,qj->qij", element.values, element.values).reshape(-1, count**2)
        self.mass_blocks = ((density * self._weights) @ products).reshape(-1, count, count)
        self.stiffness_blocks = self._stiffness_against(element.derivatives(element.points, 1))

        self.mass = self._kind(space, self.mass_blocks)
        self.stiffness = Matrix(space, self.stiffness_blocks)
        self.damping = self._kind(space, self._damping_blocks, self._absorbing_cells)
        self.node_masses = self.mass(np.ones(space.size))

        giver = np.full(space.size, -1)
        for index, (edges, _) in enumerate(problem.held):
            giver[space.nodes_on(edges)] = index
        self.held = np.flatnonzero(giver >= 0)
        self._givers = giver[self.held]

    def _stiffness_against(self, gradients: np.ndarray) -> np.ndarray:
        """Blocks (cells, nodes, others), for others' reference gradients (points, 2, others)."""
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
        """The cells and blocks of B, from the first-order condition u_t + c du/dn = 0."""
        space, problem = self.space, self.problem
        along, weights = np.polynomial.legendre.leggauss(space.element.degree + 1)
        on_first = np.column_stack([0 * along, 1 - along, 1 + along]) / 2
        points = np.array([np.roll(on_first, side, axis=1) for side in range(3)])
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
        """For the explicit schemes. No frequency of the grid passes the highest of a lone cell."""
        blocks, space = self.stiffness_blocks, self.space
        if self._kind is Lumped:  # one eigenvalue of the three is 0
            scaled = blocks / np.einsum("cij->ci", self.mass_blocks)[..., None]
            trace, square = np.einsum("cii->c", scaled), np.einsum("cij,cji->c", scaled, scaled)
            squares = (trace + np.sqrt(np.maximum(2 * square - trace**2, 0))) / 2
        else:
            halves = np.linalg.inv(np.linalg.cholesky(self.mass_blocks))
            squares = np.linalg.eigvalsh(halves @ blocks @ halves.transpose(0, 2, 1))[:, -1]
        return 2 / math.sqrt(space.team.max(float(squares.max(initial=0))))

    @cached_property
    def inverse_mass(self) -> Operator:
        return self.mass.inverse(self.held, self._solving)

    def inverse(self, damping: float, stiffness: float) -> Operator:
        """Of M + damping B + stiffness K."""
        if not (stiffness or len(self.problem.absorbing)):
            return self.inverse_mass
        blocks = self.mass_blocks + stiffness * self.stiffness_blocks
        blocks[self._absorbing_cells] += damping * self._damping_blocks
        return self._kind(self.space, blocks).inverse(self.held, self._solving)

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
        return self.space.summed((values * self._weights) @ self.space.element.values)

    def held_values(self, time: float) -> np.ndarray:
        values = np.empty(len(self.held))
        if self.problem.held:
            with self.team.together():
                for index, (_, field) in enumerate(self.problem.held):
                    own = self._givers == index
                    values[own] = field(self.space.nodes[self.held[own]], time)
        return values

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        """u and v.

        Jacobi's sweeps take u from the interpolant towards the energy projection. The two differ
        by a ripple from node to node, which would ring on the spot and keep the cells there fine.
        """
        space, finer = self.space, element_of(self.space.element.degree + 1)
        with self.team.together():
            u, v = self.problem.initial(space.nodes), self.problem.initial_rate(space.nodes)
            detailed = self.problem.initial(space.positions(finer.nodes))
        lacking = detailed - space.by_cell(u) @ space.element.at(finer.nodes).T
        blocks = self._stiffness_against(finer.derivatives(space.element.points, 1))
        defect = space.summed(np.einsum("cij,cj->ci", blocks, lacking))
        factors = 1 / space.summed(abs(self.stiffness_blocks).sum(axis=2))
        factors[self.held], change = 0, np.zeros(space.size)
        for _ in range(_SWEEPS):
            change += factors * (defect - self.stiffness(change))
        return u + change, v

    def products(self, *pairs: tuple[np.ndarray, np.ndarray]) -> list[float]:
        """Of vectors, over all ranks."""
        own = np.array([np.einsum("i,i", a, b) for a, b in pairs])
        return self.team.gather(own).sum(axis=0).tolist()
