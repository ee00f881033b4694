"""The lines of a list, gzipped or not, and the files that they name."""

import codecs
import gzip
import io
import os
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

from harp_dac.support.errors import UserError
from harp_dac.support.text import LEGACY_ENCODINGS, unicode_encoding

LONGEST_LINE = 2**20
SAMPLE_ROWS = 200


@contextmanager
def unpacked(path: str) -> Iterator[BinaryIO]:
    with open(path, "rb") as file:
        opened: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        try:
            yield opened
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise UserError(f"{path}: the gzip file is damaged or cut off ({error})") from None


def lines_of(path: str, encoding: str | None = None) -> Iterator[str]:
    with unpacked(path) as file:
        encoding = encoding or unicode_encoding(file.read(4))
        file.seek(0)
        text = io.TextIOWrapper(
            file, encoding, "surrogateescape" if encoding == "utf-8" else "replace"
        )
        for number, line in enumerate(iter(partial(text.readline, LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise UserError(f"{path}: line {number} is longer than {LONGEST_LINE} characters")
            yield line if line.isascii() and line[-1] == "\n" else _without_marks(line)


def _without_marks(line: str) -> str:
    return line.replace("\ufeff", "").rstrip("\x1a\0")


def read_names(
    path: str, parse: Callable[[Iterator[str]], Iterable[tuple]], bases: list[str]
) -> Iterator[tuple]:
    """The rows that `parse` makes of the lines, with the name in each row's first place located.

    Of several `bases` for relative names, and of the code pages if the list is not Unicode, it
    takes the one under which the files exist: a check, not a guess.
    """
    encoding = None if _is_unicode(path) else _code_page(path, parse, bases)
    sample = [row[0] for row in islice(parse(lines_of(path, encoding)), SAMPLE_ROWS)]
    base = max(bases, key=lambda base: sum(os.path.exists(_locate(base, n)) for n in sample))
    return ((_locate(base, name), *rest) for name, *rest in parse(lines_of(path, encoding)))


def _is_unicode(path: str) -> bool:
    with unpacked(path) as file:
        block = file.read(2**20)
        decoder = codecs.getincrementaldecoder(unicode_encoding(block))()
        try:
            while block:
                decoder.decode(block)
                block = file.read(2**20)
        except UnicodeDecodeError:
            return False
    return True


def _code_page(
    path: str, parse: Callable[[Iterator[str]], Iterable[tuple]], bases: list[str]
) -> str:
    # UTF-8 comes first, for the names of files that are themselves not UTF-8.
    for encoding in ("utf-8", *LEGACY_ENCODINGS):
        foreign = (row[0] for row in parse(lines_of(path, encoding)) if not row[0].isascii())
        names = list(islice(foreign, SAMPLE_ROWS))
        if not names or any(os.path.exists(_locate(b, n)) for b in bases for n in names):
            return encoding
    raise UserError(f"{path}: it is not UTF-8 text. Save the file as UTF-8.")


def _locate(base: str, name: str) -> str:
    if name.startswith("~"):
        name = os.path.expanduser(name)
    path = name if name.startswith("/") or not base else os.path.join(base, name)
    if name.isascii() and "\\" not in name:
        return path  # the usual row costs no look at the disk
    slashed = os.path.join(base, name.replace("\\", "/"))
    spellings = [path, slashed, *(unicodedata.normalize(f, slashed) for f in ("NFC", "NFD"))]
    return next(filter(os.path.exists, map(_nameable, spellings)), None) or _nameable(path)


def _nameable(path: str) -> str:
    """What the locale cannot spell is taken to be UTF-8 on the disk."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return os.fsdecode(path.encode("utf-8", "surrogatepass"))
    return path
