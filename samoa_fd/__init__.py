"""Dynamic mesh adaptivity for Firedrake.

A `SierpinskiGrid` is a triangular grid that refines and coarsens by newest vertex bisection, and
is shared among MPI ranks along the Sierpinski curve. One cycle of adaptation has four steps:

1. Solve on `grid.mesh`, which is an ordinary Firedrake mesh.
2. Estimate each cell's error, by `residual_indicator`, `kelly_indicator` or `recovery_indicator`.
3. Mark cells by a strategy of `marking`, and get the next grid from `grid.adapted(marks)`.
4. Move a function to that grid by `migrate`, or forms and boundary conditions too by `carry`.

`save` and `load` write and read checkpoints. `samoa_fd.plugins` holds ready solvers, which the
command `samoa-fd` runs, and `samoa_fd.toolkit` the parts with which to write another.

Firedrake is imported when a name that needs it is first used. One with which samoa-fd cannot work
then raises ImportError, and one with which it is not tested gives a UserWarning.
"""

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
    from samoa_fd.grid._sierpinski import SierpinskiGrid
    from samoa_fd.migration._carry import carry
    from samoa_fd.migration._interpolant import Interpolant
    from samoa_fd.migration._migrate import migrate
    from samoa_fd.migration._two_grids import assemble_on_overlay, overlay
    from samoa_fd.output._saving import load, save
    from samoa_fd.parallel._load import LoadEstimator
    from samoa_fd.run._balancing import Balancing

__all__ = [
    "AccuracyWarning",
    "Balancing",
    "InputError",
    "Interpolant",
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

_DEFINING_MODULES = {
    "Balancing": "run._balancing",
    "Interpolant": "migration._interpolant",
    "LoadEstimator": "parallel._load",
    "ResidualEstimator": "estimators._residual",
    "SierpinskiGrid": "grid._sierpinski",
    "assemble_on_overlay": "migration._two_grids",
    "carry": "migration._carry",
    "kelly_indicator": "estimators._smoothness",
    "load": "output._saving",
    "migrate": "migration._migrate",
    "overlay": "migration._two_grids",
    "recovery_indicator": "estimators._smoothness",
    "residual_indicator": "estimators._residual",
    "save": "output._saving",
}


def __getattr__(name: str) -> Any:
    # Names are imported on first use, because importing Firedrake starts PETSc on sys.argv,
    # which the command line must read first.
    if name == "marking":
        return importlib.import_module(f"{__name__}.marking")
    if name in _DEFINING_MODULES:
        _require_firedrake()
        return getattr(importlib.import_module(f"{__name__}.{_DEFINING_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
