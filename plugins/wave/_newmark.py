"""The schemes, as members of Newmark's family with gamma = 1/2.

    u' = u + dt v + dt² ((1/2 - beta) a + beta a'),    v' = v + dt (a + a') / 2

Beta = 1/4 is Crank-Nicolson. Beta = 0 is Störmer-Verlet in u alone, and leapfrog in u and the rates
v + dt a / 2 at the half steps. The mean of the equation at both ends of a step, times u' - u, shows
that the energy (v M v + u K u + (beta - 1/4) dt² a M a) / 2 changes by the outer forces' work.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._algebra import Operator
from ._system import System

BETAS = {"leapfrog": 0.0, "stormer_verlet": 0.0, "crank_nicolson": 0.25}


@dataclass(frozen=True, eq=False)
class Motion:
    """The solution at the end of a step."""

    time: float
    u: np.ndarray
    v: np.ndarray
    a: np.ndarray
    energy: float
    load: np.ndarray  # f
    drag: np.ndarray  # B v
    reaction: np.ndarray  # the force that the held nodes take
    force: float  # the sum of all three on the domain


class Newmark:
    """Steps of one size on one grid. All of it is collective."""

    def __init__(self, system: System, beta: float, size: float) -> None:
        self.system, self.beta, self.size = system, beta, size

    @cached_property
    def _inverse(self) -> Operator:
        return self.system.inverse(self.size / 2, self.beta * self.size**2)

    def hold(self, time: float, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Sets u and v at the held nodes, and returns a vector that has their a."""
        held, dt, a = self.system.held, self.size, np.zeros_like(u)
        now, soon, later = (self.system.held_values(time + k * dt) for k in range(3))
        a[held] = ((later - soon) - (soon - now)) / dt**2
        u[held], v[held] = now, (soon - now) / dt - dt / 2 * a[held]
        return a

    def start(self, time: float, u: np.ndarray, v: np.ndarray) -> Motion:
        system, a = self.system, self.hold(time, u, v)
        load, elastic = system.load(time), system.stiffness(u)
        a += system.inverse_mass(load - elastic - system.damping(v) - system.mass(a))
        return self.motion(time, u, v, a, load, elastic)

    def step(self, old: Motion, end: float) -> Motion:
        system, held, dt, beta = self.system, self.system.held, self.size, self.beta
        v = old.v + dt / 2 * old.a
        u = old.u + dt * (v - beta * dt * old.a if beta else v)
        load, elastic = system.load(end), system.stiffness(u)
        right, given = load - elastic, np.zeros_like(u)
        if len(system.problem.absorbing):
            right -= system.damping(v)
        if system.problem.driven:
            # Aimed at the next step's value: to solve for this one's would leave v ringing.
            given[held] = (system.held_values(end + dt) - u[held] - dt * v[held]) / dt**2
            right -= system.mass(given) + dt / 2 * system.damping(given)
            right -= beta * dt**2 * system.stiffness(given) if beta else 0
        a = self._inverse(right)
        a[held] = given[held]
        v += dt / 2 * a
        if beta:
            u += beta * dt**2 * a
            elastic = system.stiffness(u)
        return self.motion(end, u, v, a, load, elastic)

    def motion(
        self,
        time: float,
        u: np.ndarray,
        v: np.ndarray,
        a: np.ndarray,
        load: np.ndarray,
        elastic: np.ndarray,
    ) -> Motion:
        """`elastic` is K u."""
        system, held = self.system, self.system.held
        inertia, drag = system.mass(a), system.damping(v)
        reaction = inertia[held] + drag[held] + elastic[held] - load[held]
        forces = np.array([load.sum(), reaction.sum(), -drag.sum()])
        kinetic, potential, correction, force = system.products(
            (v, system.mass(v)), (u, elastic), (a, inertia), (forces, np.ones(3))
        )
        energy = (kinetic + potential + (self.beta - 0.25) * self.size**2 * correction) / 2
        return Motion(time, u, v, a, energy, load, drag, reaction, force)

    def work(self, old: Motion, new: Motion) -> list[float]:
        """In a step: of absorbing boundaries, of the source and of driven boundaries."""
        problem = self.system.problem
        if not (problem.is_forced or len(problem.absorbing)):
            return [0.0] * 3
        way = (new.u - old.u) / 2
        absorbed, *others = self.system.products(
            (way, old.drag + new.drag),
            (way, old.load + new.load),
            (way[self.system.held], old.reaction + new.reaction),
        )
        return [-absorbed, *others]

    def totals(self, old: Motion, new: Motion, inflow: float, momentum: float) -> list[float]:
        """The integrals of rho (u - initial u) and rho v after a step, from outer forces alone."""
        dt, impulse = self.size, self.size * (old.force + new.force) / 2
        lag = (self.beta - 0.25) * dt**2 * (new.force - old.force)
        return [inflow + dt * (momentum + impulse / 2) + lag, momentum + impulse]
