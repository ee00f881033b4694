"""Store lists of millions of file names, without a copy in each data loader worker.

In a Python list, the names would be copied into every worker process. Here a long list lives in a
temporary file, which forked workers share.
"""

import hashlib
import math
import os
import struct
import tempfile
from collections.abc import Iterable, Iterator
from itertools import compress, islice, pairwise

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio import decoding
from harp_dac.data.audio.base import Opener
from harp_dac.support.errors import UserError, writing_to
from harp_dac.support.sorting import sort_on_disk

MOST_FILES = 50_000_000
"""The largest number of files that one source may hold."""

_MAX_BYTES_IN_MEMORY = 2**20
_PICKLED_PIECE_BYTES = 2**26
_CHUNK_RECORDS = 2**14

# A record is a name in UTF-8, a zero byte, and the loudness as a float32. The zero byte makes
# records sort as their names do.
_TAIL_BYTES = 5
_TAIL_WITHOUT_LOUDNESS = b"\0" + struct.pack("f", math.nan)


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


class FileList:
    """A sorted, read-only sequence of the names of one source's audio.

    Args:
        source: What was listed, such as a folder's path. Messages name it.
        rows: Each file's name, and its loudness in LUFS or NaN if that is not known.
        opener: The function that opens a name. It is kept as the attribute `open`.

    Raises:
        UserError: If there are more than `MOST_FILES` rows.
    """

    def __init__(
        self,
        source: str,
        rows: Iterable[tuple[str, float]],
        opener: Opener = decoding.open_audio,
    ):
        self.source = source
        self.open = opener
        records = (_record(name, loudness) for name, loudness in islice(rows, MOST_FILES + 1))
        self._store(_in_chunks(sort_on_disk(records), _CHUNK_RECORDS))
        if len(self) > MOST_FILES:
            raise UserError(f"{source}: more than {MOST_FILES:,} files. Divide it into sources.")

    def __len__(self) -> int:
        # There is an int64 offset for the start of each record, and one for the end of the last.
        return self._offsets.size // 8 - 1

    def __getitem__(self, index: int) -> str:
        return self.row(index)[0]

    def __iter__(self) -> Iterator[str]:
        for chunk in self._chunks():
            yield from map(_name_in, chunk)

    @property
    def loudness(self) -> NDArray[np.float32]:
        """The loudness [files] of each file in LUFS, with NaN where it is not known."""
        levels = [_loudness_in(record) for chunk in self._chunks() for record in chunk]
        return np.array(levels, np.float32)

    def row(self, index: int) -> tuple[str, float]:
        """Return the name of the file at `index`, and its loudness in LUFS.

        The loudness is NaN if the list does not give it.
        """
        index = range(len(self))[index]  # This checks the index, and resolves a negative one.
        start, end = self._offsets.integers(index, 2)
        record = self._records.read(start, end - start)
        return _name_in(record), _loudness_in(record)

    def digest(self) -> bytes:
        """Return the SHA-256 of all names, by which a resumed run notices changed data."""
        return self._digest

    def where(self, chosen: NDArray[np.bool_]) -> "FileList":
        """Return a list of the files for which the mask `chosen` [files] is true."""

        def chosen_chunks() -> Iterator[list[bytes]]:
            for number, chunk in enumerate(self._chunks()):
                start = number * _CHUNK_RECORDS
                yield list(compress(chunk, chosen[start : start + _CHUNK_RECORDS].tolist()))

        subset = FileList(self.source, (), self.open)
        subset._store(chosen_chunks())
        return subset

    def _store(self, chunks: Iterable[list[bytes]]) -> None:
        """Replace the content by sorted records, which are written one chunk at a time."""
        lengths = [np.zeros(1, np.int64)]
        digest = hashlib.sha256()

        def pieces() -> Iterator[bytes]:
            for records in chunks:
                lengths.append(np.fromiter(map(len, records), np.int64, len(records)))
                digest.update(os.fsencode("".join(map(_name_in, records))))
                yield b"".join(records)

        self._records = Blob(pieces())
        self._offsets = Blob([np.concatenate(lengths).cumsum().tobytes()])
        self._digest = digest.digest()

    def _chunks(self) -> Iterator[list[bytes]]:
        """Yield all records in order, `_CHUNK_RECORDS` at a time."""
        for first in range(0, len(self), _CHUNK_RECORDS):
            offsets = self._offsets.integers(first, _CHUNK_RECORDS + 1)
            base = offsets[0]
            data = self._records.read(base, offsets[-1] - base)
            yield [data[start - base : end - base] for start, end in pairwise(offsets)]


def _in_chunks(records: Iterable[bytes], size: int) -> Iterator[list[bytes]]:
    remaining = iter(records)
    while chunk := list(islice(remaining, size)):
        yield chunk


def _record(name: str, loudness: float) -> bytes:
    encoded = name.encode("utf-8", "surrogatepass")
    if math.isnan(loudness):
        return encoded + _TAIL_WITHOUT_LOUDNESS
    return encoded + b"\0" + np.float32(loudness).tobytes()


def _name_in(record: bytes) -> str:
    return record[:-_TAIL_BYTES].decode("utf-8", "surrogatepass")


def _loudness_in(record: bytes) -> float:
    return struct.unpack("f", record[-4:])[0]
