"""The size of the next time step."""

from __future__ import annotations

import math

from samoa_fd.toolkit import within

# As shares of the whole time. The least also bounds the work on a tolerance that cannot be met.
_LEAST, _FIRST, _GREATEST = 2.0**-14, 2.0**-7, 2.0**-5


class StepSize:
    """`size` is the one to try. With a `fixed` one, the limits are that too."""

    def __init__(
        self,
        horizon: float,
        fixed: float | None,
        first: float | None,
        least: float | None,
        greatest: float | None,
        shrink: float,
        grow: float,
    ) -> None:
        given = {"time_step": fixed, "first_step": first, "min_step": least, "max_step": greatest}
        fixed, first, least, greatest = (
            None if value is None else within(name, value, 0, open=True)
            for name, value in given.items()
        )
        self.is_fixed = fixed is not None
        self.least = (
            fixed or least or min(_LEAST * horizon, first or math.inf, greatest or math.inf)
        )
        self.greatest = fixed or greatest or max(_GREATEST * horizon, self.least, first or 0)
        within("max_step", self.greatest, self.least)
        self.size = min(max(first or _FIRST * horizon, self.least), self.greatest)
        self.shrink = within("shrink", shrink, 0, 1, open=True)
        self.grow = within("grow", grow, 1, open=True)

    def towards(self, time: float, until: float, stable: float) -> tuple[float, float]:
        """The step's size and end. Two even steps reach `until` in place of one and a sliver."""
        size, left = min(self.size, stable), until - time
        if left <= size * (1 + 1e-9):
            return left, until
        if left < 1.5 * size and not self.is_fixed:
            size = left / 2
        return size, time + size

    def shorten(self, tried: float) -> bool:
        """False if the step was the smallest already."""
        if tried <= self.least * (1 + 1e-9):
            return False
        self.size = max(self.shrink * tried, self.least)
        return True

    def lengthen(self, taken: float) -> None:
        self.size = min(max(self.grow * taken, self.size), self.greatest)
