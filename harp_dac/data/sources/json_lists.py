"""Read file lists in JSON: JSON Lines, as in NeMo and audiocraft, or a JSON array."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from itertools import starmap
from typing import NamedTuple

from harp_dac.data.sources.lines import (
    head_text,
    is_blank_or_comment,
    lines_of,
    locate_rows,
    parse_seconds,
)
from harp_dac.data.sources.manifest import ID_COLUMNS, SPEAKER_COLUMNS, TEXT_COLUMNS
from harp_dac.data.sources.registered import Label
from harp_dac.support.errors import UserError

_Objects = Iterator[tuple[object, str]]
_NEMO_PATH_KEYS = ("audio_filepath", "audio_filename")
_MAX_DOCUMENT = 2**28  # In characters. An array is parsed whole, and may be one line.

OBJECT_LINE = re.compile(r'\s*\{\s*"')
"""This matches the beginning of a line of JSON Lines."""
# This matches the first line of an array, or of an object that is spread over several lines. It
# does not match "[live] a.wav", which is a file's name.
_DOCUMENT_START = re.compile(r'\s*(\[\s*($|[{"]|\]\s*$)|\{\s*$)')
_SPACE = re.compile(r"\s*")
_DECODER = json.JSONDecoder(strict=False)  # A transcript may hold a raw tab or control character.


class JsonRow(NamedTuple):
    """One file of a JSON list, or a segment of one.

    Attributes:
        name: The file's path.
        start: Where the segment starts, in seconds.
        end: Where it ends, in seconds. It is infinite for the end of the file.
        label: What else the list says of it.
    """

    name: str
    start: float
    end: float
    label: Label


def is_document(head: str) -> bool:
    """Return whether a list that begins with `head` is JSON that must be parsed as a whole."""
    first = next((line for line in head.splitlines() if not is_blank_or_comment(line)), "")
    return bool(_DOCUMENT_START.match(first))


def read_rows(path: str, bases: list[str]) -> Iterator[JsonRow]:
    """Return the entries of the JSON list `path`, whose paths may be relative to any of `bases`."""
    return map(JsonRow._make, locate_rows(starmap(_entry, objects_in(path)), bases))


def objects_in(path: str) -> _Objects:
    """Return each object of a JSON list, with its place for messages. A bad line gives None."""
    if is_document(head_text(path)):
        return _parse_document(path, lines_of(path, _MAX_DOCUMENT))
    return _parse_lines(path, lines_of(path))


def _parse_lines(path: str, lines: Iterator[str]) -> _Objects:
    for number, line in enumerate(lines, 1):
        if is_blank_or_comment(line):
            continue
        try:
            row = _DECODER.decode(line)
        except (ValueError, RecursionError):
            row = None  # The caller refuses it, and names the line.
        yield row, f"{path}: line {number}"


def _parse_document(path: str, lines: Iterator[str]) -> _Objects:
    """Parse an array of objects or of paths, or several values in a row, as `jq` prints them."""
    text = _without_comments(path, lines)
    number = 0
    position = 0
    while position < len(text):
        try:
            space = _SPACE.match(text, position)
            value, position = _DECODER.raw_decode(text, space.end() if space else position)
        except (ValueError, RecursionError) as error:
            raise UserError(f"{path}: it starts as a JSON array or object, but: {error}") from None
        rows = value if isinstance(value, list) else [value]
        for row in rows:
            number += 1
            yield {"path": row} if isinstance(row, str) else row, f"{path}: entry {number}"


def _without_comments(path: str, lines: Iterator[str]) -> str:
    """Join the lines. Comments become blank lines, so that an error's line number stays right."""
    kept = []
    size = 0
    for line in lines:
        kept.append("\n" if is_blank_or_comment(line) else line)
        size += len(line)
        if size > _MAX_DOCUMENT:
            raise UserError(f"{path}: it is too large for a JSON array. Save it as JSON Lines.")
    return "".join(kept).rstrip()


def _entry(row: object, place: str) -> JsonRow:
    fields = row if isinstance(row, dict) else {}
    path_key = next((key for key in _NEMO_PATH_KEYS if key in fields), "path")
    name = fields.get(path_key)
    if not (isinstance(name, str) and name):
        raise UserError(f"{place} is not a JSON object with a path or an audio_filepath")
    start = parse_seconds(fields.get("offset") or 0, place)
    end = math.inf
    # NeMo's duration selects a segment, and 0 means the rest of the file. audiocraft's duration
    # only describes the file.
    if path_key in _NEMO_PATH_KEYS or "offset" in fields:
        duration = parse_seconds(fields.get("duration") or 0, place)
        if duration:
            end = start + duration

    def first_of(names: Iterable[str]) -> str | None:
        values = (fields.get(name) for name in names)
        return next((str(value) for value in values if type(value) in (str, int)), None)

    text = next((fields[name] for name in TEXT_COLUMNS if isinstance(fields.get(name), str)), None)
    return JsonRow(
        name, start, end, Label(None, text, first_of(SPEAKER_COLUMNS), first_of(ID_COLUMNS))
    )
