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
_MAX_PLAUSIBLE = 1e-6  # m²: above any rock's, so a file with more is likely in mD

Box = tuple[float, float, float, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Rock:
    """The permeability, porosity and thickness of a layer of rock.

    A property is a number, a formula in x and y, a function of the arrays x and y, an array of
    shape (nx, ny), or a file. A file may hold Eclipse keywords, SPE10's layout, a matrix, an ESRI
    grid, or a table. Arrays and files are constant on each of their blocks. Without coordinates of
    their own they fill the domain's bounding box, with the first block in the south-west.

    Parameters
    ----------
    permeability : property, or tuple of two
        The absolute permeability in `permeability_unit`, at least 0. A tuple gives it along x and
        along y, and so does a file that has both. Values below 1e-10 of the greatest along x are
        raised to that.
    porosity : property
        The pores' fraction of the volume, from 0 to 1.
    permeability_unit : {"m2", "mD"}, optional
        By default it is m², but an array or a file with values above 1e-6 is then refused, since
        it is likely to be in mD. Eclipse files are always in mD.
    thickness : float, default 1.0
        The extent normal to the plane, in m.
    layout : Layout, default Layout()
        The shape of files that do not give theirs, and the layer or section to take from them.

    Raises
    ------
    InputError
        If the thickness or the unit is not valid. `PorousMedia` reads and checks the properties.

    Examples
    --------
    >>> sand = Rock(permeability=(200, 20), permeability_unit="mD", porosity="0.2 + x/1e4")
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
    """A permeability, a porosity or a saturation, as blocks or as a field.

    `kind` is one of those three words, and chooses the keywords of an Eclipse file. Errors begin
    with the `name`.
    """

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
                raise self._field.error(
                    "it depends on t, but must not change in time; give a field of x and y"
                )
        self.is_constant = bool(self._field and not self._field.varies_in_space)

    @classmethod
    def of(cls, source: Any, name: str, kind: str, layout: Layout) -> Property:
        return source if isinstance(source, cls) else cls(source, name, kind, layout)

    def at(self, points: np.ndarray, domain: Box, least: float, most: float) -> np.ndarray:
        """The values (components, points), which are checked to lie from `least` to `most`."""
        self._check_cover(domain)
        values = self.unchecked(points, domain)
        if (wrong := ~((least <= values) & (values <= most) & np.isfinite(values))).any():
            value, (x, y) = values[wrong][0], points[wrong.any(axis=0)][0]
            bounds = f"from {least:g} to {most:g}" if most < math.inf else f"{least:g} or more"
            found = "has no value" if np.isnan(value) else f"is {value:g}"
            raise InputError(
                f"{self.name}: it must be {bounds}, but {found} at x = {x:.6g}, y = {y:.6g}; "
                "correct it there"
            )
        return values

    def unchecked(self, points: np.ndarray, domain: Box) -> np.ndarray:
        """The values (components, points), unchecked. Outside the domain they may be NaN."""
        if self.blocks:
            return self.blocks.at(points, domain)
        assert self._field
        return self._field.unchecked(points)[None]

    def unit(self, given: str | None, greatest: float) -> float:
        """A permeability's unit in m², from the `given` name and its `greatest` value."""
        is_fixed = bool(self.blocks and self.blocks.in_millidarcy)
        if is_fixed or (given or "").lower() == "md":
            return MILLIDARCY
        if greatest > _MAX_PLAUSIBLE and self.blocks and given is None:
            raise InputError(
                f"{self.name}: it reaches {greatest:.6g}, which no rock has in m²; say with "
                "`permeability_unit` if it is in mD"
            )
        return 1.0

    def _check_cover(self, domain: Box) -> None:
        """Refuses data that stop short of the domain's box by more than half a block."""
        if not self.blocks or (extent := self.blocks.extent) is None:
            return
        sizes = np.diff(extent)[::2] / self.blocks.values.shape[1:]
        if (np.subtract(domain, extent) * [-1, 1, -1, 1] > 0.5001 * np.repeat(sizes, 2)).any():
            text = "x {:.9g} to {:.9g}, y {:.9g} to {:.9g}"
            raise InputError(
                f"{self.name}: it covers {text.format(*extent)}, but the domain spans "
                f"{text.format(*domain)}; shrink the domain, or give data that cover it"
            )
