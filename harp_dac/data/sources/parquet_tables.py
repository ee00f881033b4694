"""The data source `parquet`: a table whose rows hold audio files, as Hugging Face datasets do."""

import os
from collections.abc import Iterator
from itertools import chain, repeat
from typing import TYPE_CHECKING

from harp_dac.data.audio import parquet
from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.decoding import as_unreadable
from harp_dac.data.sources.manifest import ID_COLUMNS, SPEAKER_COLUMNS, TEXT_COLUMNS
from harp_dac.data.sources.registered import Label, Row
from harp_dac.plugins.registry import register_source

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

    from harp_dac.data.sources.listing import Finder


@register_source("parquet")
def parquet_rows(location: str, finder: "Finder") -> Iterator[Row]:
    """List the rows of a table as `location/ROW`, or what a folder or pattern of tables holds."""
    if not os.path.isfile(location):
        yield from finder.rows(location)
        return
    try:
        with as_unreadable():
            yield from _rows(location, parquet.open_table(location), finder)
    except UnreadableAudio as cause:
        finder.skip(location, f"not a whole Parquet table: {cause}")


def _rows(location: str, table: "ParquetFile", finder: "Finder") -> Iterator[Row]:
    columns, group_starts = parquet.layout_of(table)
    if not columns:
        kinds = parquet.feature_kinds(table)
        names = table.schema_arrow.names
        if any(kinds.get(name) == "Audio" or parquet.is_named_as_audio(name) for name in names):
            finder.leave_out(
                location,
                "no column holds the bytes of one audio file in each row. Cast the column to "
                "`datasets.Audio`, and save the table again",
            )
        return
    finder.tables.add(location)
    column, *others = columns
    if others:
        finder.leave_out(location, f"its column {others[0]}, since only {column} is read", False)
    labels = _labels(table, column) if finder.labels is not None else repeat(None)
    for group in range(table.num_row_groups):
        chunk = parquet.chunk_of(table, column, group)
        rows = range(*group_starts[group : group + 2])
        names = (f"{location}/{row:06d}" for row in rows)
        if rows and chunk.statistics and chunk.statistics.null_count == len(rows):
            # A table that was made from local files may hold only their paths.
            paths = _paths(table, column, group)
            folder = os.path.dirname(location)
            names = (_located(p, folder) if p else n for n, p in zip(names, paths, strict=False))
        for name, label in zip(names, labels, strict=False):
            if label:
                finder.add_label(name, label)
            yield Row(name)


def _paths(table: "ParquetFile", column: str, group: int) -> Iterator[str | None]:
    """Return the name that each row of `group` records beside its audio's bytes, or None."""
    beside = f"{column.removesuffix('.bytes')}.path"
    if all(table.schema.column(n).path != beside for n in range(len(table.schema))):
        return repeat(None, table.metadata.row_group(group).num_rows)
    return (str(path) if path else None for path in parquet.values_of(table, beside, group))


def _located(path: str, folder: str) -> str:
    return path if os.path.exists(path) else os.path.join(folder, path)


def _labels(table: "ParquetFile", column: str) -> Iterator[Label]:
    """Return each row's label. Its key is its file's stem, or else its id, if those are unique."""
    by_lower_case = {name.lower(): name for name in table.schema_arrow.names}

    def first_of(wanted: tuple[str, ...]) -> list[str | None]:
        for name in filter(None, map(by_lower_case.get, wanted)):
            values = table.read([name], use_threads=False).column(0).to_pylist()
            if any(isinstance(value, str | int) for value in values):
                return [None if value is None else str(value) for value in values]
        return [None] * table.metadata.num_rows

    paths = chain.from_iterable(_paths(table, column, g) for g in range(table.num_row_groups))
    stems = [path and os.path.splitext(os.path.basename(path))[0] for path in paths]
    ids = first_of(ID_COLUMNS)
    unique = (k for k in (stems, ids) if all(k) and len(set(k)) == len(k))
    keys = next(unique, repeat(None))
    return map(Label, keys, first_of(TEXT_COLUMNS), first_of(SPEAKER_COLUMNS), ids)
