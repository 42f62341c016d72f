"""Compiled code: its cache, which processes and machines share, its calls and its errors."""

import os
import shutil
import subprocess
import sys

import numpy as np
import petsctools
import pytest
from helpers import apart

import samoa_fd as sfd
from samoa_fd.parallel import _compiler
from samoa_fd.toolkit import Library

SOURCE = "#include <stdint.h>\nint64_t twice(int64_t n) { return 2 * n; }\n"


def written(folder, source=SOURCE):
    (path := folder / "twice.c").write_text(source)
    return path


def test_each_kind_of_processor_gets_code_of_its_own(tmp_path, monkeypatch):
    def file_for(processor):
        monkeypatch.setattr(_compiler, "_processor_digest", lambda: processor)
        return Library(written(tmp_path))._compiled._name

    assert file_for("one") != file_for("other") and file_for("one") == file_for("one")


@pytest.mark.long
def test_runs_that_start_at_once_share_an_empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PYOP2_CACHE_DIR", str(tmp_path / "cache"))
    script = (
        "import pathlib, sys; from samoa_fd.parallel._compiler import Library;"
        "print(Library(pathlib.Path(sys.argv[1])).call('twice', 21))"
    )
    command = [sys.executable, "-c", script, written(tmp_path)]
    runs = [subprocess.Popen(command, stdout=subprocess.PIPE, env=apart()) for _ in range(4)]
    assert [int(run.communicate()[0]) for run in runs] == [42] * 4
    assert len(list((tmp_path / "cache").rglob("*.so"))) == 1


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(sfd.SimulationError, match="install build-essential"):
        Library(written(tmp_path, f"/* {tmp_path} */\n{SOURCE}")).call("twice", 1)


def test_a_compiler_that_pyop2_does_not_recognise_gets_its_true_cause(tmp_path, monkeypatch):
    name = petsctools.get_petscvariables()["CC"]
    if os.path.isabs(name):
        pytest.skip("PETSc names its compiler by a whole path, so no stand-in can come before it")
    (tmp_path / name).write_text(
        '#!/bin/sh\n[ "$1" = --version ] && echo "x86_64-conda-linux-gnu-cc 15.3.0" && exit\n'
        f'exec {shutil.which(name)} "$@"\n'
    )
    (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with pytest.raises(
        sfd.SimulationError, match=r"not recognise .*-gnu-cc .*OMPI_CC=gcc"
    ) as error:
        Library(f"/* {tmp_path} */\n{SOURCE}").call("twice", 1)
    assert "build-essential" not in str(error.value)


def test_an_error_in_the_source_is_not_blamed_on_the_compiler():
    with pytest.raises(
        sfd.SimulationError, match=r"what the compiler reports.* errors in \S+\.err"
    ):
        Library("double broken(double x) { return y; }").call("broken", 1.0)


def test_arrays_pass_whether_they_are_writable_or_empty(tmp_path):
    source = (
        "#include <stdint.h>\ndouble last(const double *a, int64_t n) { return n ? a[n - 1] : 0; }"
    )
    library, frozen = Library(written(tmp_path, source)), np.arange(4.0)
    frozen.flags.writeable = False
    arrays = np.arange(3.0), frozen, np.zeros(0), np.arange(6.0).reshape(2, 3)[1:]
    assert [library.call("last", each, each.size) for each in arrays] == [2, 3, 0, 5]


def test_a_wrong_call_is_told_what_to_change():
    library = Library("double first(const double *a) { return a[0]; }")
    with pytest.raises(TypeError, match=r"not an array of int8; .*ascontiguousarray.*'float64'"):
        library.call("first", np.zeros(2, np.int8))
    with pytest.raises(TypeError, match="a must be contiguous double, not a non-contiguous array"):
        library.call("first", np.zeros(4)[::2])
    with pytest.raises(LookupError, match=r"no line that begins 'TYPE second\(\.\.\.\)'"):
        library.call("second")
