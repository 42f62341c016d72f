"""The production history: volumes, water cuts and the wells' rates and pressures by step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from samoa_fd.toolkit import Record, Well

_FIELD = ("time", "water_cut", "oil_produced", "water_injected")
_WELL = ("rate", "water_cut", "pressure")


class Production:
    """The rows of production.csv. `oil_in_place` is the oil's volume at the start, in m³."""

    def __init__(
        self, wells: Sequence[Well], oil_in_place: float, rows: Sequence[list[float]] = ()
    ) -> None:
        self._columns = [*_FIELD, *(f"{well.name}_{each}" for well in wells for each in _WELL)]
        self.oil_in_place, self.rows = oil_in_place, list(rows)

    def add(
        self,
        time: float,
        water_cut: float,
        oil: float,
        injected: float,
        wells: Sequence[np.ndarray],
    ) -> None:
        """Appends a step's row. `oil` and `injected` are the volumes of that step alone, in m³.

        `wells` holds three arrays by well: the rates, the water cuts and the pressures.
        """
        so_far = self.rows[-1][2:4] if self.rows else (0.0, 0.0)
        field = [time, water_cut, so_far[0] + oil, so_far[1] + injected]
        self.rows.append(field + np.transpose(wells).ravel().tolist())

    def by_column(self) -> dict[str, np.ndarray]:
        return dict(zip(self._columns, np.transpose(self.rows), strict=True))

    def totals(self) -> dict[str, float]:
        last = dict(zip(_FIELD[1:], self.rows[-1][1:], strict=False))
        return last | {"recovery": last["oil_produced"] / (self.oil_in_place or 1)}

    def record(self) -> Record:
        recovery = [row[2] / (self.oil_in_place or 1) for row in self.rows]
        cuts = [name for name in self._columns if name.endswith("water_cut")][:9]
        panels = {"water cut": cuts, "recovery": ["recovery"], "volume (m³)": _FIELD[2:]}
        return Record(self._columns, self.rows, panels, derived={"recovery": recovery})
