"""Read text and CSV files, and make text safe for a CSV file."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from harp_dac.support.errors import UserError

HEADER_LINES = 50
"""The number of lines in which a table's header is looked for, since a title may precede it."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_QUOTED_CELL = re.compile(r'\s*"((?:[^"]|"")*)"\s*')


def read_text(path: Path) -> str:
    """Return the text of a UTF-8 file, or raise a `UserError` that says how to save it as one."""
    try:
        text = path.read_text("utf-8-sig")
    except UnicodeDecodeError:
        raise not_utf8(path) from None
    if "\0" in text[:2]:
        raise not_utf8(path)
    return text


def not_utf8(path: object) -> UserError:
    """Return the error for a file with invalid bytes, or that begins with a zero byte of UTF-16."""
    return UserError(
        f"{path}: it is not UTF-8 text. Save it as UTF-8 ('CSV UTF-8' in Excel), or convert it, "
        "as with `iconv -f UTF-16 -t UTF-8`."
    )


def find_header(lines: Iterable[str], wanted: set[str]) -> tuple[list[str], str] | None:
    """Find the header of a CSV table, which may have a title above it.

    Args:
        lines: The file's lines. An iterator is consumed up to and including the header.
        wanted: Column names in lower case. The header is the first line that has one of them.

    Returns:
        The names of all columns in lower case, and the delimiter. It is None if the first
        `HEADER_LINES` lines hold no header.
    """
    for line in islice(lines, HEADER_LINES):
        for delimiter in ",;\t|":
            try:
                cells = next(csv_rows([line], delimiter), [])
            except csv.Error:
                continue
            columns = [cell.strip().lower() for cell in cells]
            if wanted.intersection(columns):
                return columns, delimiter
    return None


def csv_rows(lines: Iterable[str], delimiter: str = ",") -> Iterator[list[str]]:
    """Return the cells of each row of a table.

    Between tabs or bars a row is one line, and quotation marks are text, since corpora do not
    escape them there. A cell still loses its marks if it is quoted whole, as spreadsheets do it.

    Raises:
        csv.Error: If the lines are not CSV.
    """
    if delimiter in ",;":
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = csv.reader(lines, delimiter=delimiter, quoting=csv.QUOTE_NONE)
    return ([_unquoted(cell) if '"' in cell else cell for cell in cells] for cells in rows)


def _unquoted(cell: str) -> str:
    quoted = _QUOTED_CELL.fullmatch(cell)
    return quoted[1].replace('""', '"') if quoted else cell


def size_text(count: float) -> str:
    """Return `count` bytes as text, in GB or MB."""
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def as_cell(text: str) -> str:
    """Return `text` for a CSV cell, after an apostrophe if a spreadsheet might run it as a formula.

    Text that already begins with an apostrophe gets another.
    """
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def printable(text: str) -> str:
    """Return `text` with any bytes of a file name that are not UTF-8 written as escapes."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def from_cell(cell: str) -> str:
    """Return the text for which `as_cell` gave `cell`."""
    return cell[1:] if cell.startswith("'") and cell.startswith(_FORMULA_STARTS, 1) else cell
