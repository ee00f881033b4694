"""Read a row's audio from a Parquet table.

pyarrow cannot read a single row, so the audio of a whole row group is unpacked to a file. For
training, which reads the rows in any order, that file is kept in the cache. Commands that go
through a table in order keep only the last few, as temporary files.

An unpacked group begins with an int64 for the position of each row and one for their end. The rows'
bytes follow, and then, if the group is damaged, the cause as text.
"""

import functools
import json
import os
import shutil
import struct
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.base import UnreadableAudio, is_reading_excerpts
from harp_dac.data.audio.byte_range import ByteRange
from harp_dac.support import cache
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing
from harp_dac.support.text import size_text

if TYPE_CHECKING:
    from pyarrow.parquet import ColumnChunkMetaData, ParquetFile

_Identity = tuple[str, int, int]  # A file's absolute path, size and modification time.
_AUDIO_WORDS = ("audio", "wav", "flac", "mp3", "ogg", "opus", "m4a", "speech", "sound", "bytes")
_ROWS_AT_ONCE = 8
_LOST = -1  # The position of a row that damage has made unreadable.


class Layout(NamedTuple):
    """Where a table's audio is.

    Attributes:
        columns: The dotted paths of the columns that hold audio files.
        group_starts: The first row of each row group, and then the number of rows.
    """

    columns: list[str]
    group_starts: NDArray[np.int64]


def open_table(path: str) -> "ParquetFile":
    """Open a table for reading in little memory. The last few stay open, with their footers parsed.

    Raises:
        UserError: If pyarrow is not installed.
    """
    return _table(_identity(path), os.getpid())


def _identity(path: str) -> _Identity:
    status = os.stat(path)
    return os.path.abspath(path), status.st_size, status.st_mtime_ns


@functools.lru_cache(4)
def _table(file: _Identity, process: int) -> "ParquetFile":
    """Open `file` for the `process`, since a forked one must not share its parent's position."""
    try:
        from pyarrow import OSFile
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise UserError(f"{file[0]}: reading Parquet needs pyarrow: pip install pyarrow") from None
    source = OSFile(file[0])  # Given a name, `ParquetFile` would take some for URLs.
    return ParquetFile(source, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)


def layout_of(table: "ParquetFile") -> Layout:
    """Return the columns of `table` that hold audio files, and its row groups."""
    binary = [
        column.path
        for column in map(table.schema.column, range(len(table.schema)))
        if column.physical_type == "BYTE_ARRAY"
        and column.logical_type.type == "NONE"
        and not column.max_repetition_level
    ]
    kinds = feature_kinds(table)
    columns = [
        path
        for path in binary
        if kinds.get(top := path.removesuffix(".bytes")) == "Audio"
        or (kinds.get(top) in (None, "Value") and is_named_as_audio(top))
    ]
    columns.sort(key=lambda path: path.removesuffix(".bytes") != "audio")
    sizes = (table.metadata.row_group(group).num_rows for group in range(table.num_row_groups))
    return Layout(columns, np.cumsum([0, *sizes]))


def is_named_as_audio(column: str) -> bool:
    return any(word in column.lower() for word in _AUDIO_WORDS)


def feature_kinds(table: "ParquetFile") -> dict[str, str]:
    """Return what the `datasets` library has recorded of each column, such as "Audio"."""
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        features = json.loads(table.metadata.metadata[b"huggingface"])["info"]["features"]
        return {n: f["_type"] for n, f in features.items() if isinstance(f, dict) and "_type" in f}
    return {}


def values_of(table: "ParquetFile", column: str, group: int) -> Iterator[object]:
    """Yield each row's value in the row group `group`, for the column with this dotted path."""
    for batch in table.iter_batches(_ROWS_AT_ONCE, [group], [column], use_threads=False):
        values = batch.column(0)
        while hasattr(values.type, "fields"):  # It is a struct, of which one field was read.
            (values,) = values.flatten()
        yield from values.to_pylist()


def chunk_of(table: "ParquetFile", column: str, group: int) -> "ColumnChunkMetaData":
    """Return the footer's record of the part of `column` that lies in the row group `group`."""
    row_group = table.metadata.row_group(group)
    chunks = map(row_group.column, range(row_group.num_columns))
    return next(chunk for chunk in chunks if chunk.path_in_schema == column)


def check_room(columns: Iterable[tuple[str, int]]) -> None:
    """Raise a `UserError` unless the cache has room for these tables' numbered audio columns."""
    needed = 0
    for path, number in columns:
        file, table = _identity(path), open_table(path)
        column = _layout(file).columns[number]
        for group in range(table.num_row_groups):
            if not _cached_path(file, column, group).exists():
                needed += chunk_of(table, column, group).total_uncompressed_size
    folder = cache.folder().absolute()
    free = shutil.disk_usage(next(filter(Path.exists, [folder, *folder.parents]))).free
    if needed > free:
        raise UserError(
            f"training unpacks {size_text(needed)} of Parquet audio to {folder}, where only "
            f"{size_text(free)} are free. Set HARP_DAC_CACHE to a folder with more room."
        )


@contextmanager
def open_row(file: _Identity, column: int, row: int) -> Iterator[ByteRange]:
    """Open the audio file in the row `row` of the table `file`, in its numbered audio `column`.

    Raises:
        UnreadableAudio: If there is no such row, or it is damaged or holds no file.
    """
    columns, group_starts = _layout(file)
    if column >= len(columns) or row >= group_starts[-1]:
        raise UnreadableAudio("the table has no such row of audio")
    group = int(group_starts.searchsorted(row, "right")) - 1
    within = row - int(group_starts[group])
    descriptor = _open_group(file, columns[column], group)
    try:
        start, end = struct.unpack("2q", os.pread(descriptor, 16, 8 * within))
        if end == _LOST:
            count = int(group_starts[group + 1] - group_starts[group])
            last = np.frombuffer(os.pread(descriptor, 8 * (count + 1), 0), np.int64).max()
            cause = os.pread(descriptor, 200, last).decode(errors="replace")
            raise UnreadableAudio(f"the table is damaged: {cause}")
        if start == end:
            raise UnreadableAudio("the row holds no audio file")
        yield ByteRange(descriptor, start, end - start, (f"{file[0]}/{column}/{row}", *file[1:]))
    finally:
        os.close(descriptor)


@functools.lru_cache(4096)
def _layout(file: _Identity) -> Layout:
    return layout_of(open_table(file[0]))


def _cached_path(file: _Identity, column: str, group: int) -> Path:
    return cache.path_of(("parquet 2", *file, column, group))  # 2 is the format's version.


def _open_group(file: _Identity, column: str, group: int) -> int:
    """Return a new descriptor of the unpacked row group `group`."""
    path = _cached_path(file, column, group)
    if is_reading_excerpts.get() and not path.exists():
        try:
            with replacing(path) as unpacked:
                _unpack(file, column, group, unpacked)
                os.fsync(unpacked.fileno())
        except OSError as error:
            cache.warn_unwritable(error)
    if path.exists():
        return os.open(path, os.O_RDONLY)
    return os.dup(_temporary_group(file, column, group).fileno())


@functools.lru_cache(4)
def _temporary_group(file: _Identity, column: str, group: int) -> BinaryIO:
    unpacked = tempfile.TemporaryFile()  # noqa: SIM115
    _unpack(file, column, group, unpacked)
    return unpacked


def _unpack(file: _Identity, column: str, group: int, unpacked: BinaryIO) -> None:
    table = open_table(file[0])
    positions = np.full(table.metadata.row_group(group).num_rows + 1, _LOST, np.int64)
    positions[0] = unpacked.seek(positions.nbytes)
    try:
        for row, value in enumerate(values_of(table, column, group), 1):
            unpacked.write(value if isinstance(value, bytes) else b"")
            positions[row] = unpacked.tell()
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None):  # The disk has failed, and not the table's content.
            raise
        unpacked.write(str(error).encode())
    unpacked.seek(0)
    unpacked.write(positions.tobytes())
    unpacked.flush()
