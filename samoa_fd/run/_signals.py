"""Turns SIGTERM and Ctrl-C into a request, which all ranks meet between two steps."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from samoa_fd.forest._team import Team


class Stopped(Exception):
    """A run has ended early and in good order, on a signal."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.status = 128 + number


@contextlib.contextmanager
def deferred_signals(team: Team) -> Iterator[Callable[[], int]]:
    """Gives a collective function for the signal that any rank has had, or 0."""
    received = 0

    def note(number: int, frame: object) -> None:
        nonlocal received
        if received == number == signal.SIGINT:
            raise KeyboardInterrupt  # the user will not wait for the step to end
        received = number

    may_handle = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if may_handle else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield lambda: int(team.max(received))
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
