"""Dynamic mesh adaptivity for Firedrake."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from samoa_fd._errors import InputError, SimulationError

if TYPE_CHECKING:
    from samoa_fd.grid._sierpinski import SierpinskiGrid

__all__ = ["InputError", "SierpinskiGrid", "SimulationError"]


def __getattr__(name: str) -> Any:
    # Importing Firedrake starts PETSc on sys.argv, which the command line must look at first.
    if name == "SierpinskiGrid":
        from samoa_fd.grid._sierpinski import SierpinskiGrid

        return SierpinskiGrid
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
