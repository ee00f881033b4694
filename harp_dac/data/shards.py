"""Uncompressed tar shards, as WebDataset writes them, read in place."""

import functools
import os
import tarfile

import numpy as np

from harp_dac.support import cache

_LONGEST_NAME = 1024


def is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def find_member(name: str) -> tuple[str, int, int] | None:
    """For a name `SHARD/MEMBER`: the shard, and the member's first byte and size."""
    shard = name
    while (shard := shard.rpartition("/")[0]) and not os.path.exists(shard):
        pass
    if not os.path.isfile(shard):
        return None
    found = index_of(shard).find(name[len(shard) + 1 :])
    return (shard, *found) if found else None


class Index:
    """Sorted names in one array, so that a loader process holds little of each shard."""

    def __init__(self, arrays: cache.Arrays):
        self._names, self._spans = arrays["names"], arrays["spans"]
        self.damage = str(arrays["damage"])

    def names(self) -> list[str]:
        return [os.fsdecode(name) for name in self._names.tolist()]

    def find(self, name: str) -> tuple[int, int] | None:
        """The member's first byte and size."""
        place = self._names.searchsorted(encoded := os.fsencode(name))
        is_there = place < len(self._names) and self._names[place] == encoded
        return tuple(self._spans[place].tolist()) if is_there else None


def index_of(path: str) -> Index:
    status = os.stat(path)
    return _index(os.path.abspath(path), status.st_size, status.st_mtime_ns)


@functools.lru_cache(32)
def _index(path: str, size: int, changed: int) -> Index:
    key = ("shard 1", path, size, changed)
    if not (arrays := cache.recall(key)):
        cache.keep(key, arrays := _read_headers(path, size))
    return Index(arrays)


def _read_headers(path: str, size: int) -> cache.Arrays:
    spans, damage = {}, ""
    try:
        with tarfile.open(path, "r:") as archive:
            for member in archive:
                name = os.fsencode(os.path.normpath(member.name).lstrip("/"))
                # A name with ".." would lead an output that mirrors it out of its folder.
                is_plain = member.isreg() and not member.issparse() and not name.startswith(b"../")
                is_whole = member.offset_data + member.size <= size
                if is_plain and is_whole and len(name) <= _LONGEST_NAME:
                    spans[name] = member.offset_data, member.size
    except (tarfile.TarError, MemoryError, OverflowError) as error:
        damage = f"not a whole, uncompressed tar file ({error}); {len(spans)} members are read"
    names = sorted(spans)
    return {
        "names": np.array(names, bytes),
        "spans": np.array([spans[name] for name in names], np.int64),
        "damage": np.array(damage),
    }
