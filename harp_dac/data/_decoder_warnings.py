"""This module keeps the warnings of native decoders out of our commands' logs.

libmpg123 writes to the process's stderr when it seeks in some MP3 files, and libsndfile offers no
way to stop it. That would flood the log of a training run. The only remedy is to point stderr
elsewhere for a moment, which is acceptable only in a process that is ours.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def hide_decoder_warnings() -> Iterator[None]:
    """Discard what is written to stderr, if this is the main thread of one of our commands.

    In a user's program it does nothing. Only one thread may do it, because each would otherwise
    restore what another had set.
    """
    if not _is_our_command() or threading.current_thread() is not threading.main_thread():
        yield
        return
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as null:
            os.dup2(null.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _is_our_command() -> bool:
    """Return whether this process is one of harp-dac's commands, or a worker of one.

    The main module tells, since a worker inherits it whether it was forked or spawned.
    """
    spec = getattr(sys.modules.get("__main__"), "__spec__", None)
    if spec is not None:
        return spec.name.startswith("harp_dac.")
    return bool(sys.argv) and os.path.basename(sys.argv[0]) == "harp-dac"
