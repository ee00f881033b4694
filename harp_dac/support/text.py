"""Text files as people save them, and CSV cells that stay text."""

import codecs
import csv
from collections.abc import Iterable
from itertools import islice

from harp_dac.support.errors import UserError

LEGACY_ENCODINGS = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp949")
HEADER_LINES = 50  # a title may stand above the header

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def unicode_encoding(head: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    encoding = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return encoding


def decode_unicode(data: bytes, name: object) -> str:
    try:
        return data.decode(unicode_encoding(data)).replace("\ufeff", "").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(f"{name}: line {line} is not UTF-8 text. Save the file as UTF-8.") from None


def find_header(lines: Iterable[str], wanted: set[str]) -> tuple[list[str], str] | None:
    """Consume `lines` up to the first that names a wanted column, past any title above it.

    Returns the lower-case column names and the delimiter.
    """
    for line in islice(lines, HEADER_LINES):
        for delimiter in ",;\t|":
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            columns = [cell.strip().lower() for cell in cells]
            if wanted.intersection(columns):
                return columns, delimiter
    return None


def as_cell(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def printable(text: str) -> str:
    """`text` with any bytes of a non-UTF-8 file name written as escapes."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
