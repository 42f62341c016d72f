"""The series of a run: those of its probes, and the plugin's own."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from samoa_fd.output._probes import Probes
from samoa_fd.output._series import Series
from samoa_fd.run._simulation import Simulation

PROBES = "probes"  # the name of the main field's series


@dataclass
class Rows:
    """A series so far."""

    places: list[list[Any]]  # each column's name and coordinates, as a checkpoint stores them
    # The time, and then the columns. Rank 0 has all rows, and the other ranks only need the last.
    values: list[list[float]] = field(default_factory=list)

    @classmethod
    def of(cls, series: Series) -> Rows:
        return cls([[name, *map(float, place)] for name, place in series.places.items()])


def probe_series_names(simulation: Simulation) -> list[str]:
    """The names of the series of the further fields at the probes."""
    return [f"{PROBES}_{name}" for name in simulation.probe_labels]


def series_of(simulation: Simulation, probes: Probes | None) -> dict[str, Series]:
    """All series of a run, by the names of their files."""
    if probes is None:
        return dict(simulation.series())
    points = probes.points
    places = dict(zip(probes.names, points.tolist(), strict=True))

    @functools.lru_cache(1)  # so that the fields of a row are found together
    def fields_at(time: float) -> dict[str, np.ndarray]:
        return simulation.probe_fields(points)

    def read(name: str) -> np.ndarray:
        return fields_at(simulation.time)[name]

    found = {PROBES: Series(simulation.main_field, places, lambda: simulation.probe(points))}
    for file, name in zip(probe_series_names(simulation), simulation.probe_labels, strict=True):
        found[file] = Series(simulation.probe_labels[name], places, functools.partial(read, name))
    return found | dict(simulation.series())
