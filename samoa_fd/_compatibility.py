"""Whether the installed Firedrake, PETSc and C compiler suit samoa-fd.

Each function returns a message for the user, or None if it finds nothing wrong. None imports
Firedrake or PyOP2, since that starts PETSc, which the command line must do itself.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
from importlib import metadata
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

# Releases of Firedrake, as year and month. Those before the first tested one lack private names
# that grid/ reads. A development version is numbered by the release before it, plus one month.
_TESTED = ((2026, 10),)
_LAST_UNUSABLE = (2026, 4)
_TESTED_NAMES = " or ".join(f"{year}.{month}" for year, month in _TESTED)
_BUILD_ONE = "or run scripts/in-env from a checkout of samoa-fd, with no Firedrake active"
_INSTALL_TESTED = f"install Firedrake {_TESTED_NAMES}, {_BUILD_ONE}"

# How `pyop2.compilation.sniff_compiler` recognises a compiler from what `--version` prints.
_KNOWN_COMPILER = re.compile(r"gcc|g\+\+|clang|Homebrew clang|Apple (LLVM|clang)|icc|.*Cray")


def unusable_firedrake() -> str | None:
    """Why samoa-fd cannot work with this Firedrake or its PETSc."""
    version = _firedrake_version()
    release = _release_of(version)
    if release and release <= _LAST_UNUSABLE:
        return (
            f"this Python has Firedrake {version}, which lacks functions that samoa-fd builds its "
            f"meshes with; {_INSTALL_TESTED}"
        )
    if not _has_pyop2():
        return (
            f"this Python has Firedrake {version} without PyOP2, whose maps and compiler samoa-fd "
            f"needs; {_INSTALL_TESTED}"
        )
    # Indices may have 32 or 64 bits, since every array of them is made as PETSc.IntType.
    variables = _petsc_variables()
    scalar = variables.get("PETSC_SCALAR", "real")
    precision = variables.get("PETSC_PRECISION", "double")
    if (scalar, precision) != ("real", "double"):
        return (
            f"this Firedrake's PETSc has {scalar} numbers in {precision} precision, and samoa-fd "
            "needs real numbers in double precision; activate a Firedrake that is built on such a "
            f"PETSc, as it is by default, {_BUILD_ONE}"
        )
    return None


def untested_firedrake() -> str | None:
    """A warning about a Firedrake that may well work, such as a later or a development one."""
    version = _firedrake_version()
    if _release_of(version) in _TESTED:
        return None
    return (
        f"samoa-fd is tested with Firedrake {_TESTED_NAMES}, and this Python has Firedrake "
        f"{version}, whose private names may differ; if an error follows, {_INSTALL_TESTED}"
    )


def unusable_compiler() -> str | None:
    """Why PyOP2 can compile no kernel with PETSc's C compiler. It runs that compiler once."""
    compiler = _petsc_variables().get("CC")
    if not compiler or _user_configures_pyop2():
        return None
    try:
        answer = subprocess.run(
            [compiler, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
            encoding="utf-8",
            errors="replace",
        ).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        cause = error.strerror if isinstance(error, OSError) else f"status {error.returncode}"
        return (
            f"PyOP2 needs the MPI C compiler that PETSc was built with, and `{compiler} --version` "
            f"fails ({cause}); activate the whole of Firedrake's environment, or on Debian or "
            "Ubuntu install build-essential and libopenmpi-dev"
        )
    if _KNOWN_COMPILER.match(answer):
        return None
    first_line = answer.partition("\n")[0]
    return (
        f"PyOP2 does not recognise the C compiler, so it passes no -shared and no kernel links: "
        f"`{compiler} --version` prints '{first_line}', and PyOP2 expects that to begin with gcc, "
        "clang or icc; if the compiler is GCC, as conda's is, run `export OMPI_CC=gcc "
        "OMPI_CXX=g++` (for MPICH, MPICH_CC and MPICH_CXX), or else give its flags, as in `export "
        "PYOP2_CFLAGS='-fPIC -O3' PYOP2_LDFLAGS=-shared`"
    )


def _firedrake_version() -> str:
    try:
        return metadata.version("firedrake")
    except metadata.PackageNotFoundError:  # a source tree on PYTHONPATH, for one
        return "of an unknown version"


def _release_of(version: str) -> tuple[int, int] | None:
    found = re.match(r"(\d+)\.(\d+)", version)
    return (int(found[1]), int(found[2])) if found else None


def _has_pyop2() -> bool:
    """It looks for a module, since an update of a source tree may leave the folder behind."""
    package = find_spec("pyop2")
    folders = package and package.submodule_search_locations
    return bool(folders and PathFinder.find_spec("pyop2.compilation", folders))


def _petsc_variables() -> dict[str, str]:
    """How PETSc was built, from the file that Firedrake reads too. It is empty if that is lost."""
    import petsc4py  # which does not start PETSc, as petsc4py.PETSc would

    config = petsc4py.get_config()
    folder = Path(config.get("PETSC_DIR", ""), config.get("PETSC_ARCH") or "")
    try:
        text = (folder / "lib/petsc/conf/petscvariables").read_text("utf-8", errors="replace")
    except OSError:
        return {}
    pairs = (line.partition("=") for line in text.splitlines())
    return {name.strip(): value.strip() for name, _, value in pairs}


def _user_configures_pyop2() -> bool:
    """Whether the user has told PyOP2 its compiler or how to link a shared library with it."""
    compilation = sys.modules.get("pyop2.compilation")
    if getattr(compilation, "_compiler", None):  # what `set_default_compiler` sets
        return True
    settings = getattr(compilation, "configuration", {})
    flags = settings.get("ldflags", os.environ.get("PYOP2_LDFLAGS", ""))
    return "-shared" in flags or "-dynamiclib" in flags
