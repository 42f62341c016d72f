"""The rates that a user gives, as checked means over steps and cells."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Field, Forcing, Forest

_ROUNDING = 1e-12  # of the greatest rate: as far below 0 as a raster's mean may round


class Rate(Forcing):
    """A rate that must be finite, and unless it `is_signed` not negative."""

    def __init__(self, field: Field, is_signed: bool = False) -> None:
        super().__init__(field)
        self._is_signed = is_signed
        if not (field.varies_in_space or field.varies_in_time):
            self._checked(field(np.zeros((1, 2))), 0.0, 0.0)

    def on_cells(self, forest: Forest, start: float, end: float) -> np.ndarray:
        """The `means`, checked."""
        means = self.means(forest, start, end)
        if not self.field.varies_in_space:
            return self._checked(means, start, end)
        with forest.team.together():
            means = self._checked(means, start, end, forest)
        return means

    def in_parts(self, start: float, end: float, parts: int) -> np.ndarray:
        """The means over equal parts of a step, of a rate that does not vary in space."""
        if not self.field.varies_in_time:
            return self.integrals(np.arange(parts + 1.0))
        length = (end - start) / parts
        times = start + length * np.arange(parts + 1)
        times[-1] = end
        return self._checked(self.integrals(times) / length, start, end)

    def _checked(
        self, means: np.ndarray, start: float, end: float, forest: Forest | None = None
    ) -> np.ndarray:
        least, greatest = means.min(initial=0), means.max(initial=0)
        if not np.isfinite(least + greatest):
            wrong, problem = np.isfinite(means).argmin(), "it is {}; make it finite there"
        elif self._is_signed or least == 0:
            return means
        elif least > -_ROUNDING * greatest:
            return np.maximum(means, 0)
        else:
            wrong = means.argmin()
            problem = (
                "it must not be negative, but is {}; give 0 or more, and take water out by "
                "infiltration or a pump"
            )
        found = f"{means[wrong]:.6g}"
        if forest:
            found += " near x = {:.6g}, y = {:.6g}".format(*forest.centres(np.array([wrong]))[0])
        if self.field.varies_in_time:
            found += f" on average from t = {start:.6g} to {end:.6g}"
        raise self.field.error(problem.format(found))


def discharge_from(field: Field, is_signed: bool = False) -> Rate:
    """A rate in m³/s, which cannot vary in space."""
    if field.varies_in_space:
        raise field.error(
            "it varies with x or y, but must be the total in m³/s; give a number, a time series or "
            "a formula in t. For a river through part of a side, put a point with a radius on "
            "that side in `sources`"
        )
    return Rate(field, is_signed)
