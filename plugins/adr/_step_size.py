"""The size of the next time step."""

from __future__ import annotations

import math

from samoa_fd.toolkit import within

# The default steps, as fractions of the end time. The smallest also bounds the work on a tolerance
# that cannot be met.
_MIN_STEP, _FIRST_STEP, _MAX_STEP = 2.0**-14, 2.0**-7, 2.0**-5


class StepSize:
    """The time step controller. `size` is the next step to try, from `min_step` to `max_step`.

    All three are in s, and equal if the step is fixed. `ADR` describes the arguments.
    """

    def __init__(
        self,
        end_time: float,
        time_step: float | None,
        first_step: float | None,
        min_step: float | None,
        max_step: float | None,
        shrink: float,
        grow: float,
    ) -> None:
        given = {
            "time_step": time_step,
            "first_step": first_step,
            "min_step": min_step,
            "max_step": max_step,
        }
        time_step, first_step, min_step, max_step = (
            None if value is None else within(name, value, 0, open=True)
            for name, value in given.items()
        )
        self.is_fixed = time_step is not None
        self.min_step = (
            time_step
            or min_step
            or min(_MIN_STEP * end_time, first_step or math.inf, max_step or math.inf)
        )
        self.max_step = (
            time_step or max_step or max(_MAX_STEP * end_time, self.min_step, first_step or 0)
        )
        within("max_step", self.max_step, self.min_step)
        self.size = min(max(first_step or _FIRST_STEP * end_time, self.min_step), self.max_step)
        self.shrink = within("shrink", shrink, 0, 1, open=True)
        self.grow = within("grow", grow, 1, open=True)

    def next_step(self, time: float, until: float, stable: float) -> tuple[float, float]:
        """The size and the end time of a step from `time`, no longer than `stable`.

        Near `until`, two equal steps replace a full one and a very short one, unless the step is
        fixed.
        """
        size, remaining = min(self.size, stable), until - time
        if remaining <= size * (1 + 1e-9):
            return remaining, until
        if remaining < 1.5 * size and not self.is_fixed:
            size = remaining / 2
        return size, time + size

    def shorten(self, tried: float) -> bool:
        """Shrinks `size` after a rejected step. Returns False if that was the smallest already."""
        if tried <= self.min_step * (1 + 1e-9):
            return False
        self.size = max(self.shrink * tried, self.min_step)
        return True

    def lengthen(self, taken: float) -> None:
        """Lets `size` grow after a step whose temporal indicator was small."""
        self.size = min(max(self.grow * taken, self.size), self.max_step)
