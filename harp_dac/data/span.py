"""A file's bytes, or some of them: a tar member, or one of several joined streams."""

import io
import os
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Span:
    descriptor: int
    start: int
    size: int
    file: tuple[str, int, int]  # its path, size and time of change

    @property
    def key(self) -> tuple:
        """Changes whenever the bytes may."""
        return *self.file, self.start, self.size

    @property
    def is_whole_file(self) -> bool:
        return self.size == self.file[1]

    def part(self, start: int, size: int) -> "Span":
        return replace(self, start=self.start + start, size=min(size, self.size - start))

    def read(self, start: int, size: int) -> bytes:
        return os.pread(self.descriptor, max(min(size, self.size - start), 0), self.start + start)

    def reader(self) -> Any:
        """A file object without a name, so that a decoder can take nothing for a URL."""
        return _Reader(self)


class _Reader(io.RawIOBase):
    def __init__(self, span: Span):
        self._span, self._position = span, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(offset + (0, self._position, self._span.size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._span.read(self._position, len(buffer))
        memoryview(buffer)[: len(data)] = data
        self._position += len(data)
        return len(data)
