"""Cache arrays on disk, such as a file's index, for other processes and later runs.

The cache is the folder `$HARP_DAC_CACHE`, or else `harp-dac` in the user's cache folder.
"""

import hashlib
import mmap
import os
import sys
import zlib
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from harp_dac.support.outputs import replacing

Arrays = dict[str, NDArray[Any]]
"""An entry of the cache: arrays of any type, by name."""

_has_warned = mmap.mmap(-1, 1)  # Forked loader processes share this byte.


def load(key: object) -> Arrays | None:
    """Return the arrays that `save` stored under `key`, or None if they are absent or damaged."""
    return read_entry(path_of(key))


def save(key: object, arrays: Arrays) -> None:
    """Store `arrays` under `key`, whose `repr` must be the same in every process.

    A failure to write only costs time, so it gives one warning and no error.
    """
    try:
        write_entry(path_of(key), arrays)
    except OSError as error:
        warn_unwritable(error)


def warn_unwritable(error: OSError) -> None:
    """Tell the user, once, that the cache cannot be written."""
    if not _has_warned[0]:
        _has_warned[0] = 1
        print(
            f"warning: the cache {folder()} cannot be written ({error.strerror}). Compressed "
            "audio, archives and tables are then read whole again and again, which is many times "
            "slower. Set HARP_DAC_CACHE to a folder that you can write to.",
            file=sys.stderr,
        )


def read_entry(path: Path) -> Arrays | None:
    """Return the arrays in a file of any cache, or None if it is absent or damaged."""
    try:
        with np.load(path, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, EOFError, ValueError, BadZipFile, zlib.error):
        return None


def write_entry(path: Path, arrays: Arrays, compress: bool = False) -> None:
    """Write `arrays`, which must not hold Python objects, atomically to a file of any cache."""
    with replacing(path) as file:
        (np.savez_compressed if compress else np.savez)(file, allow_pickle=False, **arrays)


def folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("HARP_DAC_CACHE") or Path(home, "harp-dac"))


def path_of(key: object) -> Path:
    name = hashlib.sha256(ascii(key).encode()).hexdigest()[:32]
    return folder() / name[:2] / name[2:]
