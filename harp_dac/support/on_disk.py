"""Hold, sort and look up more records than should be in memory."""

import os
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice

import numpy as np

from harp_dac.support.errors import UserError, writing_to

_MAX_BYTES_IN_MEMORY = 2**20
_PICKLED_PIECE_BYTES = 2**26
_INSERTED_AT_ONCE = 500


class Blob:
    """Read-only bytes, joined from `pieces`.

    Up to 1 MB is held in memory, and more in an unnamed temporary file.
    """

    def __init__(self, pieces: Iterable[bytes]):
        self._file = tempfile.SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY)  # noqa: SIM115
        self.size = 0
        with writing_to(tempfile.gettempdir()):
            for piece in pieces:
                self.size += self._file.write(piece)
            self._file.flush()
        self._file.seek(0)
        self._in_memory = self._file.read() if self.size <= _MAX_BYTES_IN_MEMORY else None

    def __del__(self) -> None:
        self._file.close()

    def __reduce__(self) -> tuple[type["Blob"], tuple[list[bytes]]]:
        # A spawned worker does not inherit the file, so it is sent the bytes.
        starts = range(0, self.size, _PICKLED_PIECE_BYTES)
        return Blob, ([self.read(start, _PICKLED_PIECE_BYTES) for start in starts],)

    def read(self, start: int, size: int) -> bytes:
        """Return up to `size` bytes from the byte `start` on."""
        if self._in_memory is not None:
            return self._in_memory[start : start + size]
        return os.pread(self._file.fileno(), size, start)

    def integers(self, start: int, count: int) -> list[int]:
        """Treat the bytes as an int64 array, and return up to `count` values from index `start`."""
        return np.frombuffer(self.read(8 * start, 8 * count), np.int64).tolist()


class Lookup:
    """The values of `pairs` by their keys, which may repeat."""

    def __init__(self, pairs: Iterable[tuple[str, str]]):
        self._database = sqlite3.connect("", check_same_thread=False)
        with _needing_room():
            self._database.execute("CREATE TABLE pairs (key BLOB, value BLOB)")
            encoded = ((encode_text(key), encode_text(value)) for key, value in pairs)
            self._database.executemany("INSERT INTO pairs VALUES (?, ?)", encoded)
            self._database.execute("CREATE INDEX keys ON pairs (key)")

    def __del__(self) -> None:
        self._database.close()

    def get(self, key: str) -> list[str]:
        """Return the values of `key`, in the order in which they were given."""
        query = "SELECT value FROM pairs WHERE key = ? ORDER BY rowid"
        return [
            decode_text(value) for (value,) in self._database.execute(query, [encode_text(key)])
        ]


def sort_on_disk(records: Iterable[bytes]) -> Iterator[bytes]:
    """Yield `records` in order. Beyond a few megabytes, SQLite keeps them in temporary files."""
    with _needing_room(), closing(sqlite3.connect("")) as database:
        database.execute("CREATE TABLE records (record BLOB)")
        rest = iter(records)
        while some := list(islice(rest, _INSERTED_AT_ONCE)):
            database.execute(f"INSERT INTO records VALUES {','.join(['(?)'] * len(some))}", some)
        for (record,) in database.execute("SELECT record FROM records ORDER BY record"):
            yield record


def encode_text(text: str) -> bytes:
    """Encode any text, even a file's name that is not UTF-8, so that it sorts as the text does."""
    return text.encode("utf-8", "surrogatepass")


def decode_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogatepass")


@contextmanager
def _needing_room() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise UserError(
            f"a list cannot be held: {error}. Set TMPDIR to a folder with room."
        ) from None
