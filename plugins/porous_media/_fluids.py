"""Water and oil: their mobilities, as tables over the effective saturation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import one_of, within

RELPERMS = ("linear", "quadratic", "brooks_corey")

_KNOTS = np.linspace(0, 1, 2049)  # effective saturations, between which tables interpolate


@dataclass(frozen=True, kw_only=True)
class Fluids:
    """The properties of water and oil. Each pair is (water, oil).

    The relative permeabilities k_r are functions of the effective saturation, which follows from
    the water saturation S and the two residual saturations::

        s = (S - S_wr) / (1 - S_wr - S_or)

    Parameters
    ----------
    viscosity : pair of float, default (1e-3, 1e-3)
        The dynamic viscosities, in Pa s.
    residual_saturation : pair of float, default (0.0, 0.0)
        S_wr and S_or, below which a phase does not flow. Their sum must be less than 1.
    density : pair of float, default (1000.0, 800.0)
        In kg/m³. They matter only with gravity.
    relperm : {"linear", "quadratic", "brooks_corey"} or callable, default "quadratic"
        The relative permeabilities of water and of oil::

            linear          s              1 - s
            quadratic       s²             (1 - s)²
            brooks_corey    s^(3 + 2/λ)    (1 - s)² (1 - s^(1 + 2/λ))

        A function takes an array of s and returns the pair of arrays. Water's must rise from 0
        and oil's must fall to 0, and they must nowhere both be 0. The curves are tabulated at
        2,049 points, and interpolated linearly.
    pore_size_index : float, default 2.0
        λ of Brooks and Corey (1964), without unit. Only "brooks_corey" uses it.

    Raises
    ------
    InputError
        If a value is out of its range. A `relperm` function is checked by `PorousMedia`.

    Examples
    --------
    >>> fluids = Fluids(viscosity=(1e-3, 4e-3), relperm=lambda s: (0.4 * s**3, (1 - s) ** 2))
    """

    viscosity: tuple[float, float] = (1e-3, 1e-3)  # Pa s
    residual_saturation: tuple[float, float] = (0.0, 0.0)
    density: tuple[float, float] = (1000.0, 800.0)  # kg/m³
    relperm: str | Callable[[np.ndarray], Any] = "quadratic"
    pore_size_index: float = 2.0  # Brooks and Corey's lambda

    def __post_init__(self) -> None:
        for name in ("viscosity", "density", "residual_saturation"):
            if np.shape(pair := getattr(self, name)) != (2,):
                raise InputError(
                    f"`{name}` must be a pair (water, oil), but is {pair!r}; give two numbers"
                )
            for value in pair:
                within(name, value, 0, open=name != "residual_saturation")
        if (total := sum(self.residual_saturation)) >= 1:
            raise InputError(
                f"`residual_saturation` must add up to less than 1, but adds up to {total:g}; "
                "lower it so that some fluid can move"
            )
        within("pore_size_index", self.pore_size_index, 0, open=True)
        if not callable(self.relperm):
            one_of("relperm", self.relperm, RELPERMS)


class Curves:
    """Tables over the effective saturation.

    `water` and `oil` are the phases' mobilities in 1/(Pa s), `fractional_flow` is water's part of
    their sum, and `max_slope` is its greatest derivative. `movable` is the fraction of the pore
    volume that lies between the residual saturations.
    """

    def __init__(self, fluids: Fluids) -> None:
        self.residual_water = fluids.residual_saturation[0]
        self.movable = 1 - sum(fluids.residual_saturation)
        self._densities = fluids.density
        relative = np.array(
            [np.broadcast_to(each, _KNOTS.shape) for each in _relative_permeabilities(fluids)],
            float,
        )
        water, oil = relative
        is_monotone = (np.diff(relative) * [[1], [-1]] >= -1e-12).all()
        if not (is_monotone and np.isfinite(relative).all() and (water + oil > 0).all()) or (
            max(abs(water[0]), abs(oil[-1])) > 1e-12
        ):
            raise InputError(
                "`relperm` must rise from 0 for water and fall to 0 for oil, monotonically and "
                f"with a finite sum above 0, but water's runs from {water[0]:g} to {water[-1]:g}, "
                f"oil's from {oil[0]:g} to {oil[-1]:g}, and the least sum is "
                f"{(water + oil).min():g}{'' if is_monotone else ', with steps the wrong way'}; "
                "correct the function, which returns water's first"
            )
        water[0] = oil[-1] = 0
        self.water, self.oil = water / fluids.viscosity[0], oil / fluids.viscosity[1]
        self.fractional_flow = self.water / (self.water + self.oil)
        self.max_slope = float(np.diff(self.fractional_flow).max() / _KNOTS[1])

    def mobility(self, effective: np.ndarray) -> np.ndarray:
        """The total mobility, in 1/(Pa s)."""
        return _interpolate(self.water + self.oil, effective)

    def mobilities(self, effective: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _interpolate(self.water, effective), _interpolate(self.oil, effective)

    def water_cut(self, effective: np.ndarray) -> np.ndarray:
        """Water's fractional flow."""
        return _interpolate(self.fractional_flow, effective)

    def density(self, effective: np.ndarray) -> np.ndarray:
        """The mean of the two densities, weighted by fractional flow, in kg/m³."""
        water, oil = self._densities
        return oil + (water - oil) * self.water_cut(effective)

    def saturation(self, effective: np.ndarray) -> np.ndarray:
        """The water saturation that an effective saturation stands for."""
        return self.residual_water + self.movable * effective


def _interpolate(table: np.ndarray, effective: np.ndarray) -> np.ndarray:
    position = effective * (len(table) - 1)
    knot = np.minimum(position.astype(np.intp), len(table) - 2)
    return table[knot] + (position - knot) * (table[knot + 1] - table[knot])


def _relative_permeabilities(fluids: Fluids) -> Any:
    s = _KNOTS.copy()
    if callable(fluids.relperm):
        return fluids.relperm(s)
    if fluids.relperm == "brooks_corey":  # Brooks and Corey (1964)
        power = s ** (2 / fluids.pore_size_index + 1)
        return s**2 * power, (1 - s) ** 2 * (1 - power)
    return (s, 1 - s) if fluids.relperm == "linear" else (s**2, (1 - s) ** 2)
