"""Strong-stability-preserving Runge-Kutta steps, which are tried again if they were too long."""

from __future__ import annotations

import math

from samoa_fd import SimulationError

from ._workspace import Workspace

# By degree: the step, times the sum over a cell's sides of length times wave speed, over its area.
# At degrees 0 and 1 these keep the means within their bounds.
COURANT = (1.0, 2 / 3, 0.4)
# By order: each stage's time as a part of the step, and its share in the next (Shu and Osher).
_STAGES = {1: ((0, 1),), 2: ((0, 1), (1, 1 / 2)), 3: ((0, 1), (1, 1 / 4), (1 / 2, 2 / 3))}
_QUICKENING = 1.25  # how far a later stage's waves may pass the stable speed
_FEWEST_STEPS = 100  # from time 0, where data change with time but no wave yet sets a pace
_TRIES = 30


def take_step(work: Workspace, time: float, until: float, cfl: float) -> float:
    """Moves the state on and returns the new time. `work.gains` is then what has come in."""
    work.read_constants()
    rate, courant = _sweep_edges(work, work.state, time), COURANT[work.degree]
    size = cfl * courant / rate if rate else math.inf
    if work.law.changes or min(size, until) == math.inf:
        size = min(size, (until if until < math.inf else max(time, 1.0)) / _FEWEST_STEPS)
    for _ in range(_TRIES):
        end = min(time + size, until)
        if not end > time:
            break
        if _try_step(work, time, end):
            work.state, work.trial = work.trial, work.state
            return end
        size = (end - time) / 2
        _sweep_edges(work, work.state, time)
    raise SimulationError(
        f"the solution blew up at t = {time:.9g} s, {work.faulty_place()}: no step, however "
        "short, keeps it finite and admissible"
    )


def _sweep_edges(work: Workspace, state: object, time: float) -> float:
    work.set_time(time)
    return float(work.forest.team.max(work.call("sweep_edges", state, time)))


def _try_step(work: Workspace, time: float, end: float) -> bool:
    """Fills the trial, after the edges were swept for the state."""
    # Without damping, only the third order is stable.
    order = 3 if work.law.numerical_flux == "central" else work.degree + 1
    state, size = work.state, end - time
    for part, share in _STAGES[order]:
        now = end if part == 1 else time + part * size
        if part and _sweep_edges(work, state, now) * size > _QUICKENING * COURANT[work.degree]:
            return False
        work.call("sweep_cells", work.state, state, work.trial, now, size, share)
        if not work.settle(state := work.trial, end):
            return False
    return True
