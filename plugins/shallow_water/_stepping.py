"""Strong-stability-preserving time steps: Euler's for degree 0, and Heun's for degree 1."""

from __future__ import annotations

import numpy as np

from samoa_fd import SimulationError

from ._boundaries import Boundaries
from ._engines import Engine
from ._layout import THIN
from ._workspace import Workspace

# The longest stable step is this times area over perimeter over wave speed. For degree 0 it makes
# each new mean a convex combination of old states. For degree 1 it is the limit of the jump
# penalty, whose strongest mode decays at twice the perimeter times speed over area.
COURANT = {0: 2.0, 1: 1.0}

_STAGES = {0: [(0.0, 0.0)], 1: [(0.0, 0.0), (1.0, 0.5)]}  # time within the step, and `keep`
_MAX_EXCESS = 1.5  # by which a step may turn out too long for the waves that it has made
_MAX_HALVINGS = 30
_MAX_SPEED = 1e5  # m/s: no flow of water comes near it, but one that blows up soon does


class Stepper:
    """Moves the workspace's state on in time."""

    def __init__(self, work: Workspace, engine: Engine, boundaries: Boundaries, cfl: float) -> None:
        self._work, self._engine, self._boundaries = work, engine, boundaries
        self._courant = cfl * COURANT[work.degree]

    def stable_step(self) -> float:
        """The step that the waves inside the domain allow."""
        return self._courant / self._work.report.rate

    def step(self, time: float, until: float, manning: np.ndarray | None) -> tuple[float, float]:
        """Returns the new time and the volume that came in. A failure changes nothing."""
        work, dt = self._work, min(self.stable_step(), until - time)
        while dt * (rate := self._boundaries.rate(time, time + dt)) > self._courant * (1 + 1e-9):
            dt = max(self._courant / rate, dt / 4)
            if time + dt == time:
                raise SimulationError(
                    f"the run blew up at t = {time:.9g} s, {self._boundaries.highest_wave()}"
                )
        # Within a step, waves may speed up, reach a smaller cell, or drain one past empty.
        for _ in range(_MAX_HALVINGS):
            if (inflow := self._attempt(time, dt, manning)) is not None:
                return (until if dt == until - time else min(time + dt, until)), inflow
            work.drop_trial()
            dt /= 2
        raise SimulationError(f"the run blew up at t = {time:.9g} s, {self._worst_place()}")

    def _attempt(self, time: float, dt: float, manning: np.ndarray | None) -> float | None:
        work, stages = self._work, _STAGES[self._work.degree]
        state, inflows = work.state, []
        for stage in stages:
            offset, keep = stage
            self._boundaries.set_time(time + offset * dt)
            inflows.append(self._engine.stage(state, time + offset * dt, dt, keep))
            if manning is not None and stage is stages[-1]:
                self._engine.rub(manning, dt)
            state = work.trial
            report = work.settle(state)
            overtaken = dt * report.rate > _MAX_EXCESS * COURANT[work.degree]
            if report.faults or overtaken or not report.speed < _MAX_SPEED or time + dt == time:
                return None
        work.accept(report)
        if self._boundaries.all_walls and not self._engine.has_source:
            return 0.0
        return work.forest.team.total(np.concatenate(inflows)) * dt / len(stages)

    def _worst_place(self) -> str:
        forest = self._work.forest
        depth, qx, qy = self._work.planes(self._work.trial)[:, 0]
        with np.errstate(all="ignore"):
            speed = np.hypot(qx, qy) / np.maximum(depth, THIN)
        badness = np.where((depth >= 0) & np.isfinite(depth) & np.isfinite(speed), speed, np.inf)
        worst = [(-np.inf, 0, 0, 0, 0)]
        if forest.num_cells:
            cell = np.array([badness.argmax()])
            centre = forest.corners(cell).mean(axis=1).T
            worst = list(zip(badness[cell], *centre, depth[cell], speed[cell], strict=True))
        _, x, y, h, u = max(forest.team.comm.allgather(worst[0]), key=lambda each: each[0])
        return (
            f"near x = {x:.6g}, y = {y:.6g}, where the depth became {h:.3g} m and "
            f"the speed {u:.3g} m/s"
        )
