"""The time schemes, as members of Newmark's family with gamma = 1/2.

With a prime for the end of a step of size dt:

    u' = u + dt v + dt² ((1/2 - beta) a + beta a'),    v' = v + dt (a + a') / 2

Beta = 1/4 is Crank-Nicolson. Beta = 0 is Störmer-Verlet when written in u alone, and leapfrog when
written in u and the rates v + dt a / 2 at the half steps. The mean of the equation at both ends of
a step, times u' - u, shows that the energy (v M v + u K u + (beta - 1/4) dt² a M a) / 2 changes by
the work of the external forces.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._algebra import Operator
from ._system import System

BETAS = {"leapfrog": 0.0, "stormer_verlet": 0.0, "crank_nicolson": 0.25}


@dataclass(frozen=True, eq=False)
class Solution:
    """u, its rate v and its acceleration a at the end of a step, with the energy and the forces."""

    time: float
    u: np.ndarray
    v: np.ndarray
    a: np.ndarray
    energy: float
    load: np.ndarray  # the source's load vector f
    damping_force: np.ndarray  # B v, from the absorbing boundaries
    reaction: np.ndarray  # the force that imposes u at each Dirichlet node
    force: float  # the net external force on the domain: the sum of f + reaction - B v


class Newmark:
    """Takes time steps of one `size`, in s, on one grid. All methods are collective.

    `steps` is how many are expected, by which the solver is chosen. It may be infinite.
    """

    def __init__(self, system: System, beta: float, size: float, steps: float) -> None:
        self.system, self.beta, self.size, self._steps = system, beta, size, steps

    @cached_property
    def _inverse(self) -> Operator:
        """Solves for the new acceleration, with M + dt B / 2 + beta dt² K."""
        return self.system.inverse(self.size / 2, self.beta * self.size**2, self._steps)

    def impose_dirichlet(self, time: float, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Sets u and v at the Dirichlet nodes in place, and returns a there, with 0 elsewhere.

        v and a come from the parabola through the boundary's values now and one and two steps on.
        """
        nodes, dt, a = self.system.dirichlet_nodes, self.size, np.zeros_like(u)
        u0, u1, u2 = (self.system.dirichlet_values(time + k * dt) for k in range(3))
        a[nodes] = ((u2 - u1) - (u1 - u0)) / dt**2
        u[nodes], v[nodes] = u0, (u1 - u0) / dt - dt / 2 * a[nodes]
        return a

    def start(self, time: float, u: np.ndarray, v: np.ndarray) -> Solution:
        """The solution from which to step, with the acceleration that the equation gives."""
        system, a = self.system, self.impose_dirichlet(time, u, v)
        load, elastic = system.load(time), system.stiffness(u)
        a += system.inverse_mass(load - elastic - system.damping(v) - system.mass(a))
        return self.solution(time, u, v, a, load, elastic)

    def step(self, old: Solution, end: float) -> Solution:
        """The solution one step after `old`, at the time `end`."""
        system, dt, beta = self.system, self.size, self.beta
        dirichlet = system.dirichlet_nodes
        v = old.v + dt / 2 * old.a
        u = old.u + dt * (v - beta * dt * old.a if beta else v)
        load, elastic = system.load(end), system.stiffness(u)
        rhs, prescribed = load - elastic, np.zeros_like(u)
        if len(system.problem.absorbing):
            rhs -= system.damping(v)
        if system.problem.driven:
            # The boundary's acceleration is chosen to reach its value at the end of the next step.
            # Solving for the value at the end of this step would make v oscillate.
            target = system.dirichlet_values(end + dt)
            prescribed[dirichlet] = (target - u[dirichlet] - dt * v[dirichlet]) / dt**2
            rhs -= system.mass(prescribed) + dt / 2 * system.damping(prescribed)
            rhs -= beta * dt**2 * system.stiffness(prescribed) if beta else 0
        a = self._inverse(rhs)
        a[dirichlet] = prescribed[dirichlet]
        v += dt / 2 * a
        if beta:
            u += beta * dt**2 * a
            elastic = system.stiffness(u)
        return self.solution(end, u, v, a, load, elastic)

    def solution(
        self,
        time: float,
        u: np.ndarray,
        v: np.ndarray,
        a: np.ndarray,
        load: np.ndarray,
        elastic: np.ndarray,
    ) -> Solution:
        """Adds the energy and the forces to u, v and a. `load` is f, and `elastic` is K u."""
        system, dirichlet = self.system, self.system.dirichlet_nodes
        inertia, damping_force = system.mass(a), system.damping(v)
        reaction = (
            inertia[dirichlet] + damping_force[dirichlet] + elastic[dirichlet] - load[dirichlet]
        )
        forces = np.array([load.sum(), reaction.sum(), -damping_force.sum()])
        kinetic, potential, correction, force = system.dot_products(
            (v, system.mass(v)), (u, elastic), (a, inertia), (forces, np.ones(3))
        )
        energy = (kinetic + potential + (self.beta - 0.25) * self.size**2 * correction) / 2
        return Solution(time, u, v, a, energy, load, damping_force, reaction, force)

    def work(self, old: Solution, new: Solution) -> list[float]:
        """The work done in a step by absorbing boundaries, the source and driven boundaries."""
        problem = self.system.problem
        if not (problem.is_forced or len(problem.absorbing)):
            return [0.0] * 3
        half_change = (new.u - old.u) / 2
        absorbed, *others = self.system.dot_products(
            (half_change, old.damping_force + new.damping_force),
            (half_change, old.load + new.load),
            (half_change[self.system.dirichlet_nodes], old.reaction + new.reaction),
        )
        return [-absorbed, *others]

    def inflow_and_momentum(
        self, old: Solution, new: Solution, inflow: float, momentum: float
    ) -> list[float]:
        """The integrals of rho (u - initial u) and rho v after a step, from those before it.

        Only the external forces enter, so comparing them with the solution checks conservation.
        """
        dt, impulse = self.size, self.size * (old.force + new.force) / 2
        correction = (self.beta - 0.25) * dt**2 * (new.force - old.force)
        return [inflow + dt * (momentum + impulse / 2) + correction, momentum + impulse]
