"""SIGTERM, SIGUSR1 and Ctrl-C ask the trainer to save and stop after its present step."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class StopRequest:
    """A flag that becomes true when a stop signal has come."""

    def __init__(self) -> None:
        self._since: float | None = None

    def __bool__(self) -> bool:
        return self._since is not None

    def note(self, number: int) -> None:
        """Set the flag, because the signal `number` has come.

        Raises:
            KeyboardInterrupt: On a second Ctrl-C, which stops the run at once, without saving.
        """
        if self._since is None:
            self._since = time.monotonic()
        # One key press can arrive twice, from the terminal and from a launcher.
        elif number == signal.SIGINT and time.monotonic() - self._since > 1:
            raise KeyboardInterrupt


@contextmanager
def handling_stop_signals(handle: Callable[[int], None]) -> Iterator[None]:
    """Within the context, call `handle` with the number of each stop signal that comes."""

    def handler(number: int, frame: FrameType | None) -> None:
        handle(number)

    previous = {number: signal.signal(number, handler) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def stop_signals_blocked() -> Iterator[None]:
    """Block the stop signals within the context. Processes started there keep them blocked.

    A scheduler signals every process of a job, and a loader process that died of it would
    take the run down before it has saved.
    """
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
