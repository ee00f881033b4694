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

from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.references import Reference
from harp_dac.support.outputs import replacing
from harp_dac.support.versions import __version__

# Raise this with any change to a score, so that no cache serves the old one.
RULES = 7


class Stored(NamedTuple):
    """The content of one file of the cache: any `value` that JSON can hold, and named arrays."""

    value: Any
    arrays: dict[str, NDArray]


def decode_key(system: System, reference: Reference) -> tuple[object, ...]:
    """Return the part of a key that identifies a system's decode of a reference."""
    return reference.stamp(), system.why_missing(reference) or system.fingerprint(reference)


def load(cache: Path, key: tuple[object, ...]) -> Stored | None:
    """Return what was stored under `key`, or None if that is missing or damaged."""
    try:
        with np.load(path_of(cache, key), allow_pickle=False) as stored:
            arrays = dict(stored)
    except (OSError, EOFError, ValueError, BadZipFile, zlib.error):
        return None
    if "json" not in arrays:
        return None
    return Stored(json.loads(str(arrays.pop("json"))), arrays)


def save(
    cache: Path, key: tuple[object, ...], value: object, arrays: Mapping[str, NDArray]
) -> None:
    """Write a JSON `value` and `arrays` to the folder `cache` under `key`, atomically."""
    with replacing(path_of(cache, key)) as file:
        np.savez_compressed(file, allow_pickle=False, json=np.array(json.dumps(value)), **arrays)


def computed_once(
    cache: Path | None, key: tuple[object, ...], compute: Callable[[], Stored]
) -> Stored:
    """Return what `cache` holds under `key`, or else compute it and store it."""
    if cache is None:
        return compute()
    found = load(cache, key)
    if found is None:
        found = compute()
        save(cache, key, found.value, found.arrays)
    return found


def path_of(cache: Path, key: tuple[object, ...]) -> Path:
    digest = hashlib.sha256(ascii((__version__, RULES, *key)).encode()).hexdigest()
    return cache / f"{digest}.npz"
