"""Millions of names, held where they cost a loader process no memory."""

import hashlib
import math
import os
import struct
import tempfile
from collections.abc import Iterable, Iterator
from itertools import compress, islice, pairwise

import numpy as np
from numpy.typing import NDArray

from harp_dac.data import decoding
from harp_dac.support.errors import UserError, writing_to

MOST_FILES = 50_000_000
_IN_MEMORY = 2**20  # bytes
_AT_ONCE = 2**14  # names
_NO_LOUDNESS = b"\0" + struct.pack("f", math.nan)


class Blob:
    """Bytes in an unnamed temporary file, if they are many."""

    def __init__(self, pieces: Iterable[bytes]):
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        with writing_to(tempfile.gettempdir()):
            self.size = sum(map(self._file.write, pieces))
            self._file.flush()
        self._file.seek(0)
        self._held = self._file.read() if self.size <= _IN_MEMORY else None

    def __del__(self) -> None:
        self._file.close()

    def __reduce__(self) -> tuple:
        return Blob, ([self.read(at, 2**26) for at in range(0, self.size, 2**26)],)

    def read(self, start: int, size: int) -> bytes:
        if self._held is not None:
            return self._held[start : start + size]
        return os.pread(self._file.fileno(), size, start)

    def integers(self, start: int, count: int) -> list[int]:
        return np.frombuffer(self.read(8 * start, 8 * count), np.int64).tolist()


class FileList:
    """Names in sorted order, each with its loudness or NaN."""

    def __init__(
        self,
        source: str,
        rows: Iterable[tuple[str, float]],
        opener: decoding.Opener = decoding.open_audio,
    ):
        self.source, self.open = source, opener
        records = list(map(_record, islice(rows, MOST_FILES + 1)))
        if len(records) > MOST_FILES:
            raise UserError(f"{source}: more than {MOST_FILES:,} files. Divide it into sources.")
        records.sort()
        self._store([records])

    def __len__(self) -> int:
        return self._offsets.size // 8 - 1

    def __getitem__(self, index: int) -> str:
        return self.row(index)[0]

    def __iter__(self) -> Iterator[str]:
        return (_name(record) for records in self._by_lot() for record in records)

    @property
    def loudness(self) -> NDArray[np.float32]:
        return np.array([_loudness(r) for records in self._by_lot() for r in records], np.float32)

    def row(self, index: int) -> tuple[str, float]:
        start, end = self._offsets.integers(range(len(self))[index], 2)
        record = self._records.read(start, end - start)
        return _name(record), _loudness(record)

    def digest(self) -> bytes:
        return self._digest

    def where(self, chosen: NDArray[np.bool_]) -> "FileList":
        part = FileList(self.source, (), self.open)
        marks = (chosen[at : at + _AT_ONCE].tolist() for at in range(0, len(self), _AT_ONCE))
        part._store(map(list, map(compress, self._by_lot(), marks)))
        return part

    def _store(self, lots: Iterable[list[bytes]]) -> None:
        lengths, digest = [np.zeros(1, np.int64)], hashlib.sha256()

        def pieces() -> Iterator[bytes]:
            for lot in lots:
                for start in range(0, len(lot), _AT_ONCE):
                    records = lot[start : start + _AT_ONCE]
                    lengths.append(np.fromiter(map(len, records), np.int64, len(records)))
                    digest.update(os.fsencode("".join(map(_name, records))))
                    yield b"".join(records)

        self._records = Blob(pieces())
        self._offsets = Blob([np.concatenate(lengths).cumsum().tobytes()])
        self._digest = digest.digest()

    def _by_lot(self) -> Iterator[list[bytes]]:
        for first in range(0, len(self), _AT_ONCE):
            offsets = self._offsets.integers(first, _AT_ONCE + 1)
            base = offsets[0]
            data = self._records.read(base, offsets[-1] - base)
            yield [data[start - base : end - base] for start, end in pairwise(offsets)]


def _record(row: tuple[str, float]) -> bytes:
    """Records sort as their names do."""
    name, loudness = row
    tail = _NO_LOUDNESS if math.isnan(loudness) else b"\0" + np.float32(loudness).tobytes()
    return name.encode("utf-8", "surrogatepass") + tail


def _name(record: bytes) -> str:
    return record[:-5].decode("utf-8", "surrogatepass")


def _loudness(record: bytes) -> float:
    return struct.unpack("f", record[-4:])[0]
