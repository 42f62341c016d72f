import re
import runpy

import numpy as np
import pytest
import rasterio
from helpers import CHECKOUT, run_process
from matplotlib.image import imread


def test_island(cli):
    run = cli(f"-options_file '{CHECKOUT}/demos/island.opts'")
    mass = run.summary["mass"]
    assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-12)
    time, offshore = run.probes[run.probes[:, 1].argmax(), :2]
    assert offshore == pytest.approx(3, rel=0.1)
    assert time == pytest.approx(
        40 + 1500 / (3 * np.sqrt(9.81 * 43) - 2 * np.sqrt(9.81 * 40)), abs=2
    )
    assert 3 < run.summary["runup"] < 15
    assert len(list(run.folder.glob("*.vtu"))) == 16
    assert all(imread(run.folder / name).std() > 0.05 for name in ("solution.png", "probes.png"))


@pytest.mark.long
def test_the_harbour_takes_a_fifth_of_the_updates_of_global_steps(cli, figure):
    options = f"-options_file '{CHECKOUT}/demos/harbour.opts' -samoa_end_time 1100"
    run, with_global_steps = cli(options), cli(f"{options} -sw_local_steps 0")
    mass, summary = run.summary["mass"], run.summary
    share = summary["cell_updates"] / with_global_steps.summary["cell_updates"]
    gaps = abs(run.probes - with_global_steps.probes).max(axis=0) / np.ptp(run.probes, axis=0)
    figure(share=share, gaps=gaps[1:])
    assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-12)
    assert share < 0.2 and gaps[1:].max() < 0.02
    # The crest starts 0.55 of the hump's width out, and slows as the root of the depth.
    time, speeds = run.probes[run.probes[:, 2].argmax(), 0], np.sqrt(9.81 * np.array([45, 20]))
    assert time == pytest.approx((np.hypot(17900, 4010) - 2200) / speeds.mean(), rel=0.05)


@pytest.mark.long
def test_monai_agrees_with_the_laboratory(cli, data, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SAMOA_FD_DATA", str(data))
    demo = runpy.run_path(str(CHECKOUT / "demos" / "monai.py"))
    run = cli(f"-options_file '{CHECKOUT}/demos/monai.opts'")
    errors, peaks = demo["compare"](100 * run.probes[:, 1:])
    mass = run.summary["mass"]
    assert errors.max() <= 0.45
    assert peaks == pytest.approx(1, abs=0.1)
    assert 0.08 <= run.summary["runup"] <= 0.10
    assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-12)
    assert run.summary["min_depth"] >= 0

    demo["main"](tmp_path / "gauges.png")
    printed = capsys.readouterr().out
    assert all(f"RMS error {error:.3f} cm" in printed for error in errors)
    assert imread(tmp_path / "gauges.png").std() > 0.05


@pytest.mark.parametrize("end", [12_300, pytest.param(32_400, marks=pytest.mark.long)])
def test_chile_2010_reaches_the_buoy(cli, data, monkeypatch, end, figure):
    monkeypatch.setenv("SAMOA_FD_DATA", str(data))
    demo = runpy.run_path(str(CHECKOUT / "demos" / "chile2010.py"))
    run = cli(f"-options_file '{CHECKOUT}/demos/chile2010.opts' -samoa_end_time {end}")
    (height, time), mass = demo["first_crest"](*run.probes.T), run.summary["mass"]
    imbalance = abs(mass["final"] - mass["initial"] - mass["inflow"]) / mass["initial"]
    figure(height=height, time=time, imbalance=imbalance)
    assert height == pytest.approx(0.184, rel=0.1) and time == pytest.approx(11_970, abs=120)
    assert imbalance < 1e-12
    with rasterio.open(run.folder / "max_surface.tif") as raster:
        assert next(raster.sample([(-86.392, -17.975)]))[0] == pytest.approx(height, rel=0.05)
    demo["main"](run.folder)
    assert all(imread(run.folder / f"{name}.png").std() > 0.05 for name in ("buoy", "max_speed"))


def test_solitary_waves_run_up_a_beach_as_synolakis_found(data, tmp_path, monkeypatch, figure):
    monkeypatch.setenv("SAMOA_FD_DATA", str(data))
    ratios = runpy.run_path(str(CHECKOUT / "demos" / "plane_beach.py"))["main"](tmp_path / "b.png")
    figure(**ratios)
    assert ratios["analytic"] == pytest.approx(1, abs=0.05)
    assert ratios["measured, not breaking"] == pytest.approx(1, abs=0.1)
    assert ratios["measured, breaking"] == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_the_north_sea_has_a_lunar_tide_that_runs_south_along_britain(cli, data, monkeypatch):
    monkeypatch.setenv("SAMOA_FD_DATA", str(data))
    run = cli(f"-options_file '{CHECKOUT}/demos/north_sea.opts'")
    (time, *gauges), mass = run.probes[-75:].T, run.summary["mass"]
    aberdeen, tyne = (np.mean(2 * each * np.exp(2j * np.pi * time / 44714)) for each in gauges[:2])
    assert 0.3 < abs(aberdeen) < 2 and 0.2 < np.angle(tyne / aberdeen) < 2
    assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-12)
    with rasterio.open(run.folder / "max_speed.tif") as raster:
        assert raster.crs.to_epsg() == 32630


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("clock", 0.06),
        ("oscillating", 0.1),
        ("collapse", 0.02),
        ("burgers_front", 0.012),
        ("boundary_layer", 1),
    ],
)
def test_adr(cli, name, most):
    run = cli(f"-options_file '{CHECKOUT}/demos/{name}.opts'", "adr")
    assert run.summary["error"] < most and not run.summary["warnings"]
    assert imread(run.folder / "history.png").std() > 0.05


@pytest.mark.long
@pytest.mark.parametrize(("name", "oil"), [("buckley_leverett", 125), ("five_spot", 65_000)])
def test_porous_media(cli, name, oil):
    run = cli(f"-options_file '{CHECKOUT}/demos/{name}.opts'", "porous_media")
    assert run.summary["oil_produced"] == pytest.approx(oil, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("name", ["moving_front", "moving_front_irksome"])
def test_the_front_is_as_accurate_as_on_the_uniform_grid(name, tmp_path, monkeypatch, figure):
    monkeypatch.chdir(tmp_path)
    script = CHECKOUT / "demos" / f"{name}.py"
    # Without the adaptive lines of its time loop, the script stays on its first, finest grid.
    fixed = re.sub(r"^ +.*# adaptive\n", "", script.read_text(), flags=re.MULTILINE)
    (tmp_path / "fixed.py").write_text(fixed)
    demo, uniform = runpy.run_path(str(script)), runpy.run_path("fixed.py")
    figure(error=demo["error"], uniform_error=uniform["error"], cells=demo["grid"].num_cells)
    assert demo["error"] < min(0.03, 1.05 * uniform["error"])
    assert demo["grid"].num_cells < 10_000 and uniform["grid"].num_cells == 32_768


def test_in_env_is_silent_and_imports_its_own_checkout(tmp_path):
    (tmp_path / "samoa_fd").mkdir()
    (tmp_path / "samoa_fd" / "__init__.py").write_text("raise SystemExit('a stranger')")
    code = "import samoa_fd.plugins as p, os; print(p.__file__, os.environ['SAMOA_FD_DATA'])"
    in_env = CHECKOUT / "scripts" / "in-env"
    done = run_process(in_env, "python", "-c", code, cwd=tmp_path, SAMOA_FD_DATA="mine")
    assert (done.stdout, done.stderr) == (f"{CHECKOUT}/plugins/__init__.py mine\n", "")
    assert run_process(in_env, "sh", "-c", "exit 7", cwd=tmp_path).returncode == 7


def flood_demo(name, data, monkeypatch):
    monkeypatch.setenv("SAMOA_FD_DATA", str(data))
    return runpy.run_path(str(CHECKOUT / "demos" / f"{name}.py"))


@pytest.mark.long
def test_malpasset_agrees_with_the_survey_and_the_scale_model(data, tmp_path, monkeypatch):
    errors = flood_demo("malpasset", data, monkeypatch)["main"](tmp_path / "malpasset.png")
    assert (np.array(errors) < [3.09, 3.98, 100]).all()


@pytest.mark.long
def test_merewether_reaches_its_flood_marks(data, tmp_path, monkeypatch):
    errors = flood_demo("merewether", data, monkeypatch)["main"](tmp_path / "merewether.png", 9)
    assert np.abs(errors).max() < 0.5  # on cells of 4.7 m, between houses


@pytest.mark.long
def test_the_v_catchment_follows_the_kinematic_wave():
    demo = runpy.run_path(str(CHECKOUT / "demos" / "v_catchment.py"))
    assert demo["error_of"](demo["simulate"](max_level=10), demo["kinematic_wave"]()) < 0.06
