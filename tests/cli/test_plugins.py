"""The list of plugins, their check, and a plugin from outside."""

import json
import os
import re
import shutil
import sys
from importlib.metadata import distribution

import numpy as np
import pytest
from helpers import CHECKOUT, long, run_process

from samoa_fd import InputError, toolkit
from samoa_fd.cli._imports import private_uses

BUNDLED = list(distribution("samoa-fd").entry_points.select(group="samoa_fd.plugins"))
FAULTS = (CHECKOUT / "tests" / "plugins_with_faults.py").read_text()


def declare(folder, package, **entries):
    """Makes it look as if a package with these entry points were installed in the folder."""
    (info := folder / f"{package}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {package}\nVersion: 1\n")
    lines = [f"{name} = {value}" for name, value in entries.items()]
    (info / "entry_points.txt").write_text("\n".join(["[samoa_fd.plugins]", *lines]))


def samoa(folder, *words, ranks=1):
    path = os.pathsep.join([os.environ.get("PYTHONPATH", ""), str(folder)]).strip(os.pathsep)
    command = ["mpiexec", "-n", ranks] * (ranks > 1) + [sys.executable, "-m", "samoa_fd", *words]
    return run_process(*command, cwd=folder, PYTHONPATH=path)


def parts(done, verdict):
    return re.findall(rf"^{verdict} +(.{{19}})", done.stdout, re.MULTILINE)


def checked(folder, name, source=FAULTS, *options):
    (folder / "faulty.py").write_text(source)
    declare(folder, "faulty", trial=f"faulty:{name}")
    done = samoa(folder, "check", "trial", *options)
    return done, [part.strip() for part in parts(done, "FAILED")]


def test_broken_plugins_are_listed_and_stop_no_other(cli, tmp_path, monkeypatch):
    sources = {
        "lacks": "import not_there",
        "leaves": "import sys; sys.exit(0)",
        "garbled": "def (",
        "number": "PLUGIN = 7",
        "good": f"{FAULTS}\nPLUGIN = sound",
    }
    for name, source in sources.items():
        (tmp_path / f"listed_{name}.py").write_text(source)
    good = "listed_good:PLUGIN"
    declare(tmp_path, "one", twice=good, **{name: f"listed_{name}:PLUGIN" for name in sources})
    declare(tmp_path, "two", twice=good, shallow_water=good, check=good)
    declare(tmp_path, "three", **{"no equals sign\nx": ""})
    monkeypatch.syspath_prepend(tmp_path)
    listing = cli("", "")
    rows = re.findall(r"^  (\w+) +(.*)", listing.out.partition("Plugins:")[2], re.MULTILINE)
    broken = ["check", "garbled", "lacks", "leaves", "number", "shallow_water", "twice", "three"]
    assert listing.status == 0 and [name for name, text in rows if "BROKEN" in text] == broken
    working = {name: text for name, text in rows if "BROKEN" not in text}
    assert working["good"] == "Decay." and working.keys() >= {entry.name for entry in BUNDLED}
    assert working["shallow_water"].startswith("Shallow water")
    causes = {"lacks": "not_there", "leaves": "SystemExit", "garbled": "SyntaxError"}
    for name, cause in (causes | {"number": "is not a", "twice": "one and two"}).items():
        run = cli("", name)
        assert run.status == 2 and cause in run.err
    assert cli("-samoa_box 0,1,0,1 -samoa_max_steps 1 -samoa_output_interval 0", "good").status == 0


@pytest.mark.parametrize(
    "keywords",
    [{"example": ["-a"]}, {"rank_tolerance": -1}, {"conserved": "mass"}, {"conserved": {"a": "b"}}],
)
def test_a_wrong_declaration_is_refused(keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        toolkit.Plugin(description="", options=[], build=print, **keywords)


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("from samoa_fd.cli._cli import main", "samoa_fd.cli"),
        ("import samoa_fd.forest", "samoa_fd.forest"),
        ("from samoa_fd import _errors", "samoa_fd._errors"),
        ("from samoa_fd.plugins.adr._terms import Terms", "samoa_fd.plugins.adr._terms"),
        ("def f():\n  import samoa_fd as s\n  return s.grid._plex.mesh_of", "samoa_fd.grid"),
        ("from samoa_fd.toolkit import Simulation as S\nS._balance", "toolkit.Simulation._balance"),
        ("import importlib\nimportlib.import_module('samoa_fd.rasters')", "samoa_fd.rasters"),
        ("from samoa_fd.plugins.adr import ADR\nfrom samoa_fd.toolkit import *", None),
        ("import samoa_fd as s\nfrom . import _own\ns.marking.doerfler, s.__file__", None),
    ],
)
def test_private_names_are_found_anywhere_in_a_package(source, name, tmp_path, monkeypatch):
    package = f"package_{abs(hash(source))}"
    (tmp_path / package / "deep").mkdir(parents=True)
    (tmp_path / package / "__init__.py").touch()
    (tmp_path / package / "deep" / "part.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    uses, files = private_uses(f"{package}.entry")
    assert files == 2 and [use.endswith(name) for use in uses] == [True] * bool(name)


@pytest.mark.parametrize("entry", BUNDLED, ids=lambda entry: entry.name)
def test_bundled_plugins_import_only_public_names(entry):
    uses, files = private_uses(entry.module)
    assert uses == [] and files > 1 and entry.load().example


@pytest.mark.long
@pytest.mark.parametrize("entry", BUNDLED, ids=lambda entry: entry.name)
def test_bundled_plugins_pass_the_check(entry, tmp_path, figure):
    done = samoa(tmp_path, "check", entry.name)
    figure(check=f"\n{done.stdout}")
    assert done.returncode == 0 and len(parts(done, "ok")) >= 5, done.stdout + done.stderr
    assert "2 ranks" not in "".join(parts(done, "skipped")) and not list(tmp_path.iterdir())


def test_the_check_names_each_fault(tmp_path):
    done, failed = checked(tmp_path, "leaks_and_forgets", f"{FAULTS}\nimport samoa_fd.run")
    assert done.returncode == 1 and failed == ["imports", "restart", "balance of mass"]
    assert len(parts(done, "skipped")) == 2 and "balance of momentum" in parts(done, "ok")


@pytest.mark.parametrize(
    ("name", "expected"),
    long(
        ("sound", []),
        ("forgets_rate", ["restart", "restart on 2 ranks"]),
        ("forgets_dye", ["restart"]),
        ("unsaved", ["restart"]),
        ("local", ["2 ranks", "restart on 2 ranks"]),
        ("keeps_rank_count", ["restart on 2 ranks"]),
        ("leaks", ["balance of mass", "balance of x"]),
        ("blows_up", ["run"]),
    ),
)
def test_the_check_fails_only_where_the_fault_is(name, expected, tmp_path):
    done, failed = checked(tmp_path, name)
    assert failed == expected and done.returncode == bool(expected), done.stdout + done.stderr


@pytest.mark.parametrize(
    ("options", "text"),
    long((("-samoa_end_tim", 1), "did you mean"), (("-samoa_end_time", 0.1), "too few steps")),
)
def test_options_override_the_example(options, text, tmp_path):
    done, _ = checked(tmp_path, "sound", FAULTS, *options)
    assert done.returncode == 2 and text in done.stderr


@pytest.fixture(scope="module")
def outside(tmp_path_factory):
    """A folder into which pip has installed the Allen-Cahn plugin."""
    folder = tmp_path_factory.mktemp("outside")
    source = shutil.copytree(CHECKOUT / "demos" / "allen_cahn", tmp_path_factory.mktemp("s") / "p")
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--target", folder]
    done = run_process(sys.executable, "-m", "pip", "install", *flags, source, cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_the_outside_plugin_is_listed_and_has_help(outside, cli, monkeypatch):
    monkeypatch.syspath_prepend(outside)
    assert re.search(r"allen_cahn +Allen-Cahn", cli("", "").out)
    assert re.search(r"-ac_width .*\[m\] \(default: 0.03\)", cli("-help", "allen_cahn").out)


@pytest.mark.long
def test_the_outside_plugin_passes_the_check(outside, figure):
    done = samoa(outside, "check", "allen_cahn")
    figure(check=f"\n{done.stdout}")
    assert done.returncode == 0 and len(parts(done, "ok")) == 6, done.stdout + done.stderr


@pytest.mark.long
def test_a_circle_shrinks_by_its_curvature_through_a_restart(outside, figure):
    """The tutorial's commands. Each of them on two ranks has also hung at its exit."""
    page, areas = (CHECKOUT / "docs" / "tutorial.md").read_text(), []
    for line in re.findall(r"^mpiexec -n 2 samoa-fd (.*)", page, re.MULTILINE):
        done = samoa(outside, *line.split(), ranks=2)
        assert done.returncode == 0, done.stderr
        summary = json.loads((outside / "circle" / "summary.json").read_text())
        areas.append((summary["end_time"], summary["area"]))
    times, areas = np.transpose(areas)
    rate = np.diff(areas) / np.diff(times) / (-2 * np.pi)
    figure(areas=areas, rate=rate)
    assert areas == pytest.approx(np.pi * (0.6**2 - 2 * times), rel=0.015)
    assert rate == pytest.approx([1], abs=0.01) and summary["ranks"] == 2
    assert summary["cells_max"] < 2 ** (summary["options"]["samoa_max_level"] + 1) / 5
