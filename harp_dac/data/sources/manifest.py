"""Read plain and CSV file lists, as programs, people and spreadsheets save them."""

import csv
import math
import os
from collections.abc import Collection, Iterator
from functools import partial
from itertools import chain, islice

from harp_dac.data.audio.decoding import extension
from harp_dac.data.sources.lines import read_names
from harp_dac.support.errors import UserError
from harp_dac.support.text import HEADER_LINES, find_header

_MISSING_VALUES = ("", "na", "n/a", "null", "none", "-")


def manifest_rows(
    path: str, relative_path: str, endings: Collection[str]
) -> Iterator[tuple[str, float]]:
    """Read a list that has one path on each line, or a table that has a `path` column.

    Args:
        path: The list's file.
        relative_path: The folder to which its paths are relative, or "" to find that out.
        endings: The extensions of the wanted files, by which a row is told from a comment.

    Returns:
        Each row's path, and its `loudness` column in LUFS or NaN.

    Raises:
        UserError: If the file is neither kind of list, or a loudness is not a number.
    """
    return read_names(path, partial(_parse_rows, path, endings), bases_of(path, relative_path))


def bases_of(path: str, relative_path: str) -> list[str]:
    """Return the folders to which the names in the list `path` may be relative.

    That is `relative_path` if it is given. Otherwise it is the working directory, as in
    audiotools, or the list's own folder.
    """
    return [relative_path] if relative_path else ["", os.path.dirname(path)]


def _parse_rows(
    path: str, endings: Collection[str], lines: Iterator[str]
) -> Iterator[tuple[str, float]]:
    columns, delimiter, body = _read_header(path, endings, lines)
    path_column = columns.index("path")
    loudness_column = columns.index("loudness") if "loudness" in columns else None
    try:
        for cells in csv.reader(body, delimiter=delimiter, skipinitialspace=True):
            if len(columns) == 1 and len(cells) > 1:  # An unquoted delimiter is part of the name.
                cells = [delimiter.join(cells).rstrip(delimiter)]
            name = cells[path_column].strip() if path_column < len(cells) else ""
            is_repeated_header = name.lower() == "path"
            is_comment = name.startswith("#") and extension(name) not in endings
            if not name or is_repeated_header or is_comment:
                continue
            loudness = math.nan
            # A row that names no file, such as a total, may hold anything in its other cells.
            if (
                loudness_column is not None
                and loudness_column < len(cells)
                and (extension(name) in endings or os.path.isfile(name))
            ):
                loudness = _parse_loudness(cells[loudness_column].strip(), name, path)
            yield name, loudness
    except csv.Error as error:
        raise UserError(f"{path}: not a readable CSV file: {error}") from None


def _read_header(
    path: str, endings: Collection[str], lines: Iterator[str]
) -> tuple[list[str], str, Iterator[str]]:
    """Return the names of the columns, the delimiter, and the lines below the header.

    A list without a header is treated as a table with the single column `path`.
    """
    head = list(islice(lines, HEADER_LINES))
    rest_of_head = iter(head)
    header = find_header(rest_of_head, {"path"})
    if header is not None:
        columns, delimiter = header
        return columns, delimiter, chain(rest_of_head, lines)
    names = [line.strip().strip('"') for line in head if line.strip()]
    if not any(extension(name) in (*endings, ".tar") or os.path.isfile(name) for name in names):
        start = names[0][:80] if names else ""
        raise UserError(
            f"{path}: no column is named 'path', and no line is a file; it starts {start!r}"
        )
    return ["path"], "\t", chain(head, lines)


def _parse_loudness(cell: str, name: str, path: str) -> float:
    if cell.lower() in _MISSING_VALUES:
        return math.nan
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise UserError(f"{path}: the loudness of {name} is {cell!r}, not a number") from None
