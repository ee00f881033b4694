"""The error for mistakes that a user can fix, and how commands report it."""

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

from harp_dac.support import processes

STOPPED = os.EX_TEMPFAIL
"""The exit status, 75, of a run that has saved and stopped before its end."""
_USERS_MODULES: set[str] = set()
_LAST_TORCHAUDIO = (
    11  # torchaudio 2.11 serves every later torch. Earlier ones serve only their own.
)


class UserError(Exception):
    """The input or the environment is wrong. The message names the file or key, and the cause."""


class Stopped(Exception):
    """A run that a command has started has saved and stopped early, so the command stops too."""


def mark_as_users(module: str) -> None:
    """Record that the module named `module`, with its submodules, is the user's own code.

    `came_from_users_code` then recognises errors that pass through it, which keep their tracebacks.
    """
    _USERS_MODULES.add(module)


def came_from_users_code(error: BaseException) -> bool:
    """Return whether the traceback of `error` passes through the user's own code.

    The user then needs that traceback, so it must not be reduced to a one-line message.
    """
    for frame, _ in traceback.walk_tb(error.__traceback__):
        name = str(frame.f_globals.get("__name__"))
        if any(name == module or name.startswith(f"{module}.") for module in _USERS_MODULES):
            return True
    return False


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean X?" for the `known` name nearest to `word`, or "" if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.6)
    if not close:  # It may be a key without its prefix, as `lr` is for `AdamW.lr`.
        close = [name for name in by_lower_case if name.endswith(f".{word.lower()}")]
    return f" Did you mean {by_lower_case[close[0]]}?" if close else ""


@contextmanager
def writing_to(place: object) -> Iterator[None]:
    """Within this context, an `OSError` that names no file is raised with `place` as its filename.

    The message for a full disk, for example, then says which path was being written.
    """
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno and not came_from_users_code(error):
            error.filename = str(place)
        raise


def run_command(main: Callable[[list[str]], int | None]) -> NoReturn:
    """Call a command's `main` with the command-line arguments, and exit with its status.

    A status of None counts as 0. A `UserError`, or an `OSError` outside the user's code, is
    reported in one line with status 1. If the environment variable HARP_DAC_DEBUG is set, its
    traceback is printed too. Ctrl-C gives status 130.

    This also hides some libraries' warnings for the whole process and, unless OMP_NUM_THREADS is
    set, lets `share_cores` adjust torch's threads.
    """
    # DAC and audiotools use deprecated parts of torch, which the user can do nothing about.
    warnings.filterwarnings("ignore", category=FutureWarning)
    warnings.filterwarnings("ignore", module=r"audiotools|librosa|pkg_resources")
    threading.excepthook = _thread_failed
    if "OMP_NUM_THREADS" not in os.environ:
        processes.enable_sharing_cores()
    # Printing a file's name must not end a job, even in an ASCII locale.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(main(sys.argv[1:]))
    except (UserError, OSError, ImportError, RuntimeError) as error:
        if remedy := _for_unfit_torchaudio(error):
            sys.exit(f"error: {remedy}")
        is_ours = isinstance(error, UserError | OSError)
        if not is_ours or (isinstance(error, OSError) and came_from_users_code(error)):
            raise
        if os.environ.get("HARP_DAC_DEBUG", "0") not in ("", "0"):
            error.__suppress_context__ = False
            traceback.print_exception(error)
        sys.exit(f"error: {_one_line(error)}")
    except Stopped as stop:
        print(stop, file=sys.stderr)
        sys.exit(STOPPED)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _for_unfit_torchaudio(error: Exception) -> str | None:
    """Return a message with the remedy, if `error` is torchaudio's failure to load its library."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    modules = {frame.f_globals.get("__name__") for frame in frames}
    torch = sys.modules.get("torch")
    if torch is None or "torchaudio._extension" not in modules:
        return None
    version = str(torch.__version__).partition("+")[0]
    minor = min(int(version.split(".")[1]), _LAST_TORCHAUDIO)
    build = f"cu{torch.version.cuda.replace('.', '')}" if torch.version.cuda else "cpu"
    wanted = version if minor < _LAST_TORCHAUDIO else f"2.{minor}.*"
    cause = str(error).partition("\n")[0]
    return (
        f"torchaudio was not built for this torch, {torch.__version__} ({cause}). "
        f"Install one that was: pip install --force-reinstall --no-deps 'torchaudio=={wanted}' "
        f"--index-url https://download.pytorch.org/whl/{build}"
    )


def _one_line(error: Exception) -> str:
    if not isinstance(error, OSError):
        return str(error)
    cause = error.strerror or str(error)
    return f"{error.filename}: {cause}" if error.filename else cause


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    # TensorBoard's writer thread also passes its OSError, such as a full disk, to the main thread,
    # which reports it.
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)
