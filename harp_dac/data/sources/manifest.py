"""Read plain, CSV and `path|text` lists, as programs, people and spreadsheets save them."""

import csv
import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from harp_dac.data.audio.decoding import AUDIO_EXTENSIONS, extension, is_audio_name
from harp_dac.data.sources.lines import is_blank_or_comment, lines_of, locate_rows
from harp_dac.data.sources.registered import Label
from harp_dac.support.errors import UserError
from harp_dac.support.text import HEADER_LINES, csv_rows, find_header

TEXT_COLUMNS = (
    *("text", "sentence", "transcript", "transcription", "normalized_text", "text_normalized"),
    *("raw_text", "raw_transcription"),
)
"""The names under which tables keep a transcript. The first that a table has is used."""
SPEAKER_COLUMNS = ("speaker", "speaker_id", "client_id")
"""The same for the speaker."""
ID_COLUMNS = ("key", "id", "utterance_id", "utt_id", "segment_id", "audio_id")
"""The same for the row's own name."""

_MISSING_VALUES = ("", "na", "n/a", "null", "none", "-")
_Cells = list[str]


class Listed(NamedTuple):
    """One row of a list: its file's path, its loudness in LUFS or NaN, and what else it says."""

    name: str
    loudness: float
    label: Label


def listed_files(
    path: str,
    relative_path: str,
    endings: Collection[str] = AUDIO_EXTENSIONS,
) -> Iterator[Listed]:
    """Read a list of paths, a table that has a `path` column, or lines of `path|text`.

    Args:
        path: The list's file.
        relative_path: The folder to which its paths are relative, or "" to find that out.
        endings: The extensions of the wanted files, by which a row is told from a comment.

    Raises:
        UserError: If the file is no such list, or a loudness is not a number.
    """
    bases = bases_of(path, relative_path, above=1)
    if not relative_path:  # Common Voice and LJSpeech keep their audio in these.
        bases += [os.path.join(os.path.dirname(path), name) for name in ("clips", "wavs")]
    return map(Listed._make, locate_rows(_parse_rows(path, endings), bases))


def bases_of(path: str, relative_path: str, above: int = 0) -> list[str]:
    """Return the folders to which the names in the list `path` may be relative.

    That is `relative_path` if it is given. Otherwise it is the working directory, as in
    audiotools, the list's own folder, or one of the `above` folders above that.
    """
    if relative_path:
        return [relative_path]
    folder = os.path.dirname(path)
    higher = (os.path.join(folder, *[".."] * count) for count in range(1, above + 1))
    return ["", folder, *map(os.path.normpath, higher)]


def is_piped(path: str, head: Sequence[str], endings: Collection[str]) -> bool:
    """Return whether the list `path`, whose first lines are `head`, has lines of `path|text`."""
    for line in head:
        first, bar, rest = line.strip().partition("|")
        # Kaldi's commands end in a bar, and have a space after their key.
        is_command = (not rest or rest.endswith("|")) and len(first.split()) > 1
        is_command = is_command and not os.path.isfile(os.path.join(os.path.dirname(path), first))
        if bar and not is_command and _piped_name(path, first, endings):
            return True
        if find_header([line], {"path"}):
            break
    return False


def _piped_name(path: str, field: str, endings: Collection[str]) -> str | None:
    """Return the file that the first `field` of a line names, or None if it names none."""
    name = field.strip().strip('"')
    if is_audio_name(name, endings):
        return name
    # LJSpeech lists only the stems.
    folders = (os.path.join(os.path.dirname(path), inner) for inner in ("wavs", ""))
    exists = any(os.path.isfile(os.path.join(folder, f"{name}.wav")) for folder in folders)
    return f"{name}.wav" if exists else None


def _parse_rows(path: str, endings: Collection[str]) -> Iterator[Listed]:
    lines = lines_of(path)
    head = list(islice(lines, HEADER_LINES))
    if is_piped(path, head, endings):
        yield from _parse_piped(path, endings, head, chain(head, lines))
        return
    columns, delimiter, body = _read_header(path, endings, head, lines)

    def reader_of(names: Iterable[str]) -> Callable[[_Cells], str]:
        """Return a function that gives a row's cell in the first of these columns, or ""."""
        index = next((columns.index(name) for name in names if name in columns), math.inf)
        return lambda cells: cells[int(index)].strip() if index < len(cells) else ""

    name_in, loudness_in = reader_of(["path"]), reader_of(["loudness"])
    label_readers = [reader_of(names) for names in (TEXT_COLUMNS, SPEAKER_COLUMNS, ID_COLUMNS)]

    def is_row(line: str) -> bool:
        return is_audio_name(name_in(line.split(delimiter)).strip('"'), endings)

    name = "the header"
    try:
        for cells in csv_rows(body, delimiter):
            row = delimiter.join(cells)
            if "\n" in row and sum(map(is_row, row.splitlines())) > 1:
                raise csv.Error("a quotation swallows the next row")
            if len(columns) == 1 and len(cells) > 1:  # An unquoted delimiter is part of the name.
                cells = [row.rstrip(delimiter)]
            name = name_in(cells)
            is_repeated_header = name.lower() == "path"
            is_comment = name.startswith("#") and extension(name) not in endings
            if not name or is_repeated_header or is_comment:
                continue
            loudness = math.nan
            # A row that names no file, such as a total, may hold anything in its other cells.
            if loudness_in(cells) and (extension(name) in endings or os.path.isfile(name)):
                loudness = _parse_loudness(loudness_in(cells), name, path)
            label = Label(None, *(read(cells) or None for read in label_readers))
            yield Listed(name, loudness, label)
    except csv.Error as error:
        raise UserError(
            f"{path}: the row after {name} is not valid CSV: {error}. Put a cell that holds "
            "quotation marks between marks, and double its own."
        ) from None


def _parse_piped(
    path: str, endings: Collection[str], head: list[str], lines: Iterator[str]
) -> Iterator[Listed]:
    """Read lines of `path|text` or `path|speaker|text`."""
    rows = [fields for fields in map(_piped_fields, head) if _piped_name(path, fields[0], endings)]
    # A spreadsheet may add an empty column, and StyleTTS 2 puts the speaker's number last.
    has_spare_bar = all(len(fields) > 3 and not fields[-1] for fields in rows)
    is_speaker_last = all(len(f) > 2 and f[2].isdecimal() and not f[1].isdecimal() for f in rows)
    has_begun = False
    for line in lines:
        first, *fields = _piped_fields(line)
        name = _piped_name(path, first, endings)
        has_begun = has_begun or bool(name)  # A header may come first.
        if not (name or (has_begun and first and not is_blank_or_comment(line))):
            continue
        fields = (fields[:-1] if has_spare_bar else fields) or [""]
        text, speaker = fields[-1], fields[0] if len(fields) > 1 else ""
        if is_speaker_last and len(fields) == 2:
            text, speaker = speaker, text
        # In LJSpeech's lines, which name only stems, the middle is the text before normalising.
        if name != first or " " in speaker:
            speaker = ""
        stem = first if name and name != first else None
        yield Listed(name or first, math.nan, Label(None, text or None, speaker or None, stem))


def _piped_fields(line: str) -> list[str]:
    """Split a line at its bars. Quotation marks are text, unless the path is quoted too."""
    fields = next(csv_rows([line], "|")) if line.startswith('"') else line.split("|")
    return [field.strip() for field in fields]


def _read_header(
    path: str, endings: Collection[str], head: list[str], lines: Iterator[str]
) -> tuple[list[str], str, Iterator[str]]:
    """Return the names of the columns, the delimiter, and the lines below the header.

    The list is `head` and then `lines`. One without a header is a table of the one column `path`.
    """
    rest_of_head = iter(head)
    header = find_header(rest_of_head, {"path"})
    if header is not None:
        columns, delimiter = header
        return columns, delimiter, chain(rest_of_head, lines)
    names = [line.strip().strip('"') for line in head if line.strip()]
    with_containers = (*endings, ".tar", ".parquet")
    if not any(is_audio_name(name, with_containers) or os.path.isfile(name) for name in names):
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
