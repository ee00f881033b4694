"""Errors that the user can mend, and how commands report them."""

import difflib
import io
import os
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from harp_dac.support import cores

_USERS_MODULES: set[str] = set()


class UserError(Exception):
    """Bad input or a bad environment. The message names the file or key, and the cause."""


def mark_as_users(module: str) -> None:
    _USERS_MODULES.add(module)


def came_from_users_code(error: BaseException) -> bool:
    """Then its traceback is what the user needs, and we must not sum it up in a line."""
    return any(
        f"{frame.f_globals.get('__name__')}.".startswith(f"{module}.")
        for frame, _ in traceback.walk_tb(error.__traceback__)
        for module in _USERS_MODULES
    )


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
        if error.filename is None and error.errno and not came_from_users_code(error):
            error.filename = str(place)
        raise


def run_command(main: Callable[[list[str]], int | None]) -> NoReturn:
    """Run `main` on the command line's arguments. Bad input gets one line, and no traceback
    unless HARP_DAC_DEBUG is set."""
    # DAC and audiotools use deprecated parts of torch, which the user can do nothing about.
    warnings.filterwarnings("ignore", category=FutureWarning)
    warnings.filterwarnings("ignore", module=r"audiotools|librosa|pkg_resources")
    threading.excepthook = _thread_failed
    if "OMP_NUM_THREADS" not in os.environ:
        cores.enable()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not end a job in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(main(sys.argv[1:]))
    except (UserError, OSError) as error:
        if isinstance(error, OSError) and came_from_users_code(error):
            raise
        if os.environ.get("HARP_DAC_DEBUG", "0") not in ("", "0"):
            error.__suppress_context__ = False
            traceback.print_exception(error)
        where = f"{name}: " if (name := getattr(error, "filename", None)) else ""
        sys.exit(f"error: {where}{getattr(error, 'strerror', None) or error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    # TensorBoard's writer thread hands its OSError (a full disk) to the main thread as well.
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)
