import re
import shlex

import numpy as np
import pytest
from helpers import CHECKOUT
from raster_files import cf, tiff

from samoa_fd.plugins import adr, conservation_law, porous_media, shallow_water, wave
from samoa_fd.run._common import COMMON_OPTIONS


def snippets(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)


def command_on(page):
    """Its first, as the plugin and the options."""
    _, plugin, *options = shlex.split(snippets(page, "sh")[0].replace("\\\n", "").splitlines()[0])
    return shlex.join(options), plugin


TOPICS = "adr checkpoints estimators migration multigrid parallel porous-media"
TOPICS += " flood-reports flood-sources flood-structures shallow-water tsunamis wave"
PAGES = ["README.md", *(f"docs/{topic}.md" for topic in TOPICS.split())]
SCRIPTS = [
    pytest.param(code, id=f"{page}-{number}", marks=[pytest.mark.long] * ("conservation" in page))
    for page in [*PAGES, "docs/conservation-laws.md"]
    for number, code in enumerate(snippets(page))
]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("code", SCRIPTS)
def test_scripts_pass_their_own_checks(code, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    assert "assert " in code
    exec(code, {})


def test_the_readmes_command_floods_the_beach(cli):
    command = snippets("README.md", "sh")[1].replace("\\\n", "").splitlines()[0]
    run = cli(shlex.join(shlex.split(command)[3:]) + " -samoa_max_level 8 -sw_runup_box 0,100,0,50")
    assert run.summary["runup"] == pytest.approx(0.5)  # the top of the beach


@pytest.mark.long
def test_the_adr_pages_command_meets_its_tolerance(cli):
    summary = cli(*command_on("docs/adr.md")).summary
    assert 0 < summary["estimate_space"] <= 0.02 and not summary["warnings"]


@pytest.mark.long
def test_the_conservation_pages_command_keeps_the_mass_of_its_disc(cli):
    summary = cli(*command_on("docs/conservation-laws.md")).summary
    assert summary["mass"]["final"] == pytest.approx(np.pi * 0.2**2, rel=1e-3)
    assert summary["min_u"] == 0 and 0.5 < summary["max_u"] <= 1


def test_the_raster_pages_command_sets_the_harbour_into_the_ocean(cli, tmp_path):
    ocean, harbour = np.linspace(0, 8000, 9), np.arange(3050.0, 5000, 100)
    cf(tmp_path / "ocean.nc", ocean, ocean, np.full((9, 9), -10.0))
    tiff(tmp_path / "harbour.tif", harbour, harbour, np.full((20, 20), -4.0))
    summary = cli(*command_on("docs/rasters.md")).summary
    x0, x1, y0, y1 = map(float, summary["options"]["samoa_box"].split(","))
    volume = 10 * (x1 - x0) * (y1 - y0) - 6 * 2000**2
    assert summary["mass"]["final"] == pytest.approx(volume, rel=1e-3)
    assert summary["max_speed"] < 1e-12


@pytest.mark.long
def test_the_tsunami_pages_command_sends_a_long_wave_to_the_buoy(cli, tmp_path):
    x, y, near = np.linspace(-121, -59, 63), np.linspace(-61, 1, 63), np.linspace(0, 1, 11)
    cf(tmp_path / "gebco.nc", x, y, np.full((63, 63), -4000.0), names=("lon", "lat"))
    tiff(tmp_path / "harbour.tif", near - 70, near - 10, np.full((11, 11), -4000.0))
    (tmp_path / "fault.csv").write_text(
        "longitude,latitude,depth_km,strike,dip,rake,length_km,width_km,slip_m,reference_point\n"
        "-80,-30,20,0,15,90,600,200,10,top center\n"
    )
    (tmp_path / "regions.csv").write_text("max_level,x0,x1,y0,y1\n12,-120,-60,-60,0\n")
    (tmp_path / "buoys.csv").write_text("name,longitude,latitude\nwest,-100,-30\n")
    time, surface = cli(*command_on("docs/tsunamis.md")).probes.T
    distance = 6367.5e3 * np.radians(20) * np.cos(np.radians(30))
    assert time[surface.argmax()] == pytest.approx(distance / np.sqrt(9.81 * 4000), rel=0.05)


def test_every_option_is_in_the_manual():
    text = "".join(page.read_text() for page in (CHECKOUT / "docs").glob("*.md"))
    plugins = adr, conservation_law, porous_media, shallow_water, wave
    options = [o for each in plugins for o in each.PLUGIN.options]
    assert [o.name for o in (*options, *COMMON_OPTIONS) if f"-{o.name}" not in text] == []


def test_an_outside_plugin_is_found_by_its_entry_point(cli, tmp_path, monkeypatch):
    (tmp_path / "my_decay.py").write_text(snippets("docs/plugins.md")[0])
    package = tmp_path / "my_decay-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: my_decay\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[samoa_fd.plugins]\ndecay = my_decay:PLUGIN\nbroken = not_there:PLUGIN\n"
    )
    (tmp_path / "p.csv").write_text("a,0.3,0.4\n")
    monkeypatch.syspath_prepend(tmp_path)
    run = cli("-samoa_box 0,1,0,1 -decay_initial 3 -samoa_end_time 1 -samoa_probes p.csv", "decay")
    assert run.probes[:, 1] == pytest.approx(3 * np.exp(-run.probes[:, 0]))
    assert run.summary["mass"]["final"] == pytest.approx(3 / np.e)
    broken = cli("", "broken")
    assert broken.status == 2 and "not_there" in broken.err
