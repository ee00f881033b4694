"""Call native code in a child process, so that a crash there does not end ours.

`multiprocessing` does not serve: forking is unsafe beside CUDA and threads, and spawning runs
the caller's script again.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from harp_dac.support.errors import UserError

_Result = TypeVar("_Result")


class Crash(Exception):
    """The child process died during a call. The message says how."""


class Worker:
    """A child process that runs functions. It starts at the first call, and again after a crash."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.RLock()

    def call(self, function: Callable[..., _Result], *arguments: object) -> _Result:
        """Run `function(*arguments)` in the child process. Return its result, or raise its error.

        The function, its arguments and its result must be picklable.

        Raises:
            Crash: if the process died.
        """
        request = pickle.dumps((function, arguments))
        with self._lock:
            process = self._process or self._start()
            assert process.stdin and process.stdout
            try:
                pickle.dump(request, process.stdin)
                process.stdin.flush()
                result, error = pickle.load(process.stdout)
            except (EOFError, BrokenPipeError, pickle.UnpicklingError):
                code = process.wait()
                self.close()
                cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
                raise Crash(cause) from None
            except BaseException:  # The answer to this call must not be taken for the next one's.
                self.close()
                raise
        if error:
            raise error
        return result

    def close(self) -> None:
        """End the process, if there is one."""
        with self._lock:
            if self._process:
                self._stop()
                self._process = None

    def _start(self) -> "subprocess.Popen[bytes]":
        """Start the process, and wait for the byte by which it says that it is ready."""
        # The child must find the same modules as we do, wherever ours came from.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
        self._stop = weakref.finalize(self, _end, process)
        assert process.stdout
        if not process.stdout.read(1):
            self._stop()
            raise UserError(f"{sys.executable}: cannot start a process for the perceptual metrics")
        self._process = process
        return process


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    with suppress(BrokenPipeError), process:  # Leaving the context closes its pipes.
        pass


def serve() -> None:
    """Act as a `Worker`'s child process, until the parent closes its standard input or dies.

    Pickled calls are read from standard input, and their results are written to standard output.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent reports an interruption.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What native code prints must not mix with the answers.
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        answers.write(b".")  # This tells the parent that we are ready.
        while True:
            answers.flush()
            request = pickle.load(sys.stdin.buffer)
            answer: tuple[object, Exception | None]
            try:
                function, arguments = pickle.loads(request)
                answer = function(*arguments), None
            except Exception as error:
                answer = None, error
            pickle.dump(answer, answers)
