"""Read plain, CSV and `path|text` lists, as programs, people and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from harp_dac.data.audio.decoding import extension, is_audio_name
from harp_dac.data.sources.readers.columns import NAMES, Fields, entries_of, plain_name, rows_of
from harp_dac.data.sources.readers.lines import (
    bases_of,
    is_blank_or_comment,
    lines_of,
    locate_names,
    locate_rows,
    names_a_file,
)
from harp_dac.data.sources.readers.rows import Reading, Row
from harp_dac.plugins.registry import register_source
from harp_dac.support.errors import UserError
from harp_dac.support.text import HEADER_LINES, csv_rows, from_cell

OWN_COLUMNS = ["path", "start", "end", "channel", "split"]
"""A table that `manifest` wrote begins with these columns."""

_PROSE = re.compile(r"\s|[.?!,\u3002\uff01\uff0c\uff1f]$")


class _Layout(NamedTuple):
    """A table's columns and delimiter, the lines above its rows, and whether one was a header."""

    columns: list[str]
    delimiter: str
    skipped_lines: int
    has_header: bool = True


@register_source("list", "common_voice")
def text_rows(location: str, reading: Reading) -> Iterator[Row]:
    """List the files of a plain, CSV or `path|text` list."""
    bases = bases_of(location, reading.relative_path)
    lines = lines_of(location)
    head = list(islice(lines, HEADER_LINES))
    layout = _find_layout(location, head, bases, reading)
    if layout is None:
        return (
            Row(name, {}) for name in locate_names(_plain_names(chain(head, lines), reading), bases)
        )
    records = _records(location, chain(head[layout.skipped_lines :], lines), layout, reading)
    return rows_of(locate_rows(entries_of(records, reading), bases), reading)


def _plain_names(lines: Iterator[str], reading: Reading) -> Iterator[str]:
    for line in lines:
        name = line.strip()
        if name[:1] == '"':
            name = _cells(name, "\t")[0]
        if name and not (name[0] == "#" and extension(name) not in reading.extensions):
            yield name


def _cells(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return [cell.strip() for cell in next(csv_rows([line], delimiter), [""]) or [""]]
    return [cell.strip() for cell in line.split(delimiter)]


def _find_layout(path: str, head: list[str], bases: list[str], reading: Reading) -> _Layout | None:
    """Find a table's columns in its first lines, of which some may be a title. None is a list."""

    def is_audio(cell: str) -> bool:
        return is_audio_name(cell, (*reading.extensions, ".tar", ".parquet"))

    audio_names = {*NAMES["audio"], plain_name(reading.columns.get("audio") or "path")}
    known = {name for names in NAMES.values() for name in names}
    above = None  # the last line so far that could be a header with unknown names
    for number, line in enumerate(head):
        splits = {delimiter: _cells(line, delimiter) for delimiter in "|\t;,"}
        is_row = is_audio(line.strip()) or any(map(is_audio, chain(*splits.values())))
        firsts = {splits[delimiter][0] for delimiter in "|\t"}  # These may be stems.
        is_row |= any(
            plain_name(cell) not in known and names_a_file(cell, bases) for cell in firsts
        )
        for delimiter in () if is_row else ",;\t|":
            if audio_names.intersection(map(plain_name, splits[delimiter])):
                return _Layout(splits[delimiter], delimiter, number + 1)
        if is_blank_or_comment(line):
            continue
        if not is_row:
            above = number
            continue
        for delimiter, cells in splits.items():
            header = [] if above is None else _cells(head[above], delimiter)
            is_header = known.intersection(map(plain_name, header)) or delimiter != "|"
            if above is not None and 1 < len(cells) == len(header) and is_header:
                if not any(map(is_audio, cells)):
                    header[0] = "path"  # It holds stems.
                return _Layout(header, delimiter, above + 1)
            if delimiter in "|\t" and any(cells[1:]):
                rows = [_cells(row, delimiter) for row in head[number:]]
                rows = [row for row in rows if len(row) == len(cells)]
                columns = _guess_columns(path, rows, delimiter, is_audio(cells[0]))
                return _Layout(columns, delimiter, number, has_header=False)
        if is_audio(line.strip().strip('"')) or names_a_file(line.strip(), bases):
            return None
        break
    start = next((line.strip()[:80] for line in head if line.strip()), "")
    raise UserError(
        f"{path}: no column is named 'path', and no line is a file; it starts {start!r}"
    )


def _guess_columns(
    path: str, rows: list[list[str]], delimiter: str, has_extensions: bool
) -> list[str]:
    """Name the fields of a list without a header, if only one of them can be the text."""
    fields = list(zip(*rows, strict=True))
    filled = [n for n in range(1, len(fields)) if any(fields[n])]
    words = [n for n in filled if not all(value.isdecimal() for value in fields[n])]
    if filled == [1] and delimiter == "|":  # After a tab, a number is fairseq's count of samples.
        words = filled
    prose = [n for n in words if any(map(_PROSE.search, fields[n]))]
    if not has_extensions and filled == [1, 2]:
        prose = [2] if 1 in prose else prose  # LJSpeech has the text before normalising first.
    elif filled == [1, 2] and prose == [1] and 2 in words:
        prose = words  # It may be a name with a space, and a text of one word.
    candidates = prose or (words[-1:] if len(filled) <= 2 else words)
    if len(candidates) > 1:
        raise UserError(
            f"{path}: fields {' and '.join(str(n + 1) for n in candidates)} could each be the "
            "text. Add a first line that names the fields, such as path|speaker|text."
        )
    columns = ["path", *(f"field_{n + 1}" for n in range(1, len(fields)))]
    others = [n for n in filled if n not in candidates and not any(map(_PROSE.search, fields[n]))]
    for n in candidates:
        columns[n] = "text"
        if others and (len(filled) == 2 or others[0] == 1):
            columns[others[0]] = "speaker"
    return columns


def _records(
    path: str, lines: Iterator[str], layout: _Layout, reading: Reading
) -> Iterator[tuple[str, Fields]]:
    columns, delimiter = layout.columns, layout.delimiter
    names = [plain_name(name) for name in columns if name]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise UserError(f"{path}: two columns are called {repeated[0]}. Rename one.")
    header = delimiter.join(columns).lower()  # Files that were joined repeat it.
    is_ours = columns[: len(OWN_COLUMNS)] == OWN_COLUMNS
    widths = set()  # An empty cell too many is harmless only if every row has it.
    for place, row, cells in _rows(path, lines, layout, reading):
        is_comment = is_blank_or_comment(row) and not _count_audio(row, delimiter, reading)
        if not any(cells) or row.lower() == header or is_comment:
            continue
        if len(columns) == 1:  # An unquoted delimiter is part of the name.
            cells = [row.rstrip(delimiter).strip()]
        if len(cells) >= len(columns) or (
            not layout.has_header and _count_audio(row, delimiter, reading)
        ):
            widths.add(len(cells))
        if any(cells[len(columns) :]) or len(widths) > 1:
            raise UserError(
                f"{place} has {len(cells)} cells, which does not fit the lines above it. If a text "
                f"holds a {delimiter!r}, put it between quotation marks in a table with commas."
            )
        cells += [""] * (len(columns) - len(cells))
        values = map(from_cell, cells) if is_ours else cells
        yield place, dict(zip(columns, values, strict=False))


def _rows(
    path: str, lines: Iterator[str], layout: _Layout, reading: Reading
) -> Iterator[tuple[str, str, list[str]]]:
    """Yield each row's place, text and cells. Refuse a quotation that joins or divides rows."""
    columns, delimiter, number, _ = layout

    def counted() -> Iterator[str]:
        nonlocal number
        for line in lines:
            number += 1
            yield line

    is_open = False  # whether the row before has left a quotation open
    was_piece = False
    try:
        for cells in csv_rows(counted(), delimiter):
            row = delimiter.join(cells)
            if "\n" in row and _count_audio(row, delimiter, reading) > 1:
                raise csv.Error("a quotation swallows the next row")
            is_piece = len(cells) < len(columns) and not _count_audio(row, delimiter, reading)
            if is_open and '"' in row and (was_piece or is_piece):
                raise csv.Error("a cell holds a line break, which needs commas between the cells")
            is_open, was_piece = delimiter in "\t|" and row.count('"') % 2 == 1, is_piece
            yield f"{path}: line {number}", row, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise UserError(
            f"{path}: line {number} is not valid CSV: {error}. Put a cell that holds quotation "
            "marks between marks, and double its own."
        ) from None


def _count_audio(text: str, delimiter: str, reading: Reading) -> int:
    """Return the number of lines of `text` that have a cell which names audio."""
    return sum(
        any(is_audio_name(cell.strip(' "'), reading.extensions) for cell in line.split(delimiter))
        for line in text.splitlines()
    )
