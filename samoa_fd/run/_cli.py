"""`samoa-fd PLUGIN [options]`."""

from __future__ import annotations

import difflib
import sys
import textwrap
from collections.abc import Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING

from samoa_fd._errors import InputError, SimulationError
from samoa_fd.run import _arguments
from samoa_fd.run._options import Option, Settings, is_for_petsc

if TYPE_CHECKING:
    from samoa_fd.run._simulation import Plugin

_GROUP = "samoa_fd.plugins"
_HELP = ("-help", "--help", "-h")


def main() -> int:
    """The exit status: 0, or 2 for bad input, 1 for a run that failed, 130 if interrupted."""
    try:
        _dispatch(sys.argv[1:])
    except InputError as error:
        return _fail(2, error)
    except SimulationError as error:
        return _fail(1, error)
    except OSError as error:
        return _fail(1, f"the results cannot be written: {error}")
    except MemoryError:
        return _fail(1, "the memory ran out; lower -samoa_max_level")
    except KeyboardInterrupt:
        return _fail(130, "interrupted")
    return 0


def _fail(status: int, message: object) -> int:
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(f"samoa-fd: error: {message}", file=sys.stderr, flush=True)
    return status


def _dispatch(words: Sequence[str]) -> None:
    installed = sorted(entry_points(group=_GROUP).names)
    if not words or words[0] in _HELP:
        print("usage: samoa-fd PLUGIN [options]\n       samoa-fd PLUGIN -help\n\nPlugins:")
        print(textwrap.indent("\n".join(installed), "  "))
        return
    name, wants_help = words[0], any(word in _HELP for word in words)
    if name not in installed:
        near = difflib.get_close_matches(name, installed, n=1)
        mend = f"did you mean {near[0]}?" if near else f"begin with {' or '.join(installed)}"
        raise InputError(f"there is no plugin '{name}'; {mend}")
    arguments = [] if wants_help else _arguments.collect(words[1:])
    _arguments.start_petsc([argument for argument in arguments if is_for_petsc(argument)])

    from firedrake import COMM_WORLD

    from samoa_fd.grid._plex import require_one_rank
    from samoa_fd.run._common import COMMON_OPTIONS
    from samoa_fd.run._runner import run

    require_one_rank(COMM_WORLD)
    plugin = _load(name)
    options = [*plugin.options, *COMMON_OPTIONS]
    if wants_help:
        print(f"usage: samoa-fd {name} [options]\n\n{plugin.description}\n\n{_help(options)}")
    else:
        run(name, plugin, _settings(options, arguments))


def _load(name: str) -> Plugin:
    from samoa_fd.run._simulation import Plugin

    entry = entry_points(group=_GROUP)[name]
    try:
        plugin = entry.load()
    except Exception as error:
        raise InputError(f"the plugin {name} does not load ({error!r}); reinstall it") from error
    if not isinstance(plugin, Plugin):
        raise InputError(f"the entry point {entry.value} is not a samoa_fd.toolkit.Plugin")
    return plugin


def _settings(options: Sequence[Option], given: Sequence[_arguments.Argument]) -> Settings:
    from petsc4py import PETSc

    database = PETSc.Options()
    # What PETSc found by itself, in a .petscrc for one, may be meant for other programs.
    found = _arguments.arguments_in(database, Path(), ".petscrc or PETSC_OPTIONS_YAML")
    ours = [each for each in found if any(option.matches(each.name) for option in options)]
    arguments = ours + _arguments.with_yaml(given)
    settings = Settings(options, arguments)
    for argument in filter(is_for_petsc, arguments):
        if argument.name == "log_view" and not PETSc.Log.isActive():
            PETSc.Log.begin()
        database[argument.name] = argument.value
    return settings


def _help(options: Sequence[Option]) -> str:
    lines = []
    for option in options:
        unit = f" [{option.unit}]" if option.unit else ""
        text = f"{option.help}{unit} (default: {option.default or option.absent})"
        name = f"  -{option.name}".ljust(25) + " "
        lines.append(textwrap.fill(text, 100, initial_indent=name, subsequent_indent=" " * 26))
    return "\n".join(lines) + (
        "\n\nA field is a number, a formula in x, y and t, or a file. Options may also come from"
        "\n-options_file, -options_file_yaml and PETSC_OPTIONS. -log_view shows where time goes."
    )
