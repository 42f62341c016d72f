"""Dispatches the commands of `samoa-fd` that need Firedrake: help, check and a run."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from samoa_fd._errors import InputError
from samoa_fd.cli import _arguments
from samoa_fd.cli._exit_status import exit_status
from samoa_fd.cli._help import overview, plugin_help
from samoa_fd.cli._registry import Registry
from samoa_fd.cli._simulate import simulate, start_plugin
from samoa_fd.parallel._team import Team

_HELP_OPTIONS = ("-help", "--help", "-h")


def main() -> int:
    """The exit status: 0, 2 for bad input, 1 for a run that failed, or 128 plus a signal."""
    return exit_status(_dispatch)


def _dispatch(team: Team) -> None:
    name, *words = sys.argv[1:] or ["-help"]
    wants_help = any(word in _HELP_OPTIONS for word in words)
    if name in _HELP_OPTIONS or (name == "check" and (wants_help or not words)):
        _arguments.start_petsc([])
        _print_once(team, overview())
    elif name == "check":
        _check(words[0], words[1:], team)
    elif wants_help:
        plugin, options = start_plugin(name, [], team)
        _print_once(team, plugin_help(name, plugin.description, options))
    else:
        simulate(name, words, team)


def _check(name: str, words: Sequence[str], team: Team) -> None:
    if team.size > 1:
        raise InputError(
            f"the check was started on {team.size} ranks, but starts its own; leave out mpiexec"
        )
    module = Registry().entry(name).module
    plugin, _ = start_plugin(name, [], team)

    from samoa_fd.cli._check import check

    check(name, plugin, module, words)


def _print_once(team: Team, text: str) -> None:
    if team.rank == 0:
        print(text)
