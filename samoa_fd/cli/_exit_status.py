"""Turns the errors of a command into one message and an exit status, on any number of ranks."""

from __future__ import annotations

import math
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from samoa_fd._errors import AccuracyWarning, InputError, SimulationError
from samoa_fd._requirements import advice_on
from samoa_fd.cli._sources import fetch_advice
from samoa_fd.parallel._team import Team, team_of
from samoa_fd.run._signals import Stopped


def exit_status(action: Callable[[Team], None]) -> int:
    """Calls `action` on all ranks, prints any error as one message, and returns the exit status.

    That is 0 for success, 1 for a run that failed, 2 for bad input or a missing package, and 128
    plus the number of a signal that stopped the run.
    """
    team = team_of(MPI.COMM_WORLD)
    try:
        with warnings.catch_warnings():
            _print_warnings_once(team)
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


def _print_warnings_once(team: Team) -> None:
    """Prints each AccuracyWarning as one line, on rank 0 only."""
    show_other = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is not AccuracyWarning:
            show_other(message, category, *where, **more)
        elif team.rank == 0:
            print(f"samoa-fd: warning: {message}", file=sys.stderr, flush=True)

    warnings.simplefilter("always", AccuracyWarning)
    warnings.showwarning = show


def _fail(team: Team, status: int, message: object, label: str = "error: ") -> int:
    """Prints the message once, and returns the status.

    If only some ranks have failed, the others would wait for them for ever, so it aborts them all.
    """
    all_failed = team.all_arrive()
    if not all_failed:
        # The lowest of the failed ranks waits least, and aborts the rest before they print too.
        time.sleep(2 * math.log2(1 + team.rank))
    if team.rank == 0 or not all_failed:
        print(f"samoa-fd: {label}{message}", file=sys.stderr, flush=True)
    if not all_failed:
        team.user_comm.Abort(status)
    return status
