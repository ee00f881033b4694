"""Find files within shards, so that they can be read without unpacking.

A *shard* is an uncompressed tar archive, as WebDataset writes them, and a *member* is a file in it.
"""

import functools
import os
import tarfile

import numpy as np

from harp_dac.support import cache

# An index pads all names to the longest, so a member with a longer name is left out.
_MAX_NAME_BYTES = 1024


def is_tar(head: bytes) -> bool:
    """Return whether a file that begins with the bytes `head` is a tar archive."""
    return head[257:262] == b"ustar"


def file_around(name: str) -> str | None:
    """Return the file that stands in the place of one of the folders in `name`, if there is one."""
    path = name.rpartition("/")[0]
    while path and not os.path.exists(path):
        path = path.rpartition("/")[0]
    return path if os.path.isfile(path) else None


def find_member(name: str) -> tuple[str, int, int] | None:
    """Look up a name of the form `SHARD/MEMBER`.

    Returns:
        The shard's path, and the member's first byte and size. It is None if there is no such
        member.
    """
    shard = file_around(name)
    if shard is None:
        return None
    found = index_of(shard).find(name.removeprefix(f"{shard}/"))
    if found is None:
        return None
    start, size = found
    return shard, start, size


class Index:
    """A table of where each member of a shard lies. `index_of` returns one.

    It keeps the sorted names in one array, so that it takes little memory in a loader process.

    Args:
        arrays: The `names` [members], their `spans` [members, 2] as first byte and size, the
            text of `damage`, and the names that are `unread`.

    Attributes:
        damage: What is wrong with the archive, or "" if it is sound.
        unread: The names of its links and sparse files, and those that are unsafe or too long.
    """

    def __init__(self, arrays: cache.Arrays):
        self._names = arrays["names"]
        self._byte_ranges = arrays["spans"]
        self.damage = str(arrays["damage"])
        self.unread = [os.fsdecode(name) for name in arrays.get("unread", ())]

    def names(self) -> list[str]:
        """Return the members' names in sorted order."""
        return [os.fsdecode(name) for name in self._names.tolist()]

    def find(self, name: str) -> tuple[int, int] | None:
        """Return the first byte and the size of the member `name`, or None if it is not there."""
        encoded = os.fsencode(name)
        position = self._names.searchsorted(encoded)
        if position == len(self._names) or self._names[position] != encoded:
            return None
        start, size = self._byte_ranges[position].tolist()
        return start, size


def index_of(path: str) -> Index:
    """Return the index of the shard at `path`. It is cached on disk until the shard changes."""
    status = os.stat(path)
    return _index(os.path.abspath(path), status.st_size, status.st_mtime_ns)


@functools.lru_cache(32)
def _index(path: str, size: int, modified: int) -> Index:
    key = ("shard 2", path, size, modified)  # The number is the version of the index's format.
    arrays = cache.load(key)
    if not arrays:
        arrays = _read_headers(path, size)
        cache.save(key, arrays)
    return Index(arrays)


def _read_headers(path: str, size: int) -> cache.Arrays:
    byte_ranges = {}
    unread = []
    damage = ""
    try:
        with tarfile.open(path, "r:") as archive:
            for member in archive:
                name = os.fsencode(os.path.normpath(member.name).lstrip("/"))
                is_regular = member.isreg() and not member.issparse()
                is_whole = member.offset_data + member.size <= size
                # An output is named after its input, and ".." would lead it out of its folder.
                has_safe_name = not name.startswith(b"../") and len(name) <= _MAX_NAME_BYTES
                if member.isdir():
                    continue
                if not (is_regular and has_safe_name):
                    unread.append(name[-_MAX_NAME_BYTES:])
                elif is_whole:
                    byte_ranges[name] = member.offset_data, member.size
    except (tarfile.TarError, MemoryError, OverflowError) as error:
        damage = (
            f"not a whole, uncompressed tar file ({error}); {len(byte_ranges)} members are read"
        )
    names = sorted(byte_ranges)
    return {
        "names": np.array(names, bytes),
        "spans": np.array([byte_ranges[name] for name in names], np.int64),
        "damage": np.array(damage),
        "unread": np.array(unread, bytes),
    }
