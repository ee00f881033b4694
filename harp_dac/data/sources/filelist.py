"""Store tables of millions of rows, without a copy in each data loader worker.

In a Python list, the rows would be copied into every worker process. Here a long table lives in a
temporary file, which forked workers share.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from itertools import chain, compress, islice, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.base import Opener
from harp_dac.data.audio.decoding import open_audio
from harp_dac.data.sources.readers.rows import Row
from harp_dac.support.on_disk import Blob, decode_text, encode_text

_CHUNK_ROWS = 2**14


class FileList:
    """A read-only sequence of the names of one source's audio, which also holds their labels.

    Args:
        source: What was listed, such as a folder's path. Messages name it.
        records: Each row's name, and its labels as JSON or "", in order of name.
        opener: The function that opens a name. It is kept as the attribute `open`.
    """

    def __init__(
        self, source: str, records: Iterable[tuple[str, str]], opener: Opener = open_audio
    ):
        self.source = source
        self.open = opener
        offsets = [np.zeros(1, np.int64)]

        def pieces() -> Iterator[bytes]:
            texts = chain.from_iterable(records)
            while chunk := list(islice(texts, 2 * _CHUNK_ROWS)):
                piece = encode_text("\0".join(chunk) + "\0")
                ends = np.flatnonzero(np.frombuffer(piece, np.uint8) == 0)[1::2] + 1
                offsets.append(offsets[-1][-1] + ends)
                yield piece

        self._records = Blob(pieces())
        self._offsets = Blob(own.tobytes() for own in offsets)

    def __len__(self) -> int:
        # There is an int64 offset for the start of each record, and one for the end of the last.
        return self._offsets.size // 8 - 1

    def __getitem__(self, index: int) -> str:
        return self._texts(range(len(self))[index], 1)[0]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self.name_chunks())

    def name_chunks(self) -> Iterator[list[str]]:
        return (texts[0::2] for texts in self._chunks())

    def label_values(self, label: str) -> Iterator[Any]:
        """Return each row's value of `label`, or None."""
        mark = json.dumps(label)
        return chain.from_iterable(
            [json.loads(own).get(label) if mark in own else None for own in texts[1::2]]
            for texts in self._chunks()
        )

    def row(self, index: int) -> Row:
        return _parse_row(*self._texts(range(len(self))[index], 1))

    def rows(self) -> Iterator[Row]:
        return starmap(_parse_row, self.records())

    def records(self) -> Iterator[tuple[str, str]]:
        return chain.from_iterable(zip(t[0::2], t[1::2], strict=True) for t in self._chunks())

    def digest(self) -> bytes:
        """Return the SHA-256 of all names, by which a resumed run notices changed data."""
        digest = hashlib.sha256()
        for texts in self._chunks():
            digest.update(os.fsencode("".join(texts[0::2])))
        return digest.digest()

    def where(self, chosen: NDArray[np.bool_]) -> "FileList":
        """Return the rows for which the mask `chosen` [rows] is true."""
        if chosen.all():
            return self
        return FileList(self.source, compress(self.records(), chosen.tobytes()), self.open)

    def _texts(self, first: int, count: int) -> list[str]:
        """Return the name and the labels of each of up to `count` rows, one after the other."""
        offsets = self._offsets.integers(first, count + 1)
        return decode_text(self._records.read(offsets[0], offsets[-1] - offsets[0] - 1)).split("\0")

    def _chunks(self) -> Iterator[list[str]]:
        return (self._texts(first, _CHUNK_ROWS) for first in range(0, len(self), _CHUNK_ROWS))


def _parse_row(name: str, labels: str) -> Row:
    return Row(name, json.loads(labels) if labels else {})
