"""A Firedrake, PETSc or compiler that does not suit gives one message, before anything fails."""

import os
import sys
import warnings

import petsc4py
import pytest
from helpers import run_process

from samoa_fd import _compatibility, _requirements
from samoa_fd.cli._main import main

CONDAS_GCC = "x86_64-conda-linux-gnu-cc (conda-forge gcc 15.3.0-7) 15.3.0"


def claim_version(folder, version):
    (folder / "firedrake-0.dist-info").mkdir(exist_ok=True)
    (folder / "firedrake-0.dist-info/METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")


def stand_in_firedrake(folder, version):
    """The variables for a process whose Firedrake has that version and exits when imported."""
    claim_version(folder, version)
    (folder / "firedrake.py").write_text("print('imported'); raise SystemExit")
    return {"PYTHONPATH": f"{folder}{os.pathsep}{os.environ.get('PYTHONPATH', '')}"}


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Makes this process see another installation, which has not been checked yet."""

    def pretend(version="2026.10.0", scalar="real", precision="double", bits=32, compiler="gcc"):
        claim_version(tmp_path, version)
        (tmp_path / "cc").write_text(f"#!/bin/sh\nprintf '{compiler}\\n'\n")
        (tmp_path / "cc").chmod(0o755)
        (folder := tmp_path / "arch/lib/petsc/conf").mkdir(parents=True)
        (folder / "petscvariables").write_text(
            f"PETSC_SCALAR = {scalar}\nPETSC_PRECISION = {precision}\n"
            f"PETSC_INDEX_SIZE = {bits}\nCC = {tmp_path}/cc\n"
        )
        config = {"PETSC_DIR": str(tmp_path), "PETSC_ARCH": "arch"}
        monkeypatch.setattr(petsc4py, "get_config", lambda: config)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setattr(_requirements, "_firedrake_is_checked", False)

    return pretend


def warnings_of_two_checks():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _requirements.require_firedrake()
        _requirements.require_firedrake()
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "traits", [{}, {"version": "2026.10.3"}, {"version": "2026.10.1.dev0"}, {"bits": 64}], ids=str
)
def test_a_tested_firedrake_passes_in_silence(traits, installed):
    installed(**traits)
    assert warnings_of_two_checks() == []


@pytest.mark.parametrize("version", ["2027.4.0", "2026.11.0.dev0", "2026.5.0.dev0", "main"])
def test_one_that_may_work_gets_one_warning(version, installed):
    installed(version, compiler=CONDAS_GCC)
    (warning,) = warnings_of_two_checks()
    assert f"tested with Firedrake 2026.10, and this Python has Firedrake {version}," in warning


@pytest.mark.parametrize(
    ("traits", "words"),
    [
        ({"version": "2026.4.2"}, "Firedrake 2026.4.2, which lacks .* install Firedrake 2026.10"),
        ({"version": "2025.10.0"}, "Firedrake 2025.10.0, which lacks"),
        ({"version": "0.14.dev0"}, "Firedrake 0.14.dev0, which lacks"),
        ({"scalar": "complex"}, "has complex numbers in double precision, and samoa-fd needs real"),
        ({"precision": "single"}, "has real numbers in single precision, and samoa-fd needs"),
    ],
)
def test_one_that_cannot_work_is_refused(traits, words, installed, monkeypatch, capsys):
    installed(**traits)
    with pytest.raises(ImportError, match=words) as refusal:
        _requirements.require_firedrake()
    monkeypatch.setattr(sys, "argv", ["samoa-fd", "shallow_water"])
    assert main() == 2 and capsys.readouterr().err == f"samoa-fd: error: {refusal.value}\n"


@pytest.mark.parametrize("folder_is_left", [False, True])
def test_a_firedrake_without_pyop2_is_refused(folder_is_left, installed, tmp_path, monkeypatch):
    installed("2027.4.0")
    if folder_is_left:
        monkeypatch.setattr(sys.modules["pyop2"].__spec__, "submodule_search_locations", ["none"])
    else:
        monkeypatch.setitem(sys.modules, "pyop2", None)
    with pytest.raises(ImportError, match=r"Firedrake 2027\.4\.0 without PyOP2"):
        _requirements.require_firedrake()


@pytest.mark.parametrize(
    "code",
    [
        "from samoa_fd import SierpinskiGrid",
        "import samoa_fd; samoa_fd.marking",
        "import samoa_fd.toolkit",
        "import samoa_fd.plugins.wave",
    ],
)
def test_a_script_is_refused_before_firedrake_is_imported(code, tmp_path):
    variables = stand_in_firedrake(tmp_path, "2026.4.1")
    done = run_process(sys.executable, "-c", code, cwd=tmp_path, **variables)
    assert done.stderr.splitlines()[-1].startswith("ImportError: this Python has Firedrake 2026.4")
    assert done.stderr.count("Traceback") == 1 and done.stdout == ""


@pytest.mark.parametrize(
    ("version", "label", "status", "imports"),
    [("2026.4.1", "error", 2, 0), ("2027.4.0", "warning", 0, 2)],
)
def test_two_ranks_of_the_command_say_it_once(version, label, status, imports, tmp_path):
    command = "mpiexec", "-n", 2, sys.executable, "-m", "samoa_fd", "wave"
    done = run_process(*command, cwd=tmp_path, **stand_in_firedrake(tmp_path, version))
    (line,) = (line for line in done.stderr.splitlines() if "samoa-fd" in line)
    assert line.startswith(f"samoa-fd: {label}: ") and version in line
    assert done.returncode == status and done.stdout.count("imported") == imports


def test_a_script_is_warned_of_a_compiler_that_pyop2_does_not_recognise(installed):
    installed(compiler=CONDAS_GCC)
    (warning,) = warnings_of_two_checks()
    assert f"prints '{CONDAS_GCC}'" in warning and "export OMPI_CC=gcc" in warning


def test_help_needs_no_compiler(installed, monkeypatch, capsys):
    installed(compiler=CONDAS_GCC)
    monkeypatch.setattr(sys, "argv", ["samoa-fd", "wave", "-help"])
    assert main() == 0 and capsys.readouterr().err == ""


def test_a_compiler_that_the_user_has_configured_is_accepted(installed, monkeypatch):
    from pyop2 import compilation

    installed(compiler=CONDAS_GCC)
    with monkeypatch.context() as patch:
        patch.setattr(compilation, "_compiler", compilation.LinuxGnuCompiler)
        assert _compatibility.unusable_compiler() is None
    with monkeypatch.context() as patch:
        patch.setattr(compilation, "configuration", {"ldflags": "-shared"})
        assert _compatibility.unusable_compiler() is None
    monkeypatch.delitem(sys.modules, "pyop2.compilation")
    assert _compatibility.unusable_compiler()
    monkeypatch.setenv("PYOP2_LDFLAGS", "-shared")
    assert _compatibility.unusable_compiler() is None


@pytest.mark.parametrize(
    "answer",
    [
        CONDAS_GCC,
        "gcc (Debian 12.2.0-14) 12.2.0",
        "cc (Debian 12.2.0-14) 12.2.0",
        "clang version 17.0.6",
        "Ubuntu clang version 18.1.3",
        "Apple clang version 15.0.0",
        "icc (ICC) 2021.10.0",
        "Intel(R) oneAPI DPC++/C++ Compiler 2025.0.4",
        "Cray clang version 11.0.4",
        "nvc 24.9\\nCray",
    ],
)
def test_compilers_are_recognised_as_pyop2_recognises_them(answer, installed, tmp_path):
    from pyop2.compilation import AnonymousCompiler, sniff_compiler

    installed(compiler=answer)
    is_unknown = sniff_compiler(str(tmp_path / "cc")).func is AnonymousCompiler
    assert bool(_compatibility.unusable_compiler()) == is_unknown
