"""What to install, for each package that may be missing."""

from __future__ import annotations

from importlib.util import find_spec

_FIREDRAKE = (
    "activate a Firedrake environment, or install Firedrake as "
    "https://www.firedrakeproject.org/install says, and install samoa-fd there"
)
_WITH_FIREDRAKE = ("firedrake", "mpi4py", "petsc4py", "h5py")
_BY_PIP = {  # a module's package, and what it is for
    "PIL": ("pillow", "animations"),
    "irksome": ("irksome", "Runge-Kutta schemes"),
    "matplotlib": ("matplotlib", "pictures"),
    "meshio": ("meshio", "ParaView files"),
    "rasterio": ("rasterio", "GeoTIFF files and coordinate systems"),
    "tqdm": ("tqdm", "the progress bar"),
}


def advice_on(module: str | None) -> str | None:
    """For a module that is missing, unless it is none of ours."""
    name = (module or "").partition(".")[0]
    if name in _WITH_FIREDRAKE:
        part = ", which is part of a Firedrake installation" * (name != "firedrake")
        return f"this Python has no {name}{part}; {_FIREDRAKE}"
    if name in _BY_PIP:
        package, purpose = _BY_PIP[name]
        return f"samoa-fd needs {package} for {purpose}; run `pip install {package}`"
    return None


def require(*modules: str) -> None:
    """Raises a ModuleNotFoundError that says what to install. It imports nothing."""
    for name in modules:
        if find_spec(name) is None:
            raise ModuleNotFoundError(advice_on(name), name=name)


def require_firedrake() -> None:
    require(*_WITH_FIREDRAKE)
