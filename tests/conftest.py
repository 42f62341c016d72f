import gc
import json
import os
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from mpi4py import MPI
from suites import suite_of

from samoa_fd import data_folder
from samoa_fd.cli._sources import data_sets

# PyOP2 caches the same code, so loopy's own cache would only take time to write.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")
_left_out = []  # the suite and the reason of each test that this run leaves out


def pytest_sessionstart():
    import firedrake  # noqa: F401
    import irksome  # noqa: F401  (it must come before any form)


def pytest_runtest_logfinish():
    """Firedrake's caches grow from test to test, and every full collection would walk them."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def data(request):
    """The demos' tests need what `samoa-fd fetch all` gets, and the others more."""
    folder, needed = data_folder(), [*data_sets()]
    if request.path.name not in ("test_demos.py", "test_fetch.py"):
        needed += ["bathymetry_formats", "eclipse_properties"]
    if missing := [name for name in needed if not (folder / name).is_dir()]:
        pytest.skip(f"no {missing[0]} in {folder}; see `samoa-fd fetch` and docs/validation.md")
    return folder


@pytest.fixture
def figure(request):
    """Prints a figure of docs/validation.md, which `make figures` shows."""

    def show(**values):
        with np.printoptions(formatter={"float": "{:.3g}".format}):
            print(f"\n{request.node.name}:", *(f"{name} = {v}" for name, v in values.items()))

    return show


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests in place of the quick")
    parser.addoption("--long", action="store_true", help="run all tests, the long ones too")


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "figure" in item.fixturenames:
            item.add_marker("figure")
    yield  # to the selection by -k and -m, which also chooses the tests for this many ranks
    if config.getoption("--long"):
        return
    wanted, suites = "slow" if config.getoption("--slow") else "quick", list(map(suite_of, items))
    left_out = [(suite, reason or "quick tests") for suite, reason in suites if suite != wanted]
    _left_out.extend(left_out)
    getattr(config, "workeroutput", {})["left_out"] = left_out
    items[:] = [item for item, (suite, _) in zip(items, suites, strict=True) if suite == wanted]


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    """With xdist, only the workers collect."""
    _left_out[:] = map(tuple, getattr(node, "workeroutput", {}).get("left_out", _left_out))


def pytest_terminal_summary(terminalreporter):
    commands = {"quick": "make test", "slow": "make test-slow", "long": "make test-long"}
    for (suite, reason), count in sorted(Counter(_left_out).items()):
        terminalreporter.write_line(f"LEFT OUT [{count}] {reason}; `{commands[suite]}` runs them")
    if (
        terminalreporter.stats.get("deselected")
        and "parallel" in terminalreporter.config.option.markexpr
    ):
        terminalreporter.write_line("Deselected tests are for another number of ranks.")


@pytest.fixture
def shared_path(tmp_path):
    """One empty folder for all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(20110311)


@dataclass
class Run:
    status: int
    out: str
    err: str
    folder: Path

    @property
    def summary(self):
        assert self.status in (0, 1), self.err
        return json.loads((self.folder / "summary.json").read_text())

    @property
    def probes(self):
        assert self.status in (0, 1), self.err
        return np.loadtxt(self.folder / "probes.csv", delimiter=",", skiprows=1, ndmin=2)


@pytest.fixture
def cli(shared_path, monkeypatch, capsys):
    """Runs the command line in this process, on all its ranks, and in an empty folder."""
    import shlex

    from firedrake.petsc import PETSc  # which must not start on these arguments

    from samoa_fd.cli._cli import main

    monkeypatch.chdir(shared_path)

    def run(text, plugin="shallow_water"):
        monkeypatch.setattr(sys, "argv", ["samoa-fd", *shlex.split(f"{plugin} {text}")])
        MPI.COMM_WORLD.barrier()
        before = set(PETSc.Options().getAll())
        status = main()
        for name in PETSc.Options().getAll().keys() - before:
            del PETSc.Options()[name]
        folders = sorted(shared_path.glob("samoa-output-*")) or [shared_path / "out"]
        return Run(status, *capsys.readouterr(), folders[-1])

    return run
