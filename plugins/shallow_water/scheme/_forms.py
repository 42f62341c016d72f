"""The scheme as Firedrake forms. fluxes.c and stage.c compute the same one.

For depth h, velocity u and bed b:

    dh/dt    + div(h u)     = 0
    d(hu)/dt + div(h u u^T) = -g h grad(h + b) - g n^2 |u| u / h^(1/3) + r h (v, -u)

Here n is Manning's coefficient, and r = f + u tan(latitude) / radius is the rate at which the
Coriolis force and the sphere's curvature turn the flow.

Friction is local to each cell, and _engines.py adds it. Advection is integrated by parts and
pressure is not, so every term vanishes by itself in a lake at rest. Test functions have three
components: water, and momentum along x and y.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import ufl
from ufl import as_vector, conditional, dot, grad, inner, max_value, min_value, sqrt

from ..kernels import (
    BED_FALL,
    DISCHARGE,
    DRY_TOLERANCE,
    FRICTION_ALLOWANCE,
    IMPOSED,
    INITIAL_SURFACE,
    INITIAL_U,
    INITIAL_V,
    KIND,
    LEAST_STEP,
    OPEN,
    OUTFLOW,
    PRESCRIBED,
    STARTS_DRY,
    STEEPNESS,
    WALL,
)

Expression = Any


@dataclass(frozen=True)
class Water:
    """A cell's water.

    On the shore it is a level pool over a `fraction` of the area, beside dry ground whose mean
    elevation is `bank`.
    """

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
        """The state on the bank."""
        return replace(self, depth=0.0, bed=self.bank, velocity=ufl.zero(2))


@dataclass(frozen=True)
class Scheme:
    """Discontinuous Galerkin of a degree, with the "hll", "hllc" or "rusanov" flux."""

    mesh: Any
    gravity: Expression  # m/s²
    flux: str
    degree: int
    metres: Expression | None  # in a degree of latitude; None in the plane
    roughest: Expression | None  # the greatest Manning's coefficient; None without friction

    @property
    def area(self) -> Expression:
        """The m² in each unit of the mesh's area."""
        return 1 if self.metres is None else self.metres**2 * ufl.cos(self._latitude)

    def inner_terms(self, water: Water, test: Expression) -> ufl.Form:
        """The state's rate of change, tested, from the cells and the edges between them."""
        h, u, (normal, length) = water.depth, water.velocity, self._edges()
        left, right = self.edge_residuals(
            water.on("+"), water.on("-"), normal("+"), (length * ufl.FacetArea(self.mesh))("+")
        )
        residual = length("+") * (inner(left, test("+")) + inner(right, test("-")))
        form = residual * ufl.dS(degree=2 * self.degree)
        if self.degree:
            advection = ufl.outer(h * as_vector([1, u[0], u[1]]), u)
            pressure = -self.gravity * h * self._times_area(grad(h + water.bed))
            terms = inner(advection, self._times_area(grad(test)))
            form += (terms + dot(pressure, as_vector([test[1], test[2]]))) * ufl.dx(
                degree=2 * self.degree
            )
        return form

    def rotation_terms(
        self, water: Water, discharge: Expression, f: Expression, dt: Expression, test: Expression
    ) -> ufl.Form:
        """The Coriolis force and the sphere's curvature; stage.c gives the reason for `dt`."""
        rotation_rate = f
        if self.metres is not None:
            curvature = ufl.tan(self._latitude) * math.radians(1) / self.metres
            rotation_rate = f * ufl.sin(self._latitude) + water.velocity[0] * curvature
        rate = -rotation_rate * ufl.perp(discharge)
        if not self.degree:
            rate -= dt / 2 * rotation_rate**2 * discharge
        return self.area * dot(rate, as_vector([test[1], test[2]])) * ufl.dx(degree=2 * self.degree)

    def boundary_terms(self, water: Water, boundary_data: Expression, test: Expression) -> ufl.Form:
        """The boundary's part of the tested rate. `boundary_data` has the columns of layout.h."""
        (normal, length), u, flow = self._edges(), water.velocity, boundary_data[PRESCRIBED]
        mirrored = replace(water, velocity=u - 2 * dot(u, normal) * normal)
        wall, river, outflow, residual = (
            self.edge_residuals(water, other, normal, length * ufl.FacetArea(self.mesh))[0]
            for other in (
                mirrored,
                self.river(water, boundary_data, normal),
                self.outflow(water, boundary_data, normal),
                self.exterior_state(water, boundary_data, normal),
            )
        )
        residual = conditional(ufl.eq(boundary_data[KIND], OUTFLOW), outflow, residual)
        for kind, given, found in ((WALL, 0, wall), (DISCHARGE, flow, river)):
            exact = as_vector([given, found[1], found[2]])
            residual = conditional(ufl.eq(boundary_data[KIND], kind), exact, residual)
        return length * inner(residual, test) * ufl.ds(degree=2 * self.degree)

    @property
    def _latitude(self) -> Expression:
        return math.radians(1) * ufl.SpatialCoordinate(self.mesh)[1]

    def _times_area(self, gradient: Expression) -> Expression:
        """A gradient by the mesh's coordinates as one by metres, times `area`."""
        if self.metres is None:
            return gradient
        return self.metres * dot(gradient, ufl.diag(as_vector([1, ufl.cos(self._latitude)])))

    def _edges(self) -> tuple[Expression, Expression]:
        """The unit normal, and the metres in each unit of the mesh's length."""
        normal = self._times_area(ufl.FacetNormal(self.mesh))
        length = ufl.as_ufl(1.0) if self.metres is None else sqrt(dot(normal, normal))
        return normal / length, length

    def exterior_state(self, inside: Water, boundary_data: Expression, normal: Expression) -> Water:
        """The state just outside a side that is open or has waves; boundary.c gives the reasons."""
        g, kind = self.gravity, boundary_data[KIND]
        initial_depth = max_value(0, boundary_data[INITIAL_SURFACE] - inside.bed)
        initial_depth = conditional(
            boundary_data[STARTS_DRY] > 0, min_value(initial_depth, inside.depth), initial_depth
        )
        initial_outwards = dot(
            as_vector([boundary_data[INITIAL_U], boundary_data[INITIAL_V]]), normal
        )
        depth = conditional(
            ufl.eq(kind, OPEN), initial_depth, max_value(0, boundary_data[PRESCRIBED] - inside.bed)
        )
        invariant = conditional(
            ufl.eq(kind, IMPOSED),
            dot(inside.velocity, normal) + 2 * sqrt(g * max_value(0, inside.depth)),
            initial_outwards + 2 * sqrt(g * initial_depth),
        )
        outwards = max_value(
            invariant - 2 * sqrt(g * depth), min_value(initial_outwards, -sqrt(g * depth))
        )
        slip = inside.mean_velocity - dot(inside.mean_velocity, normal) * normal
        return replace(inside, depth=depth, velocity=outwards * normal + slip, fraction=1.0)

    def river(self, inside: Water, boundary_data: Expression, normal: Expression) -> Water:
        """The state just outside a river's side."""
        flow, steepness = boundary_data[PRESCRIBED], max_value(boundary_data[STEEPNESS], 1e-150)
        least = min_value((flow**2 / self.gravity) ** (1 / 3), (flow**2 / steepness) ** 0.3)
        depth = max_value(inside.depth, least)
        inwards = flow / max_value(depth, 1e-150)
        mirrored = 2 * inwards + dot(inside.velocity, normal)
        velocity = -conditional(depth > inside.depth, inwards, mirrored) * normal
        return replace(inside, depth=depth, velocity=velocity, fraction=1.0)

    def outflow(self, inside: Water, boundary_data: Expression, normal: Expression) -> Water:
        """The state just outside a side through which water leaves at its normal depth."""
        depth, outwards = max_value(0, inside.depth), dot(inside.velocity, normal)
        product = boundary_data[STEEPNESS] * depth ** (4 / 3)
        squared, critical = dot(inside.velocity, ufl.perp(normal)) ** 2, sqrt(self.gravity * depth)
        speed = product * sqrt(2 / max_value(squared + sqrt(squared**2 + 4 * product**2), 1e-150))
        is_normal = ufl.And(product > 0, speed < critical)
        target = conditional(is_normal, speed, max_value(critical, outwards))
        velocity = inside.velocity + 2 * (target - outwards) * normal
        return replace(inside, bed=inside.bed - boundary_data[BED_FALL], velocity=velocity)

    def edge_residuals(
        self, left: Water, right: Water, normal: Expression, length: Expression
    ) -> list[Expression]:
        """The flux of water and momentum into each of an edge's two cells, per length.

        The pools meet over the lesser wet fraction. Over the rest of the greater, that pool meets
        the other cell's bank. Away from the shore both fractions are 1.
        """
        shared = min_value(left.fraction, right.fraction)
        parts = (
            (shared, self.face_fluxes(left, right, normal, length)),
            (left.fraction - shared, self.face_fluxes(left, right.dry_part(), normal, length)),
            (right.fraction - shared, self.face_fluxes(left.dry_part(), right, normal, length)),
        )
        return [
            sum((w * residuals[side] for w, residuals in parts), ufl.zero(3)) for side in (0, 1)
        ]

    def face_fluxes(
        self, left: Water, right: Water, normal: Expression, length: Expression
    ) -> list[Expression]:
        """`riemann`, but with the steps that friction.c smooths, and their force."""
        if self.roughest is None:
            return self.riemann(left, right, normal)
        step = left.bed - right.bed
        fall, sign = step + (left.depth - right.depth), conditional(step > 0, 1.0, -1.0)
        upper = conditional(step > 0, left.depth, right.depth)
        squared = conditional(step > 0, *(dot(w.velocity, w.velocity) for w in (left, right)))
        loss = self.roughest**2 * squared / max_value(upper, DRY_TOLERANCE) ** (4 / 3) * length
        shared = min_value(abs(step), max_value(0, sign * fall))
        allowance, least = (each[self.degree > 0] for each in (FRICTION_ALLOWANCE, LEAST_STEP))
        has_step = ufl.And(abs(step) > least * upper, upper > 0)
        half = conditional(has_step, sign * min_value(shared, allowance * loss) / 2, 0)
        smoothed = replace(left, bed=left.bed - half), replace(right, bed=right.bed + half)
        force = self.gravity * half * as_vector([0, *normal])
        return [
            residual + min_value(each.depth, upper) * force
            for residual, each in zip(self.riemann(*smoothed, normal), smoothed, strict=True)
        ]

    def riemann(self, left: Water, right: Water, normal: Expression) -> list[Expression]:
        """The flux between hydrostatic reconstructions (Audusse et al. 2004), into each cell.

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
        advected = wl * hl * (ul + leftwards) * as_vector([1, *left.velocity])
        advected += wr * hr * (ur - rightwards) * as_vector([1, *right.velocity])
        pressure = g / 2 * (hr - hl) * (hr + hl) * as_vector([0, *normal])
        if self.flux == "hllc":
            along = ufl.perp(normal)
            upwind = conditional(advected[0] > 0, left.velocity, right.velocity)
            excess = dot(as_vector([advected[1], advected[2]]) - advected[0] * upwind, along)
            advected -= excess * as_vector([0, *along])
        return [-advected - wr * pressure, advected - wl * pressure]
