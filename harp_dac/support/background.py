"""This module runs jobs that must not hold up the caller, such as writes to a slow disk."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Background:
    """A queue of jobs that run in order on one background thread.

    If a job raises an exception, a later call of `do`, `wait` or `close` raises it again.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._jobs: deque[Future[object]] = deque()

    def do(self, job: Callable[[], object]) -> None:
        """Queue `job` and return at once. If an earlier job has failed, raise its error instead."""
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()
        self._jobs.append(self._thread.submit(job))

    def wait(self) -> None:
        """Wait until all queued jobs are done, and raise the first error among them."""
        while self._jobs:
            self._jobs.popleft().result()

    def close(self) -> None:
        """Finish the queued jobs, end the thread, and raise the first error among them."""
        self._thread.shutdown()
        self.wait()
