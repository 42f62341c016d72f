"""Water and oil: their mobilities, as tables over the effective saturation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import one_of, within

RELPERMS = ("linear", "quadratic", "brooks_corey")

_KNOTS = np.linspace(0, 1, 2049)  # between which all curves are straight


@dataclass(frozen=True, kw_only=True)
class Fluids:
    """Pairs are (water, oil).

    `relperm` is a name, or a function from an array of effective saturations, which run from 0 at
    the residual water to 1 at the residual oil, to the pair of relative permeabilities.
    """

    viscosity: tuple[float, float] = (1e-3, 1e-3)  # Pa s
    residual_saturation: tuple[float, float] = (0.0, 0.0)
    density: tuple[float, float] = (1000.0, 800.0)  # kg/m³
    relperm: str | Callable[[np.ndarray], Any] = "quadratic"
    pore_size_index: float = 2.0  # Brooks and Corey's lambda

    def __post_init__(self) -> None:
        for name in ("viscosity", "density", "residual_saturation"):
            if np.shape(pair := getattr(self, name)) != (2,):
                raise InputError(f"`{name}` must be a pair (water, oil), not {pair!r}")
            for value in pair:
                within(name, value, 0, open=name != "residual_saturation")
        if sum(self.residual_saturation) >= 1:
            raise InputError("`residual_saturation` must add up to less than 1")
        within("pore_size_index", self.pore_size_index, 0, open=True)
        if not callable(self.relperm):
            one_of("relperm", self.relperm, RELPERMS)


class Curves:
    """`water` and `oil` are the mobilities in 1/(Pa s), and `fraction` is water's share of both."""

    def __init__(self, fluids: Fluids) -> None:
        self.residual_water = fluids.residual_saturation[0]
        self.movable = 1 - sum(fluids.residual_saturation)
        self._densities = fluids.density
        relative = np.array(
            [np.broadcast_to(each, _KNOTS.shape) for each in _relative(fluids)], float
        )
        water, oil = relative
        is_monotone = (np.diff(relative) * [[1], [-1]] >= -1e-12).all()
        if not (is_monotone and np.isfinite(relative).all() and (water + oil > 0).all()) or (
            max(abs(water[0]), abs(oil[-1])) > 1e-12
        ):
            raise InputError(
                "`relperm` must rise from 0 for water and fall to 0 for oil, with one of them "
                "above 0 at every saturation"
            )
        water[0] = oil[-1] = 0
        self.water, self.oil = water / fluids.viscosity[0], oil / fluids.viscosity[1]
        self.fraction = self.water / (self.water + self.oil)
        self.steepest = float(np.diff(self.fraction).max() / _KNOTS[1])

    def mobility(self, effective: np.ndarray) -> np.ndarray:
        return _between(self.water + self.oil, effective)

    def mobilities(self, effective: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _between(self.water, effective), _between(self.oil, effective)

    def water_cut(self, effective: np.ndarray) -> np.ndarray:
        return _between(self.fraction, effective)

    def density(self, effective: np.ndarray) -> np.ndarray:
        """Of the mixture as it flows."""
        water, oil = self._densities
        return oil + (water - oil) * self.water_cut(effective)

    def saturation(self, effective: np.ndarray) -> np.ndarray:
        return self.residual_water + self.movable * effective


def _between(table: np.ndarray, effective: np.ndarray) -> np.ndarray:
    place = effective * (len(table) - 1)
    knot = np.minimum(place.astype(np.intp), len(table) - 2)
    return table[knot] + (place - knot) * (table[knot + 1] - table[knot])


def _relative(fluids: Fluids) -> Any:
    s = _KNOTS.copy()
    if callable(fluids.relperm):
        return fluids.relperm(s)
    if fluids.relperm == "brooks_corey":  # Brooks and Corey (1964)
        power = s ** (2 / fluids.pore_size_index + 1)
        return s**2 * power, (1 - s) ** 2 * (1 - power)
    return (s, 1 - s) if fluids.relperm == "linear" else (s**2, (1 - s) ** 2)
