"""A journal is a JSON Lines file with a row for each output in a folder. Jobs can share one."""

import fcntl
import functools
import json
import os
import zlib
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import groupby
from pathlib import Path

from harp_dac.support.errors import writing_to
from harp_dac.support.on_disk import sort_on_disk
from harp_dac.support.outputs import replacing

ROW_CHECKSUM = "row_checksum"
_SEAL = b', "row_checksum": "%08x"}\n'
_SEAL_BYTES = len(_SEAL % 0)


def read_rows(journal: Path, wanted: Container[str] | None = None) -> dict[str, bytes]:
    """Return the journal's last line for each output, keyed by the row's `path` field.

    The lines stay as JSON text, since there can be millions. A missing journal has no rows.
    With `wanted`, only the rows of those paths are held.
    """
    try:
        status = journal.stat()
    except OSError:
        return {}
    if wanted is not None:
        return {path: line for path, line in lines(journal) if path in wanted}
    return _rows(journal, (status.st_size, status.st_mtime_ns))


def add_row(journal: Path, row: Mapping[str, object]) -> None:
    """Append `row` to the journal. It supersedes any earlier row with the same `path` field."""
    with _locked(journal.parent), writing_to(journal), journal.open("a+b") as file:
        if file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":
            file.write(b"\n")  # after a line that a kill cut short
        file.write(line_of(row))


def line_of(row: Mapping[str, object]) -> bytes:
    """Return `row` as a line whose last field is the CRC-32 of all before it."""
    body = json.dumps({name: row[name] for name in row if name != ROW_CHECKSUM}).encode()[:-1]
    return body + _SEAL % zlib.crc32(body)


def tidy(journal: Path, dropped: Container[str] = ()) -> None:
    """Rewrite the journal sorted by path, without superseded, damaged or `dropped` rows."""
    with _locked(journal.parent):
        if not journal.exists():
            return
        with replacing(journal) as file:
            rows = (row for row in lines(journal) if row[0] not in dropped)
            file.writelines(line for _, line in last_by_path(rows))


def last_by_path(rows: Iterable[tuple[str, bytes]]) -> Iterator[tuple[bytes, bytes]]:
    """Yield each path in UTF-8 with the last of its JSON `rows`, in order, in bounded memory."""
    # JSON holds no zero byte, and the line's number keeps a path's rows in their order.
    records = (
        b"%s\0%016d\0%s" % (path.encode("utf-8", "surrogatepass"), number, line)
        for number, (path, line) in enumerate(rows)
    )
    for path, own in groupby(sort_on_disk(records), lambda record: record.rsplit(b"\0", 2)[0]):
        yield path, max(own).rpartition(b"\0")[2]


@functools.lru_cache(4)
def _rows(journal: Path, stamp: tuple[int, int]) -> dict[str, bytes]:
    """Read `journal`. Its size and time, `stamp`, serve only to keep the cache fresh."""
    return dict(lines(journal))


def lines(journal: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the path and the text of each undamaged row, superseded ones included."""
    with journal.open("rb") as file:
        for line in file:
            line = line.rstrip() + b"\n"
            body, seal = line[:-_SEAL_BYTES], line[-_SEAL_BYTES:]
            if seal.startswith(_SEAL[:-7]) and seal != _SEAL % zlib.crc32(body):
                continue
            with suppress(ValueError, TypeError, LookupError, RecursionError):
                if isinstance(path := json.loads(line)["path"], str):
                    yield path, line


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock the journals in `folder` against other jobs. A POSIX lock works over NFS too.

    If the file system refuses the lock, the context runs without it.
    """
    with (folder / ".lock").open("a") as lock:
        with suppress(OSError):
            fcntl.lockf(lock, fcntl.LOCK_EX)
        yield
