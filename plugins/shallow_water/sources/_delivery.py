"""What the sources within the domain add and take in one step."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from samoa_fd.toolkit import Library

if TYPE_CHECKING:
    from ..scheme._workspace import Workspace

_library = Library(Path(__file__).with_name("drain.c"))


class _Drain(NamedTuple):
    name: str
    cells: np.ndarray
    rates: np.ndarray  # m/s
    areas: np.ndarray  # m²
    taken: np.ndarray  # m


class Delivery:
    """Rates in m/s by cell, which hold for a whole step. They act on the workspace's trial."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._gains: list[tuple[np.ndarray | slice, np.ndarray]] = []
        self._drains: list[_Drain] = []
        self._volumes: dict[str, float] = {}

    def add(self, name: str, cells: np.ndarray | slice, rates: np.ndarray, volume: float) -> None:
        """Enters a source, which brings `volume` in m³ on all ranks together."""
        self._gains.append((cells, rates))
        self._volumes[name] = volume

    def take(self, name: str, cells: np.ndarray, rates: np.ndarray, areas: np.ndarray) -> None:
        """Enters a sink. Those that are entered first are served first."""
        self._drains.append(_Drain(name, cells, rates, areas, np.zeros(len(cells))))

    def gains(self) -> np.ndarray:
        """Each cell's sum of the sources, or an empty array if there are none."""
        rates = np.zeros(self._work.cells if self._gains else 0)
        for cells, each in self._gains:
            rates[cells] += each
        return rates

    def apply(self, dt: float) -> None:
        """Adds and takes the water of a step that is the same for all cells."""
        for cells, rates in self._gains:
            self._work.trial[0, cells] += dt * rates
        if self._drains:
            self.drain(np.zeros(self._work.cells, np.uint8), 0, dt)

    def drain(self, levels: np.ndarray, top: int, dt: float) -> None:
        """Takes the water of a step from the cells of the time-step levels up to `top`."""
        state = self._work.modes, self._work.trial.shape[1], self._work.trial
        for _, cells, rates, _, taken in self._drains:
            _library.call("drain", len(cells), cells, rates, levels, top, dt, *state, taken)

    def volumes(self) -> dict[str, float]:
        """What each has brought in m³, once the step is done. It is collective."""
        total = self._work.forest.team.total
        return self._volumes | {each.name: -total(each.taken * each.areas) for each in self._drains}
