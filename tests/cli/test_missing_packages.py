"""A package that is missing gives one message, which says what to install."""

import sys

import pytest
from helpers import run_process

import samoa_fd.plugins.adr._runge_kutta as runge_kutta
from samoa_fd import toolkit
from samoa_fd._requirements import require

LAKE = "-samoa_box 0,1,0,1 -sw_bed -1 -samoa_max_level 2 -samoa_max_steps 1"
COMMAND = "from samoa_fd.cli._main import main; sys.exit(main())"


def without(module, code, *words, cwd):
    hidden = f"import sys; sys.modules['{module}'] = None; {code}"
    return run_process(sys.executable, "-c", hidden, *words, cwd=cwd)


@pytest.mark.parametrize("module", ["firedrake", "mpi4py"])
def test_the_command_asks_for_firedrake_but_fetch_needs_none(module, tmp_path):
    done = without(module, COMMAND, "shallow_water", cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert f"no {module}" in done.stderr and "install Firedrake" in done.stderr
    assert "monai_valley" in without(module, COMMAND, "fetch", cwd=tmp_path).stdout


@pytest.mark.parametrize(
    "code",
    [
        "from samoa_fd import SierpinskiGrid",
        "import samoa_fd.marking",
        "import samoa_fd.toolkit",
        "import samoa_fd.plugins.adr",
    ],
)
def test_a_script_is_told_too(code, tmp_path):
    assert "install Firedrake" in without("firedrake", code, cwd=tmp_path).stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("module", "options", "package"),
    [
        ("matplotlib", "", "matplotlib"),
        ("meshio", "", "meshio"),
        ("PIL", "-samoa_animation_interval 1", "pillow"),
        ("rasterio", "-sw_hazard", "rasterio"),
    ],
)
def test_a_run_asks_for_a_writer_before_it_starts(module, options, package, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    run = cli(f"{LAKE} {options}")
    assert run.status == 2 and f"`pip install {package}`" in run.err and not run.folder.exists()


def test_rasterio_and_irksome_are_asked_for_when_needed(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    (tmp_path / "bed.tif").write_bytes(b"II*\0" + bytes(100))
    with pytest.raises(ModuleNotFoundError, match="pip install rasterio"):
        toolkit.as_field(tmp_path / "bed.tif", "bed")
    monkeypatch.setattr(runge_kutta, "irksome", None)
    monkeypatch.setattr(runge_kutta, "_IMPORT_ERROR", "no module", raising=False)
    with pytest.raises(ValueError, match="pip install irksome"):
        runge_kutta.tableau_of("radau2")


@pytest.mark.parametrize(("module", "purpose"), [("netCDF4", "NetCDF"), ("pooch", "downloading")])
def test_the_advice_says_what_a_package_is_for(module, purpose, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=f"for {purpose} .*`pip install {module}`"):
        require(module)
