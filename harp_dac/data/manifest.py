"""Plain and CSV lists of audio files, as programs, people and spreadsheets save them."""

import csv
import math
import os
from collections.abc import Collection, Iterator
from functools import partial
from itertools import chain, islice

from harp_dac.data.decoding import AUDIO_EXTENSIONS, extension
from harp_dac.data.lines import read_names
from harp_dac.support.errors import UserError
from harp_dac.support.text import HEADER_LINES, find_header


def read_manifest(path: str, relative_path: str = "") -> list[tuple[str, float]]:
    """Each row's file, and its `loudness` or NaN."""
    return list(manifest_rows(path, relative_path, AUDIO_EXTENSIONS))


def manifest_rows(path: str, relative_path: str, endings: Collection[str]) -> Iterator[tuple]:
    return read_names(path, partial(_rows, path, endings), bases_of(path, relative_path))


def bases_of(path: str, relative_path: str) -> list[str]:
    """Where a list's relative names may start: by default the working directory, as in
    audiotools, or the list's folder."""
    return [relative_path] if relative_path else ["", os.path.dirname(path)]


def _rows(path: str, endings: Collection[str], lines: Iterator[str]) -> Iterator[tuple[str, float]]:
    head = list(islice(lines, HEADER_LINES))
    below = iter(head)
    if header := find_header(below, {"path"}):
        columns, delimiter = header
    else:
        names = [line.strip().strip('"') for line in head if line.strip()]
        if not any(extension(name) in (*endings, ".tar") or os.path.isfile(name) for name in names):
            start = names[0][:80] if names else ""
            raise UserError(
                f"{path}: no column is named 'path', and no line is a file; it starts {start!r}"
            )
        below, columns, delimiter = iter(head), ["path"], "\t"
    place = columns.index("path")
    level = columns.index("loudness") if "loudness" in columns else math.inf
    try:
        for cells in csv.reader(chain(below, lines), delimiter=delimiter, skipinitialspace=True):
            if len(columns) == 1 and len(cells) > 1:  # an unquoted comma is part of the name
                cells = [delimiter.join(cells).rstrip(delimiter)]
            name = cells[place].strip() if place < len(cells) else ""
            is_comment = name.startswith("#") and extension(name) not in endings
            if name and name.lower() != "path" and not is_comment:
                # A row such as a total may hold anything in its other cells.
                has_level = level < len(cells) and (
                    extension(name) in endings or os.path.isfile(name)
                )
                yield (
                    name,
                    _loudness(cells[int(level)].strip(), name, path) if has_level else math.nan,
                )
    except csv.Error as error:
        raise UserError(f"{path}: not a readable CSV file: {error}") from None


def _loudness(cell: str, name: str, path: str) -> float:
    if cell.lower() in ("", "na", "n/a", "null", "none", "-"):
        return math.nan
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise UserError(f"{path}: the loudness of {name} is {cell!r}, not a number") from None
