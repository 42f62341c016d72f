"""Strong-stability-preserving time steps, of one order more than the degree."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from samoa_fd import SimulationError
from samoa_fd.toolkit import ssp_stages

from ..coast._inflows import Rain
from ..kernels import DRY_TOLERANCE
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
_MAX_SPEED = 1e5  # m/s: no flow of water comes near it, but one that blows up soon does


class Step(NamedTuple):
    """The outcome of a step, which is the same on all ranks."""

    time: float
    inflow: float  # m³
    cell_updates: int
    least_depth: float
    speed: float


def rings_crossed(degree: int, cfl: float, steps: float) -> float:
    """How many rings of cells the fastest wave crosses in some of its steps."""
    return steps * cfl * COURANT[degree] * _INRADIUS / _RING


class Stepper:
    """Advances the workspace's state in time, with one step for all cells."""

    def __init__(
        self, work: Workspace, engine: Engine, boundaries: Boundaries, rain: Rain | None, cfl: float
    ) -> None:
        self._work, self._engine, self._boundaries, self._rain = work, engine, boundaries, rain
        self._courant = cfl * COURANT[work.degree]
        rotation_rate = abs(work.earth.coriolis_parameter)
        self._longest = _MAX_ROTATION / rotation_rate if rotation_rate else math.inf

    def stable_step(self) -> float:
        """The step that the waves inside the domain allow."""
        return self._shortest()

    def step(self, time: float, until: float) -> Step:
        """Takes one step from `time`, but not past `until`. If that fails, the state stays."""
        work = self._work
        dt = self._limited_by_inflow(time, until, min(self._shortest(), until - time), 1)
        # Within a step, waves may speed up, reach a smaller cell, or drain one past empty.
        for _ in range(_MAX_HALVINGS):
            if (inflow := self._attempt(time, dt)) is not None:
                end = until if dt == until - time else min(time + dt, until)
                cells = int(work.forest.offsets[-1])
                return Step(end, inflow, cells, work.report.least_depth, work.report.speed)
            work.reject_trial()
            dt /= 2
        raise SimulationError(
            f"the run blew up at t = {time:.9g} s, {self._worst_place()}, even with far shorter "
            "time steps; check the bed, the boundaries and the sources there"
        )

    def _shortest(self) -> float:
        return min(self._courant / self._work.report.rate, self._longest)

    def _limited_by_inflow(self, time: float, until: float, dt: float, steps: int) -> float:
        """Shortens `dt` until it is stable for all the water that comes in within some steps."""
        while True:
            rate = self._incoming_rate(time, time + min(steps * dt, until - time))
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
        rate = self._boundaries.rate(start, end)
        return max(rate, self._rain.rate(start, end)) if self._rain else rate

    def _attempt(self, time: float, dt: float) -> float | None:
        """Tries a step. Returns the volume that has entered in m³, or None if the step fails."""
        work, stages = self._work, STAGES[self._work.degree]
        state, earlier, inflows = work.state, work.state, []
        for stage in stages:
            self._boundaries.set_time(now := time + stage.start * dt)
            blend = (earlier if stage.keep else state), stage.keep
            inflows.append(stage.weight * self._engine.stage(state, now, stage.length * dt, *blend))
            if stage is stages[-1]:
                inflows += [self._rain.add_to_trial(time, dt)] if self._rain else []
            elif stage.keep and (factor := stages[-1].extrapolation):
                start, earlier = work.coefficients(work.state), work.spare
                work.coefficients(earlier)[...] = start + factor * (
                    work.coefficients(work.trial) - start
                )
            state = work.trial
            report = work.reconstruct(state)
            if not self._is_acceptable(report, dt) or time + dt == time:
                return None
        work.accept(report)
        if self._boundaries.all_walls and not (self._engine.has_source or self._rain):
            return 0.0
        return work.forest.team.total(np.concatenate(inflows)) * dt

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
