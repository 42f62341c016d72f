"""The entry point of `samoa-fd`: `fetch`, which needs no Firedrake, and the checks of Firedrake."""

from __future__ import annotations

import sys
import warnings
from typing import TYPE_CHECKING

from samoa_fd._errors import InputError
from samoa_fd._requirements import FIREDRAKE_MODULES, require, require_firedrake

if TYPE_CHECKING:
    from samoa_fd.parallel._team import Team


def main() -> int:
    """Runs the command in `sys.argv`, and returns its exit status."""
    try:
        if sys.argv[1:2] == ["fetch"]:
            from samoa_fd.cli._fetch import fetch

            fetch(sys.argv[2:])
            return 0
        require(*FIREDRAKE_MODULES)
    except (InputError, ModuleNotFoundError, OSError) as error:
        print(f"samoa-fd: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, OSError) else 2
    except KeyboardInterrupt:
        return 130

    from samoa_fd.cli import _cli

    return _cli.exit_status(_check_firedrake) or _cli.main()


def _check_firedrake(team: Team) -> None:
    """Refuses an unusable Firedrake as bad input, and prints a warning without its source line.

    The compiler is left unchecked, so that `-help` needs none. A run compiles the grid's C code
    before any kernel of Firedrake's, and that error gives the cause.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            require_firedrake(check_compiler=False)
    except ImportError as error:
        raise InputError(str(error)) from error
    for warning in caught:
        print(f"samoa-fd: warning: {warning.message}", file=sys.stderr, flush=True)
