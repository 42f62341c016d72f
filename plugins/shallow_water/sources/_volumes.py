"""The account of the water that has entered."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any


class Volumes:
    """Volumes in m³ by name. Sums are exact, as floats would lose a steady flow's small terms."""

    def __init__(self, names: Iterable[str]) -> None:
        self._zeros = dict.fromkeys(names, Fraction(0))
        self._by_name, self._total = dict(self._zeros), Fraction(0)

    def add(self, volumes: Mapping[str, float]) -> float:
        """Takes in a step's volumes, and returns the total so far."""
        for name, volume in volumes.items():
            if volume:
                self._by_name[name] += (exact := Fraction(volume))
                self._total += exact
        return float(self._total)

    def by_name(self) -> dict[str, float]:
        """The volumes so far."""
        return {name: float(volume) for name, volume in self._by_name.items()}

    def scalars(self) -> dict[str, Any]:
        """For a checkpoint."""
        by_name = {name: str(volume) for name, volume in self._by_name.items()}
        return {"exact_inflow": str(self._total), "exact_volumes": by_name}

    def restore(self, scalars: Mapping[str, Any]) -> None:
        """From a checkpoint. If that holds the total alone, its name is "earlier"."""
        self._total = Fraction(scalars["exact_inflow"])
        stored = scalars.get("exact_volumes", {"earlier": self._total} if self._total else {})
        self._by_name = self._zeros | {name: Fraction(each) for name, each in stored.items()}
