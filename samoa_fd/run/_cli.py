"""`samoa-fd PLUGIN [options]`."""

from __future__ import annotations

import math
import sys
import textwrap
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from samoa_fd._errors import AccuracyWarning, InputError, SimulationError
from samoa_fd._requirements import advice_on
from samoa_fd.forest._team import Team, team_of
from samoa_fd.run import _arguments
from samoa_fd.run._arguments import Argument
from samoa_fd.run._options import Option, Settings, is_for_petsc
from samoa_fd.run._registry import Registry
from samoa_fd.run._signals import Stopped
from samoa_fd.run._sources import fetch_advice

if TYPE_CHECKING:
    from samoa_fd.run._simulation import Plugin, Simulation

_USAGE = """\
usage: samoa-fd PLUGIN [options]        run a simulation
       samoa-fd PLUGIN -help            list its options
       samoa-fd check PLUGIN [options]  test its restarts, ranks, balances and imports
       samoa-fd fetch [NAME | all]      list or get the demos' public data"""
_HELP = ("-help", "--help", "-h")


def main() -> int:
    """The exit status: 0, 2 for bad input, 1 for a run that failed, or 128 plus a signal."""
    return exit_status(_dispatch)


def exit_status(action: Callable[[Team], None]) -> int:
    """Does something on all ranks, and turns its errors into one message."""
    team = team_of(MPI.COMM_WORLD)
    try:
        with warnings.catch_warnings():
            _say_warnings_once(team)
            action(team)
    except InputError as error:
        return _fail(team, 2, f"{error}{fetch_advice(str(error))}")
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
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and (advice := advice_on(error.name)):
            return _fail(team, 2, advice)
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


def _dispatch(team: Team) -> None:
    name, *words = sys.argv[1:] or ["-help"]
    wants_help = any(word in _HELP for word in words)
    if name in _HELP or (name == "check" and (wants_help or not words)):
        _say(team, _overview())
    elif name == "check":
        _check(words[0], words[1:], team)
    elif wants_help:
        plugin, options = _start(name, [], team)
        _say(team, f"usage: samoa-fd {name} [options]\n\n{plugin.description}\n\n{_help(options)}")
    else:
        simulate(name, words, team)


def simulate(name: str, words: Sequence[str], team: Team) -> Simulation:
    """Runs a plugin with the options of a command line."""
    with team.together():
        Registry().entry(name)
        arguments = _arguments.collect(words)
    plugin, options = _start(name, arguments, team)

    from samoa_fd.run._restart import Restart
    from samoa_fd.run._runner import run

    if team.size > 1 and not plugin.parallel:
        raise InputError(f"{name} runs on one MPI rank, not {team.size}; leave out mpiexec")
    arguments, restart = _with_petscs_own(options, arguments), None
    settings = _settings(options, arguments)
    if settings["samoa_restart"]:
        restart = Restart(name, settings, team)
        settings = _settings(options, restart.arguments(arguments) + arguments)
    return run(name, plugin, settings, restart, team)


def _start(name: str, arguments: Sequence[Argument], team: Team) -> tuple[Plugin, list[Option]]:
    """Starts PETSc, and only then loads the plugin."""
    _arguments.start_petsc([argument for argument in arguments if is_for_petsc(argument)])

    from samoa_fd.run._common import COMMON_OPTIONS

    plugin = Registry().load(name)
    return plugin, [*plugin.options, *COMMON_OPTIONS]


def _check(name: str, words: Sequence[str], team: Team) -> None:
    if team.size > 1:
        raise InputError("the check starts its own ranks; leave out mpiexec")
    module = Registry().entry(name).module
    plugin, _ = _start(name, [], team)

    from samoa_fd.run._check import check

    check(name, plugin, module, words)


def _say(team: Team, text: str) -> None:
    if team.rank == 0:
        print(text)


def _overview() -> str:
    _arguments.start_petsc([])
    rows = [_row(name, text, 20) for name, text in Registry().descriptions()]
    return "\n".join([_USAGE, "", "Plugins:", *rows])


def _row(name: str, text: str, indent: int) -> str:
    first = f"  {name}".ljust(indent - 1) + " "
    return textwrap.fill(text or "-", 100, initial_indent=first, subsequent_indent=" " * indent)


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
        lines.append(_row(f"-{option.name}", text, 26))
    return "\n".join(lines) + (
        "\n\nA field is a number, a formula in x, y and t, or a file. Options may also come from"
        "\n-options_file, -options_file_yaml and PETSC_OPTIONS. -log_view shows where time goes."
    )
