"""The two ways to compute one scheme: compiled sweeps, or Firedrake's assembly of _forms.py."""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import firedrake as fd
import numpy as np

from samoa_fd import SierpinskiGrid
from samoa_fd.toolkit import Nodal, numbering_of

from ..kernels import (
    BANK_HEIGHT,
    BOUNDARY_COLUMNS,
    DRY_TOLERANCE,
    INFLOW,
    INVERSE_AREA,
    KIND,
    OUTLET,
    WET_FRACTION,
)
from . import _forms
from ._workspace import Spans, Workspace

Source = Callable[[Any, Any, Any, Any], Any]


class Engine(Protocol):
    """Computes the terms of the scheme. Results go into the workspace's `trial`."""

    has_source: bool

    def attach(self, grid: SierpinskiGrid, manning: np.ndarray) -> None:
        """Prepares for the workspace's present grid, with each cell's Manning coefficient."""

    def stage(
        self, state: np.ndarray, time: float, dt: float, base: np.ndarray, keep: float
    ) -> np.ndarray:
        """Computes keep * base + (1 - keep) * (state + dt * rate of state).

        `state` must be the one that was reconstructed last. Returns this rank's inflows in m³/s, in
        parts that do not depend on the partition.
        """


def _dither(time: float) -> float:
    """A pseudo-random number from -1/2 to 1/2, which depends on the time alone.

    That many units in the last place are added to a new depth before it is rounded. In steady flow,
    rounding would otherwise err the same way at every step, and after 10⁵ steps the volume would
    miss the inflow by 10⁻¹². Water slower than 10⁻¹⁰ m/s gets no dither. The multiplier is 2⁶⁴ over
    the golden ratio.
    """
    bits = int.from_bytes(struct.pack("<d", time), "little")
    return bits * 0x9E3779B97F4A7C15 % 2**64 / 2**64 - 0.5


class KernelEngine:
    """Runs stage.c."""

    has_source = False

    def __init__(self, work: Workspace, flux: str) -> None:
        self._work = work
        self.rusanov = float(flux == "rusanov")

    def attach(self, grid: SierpinskiGrid, manning: np.ndarray) -> None:
        self._manning = manning

    def stage(
        self, state: np.ndarray, time: float, dt: float, base: np.ndarray, keep: float
    ) -> np.ndarray:
        work = self._work
        self.sweep(work.struct, work.spans, state, time, dt, base, keep, work.trial)
        return work.boundary_data[:, INFLOW].copy()

    def sweep(
        self,
        struct: Any,
        spans: Spans,
        state: np.ndarray,
        time: float,
        dt: float,
        base: np.ndarray,
        keep: float,
        result: np.ndarray,
    ) -> None:
        """Does `stage` in some spans, for a state that was reconstructed into `struct`."""
        arguments = state, dt, base, keep, _dither(time), result, self.rusanov, self._manning
        self._work.sweeps.call("stage", struct, *spans, *arguments)


class FormEngine:
    """Assembles _forms.py on the grid's Firedrake mesh, with the user's source terms."""

    def __init__(self, work: Workspace, flux: str, source: Source | None) -> None:
        self._work, self._flux, self._source = work, flux, source
        self.has_source = source is not None
        self._time, self._dt, self._gravity = map(fd.Constant, (0.0, 0.0, work.gravity))
        self._coriolis = fd.Constant(work.earth.coriolis_parameter)
        self._roughest = fd.Constant(work.roughest) if work.roughest else None
        self._metres = fd.Constant(work.earth.metres) if work.earth.lonlat else None

    def attach(self, grid: SierpinskiGrid, manning: np.ndarray) -> None:
        mesh, work, degree = grid.mesh, self._work, self._work.degree

        def function(family: str, degree: int, components: int) -> fd.Function:
            return fd.Function(fd.VectorFunctionSpace(mesh, family, degree, dim=components))

        self._numbering, self._nodal = numbering_of(grid), Nodal(grid, work.basis)
        self._nodes, self._discharge = self._nodal.function(4), self._nodal.function(2)
        self._shore = function("DG", 0, 4)
        self._boundary_data = function("HDiv Trace", 0, BOUNDARY_COLUMNS)
        self._manning = manning

        depth, bed, u, v = self._nodes
        fraction, bank, *mean = self._shore
        water = _forms.Water(depth, bed, fd.as_vector([u, v]), fraction, bank, fd.as_vector(mean))
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", degree, dim=3))
        scheme = _forms.Scheme(
            mesh, self._gravity, self._flux, degree, self._metres, self._roughest
        )
        self._rate = scheme.inner_terms(water, test)
        if work.variant.rotation:
            self._rotation = scheme.rotation_terms(
                water, self._discharge, self._coriolis, self._dt, test
            )
        self._exchange = scheme.boundary_terms(water, self._boundary_data, test)
        sides = np.tile(np.eye(3), (work.cells, 1, 1))  # on the boundary, which side of its cell
        which = self._numbering.write(function("HDiv Trace", 0, 3), sides)
        by_side = fd.dot(fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=3)), which)
        of_water = fd.as_vector([by_side, 0, 0])
        self._inflows = scheme.boundary_terms(water, self._boundary_data, of_water)
        if self._source is not None:
            position = fd.SpatialCoordinate(mesh)
            terms = self._source(water.fraction * depth, water.velocity, position, self._time)
            source_term = scheme.area * fd.inner(fd.as_vector(terms), test)
            self._exchange += source_term * fd.dx(degree=2 * degree + 2)

    def stage(
        self, state: np.ndarray, time: float, dt: float, base: np.ndarray, keep: float
    ) -> np.ndarray:
        work, numbering, forest = self._work, self._numbering, self._work.forest
        boundary_data = np.zeros((3 * work.cells, BOUNDARY_COLUMNS))
        boundary_data[forest.edge_sides[forest.boundary_edges, 0]] = work.boundary_data
        boundary_data[:, OUTLET] = 0  # which only the limiter needs, and may be infinite
        numbering.write(self._boundary_data, boundary_data.reshape(work.cells, 3, BOUNDARY_COLUMNS))
        traces = work.traces()
        self._nodal.write(self._nodes, np.concatenate([np.abs(traces[:1]), traces[1:]]))
        if work.variant.rotation:
            discharge = work.basis.at_nodes(work.coefficients(state)[1:].swapaxes(0, 1))
            self._nodal.write(self._discharge, discharge.swapaxes(0, 1))
        shore = np.vstack(
            [work.derived[[WET_FRACTION, BANK_HEIGHT], : work.cells], work.mean_velocity()]
        )
        numbering.write(self._shore, shore[:, None].T)
        self._time.assign(time)
        self._dt.assign(dt)

        if forest.team.any(work.boundary_data[:, KIND].any()):  # not all are walls
            inflows = numbering.read(fd.assemble(self._inflows)).ravel()
            work.boundary_data[:, INFLOW] = inflows[forest.edge_sides[forest.boundary_edges, 0]]
        exchange = self._nodal.moments(self._exchange)
        duals, to_modes = work.basis.duals(work.basis.nodes), partial(np.einsum, "nm,qnc->qmc")
        rate = to_modes(duals, self._nodal.moments(self._rate) + exchange)
        start, step = work.coefficients(base), dt * work.geometry[INVERSE_AREA, : work.cells]
        if work.roughest:  # stage.c says from which state it acts
            depth = keep * start[0, 0] + (1 - keep) * (state[0, : work.cells] + step * rate[0, 0])
            self._add_friction(
                rate, work.coefficients(base if work.degree == 1 else state), depth, dt
            )
        if work.variant.rotation:
            rate += to_modes(duals, self._nodal.moments(self._rotation))
        rate[:, 1:] *= work.fully_wet()
        change = (1 - keep) * ((work.coefficients(state) - start) + step * rate)
        flows = np.abs(start[1:, 0]).sum(axis=0) > 1e-10 * start[0, 0]
        change[0, 0] += _dither(time) * flows * np.spacing(start[0, 0])
        work.coefficients(work.trial)[...] = start + change
        return exchange[0].sum(axis=0)

    def _add_friction(
        self, rate: np.ndarray, origin: np.ndarray, depth: np.ndarray, dt: float
    ) -> None:
        """As `add_friction` in friction.c, which explains it. It is local to each cell."""
        work = self._work
        inverse_area = work.geometry[INVERSE_AREA, : work.cells]
        k = work.gravity * self._manning**2 / np.maximum(depth, DRY_TOLERANCE) ** (7 / 3)
        decay, force = k * np.hypot(*origin[1:, 0]), inverse_area * np.hypot(*rate[1:, 0])
        rate[1:] -= decay / inverse_area * origin[1:]
        rate[1:] /= np.sqrt(1 + dt**2 * k * force) + dt * decay
