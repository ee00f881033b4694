"""Using only the cores that other programs leave free.

torch's threads wait for each other in every operation, so one that has to share its core holds
up all of them, many times over.
"""

import os
import sys
import time
from pathlib import Path

_SECONDS = 1.0  # between looks
_state: dict[str, float] = {}


def enable() -> None:
    """For a command: in a user's own program, the threads are theirs to set."""
    if hasattr(os, "sched_getaffinity") and os.path.exists("/proc/stat"):
        _state.update(at=time.monotonic(), free=_free_seconds())


def share() -> None:
    """Call it between pieces of work."""
    if not _state or (elapsed := time.monotonic() - _state["at"]) < _SECONDS:
        return
    import torch

    free, most = _free_seconds(), int(_state.setdefault("most", torch.get_num_threads()))
    threads = max(1, min(most, round((free - _state["free"]) / elapsed)))
    _state.update(at=time.monotonic(), free=free)
    if threads != torch.get_num_threads():
        torch.set_num_threads(threads)
        if "told" not in _state:
            _state["told"] = True
            print(
                f"note: other programs are using the CPU, so this one takes {threads} of {most} "
                "threads for now. OMP_NUM_THREADS fixes the number.",
                file=sys.stderr,
            )


def _free_seconds() -> float:
    """The time that this process's cores have been idle, or at work for it."""
    ours = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    rows = (line.split() for line in Path("/proc/stat").read_text().splitlines())
    idle = sum(int(row[4]) + int(row[5]) for row in rows if row and row[0] in ours)
    return idle / os.sysconf("SC_CLK_TCK") + time.process_time()
