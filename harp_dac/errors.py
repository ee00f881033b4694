"""Errors that the user can mend, and how commands report them."""

import difflib
import io
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn


class UserError(Exception):
    """Bad input or a bad environment. The message names the file or key, and the cause."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `word`, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.6)
    if not close:
        close = [name for name in by_lower_case if name.endswith(f".{word.lower()}")]
    return f" Did you mean {by_lower_case[close[0]]}?" if close else ""


@contextmanager
def writing_to(place: object) -> Iterator[None]:
    """Name `place` in a system error that names nothing, such as a full disk."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno:
            error.filename = str(place)
        raise


def run_command(main: Callable[[list[str]], int | None]) -> NoReturn:
    """Run `main` on the command line's arguments; a user's error gets one line, no traceback."""
    # DAC and audiotools use deprecated parts of torch, which the user can do nothing about.
    warnings.filterwarnings("ignore", category=FutureWarning)
    warnings.filterwarnings("ignore", module=r"audiotools|librosa|pkg_resources")
    threading.excepthook = _thread_failed
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not end a job in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(main(sys.argv[1:]))
    except UserError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {where}{error.strerror or error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    # TensorBoard's writer thread hands its OSError (a full disk) to the main thread as well.
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)
