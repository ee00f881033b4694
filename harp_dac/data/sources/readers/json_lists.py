"""Read lists in JSON: JSON Lines, as in NeMo and audiocraft, or a JSON array."""

import json
import re
from collections.abc import Iterator

from harp_dac.data.sources.readers.columns import Fields, entries_of, rows_of
from harp_dac.data.sources.readers.lines import (
    bases_of,
    head_text,
    is_blank_or_comment,
    lines_of,
    locate_rows,
)
from harp_dac.data.sources.readers.rows import Reading, Row
from harp_dac.plugins.registry import register_source
from harp_dac.support.errors import UserError

_Objects = Iterator[tuple[str, Fields]]
_MAX_DOCUMENT = 2**28  # In characters. An array is parsed whole, and may be one line.

OBJECT_LINE = re.compile(r'\s*\{\s*"')
"""This matches the beginning of a line of JSON Lines."""
# This matches the first line of an array, or of an object that is spread over several lines. It
# does not match "[live] a.wav", which is a file's name.
_DOCUMENT_START = re.compile(r'\s*(\[\s*($|[{"]|\]\s*$)|\{\s*$)')
_SPACE = re.compile(r"\s*")
_DECODER = json.JSONDecoder(strict=False)  # A transcript may hold a raw tab or control character.


def is_document(head: str) -> bool:
    """Return whether a list that begins with `head` is JSON that must be parsed as a whole."""
    first = next((line for line in head.splitlines() if not is_blank_or_comment(line)), "")
    return bool(_DOCUMENT_START.match(first))


@register_source("jsonl")
def json_rows(location: str, reading: Reading) -> Iterator[Row]:
    """List the files and segments of JSON Lines or of a JSON array."""
    entries = entries_of(objects_in(location), reading)
    return rows_of(locate_rows(entries, bases_of(location, reading.relative_path)), reading)


def objects_in(path: str) -> _Objects:
    """Return the place of each object in a JSON list, for messages, and the object."""
    if is_document(head_text(path)):
        return _parse_document(path, lines_of(path, _MAX_DOCUMENT))
    return _parse_lines(path, lines_of(path))


def parse_object(text: str, place: str) -> Fields:
    try:
        return _as_object(_DECODER.decode(text), place)
    except json.JSONDecodeError as error:
        raise UserError(
            f"{place} is not a JSON object: {error.msg} at column {error.colno}"
        ) from None
    except RecursionError:
        raise UserError(f"{place}: its JSON is nested too deeply") from None
    except ValueError as error:
        raise UserError(f"{place}: {error}") from None


def _as_object(value: object, place: str) -> Fields:
    if not isinstance(value, dict):
        raise UserError(f"{place} is not a JSON object")
    return value


def _parse_lines(path: str, lines: Iterator[str]) -> _Objects:
    for number, line in enumerate(lines, 1):
        if not is_blank_or_comment(line):
            place = f"{path}: line {number}"
            yield place, parse_object(line, place)


def _parse_document(path: str, lines: Iterator[str]) -> _Objects:
    """Parse an array of objects or of paths, or several values in a row, as `jq` prints them."""
    text = _without_comments(path, lines)
    number = 0
    position = 0
    while position < len(text):
        try:
            space = _SPACE.match(text, position)
            value, position = _DECODER.raw_decode(text, space.end() if space else position)
        except RecursionError:
            raise UserError(f"{path}: its JSON is nested too deeply") from None
        except ValueError as error:
            raise UserError(f"{path}: it starts as a JSON array or object, but: {error}") from None
        rows = value if isinstance(value, list) else [value]
        for row in rows:
            number += 1
            place = f"{path}: entry {number}"
            yield place, {"path": row} if isinstance(row, str) else _as_object(row, place)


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
