"""Read and write an evaluation's cache: a folder with an .npz file for each key."""

import hashlib
import json
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from harp_dac.support.outputs import replacing
from harp_dac.support.versions import __version__

# Raise this with any change to a score, so that no cache serves the old one.
_RULES = 5


class Stored(NamedTuple):
    """The content of one file of the cache: any `value` that JSON can hold, and named arrays."""

    value: Any
    arrays: dict[str, NDArray]


def recall(cache: Path, key: tuple[object, ...]) -> Stored | None:
    """Return what was stored under `key`, or None if that is missing or damaged."""
    try:
        with np.load(_path(cache, key), allow_pickle=False) as stored:
            arrays = dict(stored)
    except (OSError, EOFError, ValueError, BadZipFile, zlib.error):
        return None
    if "json" not in arrays:
        return None
    return Stored(json.loads(str(arrays.pop("json"))), arrays)


def store(
    cache: Path, key: tuple[object, ...], value: object, arrays: Mapping[str, NDArray]
) -> None:
    """Write a JSON `value` and `arrays` to the folder `cache` under `key`, atomically."""
    with replacing(_path(cache, key)) as file:
        np.savez_compressed(file, allow_pickle=False, json=np.array(json.dumps(value)), **arrays)


def computed_once(
    cache: Path | None, key: tuple[object, ...], compute: Callable[[], Stored]
) -> Stored:
    """Return what `cache` holds under `key`, or else compute it and store it."""
    if cache is None:
        return compute()
    found = recall(cache, key)
    if found is None:
        found = compute()
        store(cache, key, found.value, found.arrays)
    return found


def _path(cache: Path, key: tuple[object, ...]) -> Path:
    digest = hashlib.sha256(ascii((__version__, _RULES, *key)).encode()).hexdigest()
    return cache / f"{digest}.npz"
