"""From a command line to a run: starts PETSc, loads the plugin and parses its options."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from samoa_fd._errors import InputError
from samoa_fd.cli import _arguments
from samoa_fd.cli._registry import Registry
from samoa_fd.parallel._team import Team
from samoa_fd.run._options import Argument, Option, Settings, is_for_petsc

if TYPE_CHECKING:
    from samoa_fd.run._simulation import Plugin, Simulation


def simulate(name: str, words: Sequence[str], team: Team) -> Simulation:
    """Runs a plugin with the options of a command line."""
    with team.together():
        Registry().entry(name)  # refuses an unknown name before the slow import of Firedrake
        arguments = _arguments.collect(words)
    plugin, options = start_plugin(name, arguments, team)

    from samoa_fd.run._restart import Restart
    from samoa_fd.run._runner import run

    if team.size > 1 and not plugin.parallel:
        raise InputError(f"{name} runs on one MPI rank, not {team.size}; leave out mpiexec")
    arguments, restart = _with_petscrc_and_yaml(options, arguments), None
    settings = _settings(options, arguments)
    if settings["samoa_restart"]:
        restart = Restart(name, settings, team)
        settings = _settings(options, restart.arguments(arguments) + arguments)
    return run(name, plugin, settings, restart, team)


def start_plugin(
    name: str, arguments: Sequence[Argument], team: Team
) -> tuple[Plugin, list[Option]]:
    """Starts PETSc and loads a plugin. Returns it with its own and the shared options.

    PETSc comes first, since importing a plugin would start it on the unparsed command line.
    """
    _arguments.start_petsc([argument for argument in arguments if is_for_petsc(argument)])

    from samoa_fd.run._common import COMMON_OPTIONS

    plugin = Registry().load(name)
    return plugin, [*plugin.options, *COMMON_OPTIONS]


def _with_petscrc_and_yaml(options: Sequence[Option], given: Sequence[Argument]) -> list[Argument]:
    """Adds the options that only a started PETSc can read: .petscrc's, and those in YAML."""
    from petsc4py import PETSc

    # What PETSc found by itself may be meant for other programs, so only declared options count.
    found = _arguments.arguments_in(PETSc.Options(), Path(), ".petscrc or PETSC_OPTIONS_YAML")
    ours = [each for each in found if any(option.matches(each.name) for option in options)]
    return ours + _arguments.with_yaml(given)


def _settings(options: Sequence[Option], arguments: Sequence[Argument]) -> Settings:
    """Parses the declared options, and puts PETSc's own into its options database."""
    from petsc4py import PETSc

    settings, database = Settings(options, arguments), PETSc.Options()
    for argument in filter(is_for_petsc, arguments):
        if argument.name == "log_view" and not PETSc.Log.isActive():
            PETSc.Log.begin()
        database[argument.name] = argument.value
    return settings
