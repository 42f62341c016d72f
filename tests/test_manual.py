import re
import shlex

import numpy as np
import pytest
from helpers import CHECKOUT, long

from samoa_fd.plugins import adr, conservation_law, porous_media, shallow_water, wave
from samoa_fd.run._common import COMMON_OPTIONS


def snippets(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)


TOPICS = "adr checkpoints estimators migration parallel porous-media shallow-water tsunamis"
TOPICS += " wave"
PAGES = ["README.md", *(f"docs/{topic}.md" for topic in TOPICS.split())]
SCRIPTS = [code for page in PAGES for code in snippets(page)]
SCRIPTS += long(*snippets("docs/conservation-laws.md"))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("code", SCRIPTS, ids=len)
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
    words = shlex.split(snippets("docs/adr.md", "sh")[0].replace("\\\n", ""))
    summary = cli(shlex.join(words[2:]), "adr").summary
    assert 0 < summary["estimate_space"] <= 0.02 and not summary["warnings"]


@pytest.mark.long
def test_the_conservation_pages_command_keeps_the_mass_of_its_disc(cli):
    words = shlex.split(
        snippets("docs/conservation-laws.md", "sh")[0].replace("\\\n", "").splitlines()[0]
    )
    summary = cli(shlex.join(words[2:]), words[1]).summary
    assert summary["mass"]["final"] == pytest.approx(np.pi * 0.2**2, rel=1e-3)
    assert summary["min_u"] == 0 and 0.5 < summary["max_u"] <= 1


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
