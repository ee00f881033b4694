"""Settings of a process that a command owns."""

import ctypes
import os
import signal
import sys


def die_with(parent: int) -> None:
    """A killed launcher must not leave workers that go on."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
        if os.getppid() != parent:
            raise SystemExit(1)


def keep_freed_memory() -> None:
    """glibc returns each large tensor to the system, and the next one pays for its pages again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(-3, 2**30)  # M_MMAP_THRESHOLD
        mallopt(-1, 2**31 - 1)  # M_TRIM_THRESHOLD
