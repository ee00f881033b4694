"""Let a decoder read part of a file, such as a tar member, as if it were a file."""

import io
import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


@dataclass(frozen=True)
class ByteRange:
    """The bytes of a whole open file, of a tar member, or of one of several streams in a file.

    Attributes:
        descriptor: The open file. Whoever opened it must close it.
        start: The range's first byte within the file.
        size: The number of bytes in the range.
        file: The file's absolute path, its size, and its modification time in nanoseconds.
        ending: The extension of the audio's name, which helps where its content is unclear.
    """

    descriptor: int
    start: int
    size: int
    file: tuple[str, int, int]
    ending: str = ""

    @property
    def key(self) -> tuple[str, int, int, int, int]:
        """A key for caches, which changes whenever the bytes may have changed."""
        return *self.file, self.start, self.size

    @property
    def is_whole_file(self) -> bool:
        _, file_size, _ = self.file
        return (self.start, self.size) == (0, file_size)

    def part(self, start: int, size: int) -> "ByteRange":
        """Return the range of up to `size` bytes that begins `start` bytes into this one."""
        return replace(self, start=self.start + start, size=min(size, self.size - start))

    def read(self, start: int, size: int) -> bytes:
        """Return up to `size` bytes from `start` bytes into the range, and none beyond its end."""
        size = max(min(size, self.size - start), 0)
        return os.pread(self.descriptor, size, self.start + start) if size else b""

    def reader(self) -> io.RawIOBase:
        """Return a file object over the range. It has no name, which might be taken for a URL."""
        return _Reader(self)


class _Reader(io.RawIOBase):
    """A read-only file object whose content is a `ByteRange`."""

    def __init__(self, data: ByteRange):
        self._data = data
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._data.size}
        self._position = max(origins[whence] + offset, 0)
        return self._position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._data.read(self._position, len(view))
        view[: len(data)] = data
        self._position += len(data)
        return len(data)
