"""The two ways to compute one scheme: compiled sweeps, or Firedrake's assembly of _forms.py."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any, Protocol

import firedrake as fd
import numpy as np

from samoa_fd import SierpinskiGrid
from samoa_fd.toolkit import Nodal, numbering_of

from ..kernels import BANK_HEIGHT, BOUNDARY_COLUMNS, INFLOW, INVERSE_AREA, WET_FRACTION
from . import _forms
from ._workspace import Spans, Workspace

Source = Callable[[Any, Any, Any, Any], Any]


class Engine(Protocol):
    """Computes the terms of the scheme. Results go into the workspace's `trial`."""

    has_source: bool

    def attach(self, grid: SierpinskiGrid) -> None:
        """Prepares for the workspace's present grid."""

    def stage(
        self, state: np.ndarray, time: float, dt: float, base: np.ndarray, keep: float
    ) -> np.ndarray:
        """Computes keep * base + (1 - keep) * (state + dt * rate of state).

        `state` must be the one that was reconstructed last. Returns this rank's inflows in m³/s, in
        parts that do not depend on the partition.
        """

    def apply_friction(self, manning: np.ndarray, dt: float) -> None:
        """Applies `dt` seconds of friction to the trial, with each cell's Manning coefficient."""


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

    def attach(self, grid: SierpinskiGrid) -> None:
        pass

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
        arguments = state, dt, base, keep, _dither(time), result, self.rusanov
        self._work.sweeps.call("stage", struct, *spans, *arguments)

    def apply_friction(self, manning: np.ndarray, dt: float) -> None:
        self._work.call("apply_friction", 0, self._work.cells, self._work.trial, manning, dt)


class FormEngine:
    """Assembles _forms.py on the grid's Firedrake mesh, with the user's source terms."""

    def __init__(self, work: Workspace, flux: str, source: Source | None) -> None:
        self._work, self._flux, self._source = work, flux, source
        self.has_source = source is not None
        self._time, self._dt, self._gravity = map(fd.Constant, (0.0, 0.0, work.gravity))
        self._coriolis = fd.Constant(work.earth.coriolis_parameter)
        self._metres = fd.Constant(work.earth.metres) if work.earth.lonlat else None

    def attach(self, grid: SierpinskiGrid) -> None:
        mesh, work, degree = grid.mesh, self._work, self._work.degree

        def function(family: str, degree: int, components: int) -> fd.Function:
            return fd.Function(fd.VectorFunctionSpace(mesh, family, degree, dim=components))

        self._numbering, self._nodal = numbering_of(grid), Nodal(grid, work.basis)
        self._nodes, self._discharge = self._nodal.function(4), self._nodal.function(2)
        self._shore = function("DG", 0, 4)
        self._boundary_data = function("HDiv Trace", 0, BOUNDARY_COLUMNS)
        self._means = function("DG", 0, 4)
        self._factor = fd.Function(fd.FunctionSpace(mesh, "DG", 0))

        depth, bed, u, v = self._nodes
        fraction, bank, *mean = self._shore
        water = _forms.Water(depth, bed, fd.as_vector([u, v]), fraction, bank, fd.as_vector(mean))
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", degree, dim=3))
        scheme = _forms.Scheme(mesh, self._gravity, self._flux, degree, self._metres)
        self._rate = scheme.inner_terms(water, test)
        if work.variant.rotation:
            self._rate += scheme.rotation_terms(
                water, self._discharge, self._coriolis, self._dt, test
            )
        self._exchange = scheme.boundary_terms(water, self._boundary_data, test)
        if self._source is not None:
            position = fd.SpatialCoordinate(mesh)
            terms = self._source(water.fraction * depth, water.velocity, position, self._time)
            source_term = scheme.area * fd.inner(fd.as_vector(terms), test)
            self._exchange += source_term * fd.dx(degree=2 * degree + 2)
        depth, qx, qy, manning = self._means
        self._friction = scheme.friction_factor(depth, fd.as_vector([qx, qy]), manning, self._dt)

    def stage(
        self, state: np.ndarray, time: float, dt: float, base: np.ndarray, keep: float
    ) -> np.ndarray:
        work, numbering, forest = self._work, self._numbering, self._work.forest
        boundary_data = np.zeros((3 * work.cells, BOUNDARY_COLUMNS))
        boundary_data[forest.edge_sides[forest.boundary_edges, 0]] = work.boundary_data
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

        exchange = self._nodal.moments(self._exchange)
        moments = self._nodal.moments(self._rate) + exchange
        rate = np.einsum("nm,qnc->qmc", work.basis.duals(work.basis.nodes), moments)
        rate[:, 1:] *= work.fully_wet()
        start, step = work.coefficients(base), dt * work.geometry[INVERSE_AREA, : work.cells]
        change = (1 - keep) * ((work.coefficients(state) - start) + step * rate)
        flows = np.abs(start[1:, 0]).sum(axis=0) > 1e-10 * start[0, 0]
        change[0, 0] += _dither(time) * flows * np.spacing(start[0, 0])
        work.coefficients(work.trial)[...] = start + change
        return exchange[0].sum(axis=0)

    def apply_friction(self, manning: np.ndarray, dt: float) -> None:
        coefficients = self._work.coefficients(self._work.trial)
        self._numbering.write(self._means, np.vstack([coefficients[:, 0], manning])[:, None].T)
        self._dt.assign(dt)
        coefficients[1:] *= self._numbering.read(self._factor.interpolate(self._friction))[:, 0]
