"""Set a whole process's threads, memory allocator and lifetime, in our own commands only.

torch's threads wait for each other in every operation. A thread that has to share its core holds up
all of them, and the program becomes many times slower. So `share_cores` limits them to the cores
that other programs leave free.
"""

import ctypes
import os
import signal
import sys
import time
from dataclasses import dataclass
from pathlib import Path

# These constants are those of Linux's <sys/prctl.h> and glibc's <malloc.h>.
_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3

_SECONDS_BETWEEN_CHECKS = 1.0


def die_with(parent: int) -> None:
    """Have Linux kill this worker when its launcher, whose process id is `parent`, dies."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:  # It died before the signal was set up.
            raise SystemExit(1)


def keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse. With another C library this does nothing.

    By default glibc returns each large tensor's memory to the system, and the next tensor then
    takes a page fault for every page.
    """
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_MMAP_THRESHOLD, 2**30)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


@dataclass
class _CoreChecks:
    """What this process remembers between its checks for free cores."""

    checked_at: float
    free_seconds: float  # what `_free_seconds` returned at the last check
    max_threads: int | None = None  # torch's own number, read at the first check
    has_told_user: bool = False


_state: _CoreChecks | None = None


def enable_sharing_cores() -> None:
    """Let `share_cores` adjust the number of threads, on systems that report their idle time.

    Only our commands call this. In a user's own program, the threads are theirs to set.
    """
    global _state
    if hasattr(os, "sched_getaffinity") and os.path.exists("/proc/stat"):
        _state = _CoreChecks(time.monotonic(), _free_seconds())


def share_cores() -> None:
    """Set torch's threads to the number of cores that were free since the last check.

    It never uses more threads than torch had at the first check, and prints a note at the first
    change. Call it between pieces of work, such as training steps. It checks at most once a second,
    and does nothing unless `enable_sharing_cores` was called.
    """
    if _state is None:
        return
    elapsed = time.monotonic() - _state.checked_at
    if elapsed < _SECONDS_BETWEEN_CHECKS:
        return
    import torch  # It is imported late, so that a command's `--help` does without it.

    if _state.max_threads is None:
        _state.max_threads = torch.get_num_threads()
    free_seconds = _free_seconds()
    free_cores = round((free_seconds - _state.free_seconds) / elapsed)
    _state.checked_at = time.monotonic()
    _state.free_seconds = free_seconds

    threads = max(1, min(_state.max_threads, free_cores))
    if threads == torch.get_num_threads():
        return
    torch.set_num_threads(threads)
    if not _state.has_told_user:
        _state.has_told_user = True
        print(
            f"note: other programs are using the CPU, so this one takes {threads} of "
            f"{_state.max_threads} threads for now. OMP_NUM_THREADS fixes the number.",
            file=sys.stderr,
        )


def _free_seconds() -> float:
    """Return the seconds that this process's cores have spent idle or working for it, summed."""
    our_cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    idle_ticks = 0
    for line in Path("/proc/stat").read_text().splitlines():
        fields = line.split()
        if fields and fields[0] in our_cores:
            idle_ticks += int(fields[4]) + int(fields[5])  # the columns "idle" and "iowait"
    return idle_ticks / os.sysconf("SC_CLK_TCK") + time.process_time()
