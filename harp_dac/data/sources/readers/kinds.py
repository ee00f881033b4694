"""Recognise a list, table or archive by its content, and hand it to its reader."""

import os
import re
from collections.abc import Iterator
from itertools import islice

from harp_dac.data.audio.containers import (
    HEAD_BYTES,
    PARQUET,
    begins_as_audio,
    container_named,
    container_with,
)
from harp_dac.data.audio.decoding import extension, is_audio_name
from harp_dac.data.audio.shards import is_tar
from harp_dac.data.sources.readers.json_lists import OBJECT_LINE, is_document, json_rows, objects_in
from harp_dac.data.sources.readers.kaldi import is_kaldi_list, kaldi_rows
from harp_dac.data.sources.readers.lhotse import is_lhotse, lhotse_rows
from harp_dac.data.sources.readers.lines import (
    LIST_ENDINGS,
    head_of,
    head_text,
    is_blank_or_comment,
    lines_of,
)
from harp_dac.data.sources.readers.parquet_tables import parquet_rows
from harp_dac.data.sources.readers.rows import Reading, Row
from harp_dac.data.sources.readers.shards import shard_rows
from harp_dac.data.sources.readers.text_lists import text_rows
from harp_dac.support.text import HEADER_LINES, find_header

READERS = {
    "list": text_rows,
    "common_voice": text_rows,
    "jsonl": json_rows,
    "kaldi": kaldi_rows,
    "lhotse": lhotse_rows,
    "parquet": parquet_rows,
    "shard": shard_rows,
}
"""Our readers, by the prefix with which a user can ask for one."""

_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19\x1b-\x1f]")
# A tenth of random bytes are control characters, and uncompressed audio has even more.
_MAX_CONTROL_FRACTION = 0.05


def file_rows(path: str, reading: Reading, kind: str | None = None) -> Iterator[Row]:
    """Yield the rows of the existing file `path`, which is audio or of any `kind` in `READERS`."""
    kind = kind or kind_of(path, reading)
    if kind is None:
        yield Row(path, {})
        return
    for row in READERS[kind](path, reading):
        name = row.name
        if "\0" in name:
            reading.error(path, f"the row {name!r} is no file")
        elif name[-4:] in reading.extensions or is_audio_name(name, reading.extensions):
            yield row
        elif not os.path.isfile(name) and kind in ("list", "common_voice"):
            reading.error(path, f"the row {os.path.basename(name) or name!r} is no file")
        elif inner := kind_by_name(name, reading):
            shared = {
                label: row.labels[label] for label in ("split", "speaker") if label in row.labels
            }
            for own in READERS[inner](name, reading):
                yield Row(own.name, shared | own.labels)
        else:
            yield row


def kind_by_name(path: str, reading: Reading) -> str | None:
    """Return "shard" or "parquet" for a file that is named as one."""
    if extension(path) == ".tar":
        return "shard"
    is_table = container_named(extension(path)) is PARQUET
    return "parquet" if is_table and reading.wants_audio else None


def kind_of(path: str, reading: Reading) -> str | None:
    """Return the reader of the file `path`, or None if it is meant as a recording."""
    if extension(path) in reading.extensions:
        return None
    with open(path, "rb") as file:
        container = container_with(file.read(HEAD_BYTES))
    if container is PARQUET or kind_by_name(path, reading) == "parquet":
        return "parquet" if reading.wants_audio else None
    if is_tar(head_of(path)):
        return "shard"
    text = head_text(path)
    if _is_binary(path, text):
        return None
    lines = [] if is_document(text) else list(islice(lines_of(path), HEADER_LINES))
    content = [line.strip() for line in lines if not is_blank_or_comment(line)]
    if is_document(text) or any(map(OBJECT_LINE.match, content[:1])):
        _, first = next(objects_in(path), ("", {}))
        return "lhotse" if is_lhotse(first) else "jsonl"
    if not content or find_header(lines, {"path"}):  # A header may start with "#".
        return "list"
    if any(map(OBJECT_LINE.match, content)):  # The JSON reader will name the line that is not JSON.
        return "jsonl"
    return "kaldi" if is_kaldi_list(path, content, reading) else "list"


def _is_binary(path: str, head: str) -> bool:
    """Return whether the file `path`, which begins with the text `head`, is meant as no list."""
    if begins_as_audio(head_of(path)):
        return True
    if extension(path.removesuffix(".gz")) in LIST_ENDINGS:
        return False
    return len(_CONTROL_CHARACTER.findall(head)) > _MAX_CONTROL_FRACTION * len(head)
