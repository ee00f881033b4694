"""Read the lines of a file list, and locate the files that they name."""

import gzip
import io
import os
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice, product
from typing import BinaryIO, cast

from harp_dac.data.audio.decoding import file_of
from harp_dac.support.errors import UserError
from harp_dac.support.text import not_utf8

LIST_ENDINGS = (".txt", ".csv", ".tsv", ".jsonl", ".json", ".scp", ".lst", ".list")
LONGEST_LINE = 2**20
"""A line of this many characters is refused, so that a wrong file cannot fill the memory."""
SAMPLE_ROWS = 200
"""The number of names that are looked for on disk to choose a list's base folder."""

_GZIP_MARK = b"\x1f\x8b"
_HEAD_BYTES = 4096
_MAX_SECONDS = 1e9
_AUDIO_FOLDERS = ("clips", "wavs", "audio", "../audio")


@contextmanager
def unpacked(path: str) -> Iterator[BinaryIO]:
    """Open the file `path` for reading its bytes, through gzip if it is compressed.

    Raises:
        UserError: If its compressed data turns out to be damaged.
    """
    with open(path, "rb") as file:
        is_zipped = file.peek(2)[:2] == _GZIP_MARK
        try:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if is_zipped else file
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise UserError(f"{path}: the gzip file is damaged or cut off ({error})") from None


def head_of(path: str) -> bytes:
    """Return the first few thousand bytes of a file, which may be gzipped."""
    with unpacked(path) as file:
        return file.read(_HEAD_BYTES)


def head_text(path: str) -> str:
    """Return those bytes as text."""
    return head_of(path).decode("utf-8-sig", "replace")


def lines_of(path: str, longest: int = LONGEST_LINE) -> Iterator[str]:
    """Yield the lines of a text file, which may be gzipped, with their line endings.

    Raises:
        UserError: If it is not UTF-8, or a line has `longest` characters.
    """
    with unpacked(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig")
        try:
            for number, line in enumerate(iter(partial(text.readline, longest), ""), 1):
                if len(line) == longest:
                    raise UserError(f"{path}: line {number} is longer than {longest} characters")
                if number == 1 and line.startswith("\0" * 4):
                    raise UserError(f"{path}: it is damaged: it begins with zero bytes")
                if number == 1 and "\0" in line[:2]:
                    raise not_utf8(path)
                yield line
        except UnicodeDecodeError:
            raise not_utf8(path) from None


def is_blank_or_comment(line: str) -> bool:
    """Return whether `line` is blank, a comment, or the fence around a block of Markdown code."""
    text = line.lstrip()
    return not text or text.startswith(("#", "//", "```", "~~~"))


def parse_seconds(value: object, place: str) -> float:
    """Return the time `value` from a list as a number of seconds.

    Raises:
        UserError: If it is not a number, or is negative or absurdly large. The message begins
            with `place`, the file and line.
    """
    if isinstance(value, int | float | str):
        try:
            seconds = float(value.replace(",", ".") if isinstance(value, str) else value)
        except (ValueError, OverflowError):
            pass
        else:
            if 0 <= seconds < _MAX_SECONDS:
                return seconds
    raise UserError(f"{place}: {value!r} is not a time in seconds")


def bases_of(path: str, relative_path: str, above: int = 1) -> list[str]:
    """Return the folders to which the names in the list `path` may be relative.

    That is `relative_path` if it is given. Otherwise it is the working directory, as in
    audiotools, the list's own folder, one of the `above` folders above that, or a usual one for
    audio.
    """
    if relative_path:
        return [relative_path]
    folder, name = os.path.split(path)
    nearby = [*("../" * count for count in range(1, above + 1)), *_AUDIO_FOLDERS]
    nearby.append(name.partition(".")[0])  # as in train.csv beside train/
    folders = (os.path.normpath(os.path.join(folder, inner)) for inner in nearby)
    return ["", folder, *filter(os.path.isdir, folders)]


def locate_rows(rows: Iterable[tuple], bases: list[str]) -> Iterator[tuple]:
    """Replace the name with which each row of a list begins by a path that can be opened.

    A list does not say which of the folders `bases` its names are relative to, and may leave out
    their extension. The first choice under which most of the files exist is taken.
    """
    rest = iter(rows)
    first = list(islice(rest, SAMPLE_ROWS))
    base, ending = _best_place([row[0] for row in first], bases)
    return ((_locate(base, row[0] + ending), *row[1:]) for row in chain(first, rest))


def locate_names(names: Iterator[str], bases: list[str]) -> Iterator[str]:
    """Do as `locate_rows` for a plain list."""
    first = list(islice(names, SAMPLE_ROWS))
    base, ending = _best_place(first, bases)
    return (_locate(base, name + ending) for name in chain(first, names))


def names_a_file(name: str, bases: list[str]) -> bool:
    base, ending = _best_place([name], bases)
    return _count_existing(base, [name + ending]) > 0


def _best_place(names: list[str], bases: list[str]) -> tuple[str, str]:
    best = 0, bases[0], ""
    for ending, base in product(("", ".wav", ".flac", ".mp3"), bases):
        if best[0] == len(names) or (best[0] and ending != best[2]):
            break
        if (count := _count_existing(base, [name + ending for name in names])) > best[0]:
            best = count, base, ending
    return best[1:]


def _count_existing(base: str, names: list[str]) -> int:
    return sum(os.path.isfile(file_of(_locate(base, name))) for name in names if name)


def _locate(base: str, name: str) -> str:
    """Return the path of the listed file `name`, which may be relative to the folder `base`.

    If there is no such file, it tries slashes for backslashes, and Unicode's NFC and NFD forms.
    """
    if name[:1] == "~":
        name = os.path.expanduser(name)
    path = name if name[:1] == "/" or not base else f"{base.rstrip('/')}/{name}"
    if name.isascii() and "\\" not in name:
        return path  # The usual name has only one spelling, so the disk need not be asked.
    with_slashes = os.path.join(base, name.replace("\\", "/"))
    composed = unicodedata.normalize("NFC", with_slashes)
    decomposed = unicodedata.normalize("NFD", with_slashes)
    for spelling in (path, with_slashes, composed, decomposed):
        candidate = _encodable(spelling)
        if os.path.exists(candidate):
            return candidate
    return _encodable(path)


def _encodable(path: str) -> str:
    """Return a form of `path` that the locale can encode, by assuming UTF-8 on disk if need be."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return os.fsdecode(path.encode("utf-8", "surrogatepass"))
    return path
