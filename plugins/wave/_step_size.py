"""The size of the time steps on a grid, and the number of steps between adaptations."""

from __future__ import annotations

import math

from samoa_fd import InputError
from samoa_fd.toolkit import within

from ._newmark import BETAS
from ._system import System

_MIN_CFL, _MAX_CFL = 0.02, 0.9  # the range of the default
_MIN_STEPS, _MAX_STEPS = 8, 200  # the range of the default between adaptations
# The most with a moving boundary, whose frequency is not known, and with a source, which the
# indicator samples at only twelve times until the next adaptation.
_MAX_DRIVEN_STEPS, _MAX_SOURCE_STEPS = 64, 24
_ADAPTATION_COST = 70  # in steps near the stability limit, with a lumped or a factored matrix
_FRONT_RADIANS = 12  # the typical width of the fine cells around a pulse, as a phase


class StepSize:
    """The user's limits on the time step, as `Wave` describes them. Each may be None."""

    def __init__(
        self, scheme: str, time_step: float | None, max_step: float | None, cfl: float | None
    ) -> None:
        if time_step is not None and cfl is not None:
            raise InputError(
                f"`time_step` is {time_step} and `cfl` is {cfl}, but only one of them can set the "
                "step; leave one out"
            )
        self._scheme, self._is_explicit = scheme, not BETAS[scheme]
        self._fixed, self._max_step, self.cfl = (
            None if value is None else within(name, value, 0, open=True)
            for name, value in (("time_step", time_step), ("max_step", max_step), ("cfl", cfl))
        )
        if cfl and cfl > 1 and self._is_explicit:
            raise InputError(
                f"`cfl` must be at most 1 for {scheme} to be stable, but is {cfl}; lower it, or "
                "use crank_nicolson"
            )

    def on(self, system: System, cfl: float) -> float:
        """The step in s on this system's grid. `cfl` counts unless the step is fixed."""
        if self._fixed and not self._is_explicit:
            size = self._fixed
        elif self._fixed:
            size = min(self._fixed, system.stable_step)
        else:
            size = _rounded_down(cfl * system.stable_step)
        return min(size, self._max_step or math.inf)

    def check_stable(self, system: System) -> None:
        """Refuses a fixed step with which the scheme is unstable on this system's grid."""
        if self._fixed and self._is_explicit and self._fixed > (stable := system.stable_step):
            raise InputError(
                f"`time_step` must be at most {_rounded_down(stable):.3g} s for {self._scheme} to "
                f"be stable on this grid, but is {self._fixed:g} s; shorten it, leave it out, or "
                "use crank_nicolson"
            )


def default_cfl(system: System, frequency: float) -> float:
    """The CFL number with which the error in time falls as fast as that in space.

    For the angular frequency w, these errors go as (w dt)² and (w h / c)^(degree + 1).
    """
    cfl = (3 * frequency * system.stable_step) ** ((system.space.element.degree - 1) / 2)
    return float(f"{min(max(cfl, _MIN_CFL), _MAX_CFL):.2g}") if frequency else _MAX_CFL


def steps_between_adaptations(system: System, frequency: float, step: float) -> int:
    """The number of steps between adaptations with which a run takes the least time.

    If a front is as wide as it travels in w steps, n steps need w + 2 n of fine cells with both
    margins. If an adaptation costs a steps, the time goes as (w + 2 n) (1 + a / n), which is least
    at n = sqrt(a w / 2).
    """
    most = _MAX_DRIVEN_STEPS if system.problem.driven else _MAX_STEPS
    most = _MAX_SOURCE_STEPS if system.problem.source else most
    if not frequency:
        return most
    cost = _ADAPTATION_COST / max(step / system.stable_step, 1)  # longer steps iterate more
    width = _FRONT_RADIANS / (frequency * step)
    return round(min(max(math.sqrt(cost * width / 2), _MIN_STEPS), most))


def _rounded_down(size: float) -> float:
    """Rounds down to three digits, so that the step does not depend on the number of ranks."""
    unit = 10.0 ** (math.floor(math.log10(size) + 1e-9) - 2)
    return float(f"{math.floor(size / unit + 1e-7) * unit:.3g}")
