"""Strong-stability-preserving Runge-Kutta steps, which are halved and retried if too long."""

from __future__ import annotations

import math

from samoa_fd import SimulationError
from samoa_fd.toolkit import ssp_stages

from ._workspace import Workspace

# By degree: the greatest stable Courant number, defined as the step times the sum over a cell's
# sides of length times wave speed, over its area. At degrees 0 and 1 it keeps the means in bounds.
COURANT = (1.0, 2 / 3, 0.4)
_MAX_COURANT_EXCESS = 1.25  # the factor by which a later stage may exceed that Courant number
# Data that vary in time may start waves that do not limit the step yet. So a step is then at most
# the target time over this number.
_MIN_STEPS = 100
_MAX_TRIES = 30


def take_step(work: Workspace, time: float, until: float, cfl: float) -> float:
    """Advances the state and returns the new time. `work.inflows` then holds what has entered."""
    work.read_constants()
    rate, courant = _sweep_edges(work, work.state, time), COURANT[work.degree]
    dt = cfl * courant / rate if rate else math.inf
    if work.law.varies_in_time or min(dt, until) == math.inf:
        dt = min(dt, (until if until < math.inf else max(time, 1.0)) / _MIN_STEPS)
    for _ in range(_MAX_TRIES):
        end = min(time + dt, until)
        if not end > time:
            break
        if _try_step(work, time, end):
            work.state, work.trial = work.trial, work.state
            return end
        dt = (end - time) / 2
        _sweep_edges(work, work.state, time)
    raise SimulationError(
        f"the solution blew up at t = {time:.9g} s, {work.failure_location()}: no step, however "
        "short, keeps it finite and admissible; check that the flux, and any source, wave speed "
        "and boundary data, are right and finite there"
    )


def _sweep_edges(work: Workspace, state: object, time: float) -> float:
    """Computes the numerical fluxes, and returns the Courant number of a step of length 1."""
    work.set_time(time)
    return float(work.forest.team.max(work.call("sweep_edges", state, time)))


def _try_step(work: Workspace, time: float, end: float) -> bool:
    """Computes a step into `work.trial`, and says whether it is acceptable.

    The numerical fluxes of `work.state` must have been computed.
    """
    # The central flux has no dissipation, and of these methods only the third order is then stable.
    order = 3 if work.law.numerical_flux == "central" else work.degree + 1
    state, dt = work.state, end - time
    for stage in ssp_stages(order, order):
        now = end if stage.start == 1 else time + stage.start * dt
        if (
            stage.start
            and _sweep_edges(work, state, now) * dt > _MAX_COURANT_EXCESS * COURANT[work.degree]
        ):
            return False
        work.call("sweep_cells", work.state, state, work.trial, now, dt, stage.share)
        if not work.limit(state := work.trial, end):
            return False
    return True
