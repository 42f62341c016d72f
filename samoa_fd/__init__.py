"""Dynamic mesh adaptivity for Firedrake."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from samoa_fd._data import data_folder
from samoa_fd._errors import AccuracyWarning, InputError, SimulationError
from samoa_fd._requirements import require_firedrake as _require_firedrake

if TYPE_CHECKING:
    from samoa_fd import marking
    from samoa_fd.estimators._residual import ResidualEstimator, residual_indicator
    from samoa_fd.estimators._smoothness import kelly_indicator, recovery_indicator
    from samoa_fd.forest._load import LoadEstimator
    from samoa_fd.grid._sierpinski import SierpinskiGrid
    from samoa_fd.io._saving import load, save
    from samoa_fd.migration._migrate import carry, migrate
    from samoa_fd.migration._two_grids import assemble_on_overlay, overlay
    from samoa_fd.run._balancing import Balancing

__all__ = [
    "AccuracyWarning",
    "Balancing",
    "InputError",
    "LoadEstimator",
    "ResidualEstimator",
    "SierpinskiGrid",
    "SimulationError",
    "assemble_on_overlay",
    "carry",
    "data_folder",
    "kelly_indicator",
    "load",
    "marking",
    "migrate",
    "overlay",
    "recovery_indicator",
    "residual_indicator",
    "save",
]

_HOMES = {
    "Balancing": "run._balancing",
    "LoadEstimator": "forest._load",
    "ResidualEstimator": "estimators._residual",
    "SierpinskiGrid": "grid._sierpinski",
    "assemble_on_overlay": "migration._two_grids",
    "carry": "migration._migrate",
    "kelly_indicator": "estimators._smoothness",
    "load": "io._saving",
    "migrate": "migration._migrate",
    "overlay": "migration._two_grids",
    "recovery_indicator": "estimators._smoothness",
    "residual_indicator": "estimators._residual",
    "save": "io._saving",
}


def __getattr__(name: str) -> Any:
    # Importing Firedrake starts PETSc on sys.argv, which the command line must look at first.
    if name == "marking":
        return importlib.import_module(f"{__name__}.marking")
    if name in _HOMES:
        _require_firedrake()
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
