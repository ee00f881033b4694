"""Turning SIGTERM, SIGUSR1 and Ctrl-C into a request to stop at the next step boundary."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class StopRequest:
    """True once a stop signal has come. A second Ctrl-C stops at once, without saving."""

    def __init__(self) -> None:
        self._since: float | None = None

    def __bool__(self) -> bool:
        return self._since is not None

    def note(self, number: int) -> None:
        if self._since is None:
            self._since = time.monotonic()
        # One key press can arrive twice, from the terminal and from a launcher.
        elif number == signal.SIGINT and time.monotonic() - self._since > 1:
            raise KeyboardInterrupt


@contextmanager
def handling_stop_signals(handle: Callable[[int], None]) -> Iterator[None]:
    def handler(number: int, frame: Any) -> None:
        handle(number)

    previous = {number: signal.signal(number, handler) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def stop_signals_blocked() -> Iterator[None]:
    """Processes started within stay deaf to the stop signals.

    A scheduler signals every process of a job, and a loader process that died of it would
    take the run down before it has saved.
    """
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
