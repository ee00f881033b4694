"""Recognise a file list by its content, and register a data source for each kind.

The kinds here are `list` (plain, CSV or `path|text`), `jsonl` (audiocraft and NeMo), `kaldi`
(`wav.scp`) and `shard` (a WebDataset tar archive). docs/data.md describes them.
"""

import math
import os
import re
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.containers import HEAD_BYTES, PARQUET, begins_as_audio, container_with
from harp_dac.data.audio.decoding import as_unreadable, extension, is_audio_name, segment_name
from harp_dac.data.audio.shards import index_of, is_tar
from harp_dac.data.sources.json_lists import OBJECT_LINE, is_document, objects_in, read_rows
from harp_dac.data.sources.lhotse import is_lhotse
from harp_dac.data.sources.lines import (
    LIST_ENDINGS,
    head_of,
    head_text,
    is_blank_or_comment,
    lines_of,
    locate_rows,
    parse_seconds,
)
from harp_dac.data.sources.manifest import bases_of, is_piped, listed_files
from harp_dac.data.sources.parquet_tables import parquet_rows
from harp_dac.data.sources.registered import Label, Row
from harp_dac.plugins.registry import register_source
from harp_dac.support.errors import UserError
from harp_dac.support.text import HEADER_LINES, find_header

if TYPE_CHECKING:
    from harp_dac.data.sources.listing import Finder

_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19\x1b-\x1f]")
# A tenth of random bytes are control characters, and uncompressed audio has even more.
_MAX_CONTROL_FRACTION = 0.05


def kind_of(path: str, finder: "Finder") -> str | None:
    """Return the name of the data source that reads the file `path`, or None if it is no list.

    The file must exist. `finder` says which extensions are audio, and where relative paths begin.
    """
    if extension(path) in finder.extensions:
        return None
    with open(path, "rb") as file:
        container = container_with(file.read(HEAD_BYTES))
    if container is PARQUET:
        return "parquet" if finder.wants_audio else None
    if is_tar(head_of(path)):
        return "shard"
    text = head_text(path)
    if _is_binary(path, text):
        return None
    if is_document(text):
        return _json_kind(path)
    first_lines = [line.strip() for line in islice(lines_of(path), HEADER_LINES)]
    lines = [line for line in first_lines if not is_blank_or_comment(line)]
    if lines and OBJECT_LINE.match(lines[0]):
        return _json_kind(path)
    if is_piped(path, lines, finder.extensions):
        return "list"
    if not lines or find_header(first_lines, {"path"}):  # A header may start with "#".
        return "list"
    if any(map(OBJECT_LINE.match, lines)):  # The JSON reader will name the line that is not JSON.
        return "jsonl"
    return "kaldi" if _is_kaldi_list(path, lines[0], finder) else "list"


def _json_kind(path: str) -> str:
    first, _ = next(objects_in(path), (None, ""))
    return "lhotse" if is_lhotse(first) else "jsonl"


def _is_binary(path: str, head: str) -> bool:
    """Return whether the file `path`, which begins with the text `head`, is meant as no list."""
    if begins_as_audio(head_of(path)):
        return True
    if extension(path.removesuffix(".gz")) in LIST_ENDINGS:
        return False
    return len(_CONTROL_CHARACTER.findall(head)) > _MAX_CONTROL_FRACTION * len(head)


def _is_kaldi_list(path: str, first_line: str, finder: "Finder") -> bool:
    """Return whether a list's first line is `KEY FILE`, and not a path that holds a space."""

    def exists(name: str) -> bool:
        return any(os.path.exists(os.path.join(base, name)) for base in _kaldi_bases(path, finder))

    fields = first_line.split(None, 1)
    if len(fields) == 1 or exists(first_line):
        return False
    value = fields[1]
    is_named_scp = extension(path.removesuffix(".gz")) == ".scp"
    is_command = value.endswith("|")
    return is_named_scp or value.startswith("/") or is_command or exists(value)


@register_source("list")
def _plain_or_csv(location: str, finder: "Finder") -> Iterator[Row]:
    """List the files of a plain, CSV or `path|text` list, and what its shards and tables hold."""
    for name, loudness, label in listed_files(location, finder.relative_path, finder.extensions):
        is_audio = is_audio_name(name, finder.extensions)
        if not (is_audio or os.path.isfile(name)):
            finder.skip(location, f"the row {os.path.basename(name) or name!r} is no file")
        elif not is_audio and extension(name) == ".tar":
            yield from shard(name, finder)
        elif not is_audio and finder.is_table(name):
            yield from parquet_rows(name, finder)
        else:
            if any(label):
                finder.add_label(name, label)
            yield Row(name, loudness)


@register_source("shard")
def shard(location: str, finder: "Finder") -> Iterator[Row]:
    """List the members of the tar file `location` that `finder` wants, as `location/MEMBER`."""
    try:
        with as_unreadable():
            index = index_of(location)
    except UnreadableAudio as cause:
        finder.skip(location, str(cause))
        return
    if index.damage:
        finder.skip(location, index.damage)
    for name in filter(finder.is_wanted, index.unread):
        finder.leave_out(
            f"{location}/{name}",
            "it is a link or a sparse file, or its name is unsafe. `tar --dereference "
            "--hard-dereference` stores the files that links lead to",
            is_file=False,
        )
    for name in index.names():
        if finder.is_wanted(name):
            yield Row(f"{location}/{name}")
        else:
            finder.pass_over(f"{location}/{name}")


@register_source("jsonl")
def _json(location: str, finder: "Finder") -> Iterator[Row]:
    """List the files and segments of JSON Lines or of a JSON array."""
    bases = bases_of(location, finder.relative_path)
    for name, start, end, label in read_rows(location, bases):
        if start > 0 or end < math.inf:
            name = segment_name(name, start, end)
        finder.add_label(name, label)
        yield Row(name)


@register_source("kaldi")
def _kaldi(location: str, finder: "Finder") -> Iterator[Row]:
    """List the recordings of a `wav.scp`, or their utterances if it has `segments` beside it."""
    refused: dict[str, str] = {}  # the cause, by the recording's key

    def parse(lines: Iterator[str]) -> Iterator[tuple[str, str]]:
        for line in lines:
            if is_blank_or_comment(line):
                continue
            fields = line.strip().split(None, 1)
            key = fields[0]
            if len(fields) == 1:
                refused[key] = "names no file"
            elif fields[1].endswith("|"):
                refused[key] = "is a command, which is never run. List the audio file itself"
            elif re.search(r"\.ark:\d+$", fields[1]):
                refused[key] = "lies in a Kaldi archive, which cannot be read"
            else:
                yield fields[1], key

    recordings = locate_rows(parse(lines_of(location)), _kaldi_bases(location, finder))
    transcripts, speakers = (
        _kaldi_table(location, name) if finder.labels is not None else {}
        for name in ("text", "utt2spk")
    )

    def labelled_row(name: str, key: str) -> Row:
        finder.add_label(name, Label(key, transcripts.get(key), speakers.get(key)))
        return Row(name)

    segments = _file_beside(location, "segments")
    if segments is None:
        for name, key in recordings:
            yield labelled_row(name, key)
    else:
        names = {key: name for name, key in recordings}
        for utterance, recording, start, end in _kaldi_segments(segments):
            if recording in names:
                yield labelled_row(segment_name(names[recording], start, end), utterance)
            elif recording not in refused:
                refused[recording] = f"is missing, though {segments} names it"
    for key, cause in refused.items():
        finder.skip(f"{location}: {key}", f"this recording {cause}")


def _file_beside(location: str, name: str) -> str | None:
    """Return the file `name` or `name.gz` in the folder of the list `location`, if it exists."""
    path = os.path.join(os.path.dirname(location), name)
    for candidate in (path, f"{path}.gz"):
        if os.path.isfile(candidate):
            return candidate
    return None


def _kaldi_table(location: str, name: str) -> dict[str, str]:
    """Return what the file `name` beside the list says of each utterance, by its key."""
    path = _file_beside(location, name)
    if path is None:
        return {}
    rows = (line.split(None, 1) for line in lines_of(path))
    return {row[0]: row[1].strip() for row in rows if len(row) == 2}


def _kaldi_bases(path: str, finder: "Finder") -> list[str]:
    """Return the folders to which the paths in the Kaldi list `path` may be relative.

    They are those of `bases_of`, and RECIPE for a list at `RECIPE/data/train/wav.scp`.
    """
    recipe = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(path))))
    return [*bases_of(path, finder.relative_path), recipe]


def _kaldi_segments(path: str) -> Iterator[tuple[str, str, float, float]]:
    """Yield each line's utterance key, recording key, and start and end in seconds."""
    for number, line in enumerate(lines_of(path), 1):
        if is_blank_or_comment(line):
            continue
        fields = line.split()
        place = f"{path}: line {number}"
        if len(fields) not in (4, 5):  # A fifth field is a channel, which is ignored.
            raise UserError(f"{place} is not 'utterance recording start end'")
        utterance, recording, start, end = fields[:4]
        is_open_ended = re.fullmatch(r"-1(\.0*)?", end)
        end_seconds = math.inf if is_open_ended else parse_seconds(end, place)
        yield utterance, recording, parse_seconds(start, place), end_seconds
