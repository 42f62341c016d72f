"""The text of `samoa-fd` alone, and of `samoa-fd PLUGIN -help`."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from samoa_fd.cli._registry import Registry
from samoa_fd.run._options import Option

_USAGE = """\
usage: samoa-fd PLUGIN [options]        run a simulation
       samoa-fd PLUGIN -help            list its options
       samoa-fd check PLUGIN [options]  test its restarts, ranks, balances and imports
       samoa-fd fetch [NAME | all]      list or get the demos' public data"""


def overview() -> str:
    """The usage and the list of plugins. It loads them all, so PETSc must have been started."""
    rows = [_row(name, text, 20) for name, text in Registry().descriptions()]
    return "\n".join([_USAGE, "", "Plugins:", *rows])


def plugin_help(name: str, description: str, options: Sequence[Option]) -> str:
    """A plugin's usage and description, and each option with its unit and default."""
    lines = [f"usage: samoa-fd {name} [options]", "", description, ""]
    for option in options:
        unit = f" [{option.unit}]" if option.unit else ""
        text = f"{option.help}{unit} (default: {option.default or option.absent})"
        lines.append(_row(f"-{option.name}", text, 26))
    return "\n".join(lines) + (
        "\n\nA field is a number, a formula in x, y and t, or a file. Options may also come from"
        "\n-options_file, -options_file_yaml and PETSC_OPTIONS. -log_view shows where time goes."
    )


def _row(name: str, text: str, indent: int) -> str:
    first = f"  {name}".ljust(indent - 1) + " "
    return textwrap.fill(text or "-", 100, initial_indent=first, subsequent_indent=" " * indent)
