"""Permeability and porosity as the user gives them, read and checked."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Blocks, Layout, as_field, file_named, one_of, read_blocks, within

MILLIDARCY = 9.869233e-16  # m²
UNITS = ("m2", "md")

_KEYWORDS = {"permeability": ("PERMX", "PERMY", "PERMZ"), "porosity": ("PORO",)}
_OPEN_CHANNEL = 1e-6  # m²: above any rock's, so a greater value must be in millidarcy

Box = tuple[float, float, float, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Rock:
    """Each property is a number, a formula, a file, a function of x and y, or an array (nx, ny).

    Arrays, and files without coordinates, fill the domain's box. `permeability` may be a pair, for
    x and y. `permeability_unit` is "m2" or "mD", for formats that fix none; by default it is m².
    """

    permeability: Any
    porosity: Any
    permeability_unit: str | None = None
    thickness: float = 1.0  # m
    layout: Layout = field(default_factory=Layout)

    def __post_init__(self) -> None:
        within("thickness", self.thickness, 0, open=True)
        if self.permeability_unit is not None:
            one_of("permeability_unit", self.permeability_unit.lower(), UNITS)


class Property:
    """One of them. Its errors begin with its `name`."""

    def __init__(self, source: Any, name: str, kind: str, layout: Layout) -> None:
        self.name, self.blocks, self._field = name, None, None
        if isinstance(source, str):
            source = file_named(source) or source
        if isinstance(source, os.PathLike):
            try:
                self.blocks = read_blocks(Path(source), layout, _KEYWORDS.get(kind, ("SWAT",)))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        elif isinstance(source, np.ndarray) and source.ndim == 2:
            self.blocks = Blocks(source[None].astype(float))
        else:
            self._field = as_field(source, name)
            if self._field.varies_in_time:
                raise self._field.error("it must not change in time")
        self.is_constant = bool(self._field and not self._field.varies_in_space)

    @classmethod
    def of(cls, source: Any, name: str, kind: str, layout: Layout) -> Property:
        return source if isinstance(source, cls) else cls(source, name, kind, layout)

    def at(self, points: np.ndarray, domain: Box, least: float, most: float) -> np.ndarray:
        """(components, points), within bounds."""
        self._check_cover(domain)
        values = self.around(points, domain)
        if (wrong := ~((least <= values) & (values <= most) & np.isfinite(values))).any():
            value, (x, y) = values[wrong][0], points[wrong.any(axis=0)][0]
            bounds = f"from {least:g} to {most:g}" if most < math.inf else f"{least:g} or more"
            problem = "has no value" if np.isnan(value) else f"must be {bounds}, but is {value:g}"
            raise InputError(f"{self.name}: it {problem} at x = {x:.6g}, y = {y:.6g}")
        return values

    def around(self, points: np.ndarray, domain: Box) -> np.ndarray:
        """The same for points that may lie outside the domain, where it may be NaN."""
        if self.blocks:
            return self.blocks.at(points, domain)
        assert self._field
        return self._field.unchecked(points)[None]

    def unit(self, given: str | None, greatest: float) -> float:
        """Of a permeability, in m²."""
        is_fixed = bool(self.blocks and self.blocks.in_millidarcy)
        if is_fixed or (given or "").lower() == "md":
            return MILLIDARCY
        if greatest > _OPEN_CHANNEL and self.blocks and given is None:
            raise InputError(
                f"{self.name}: it reaches {greatest:.6g}, which no rock has in m²; say with "
                "`permeability_unit` if it is in mD"
            )
        return 1.0

    def _check_cover(self, domain: Box) -> None:
        if not self.blocks or (extent := self.blocks.extent) is None:
            return
        sizes = np.diff(extent)[::2] / self.blocks.values.shape[1:]
        if (np.subtract(domain, extent) * [-1, 1, -1, 1] > 0.5001 * np.repeat(sizes, 2)).any():
            text = "x {:.9g} to {:.9g}, y {:.9g} to {:.9g}"
            raise InputError(
                f"{self.name}: it covers {text.format(*extent)}, but the domain spans "
                f"{text.format(*domain)}; shrink the domain, or give data that cover it"
            )
