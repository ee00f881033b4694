"""Cache arrays on disk, such as a file's index, for other processes and later runs.

The cache is the folder `$HARP_DAC_CACHE`, or else `harp-dac` in the user's cache folder.
"""

import hashlib
import marshal
import mmap
import os
import sys
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harp_dac.support.outputs import replacing

Arrays = dict[str, NDArray[Any]]
"""An entry of the cache: arrays of any type, by name."""

_has_warned = mmap.mmap(-1, 1)  # Forked loader processes share this byte.


def load(key: object) -> Arrays | None:
    """Return the arrays that `save` stored under `key`, or None if they are absent or damaged."""
    try:
        stored = path_of(key).read_bytes()
    except OSError:
        return None
    if stored[:4] != zlib.crc32(stored[4:]).to_bytes(4) or len(stored) == 4:
        return None
    return {
        name: np.frombuffer(data, kind).reshape(shape)
        for name, (kind, shape, data) in marshal.loads(stored[4:]).items()
    }


def save(key: object, arrays: Arrays) -> None:
    """Store `arrays` under `key`, whose `repr` must be the same in every process.

    A failure to write only costs time, so it gives one warning and no error.
    """
    # An .npz file takes as long to open as a second of MP3 takes to decode.
    data = marshal.dumps({name: (a.dtype.str, a.shape, a.tobytes()) for name, a in arrays.items()})
    try:
        with replacing(path_of(key)) as file:
            file.write(zlib.crc32(data).to_bytes(4) + data)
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


def folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("HARP_DAC_CACHE") or Path(home, "harp-dac"))


def path_of(key: object) -> Path:
    name = hashlib.sha256(ascii(key).encode()).hexdigest()[:32]
    return folder() / name[:2] / name[2:]
