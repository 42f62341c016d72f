"""Getting started, the tutorial and the list of public names."""

import importlib
import re
import shlex
import subprocess
from importlib.metadata import distribution

from helpers import CHECKOUT


def page(name):
    return (CHECKOUT / "docs" / f"{name}.md").read_text()


def test_the_api_page_lists_every_public_name_and_no_other():
    sections = re.findall(r"^## `(.*?)`(.*?)(?=^## |\Z)", page("api"), re.MULTILINE | re.DOTALL)
    listed = {
        module: sorted(re.findall(r"`(\w+)`", "".join(re.findall(r"\n\|[^|]*", text))))
        for module, text in sections
    }
    plugins = distribution("samoa-fd").entry_points.select(group="samoa_fd.plugins")
    modules = ["samoa_fd", "samoa_fd.marking", "samoa_fd.toolkit", *(p.module for p in plugins)]
    assert listed == {name: sorted(importlib.import_module(name).__all__) for name in modules}


def test_links_lead_to_files_and_headings():
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    broken = []
    for path in [CHECKOUT / "README.md", *(CHECKOUT / "docs").glob("*.md")]:
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", path.read_text()):
            target = path.parent / file if file else path
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{path.name}: {file}#{anchor}")
    assert broken == []


def test_the_tutorial_quotes_the_plugin_as_it_is():
    source = (CHECKOUT / "demos" / "allen_cahn" / "samoa_allen_cahn.py").read_text()
    source += (CHECKOUT / "demos" / "allen_cahn" / "pyproject.toml").read_text()
    quotes = re.findall(r"```(?:py|toml)\n(.*?)```", page("tutorial"), re.DOTALL)
    source = " ".join(source.split())
    assert len(quotes) > 5 and [q for q in quotes if " ".join(q.split()) not in source] == []


def test_the_first_run_gives_ritters_depth(cli):
    text = page("getting-started")
    table, command = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)[1].split("\n", 1)
    subprocess.run(["sh", "-c", table], check=True)
    assert cli(shlex.join(shlex.split(command.replace("\\\n", ""))[2:])).status == 0
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], {})
