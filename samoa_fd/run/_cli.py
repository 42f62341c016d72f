"""`samoa-fd PLUGIN [options]`."""

from __future__ import annotations

import difflib
import math
import sys
import textwrap
import time
import traceback
import warnings
from collections.abc import Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from samoa_fd._errors import AccuracyWarning, InputError, SimulationError
from samoa_fd.forest._team import Team, team_of
from samoa_fd.run import _arguments
from samoa_fd.run._arguments import Argument
from samoa_fd.run._options import Option, Settings, is_for_petsc
from samoa_fd.run._signals import Stopped

if TYPE_CHECKING:
    from samoa_fd.run._simulation import Plugin

_GROUP = "samoa_fd.plugins"
_HELP = ("-help", "--help", "-h")


def main() -> int:
    """The exit status: 0, 2 for bad input, 1 for a run that failed, or 128 plus a signal."""
    team = team_of(MPI.COMM_WORLD)
    try:
        with warnings.catch_warnings():
            _say_warnings_once(team)
            _dispatch(sys.argv[1:], team)
    except InputError as error:
        return _fail(team, 2, error)
    except SimulationError as error:
        return _fail(team, 1, error)
    except OSError as error:
        return _fail(team, 1, f"the results cannot be written: {error}")
    except MemoryError:
        return _fail(team, 1, "the memory ran out; lower -samoa_max_level")
    except Stopped as stop:
        return _fail(team, stop.status, stop, label="")
    except KeyboardInterrupt:
        return _fail(team, 130, "interrupted", label="")
    except Exception:
        if team.size == 1:
            raise
        return _fail(team, 1, traceback.format_exc())
    return 0


def _say_warnings_once(team: Team) -> None:
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is not AccuracyWarning:
            usual(message, category, *where, **more)
        elif team.rank == 0:
            print(f"samoa-fd: warning: {message}", file=sys.stderr, flush=True)

    warnings.simplefilter("always", AccuracyWarning)
    warnings.showwarning = show


def _fail(team: Team, status: int, message: object, label: str = "error: ") -> int:
    """Says it once. If other ranks know of no error and wait for this one, it ends them too."""
    all_failed = team.all_arrive()
    if not all_failed:
        time.sleep(2 * math.log2(1 + team.rank))  # so that the lowest rank ends the others first
    if team.rank == 0 or not all_failed:
        print(f"samoa-fd: {label}{message}", file=sys.stderr, flush=True)
    if not all_failed:
        team.user_comm.Abort(status)
    return status


def _dispatch(words: Sequence[str], team: Team) -> None:
    def say(text: str) -> None:
        if team.rank == 0:
            print(text)

    installed = sorted(entry_points(group=_GROUP).names)
    if not words or words[0] in _HELP:
        say("usage: samoa-fd PLUGIN [options]\n       samoa-fd PLUGIN -help\n\nPlugins:")
        say(textwrap.indent("\n".join(installed), "  "))
        return
    name, wants_help = words[0], any(word in _HELP for word in words)
    with team.together():
        if name not in installed:
            near = difflib.get_close_matches(name, installed, n=1)
            mend = f"did you mean {near[0]}?" if near else f"begin with {' or '.join(installed)}"
            raise InputError(f"there is no plugin '{name}'; {mend}")
        arguments = [] if wants_help else _arguments.collect(words[1:])
    _arguments.start_petsc([argument for argument in arguments if is_for_petsc(argument)])

    from samoa_fd.run._common import COMMON_OPTIONS
    from samoa_fd.run._restart import Restart
    from samoa_fd.run._runner import run

    plugin = _load(name)
    options = [*plugin.options, *COMMON_OPTIONS]
    if wants_help:
        say(f"usage: samoa-fd {name} [options]\n\n{plugin.description}\n\n{_help(options)}")
        return
    if team.size > 1 and not plugin.parallel:
        raise InputError(f"{name} runs on one MPI rank, not {team.size}; leave out mpiexec")
    arguments, restart = _with_petscs_own(options, arguments), None
    settings = _settings(options, arguments)
    if settings["samoa_restart"]:
        restart = Restart(name, settings, team)
        settings = _settings(options, restart.arguments(arguments) + arguments)
    run(name, plugin, settings, restart, team)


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


def _with_petscs_own(options: Sequence[Option], given: Sequence[Argument]) -> list[Argument]:
    from petsc4py import PETSc

    # What PETSc found by itself, in a .petscrc for one, may be meant for other programs.
    found = _arguments.arguments_in(PETSc.Options(), Path(), ".petscrc or PETSC_OPTIONS_YAML")
    ours = [each for each in found if any(option.matches(each.name) for option in options)]
    return ours + _arguments.with_yaml(given)


def _settings(options: Sequence[Option], arguments: Sequence[Argument]) -> Settings:
    from petsc4py import PETSc

    settings, database = Settings(options, arguments), PETSc.Options()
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
