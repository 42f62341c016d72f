"""Dynamic mesh adaptivity for Firedrake."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from samoa_fd._errors import InputError, SimulationError

if TYPE_CHECKING:
    from samoa_fd.forest._load import LoadEstimator
    from samoa_fd.grid._sierpinski import SierpinskiGrid
    from samoa_fd.io._saving import load, save
    from samoa_fd.migration._migrate import carry, migrate
    from samoa_fd.migration._two_grids import assemble_on_overlay, overlay
    from samoa_fd.run._balancing import Balancing

__all__ = [
    "Balancing",
    "InputError",
    "LoadEstimator",
    "SierpinskiGrid",
    "SimulationError",
    "assemble_on_overlay",
    "carry",
    "load",
    "migrate",
    "overlay",
    "save",
]

_HOMES = {
    "Balancing": "run._balancing",
    "LoadEstimator": "forest._load",
    "SierpinskiGrid": "grid._sierpinski",
    "assemble_on_overlay": "migration._two_grids",
    "carry": "migration._migrate",
    "load": "io._saving",
    "migrate": "migration._migrate",
    "overlay": "migration._two_grids",
    "save": "io._saving",
}


def __getattr__(name: str) -> Any:
    # Importing Firedrake starts PETSc on sys.argv, which the command line must look at first.
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
