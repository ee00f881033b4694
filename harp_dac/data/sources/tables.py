"""Write a collection as one table, in JSON Lines or CSV, which reads back as a source."""

import csv
import io
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path

from harp_dac.data.audio.decoding import parse_name
from harp_dac.data.sources.collection import Collection
from harp_dac.data.sources.items import is_numbered, transcript_beside
from harp_dac.data.sources.readers.roles import Split
from harp_dac.data.sources.readers.rows import Labels
from harp_dac.data.sources.readers.text_lists import OWN_COLUMNS
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing
from harp_dac.support.text import as_cell

ENDINGS = (".jsonl", ".csv")


def table_rows(collection: Collection) -> Iterator[Labels]:
    """Yield the columns of each row that is for training, validation or testing."""
    for (name, labels), split in zip(collection.files.rows(), collection.splits.data, strict=True):
        if split == Split.OTHER:
            continue
        path, start, end, channel = parse_name(name)
        is_segment = start > 0 or end < math.inf
        row = labels | {
            "path": path if is_numbered(collection) else os.path.abspath(path),
            "start": start if is_segment else None,
            "end": end if end < math.inf else None,
            "channel": channel,
            "split": str(Split(split)),
            "text": labels.get("text") or transcript_beside(name, collection.files.source),
        }
        # A value that is not equal to itself is NaN.
        columns = dict.fromkeys([*OWN_COLUMNS, *row])
        yield {
            name: row[name] for name in columns if row[name] is not None and row[name] == row[name]
        }


def write_table(collection: Collection, path: Path) -> None:
    """Write `table_rows` to the new file `path`, whose extension is one of `ENDINGS`."""
    if is_numbered(collection):
        raise UserError(f"{collection.files.source} supplies samples, which a table cannot name")
    with replacing(path, is_new=True) as file:
        # A file's name that is not UTF-8 becomes an escape in JSON. CSV has no such thing.
        is_json = path.suffix.lower() == ".jsonl"
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace" if is_json else "strict", "")
        if is_json:
            text.writelines(
                json.dumps(row, ensure_ascii=False) + "\n" for row in table_rows(collection)
            )
        else:
            _write_csv(collection, text)
        text.detach()


def _write_csv(collection: Collection, text: io.TextIOWrapper) -> None:
    def cell(value: object) -> object:
        if isinstance(value, int | float):
            return value
        return as_cell(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))

    columns = dict.fromkeys(OWN_COLUMNS)
    for row in table_rows(collection):
        columns |= dict.fromkeys(row)
    writer = csv.DictWriter(text, columns)
    writer.writerow({name: as_cell(name) for name in columns})
    for row in table_rows(collection):
        try:
            writer.writerow({name: cell(value) for name, value in row.items()})
        except UnicodeEncodeError:
            raise UserError(
                f"{row['path']!a} is not UTF-8, which CSV needs. Write .jsonl."
            ) from None
