"""Indexes of files that are dear to make, kept for every process and later run."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from harp_dac.support.outputs import replacing

Arrays = dict[str, NDArray[Any]]


def recall(key: object) -> Arrays | None:
    try:
        with np.load(_place(key), allow_pickle=False) as kept:
            return dict(kept)
    except (OSError, EOFError, ValueError, BadZipFile):
        return None


def keep(key: object, arrays: Arrays) -> None:
    """A cache that cannot be written only costs time."""
    with suppress(OSError), replacing(_place(key)) as file:
        np.savez(file, allow_pickle=False, **arrays)


def _place(key: object) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    name = hashlib.sha256(ascii(key).encode()).hexdigest()[:32]
    return Path(os.environ.get("HARP_DAC_CACHE") or Path(home, "harp-dac"), name[:2], name[2:])
