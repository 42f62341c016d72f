"""Defers SIGTERM and Ctrl-C, so that all ranks stop together between two steps."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from samoa_fd.parallel._team import Team


class Stopped(Exception):
    """A signal has ended a run early but cleanly. `status` is the exit status for it."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.status = 128 + number


@contextlib.contextmanager
def deferred_signals(team: Team) -> Iterator[Callable[[], int]]:
    """Within it, SIGINT and SIGTERM are only recorded; a second SIGINT interrupts at once.

    It yields a collective function that returns the signal that any rank has received, or 0.
    """
    received = 0

    def record(number: int, frame: object) -> None:
        nonlocal received
        if received == number == signal.SIGINT:
            raise KeyboardInterrupt  # the user will not wait for the step to end
        received = number

    may_handle = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if may_handle else ()
    previous_handlers = {number: signal.signal(number, record) for number in numbers}
    try:
        yield lambda: int(team.max(received))
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
