"""The data source `parquet`: a table whose rows hold or name audio, as Hugging Face's do."""

import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

from harp_dac.data.audio import parquet
from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.decoding import as_unreadable
from harp_dac.data.sources.readers.columns import (
    NAMES,
    Entry,
    Fields,
    choose_audio_column,
    entries_of,
    key_of,
    plain_name,
    rows_of,
)
from harp_dac.data.sources.readers.lines import bases_of, locate_rows
from harp_dac.data.sources.readers.rows import Reading, Row
from harp_dac.plugins.registry import register_source

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

_ROWS_AT_ONCE = 1024


def is_list_of_paths(path: str) -> bool:
    """Return whether the table `path` only names files, as one made from local files may."""
    with suppress(UnreadableAudio), as_unreadable():
        table = parquet.open_table(path)
        groups = range(table.num_row_groups)
        columns = parquet.layout_of(table).columns
        is_empty = all(_is_empty(table, column, group) for column in columns for group in groups)
        return is_empty and (bool(columns) or not _has_arrays(table))
    return False


@register_source("parquet")
def parquet_rows(location: str, reading: Reading) -> Iterator[Row]:
    """List the rows of a table as `location/ROW`, or the files that they name."""
    try:
        with as_unreadable():
            table = parquet.open_table(location)
            if is_list_of_paths(location):
                records = ((f"{location}: row {n}", row) for n, row in _fields(table, reading))
                bases = bases_of(location, reading.relative_path)
                yield from rows_of(locate_rows(entries_of(records, reading), bases), reading)
            else:
                yield from rows_of(_entries(location, table, reading), reading)
    except UnreadableAudio as cause:
        reading.error(
            location, f"the Parquet table is damaged or cut off: {' '.join(str(cause).split())}"
        )


def _is_empty(table: "ParquetFile", column: str, group: int) -> bool:
    chunk = parquet.chunk_of(table, column, group)
    return bool(chunk.statistics) and chunk.statistics.null_count == chunk.num_values


def _has_arrays(table: "ParquetFile") -> bool:
    leaves = map(table.schema.column, range(len(table.schema)))
    return any(
        leaf.max_repetition_level and parquet.is_named_as_audio(leaf.path) for leaf in leaves
    )


def _entries(location: str, table: "ParquetFile", reading: Reading) -> Iterator[Entry]:
    columns = [column.removesuffix(".bytes") for column in parquet.layout_of(table).columns]
    column = choose_audio_column(location, columns, reading)
    if column is None:
        reading.left_out.add(
            location,
            "no column holds the bytes of one audio file in each row. Cast the column to "
            "`datasets.Audio`, and save the table again",
            is_file=True,
        )
        return
    reading.tables[location] = table.metadata.num_rows
    prefix = location if column == columns[0] else f"{location}/{columns.index(column)}"

    def stem_of(fields: Fields) -> str:
        return Path((fields.get(column) or {}).get("path") or "").stem

    rest = _fields(table, reading)
    first = list(islice(rest, _ROWS_AT_ONCE))
    has_own_stems = len({stem_of(fields) for _, fields in first}) == len(first)
    for number, fields in chain(first, rest):
        if reading.keeps_labels and "key" not in fields:
            fields["key"] = (has_own_stems and stem_of(fields)) or key_of(fields)
        for other in columns:
            fields.pop(other, None)
        name = f"{prefix}/{number:06d}"
        yield Entry(name, name, fields)


def _fields(table: "ParquetFile", reading: Reading) -> Iterator[tuple[int, Fields]]:
    """Yield each row's number and its values, without any bytes, and with classes by name."""
    wanted = {
        *map(plain_name, reading.columns.values()),
        *(n for own in NAMES.values() for n in own),
    }
    leaves = [
        leaf.path
        for leaf in map(table.schema.column, range(len(table.schema)))
        if (leaf.physical_type != "BYTE_ARRAY" or leaf.logical_type.type != "NONE")
        and (reading.keeps_labels or plain_name(leaf.path.partition(".")[0]) in wanted)
    ]
    classes = {}
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        features = json.loads(table.metadata.metadata[b"huggingface"])["info"]["features"]
        classes = {n: dict(enumerate(f["names"])) for n, f in features.items() if "names" in f}
    batches = table.iter_batches(_ROWS_AT_ONCE, columns=leaves, use_threads=False)
    rows = (row for batch in batches for row in batch.to_pylist())
    for number in range(table.metadata.num_rows):
        fields = next(rows) if leaves else {}
        for name in classes.keys() & fields.keys():
            fields[name] = classes[name].get(fields[name], fields[name])
        yield number, fields
