"""Strong-stability-preserving time steps, of one order more than the degree."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from samoa_fd import SimulationError

from ._boundaries import Boundaries
from ._engines import Engine
from ._inflows import Rain
from ._layout import THIN
from ._workspace import Report, Workspace

# The longest stable step is this times area over perimeter over wave speed. For degree 0 it makes
# each new mean a convex combination of old states. For degree 1 it is the limit of the jump
# penalty, whose strongest mode decays at twice the perimeter times speed over area. For degrees 2
# and 3 it is the same limit, found by trial.
COURANT = (2.0, 1.0, 1.2, 2.0)


class _Stage(NamedTuple):
    """An Euler step, blended with an earlier state. Times are shares of the whole step."""

    start: float
    length: float
    weight: float  # of its rate in the result
    keep: float = 0.0  # the share of the earlier state


# Euler's and Heun's methods, and those with 4 and 10 stages of Ketcheson (2008).
STAGES = (
    [_Stage(0, 1, 1)],
    [_Stage(0, 1, 1 / 2), _Stage(1, 1, 1 / 2, keep=1 / 2)],
    [
        _Stage(0, 1 / 2, 1 / 6),
        _Stage(1 / 2, 1 / 2, 1 / 6),
        _Stage(1, 1 / 2, 1 / 6, keep=2 / 3),
        _Stage(1 / 2, 1 / 2, 1 / 2),
    ],
    [
        _Stage(sixths / 6, 1 / 6, 1 / 10, keep={4: 3 / 5, 9: 2 / 5}.get(number, 0.0))
        for number, sixths in enumerate((0, 1, 2, 3, 4, 2, 3, 4, 5, 6))
    ],
)
REACH = 9 / 4  # the second blend's earlier state lies so far beyond the first blend
_INRADIUS = 1 / (4 + 2 * math.sqrt(2))  # area over perimeter of half a unit square
_RING = 0.7  # the width of a ring of cells, in shorter sides of a cell
_MOST_TURN = 0.05  # radians in a step, by the Coriolis force
_MAX_EXCESS = 1.5  # by which a step may turn out too long for the waves that it has made
_MAX_HALVINGS = 30
_MAX_SPEED = 1e5  # m/s: no flow of water comes near it, but one that blows up soon does


class Step(NamedTuple):
    """What came of a step, on all ranks."""

    time: float
    inflow: float  # m³
    cell_updates: int
    least_depth: float
    speed: float


def rings_crossed(degree: int, cfl: float, steps: float) -> float:
    """How many rings of cells the fastest wave crosses in some of its steps."""
    return steps * cfl * COURANT[degree] * _INRADIUS / _RING


class Stepper:
    """Moves the workspace's state on in time."""

    def __init__(
        self, work: Workspace, engine: Engine, boundaries: Boundaries, rain: Rain | None, cfl: float
    ) -> None:
        self._work, self._engine, self._boundaries, self._rain = work, engine, boundaries, rain
        self._courant, turning = cfl * COURANT[work.degree], abs(work.earth.coriolis_parameter)
        self._longest = _MOST_TURN / turning if turning else math.inf

    def stable_step(self) -> float:
        """The step that the waves inside the domain allow."""
        return self._shortest()

    def step(self, time: float, until: float, manning: np.ndarray | None) -> Step:
        """A failure changes nothing."""
        work = self._work
        dt = self._allowing_for_inflow(time, until, min(self._shortest(), until - time), 1)
        # Within a step, waves may speed up, reach a smaller cell, or drain one past empty.
        for _ in range(_MAX_HALVINGS):
            if (inflow := self._attempt(time, dt, manning)) is not None:
                end = until if dt == until - time else min(time + dt, until)
                cells = int(work.forest.offsets[-1])
                return Step(end, inflow, cells, work.report.least_depth, work.report.speed)
            work.drop_trial()
            dt /= 2
        raise SimulationError(f"the run blew up at t = {time:.9g} s, {self._worst_place()}")

    def _shortest(self) -> float:
        return min(self._courant / self._work.report.rate, self._longest)

    def _allowing_for_inflow(self, time: float, until: float, dt: float, steps: int) -> float:
        """Shortens `dt` until it suits all the water that comes in within some steps."""
        while True:
            rate = self._incoming_rate(time, time + min(steps * dt, until - time))
            if not dt * rate > self._courant * (1 + 1e-9):
                return dt
            dt = max(self._courant / rate, dt / 4)
            if time + dt == time:
                raise SimulationError(
                    f"the run blew up at t = {time:.9g} s, {self._boundaries.highest_wave()}"
                )

    def _is_sound(self, report: Report, dt: float) -> bool:
        overtaken = dt * report.tiered_rate > _MAX_EXCESS * COURANT[self._work.degree]
        return not (report.faults or overtaken) and report.speed < _MAX_SPEED

    def _incoming_rate(self, start: float, end: float) -> float:
        rate = self._boundaries.rate(start, end)
        return max(rate, self._rain.rate(start, end)) if self._rain else rate

    def _attempt(self, time: float, dt: float, manning: np.ndarray | None) -> float | None:
        work, stages = self._work, STAGES[self._work.degree]
        state, earlier, inflows = work.state, work.state, []
        for stage in stages:
            self._boundaries.set_time(now := time + stage.start * dt)
            blend = (earlier if stage.keep else state), stage.keep
            inflows.append(stage.weight * self._engine.stage(state, now, stage.length * dt, *blend))
            if stage is stages[-1]:
                inflows += [self._rain.fall(time, dt)] if self._rain else []
                if manning is not None:
                    self._engine.rub(manning, dt)
            elif stage.keep and work.degree == 3:
                start, earlier = work.planes(work.state), work.spare
                work.planes(earlier)[...] = start + REACH * (work.planes(work.trial) - start)
            state = work.trial
            report = work.settle(state)
            if not self._is_sound(report, dt) or time + dt == time:
                return None
        work.accept(report)
        if self._boundaries.all_walls and not (self._engine.has_source or self._rain):
            return 0.0
        return work.forest.team.total(np.concatenate(inflows)) * dt

    def _worst_place(self) -> str:
        forest = self._work.forest
        depth, qx, qy = self._work.planes(self._work.trial)[:, 0]
        with np.errstate(all="ignore"):
            speed = np.hypot(qx, qy) / np.maximum(depth, THIN)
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
