"""SIGTERM, SIGUSR1, Ctrl-C and a time limit ask the trainer to save and stop after its step."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_EXIT_SECONDS = 2.0  # Python needs about this long to unload torch.


class StopRequest:
    """Tells whether a stop signal has come, or the `deadline` on `time.monotonic` is near.

    Attributes:
        is_out_of_time: Whether the deadline has been found near.
    """

    def __init__(self, deadline: float = math.inf) -> None:
        self.is_out_of_time = False
        self._deadline = deadline
        self._since: float | None = None
        self._last_asked: float | None = None
        self._longest_work = 0.0

    def is_due(self) -> bool:
        """Return whether to stop. Ask between any two pieces of work, such as steps and saves.

        The deadline is near once the longest piece so far no longer fits three times: for the next
        piece, the last save, and the exit.
        """
        now = time.monotonic()
        self._longest_work = max(self._longest_work, now - (self._last_asked or now))
        self._last_asked = now
        self.is_out_of_time |= now + 3 * self._longest_work + _EXIT_SECONDS > self._deadline
        return self.is_out_of_time or self._since is not None

    def note(self, number: int) -> None:
        """Ask for a stop, because the signal `number` has come.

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
