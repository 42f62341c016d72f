"""Checks that the packages that samoa-fd needs are there, and says what to install if not."""

from __future__ import annotations

import warnings
from importlib.util import find_spec

_INSTALL_FIREDRAKE = (
    "activate a Firedrake environment, or install Firedrake as "
    "https://www.firedrakeproject.org/install says, and install samoa-fd there"
)
FIREDRAKE_MODULES = ("firedrake", "mpi4py", "petsc4py", "h5py")
_PIP_PACKAGES = {  # by module: its package, and what it is for
    "PIL": ("pillow", "animations"),
    "irksome": ("irksome", "Runge-Kutta schemes"),
    "matplotlib": ("matplotlib", "pictures"),
    "meshio": ("meshio", "ParaView files"),
    "netCDF4": ("netCDF4", "NetCDF files"),
    "pooch": ("pooch", "downloading the demos' data"),
    "pyogrio": ("pyogrio", "GeoJSON, GeoPackages and shapefiles"),
    "rasterio": ("rasterio", "GeoTIFF files and coordinate systems"),
    "shapely": ("shapely", "polygons, dikes and crests"),
    "tqdm": ("tqdm", "the progress bar"),
}

_firedrake_is_checked = False


def advice_on(module: str | None) -> str | None:
    """What to install for a missing module, or None if samoa-fd does not depend on it."""
    name = (module or "").partition(".")[0]
    if name in FIREDRAKE_MODULES:
        part = ", which is part of a Firedrake installation" * (name != "firedrake")
        return f"this Python has no {name}{part}; {_INSTALL_FIREDRAKE}"
    if name in _PIP_PACKAGES:
        package, purpose = _PIP_PACKAGES[name]
        return f"samoa-fd needs {package} for {purpose}; run `pip install {package}`"
    return None


def require(*modules: str) -> None:
    """Raises a ModuleNotFoundError that says what to install. It imports nothing."""
    for name in modules:
        if find_spec(name) is None:
            raise ModuleNotFoundError(advice_on(name), name=name)


def require_firedrake(*, check_compiler: bool = True) -> None:
    """Raises an ImportError if Firedrake is missing, or is one with which samoa-fd cannot work.

    The first rank warns of an untested Firedrake, or else of a compiler with which PyOP2 will
    fail. The latter is no error, since a script may yet configure PyOP2. Once a call has passed,
    later ones do nothing. It is not collective, and does not import Firedrake.
    """
    global _firedrake_is_checked
    if _firedrake_is_checked:
        return
    require(*FIREDRAKE_MODULES)

    from samoa_fd import _compatibility

    if fault := _compatibility.unusable_firedrake():
        raise ImportError(fault, name="firedrake")
    _firedrake_is_checked = True
    if _is_first_rank():
        # An untested PyOP2 may recognise other compilers, so nothing is predicted of it.
        warning = _compatibility.untested_firedrake()
        if not warning and check_compiler:
            warning = _compatibility.unusable_compiler()
        if warning:
            warnings.warn(warning, stacklevel=1)


def _is_first_rank() -> bool:
    from mpi4py import MPI

    return not MPI.Is_initialized() or MPI.COMM_WORLD.rank == 0
