"""The scheme as Firedrake forms. fluxes.c and stage.c work out the same one.

For depth h, velocity u and bed b:

    dh/dt    + div(h u)     = 0
    d(hu)/dt + div(h u u^T) = -g h grad(h + b) - g n^2 |u| u / h^(1/3)

Advection is integrated by parts and pressure is not, so every term vanishes by itself in a lake at
rest. Test functions have three components: water, and momentum along x and y.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import ufl
from ufl import as_vector, conditional, dot, grad, inner, max_value, min_value, sqrt

from ._layout import KIND, LEVEL, OPEN, STARTS_DRY, STILL, STILL_U, STILL_V, THIN, WALL, WAVE

Expression = Any


@dataclass(frozen=True)
class Water:
    """A cell's water. On the shore it is a pool over a `fraction`, beside a dry `bank`."""

    depth: Expression  # m
    bed: Expression  # m
    velocity: Expression  # m/s
    fraction: Expression
    bank: Expression  # m
    mean_velocity: Expression  # m/s

    def on(self, side: str) -> Water:
        """As seen from one side of an inner edge."""
        return Water(*(value(side) for value in vars(self).values()))

    def dry_part(self) -> Water:
        return replace(self, depth=0.0, bed=self.bank, velocity=ufl.zero(2))


@dataclass(frozen=True)
class Scheme:
    """Discontinuous Galerkin of a degree, with the "hll" or "rusanov" flux."""

    gravity: Expression  # m/s²
    flux: str
    degree: int

    def inner_terms(self, water: Water, test: Expression) -> ufl.Form:
        """The state's rate of change, tested, from the cells and the edges between them."""
        h, u = water.depth, water.velocity
        normal = ufl.FacetNormal(test.ufl_function_space().mesh())
        left, right = self.edge_gains(water.on("+"), water.on("-"), normal("+"))
        form = (inner(left, test("+")) + inner(right, test("-"))) * ufl.dS(degree=2 * self.degree)
        if self.degree:
            advection = ufl.outer(h * as_vector([1, u[0], u[1]]), u)
            push = -self.gravity * h * grad(h + water.bed)
            terms = inner(advection, grad(test)) + dot(push, as_vector([test[1], test[2]]))
            form += terms * ufl.dx(degree=2 * self.degree)
        return form

    def boundary_terms(self, water: Water, outside: Expression, test: Expression) -> ufl.Form:
        """The same from the boundary. `outside` has the columns that layout.h names."""
        normal, u = ufl.FacetNormal(test.ufl_function_space().mesh()), water.velocity
        mirrored = replace(water, velocity=u - 2 * dot(u, normal) * normal)
        at_wall = self.edge_gains(water, mirrored, normal)[0]
        at_sea = self.edge_gains(water, self.beyond(water, outside, normal), normal)[0]
        gain = conditional(
            ufl.eq(outside[KIND], WALL), as_vector([0, at_wall[1], at_wall[2]]), at_sea
        )
        return inner(gain, test) * ufl.ds(degree=2 * self.degree)

    def beyond(self, inside: Water, outside: Expression, normal: Expression) -> Water:
        """The water just beyond a side that is no wall; boundary.c gives the reasons."""
        g, kind = self.gravity, outside[KIND]
        still = max_value(0, outside[STILL] - inside.bed)
        still = conditional(outside[STARTS_DRY] > 0, min_value(still, inside.depth), still)
        at_start = dot(as_vector([outside[STILL_U], outside[STILL_V]]), normal)
        depth = conditional(ufl.eq(kind, OPEN), still, max_value(0, outside[WAVE] - inside.bed))
        invariant = conditional(
            ufl.eq(kind, LEVEL),
            dot(inside.velocity, normal) + 2 * sqrt(g * max_value(0, inside.depth)),
            at_start + 2 * sqrt(g * still),
        )
        outwards = max_value(invariant - 2 * sqrt(g * depth), min_value(at_start, -sqrt(g * depth)))
        slip = inside.mean_velocity - dot(inside.mean_velocity, normal) * normal
        return replace(inside, depth=depth, velocity=outwards * normal + slip, fraction=1.0)

    def edge_gains(self, left: Water, right: Water, normal: Expression) -> list[Expression]:
        """What each side gains per length of edge.

        The pools meet over the lesser wet fraction. Over the rest of the greater, that pool meets
        the other cell's bank. Away from the shore both fractions are 1.
        """
        shared = min_value(left.fraction, right.fraction)
        parts = (
            (shared, self.riemann(left, right, normal)),
            (left.fraction - shared, self.riemann(left, right.dry_part(), normal)),
            (right.fraction - shared, self.riemann(left.dry_part(), right, normal)),
        )
        return [sum((w * gains[side] for w, gains in parts), ufl.zero(3)) for side in (0, 1)]

    def riemann(self, left: Water, right: Water, normal: Expression) -> list[Expression]:
        """The flux between hydrostatic reconstructions (Audusse et al. 2004), as two gains.

        Each side's own hydrostatic pressure is left out, since the cell term holds it.
        """
        g = self.gravity
        hl = max_value(0, left.depth - max_value(0, right.bed - left.bed))
        hr = max_value(0, right.depth - max_value(0, left.bed - right.bed))
        ul, ur = dot(left.velocity, normal), dot(right.velocity, normal)
        rightwards = max_value(0, max_value(ul + sqrt(g * hl), ur + sqrt(g * hr)))
        leftwards = max_value(0, max_value(sqrt(g * hl) - ul, sqrt(g * hr) - ur))
        if self.flux == "rusanov":
            rightwards = leftwards = max_value(rightwards, leftwards)
        span = max_value(rightwards + leftwards, 1e-150)
        wl, wr = rightwards / span, leftwards / span
        carried = wl * hl * (ul + leftwards) * as_vector([1, *left.velocity])
        carried += wr * hr * (ur - rightwards) * as_vector([1, *right.velocity])
        pressure = g / 2 * (hr - hl) * (hr + hl) * as_vector([0, *normal])
        return [-carried - wr * pressure, carried - wl * pressure]

    def friction_factor(
        self, depth: Expression, discharge: Expression, manning: Expression, dt: Expression
    ) -> Expression:
        """The share of a cell's discharge that friction leaves after `dt`, at fixed depth."""
        drag = self.gravity * manning**2 * sqrt(dot(discharge, discharge))
        return 1 / (1 + dt * drag / max_value(depth, THIN) ** (7 / 3))
