"""Strong-stability-preserving time steps, of one order more than the degree."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from samoa_fd import SimulationError
from samoa_fd.toolkit import ssp_stages

from ..kernels import DRY_TOLERANCE, INFLOW
from ..sources._delivery import Delivery
from ..sources._sources import Sources
from ._boundaries import Boundaries
from ._engines import Engine
from ._workspace import Report, Workspace

# The longest stable step is this times area over perimeter over wave speed. For degree 0 it makes
# each new mean a convex combination of old states. For degree 1 it is the limit of the jump
# penalty, whose strongest mode decays at twice the perimeter times speed over area. For degrees 2
# and 3 it is the same limit, found by trial.
COURANT = (2.0, 1.0, 1.2, 2.0)


STAGES = ssp_stages(1, 1), ssp_stages(2, 2), ssp_stages(4, 3), ssp_stages(10, 4)  # by degree
_INRADIUS = 1 / (4 + 2 * math.sqrt(2))  # area over perimeter of half a unit square
_RING = 0.7  # the width of a ring of cells, in shorter sides of a cell
_MAX_ROTATION = 0.05  # radians in a step, by the Coriolis force
_MAX_EXCESS = 1.5  # a step is repeated if it proves this many times too long for the new state
_MAX_HALVINGS = 30
_TERMS = "source"  # the name of the volume that a user's own terms bring
_MAX_SPEED = 1e5  # m/s: no flow of water comes near it, but one that blows up soon does


class Step(NamedTuple):
    """The outcome of a step, which is the same on all ranks."""

    time: float
    volumes: dict[str, float]  # m³ that have entered, by the name of the side or source
    cell_updates: int
    least_depth: float
    speed: float


def rings_crossed(degree: int, cfl: float, steps: float) -> float:
    """How many rings of cells the fastest wave crosses in some of its steps."""
    return steps * cfl * COURANT[degree] * _INRADIUS / _RING


class Stepper:
    """Advances the workspace's state in time, with one step for all cells."""

    def __init__(
        self, work: Workspace, engine: Engine, boundaries: Boundaries, sources: Sources, cfl: float
    ) -> None:
        self._work, self._engine, self._boundaries = work, engine, boundaries
        self._sources = sources
        self.names = [*boundaries.names, *sources.names, *[_TERMS] * engine.has_source]
        self._courant = cfl * COURANT[work.degree]
        rotation_rate = abs(work.earth.coriolis_parameter)
        self._longest = _MAX_ROTATION / rotation_rate if rotation_rate else math.inf

    def stable_step(self) -> float:
        """The step that the waves inside the domain allow."""
        return self._shortest()

    def step(self, time: float, until: float) -> Step:
        """Takes one step from `time`, but not past `until`. If that fails, the state stays."""
        work, until = self._work, self._step_end(time, until)
        dt = self._limited_by_inflow(time, until, min(self._shortest(), until - time), 1)
        # Within a step, waves may speed up, reach a smaller cell, or drain one past empty.
        for _ in range(_MAX_HALVINGS):
            end = until if dt == until - time else min(time + dt, until)
            if end > time and (volumes := self._attempt(time, end)) is not None:
                cells = int(work.forest.offsets[-1])
                return Step(end, volumes, cells, work.report.least_depth, work.report.speed)
            work.reject_trial()
            dt /= 2
        raise SimulationError(
            f"the run blew up at t = {time:.9g} s, {self._worst_place()}, even with far shorter "
            "time steps; check the bed, the boundaries and the sources there"
        )

    def _shortest(self) -> float:
        return min(self._courant / self._work.report.rate, self._longest)

    def _step_end(self, time: float, until: float) -> float:
        """`until`, or an earlier time within reach at which a source has a row or turns."""
        reach = min(time + 2 * self.stable_step(), until)
        end = self._sources.step_end(time, self._boundaries.step_end(time, reach))
        return end if end < reach else until

    def _limited_by_inflow(self, time: float, until: float, dt: float, steps: int) -> float:
        """Shortens `dt` until it is stable for all the water that comes in within some steps."""
        while True:
            end = until if steps * dt >= until - time else time + steps * dt
            rate = self._incoming_rate(time, end) if end > time else 0.0
            if not dt * rate > self._courant * (1 + 1e-9):
                return dt
            dt = max(self._courant / rate, dt / 4)
            if time + dt == time:
                raise SimulationError(
                    f"the run blew up at t = {time:.9g} s, "
                    f"{self._boundaries.describe_highest_inflow()}, so that no time step is "
                    "stable; check the values and units of what flows in"
                )

    def _is_acceptable(self, report: Report, dt: float) -> bool:
        is_too_long = dt * report.scaled_rate > _MAX_EXCESS * COURANT[self._work.degree]
        return not (report.invalid or is_too_long) and report.speed < _MAX_SPEED

    def _incoming_rate(self, start: float, end: float) -> float:
        return max(self._boundaries.rate(start, end), self._sources.rate(start, end))

    def _attempt(self, time: float, end: float) -> dict[str, float] | None:
        """Tries a step. Returns the volumes that have entered, or None if the step fails."""
        work, stages, dt = self._work, STAGES[self._work.degree], end - time
        rivers, delivery = (
            self._boundaries.begin_step(time, end, 0),
            self._sources.delivery(time, end),
        )
        self._boundaries.set_rivers()
        state, earlier, flows, by_edge = (
            work.state,
            work.state,
            [],
            np.zeros(len(work.boundary_data)),
        )
        for stage in stages:
            self._boundaries.set_time(now := time + stage.start * dt)
            blend = (earlier if stage.keep else state), stage.keep
            flow = self._engine.stage(state, now, stage.length * dt, *blend)
            flows += [stage.weight * flow] if self._engine.has_source else []
            by_edge += stage.weight * work.boundary_data[:, INFLOW]
            if stage is stages[-1]:
                delivery.apply(dt)
            elif stage.keep and (factor := stages[-1].extrapolation):
                start, earlier = work.coefficients(work.state), work.spare
                work.coefficients(earlier)[...] = start + factor * (
                    work.coefficients(work.trial) - start
                )
            state = work.trial
            report = work.reconstruct(state)
            if not self._is_acceptable(report, dt):
                return None
        work.accept(report)
        volumes = self._volumes(rivers, by_edge * dt, delivery)
        if flows:  # these include the boundary's
            volumes[_TERMS] = work.forest.team.total(np.concatenate([*flows, -by_edge])) * dt
        return volumes

    def _volumes(
        self, rivers: dict[str, float], by_edge: np.ndarray, delivery: Delivery
    ) -> dict[str, float]:
        volumes = rivers | self._boundaries.volumes(by_edge)
        for name, volume in delivery.volumes().items():  # a pump on the boundary has a river too
            volumes[name] = volumes.get(name, 0.0) + volume
        return volumes

    def _worst_place(self) -> str:
        """For an error message: where the trial is invalid, or else fastest."""
        forest = self._work.forest
        depth, qx, qy = self._work.coefficients(self._work.trial)[:, 0]
        with np.errstate(all="ignore"):
            speed = np.hypot(qx, qy) / np.maximum(depth, DRY_TOLERANCE)
        badness = np.where((depth >= 0) & np.isfinite(depth) & np.isfinite(speed), speed, np.inf)
        worst = [(-np.inf, 0, 0, 0, 0)]
        if forest.num_cells:
            cell = np.array([badness.argmax()])
            centre = forest.centres(cell).T
            worst = list(zip(badness[cell], *centre, depth[cell], speed[cell], strict=True))
        _, x, y, h, u = max(forest.team.comm.allgather(worst[0]), key=lambda each: each[0])
        return (
            f"near x = {x:.6g}, y = {y:.6g}, where the depth became {h:.3g} m and "
            f"the speed {u:.3g} m/s"
        )
