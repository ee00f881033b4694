"""The columns that a token folder's index keeps beside each file's header."""

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from harp_dac.coding.formats import arrays, journal, packed
from harp_dac.coding.formats.tokens import Header
from harp_dac.data.sources.readers.columns import key_of
from harp_dac.data.sources.readers.rows import Labels

_OWN_FIELDS = {"path", "source", "format_version", "shape", "checksum", journal.ROW_CHECKSUM}
_OWN_FIELDS |= {field.name for field in fields(Header)}
_ITEM_FIELDS = {"codes", "start", "lengths"}  # `TokenDataset` gives these.


def columns_for(labels: Labels) -> Labels:
    """Return a row's `labels` as the index holds them. A name that is taken gets a prefix."""
    columns = {"key": key} if (key := key_of(labels)) else {}
    for name, value in labels.items():
        if value == value:  # JSON has no NaN.
            columns[f"source_{name}" if name in _OWN_FIELDS | _ITEM_FIELDS else name] = value
    return columns


def columns_in(row: Mapping[str, Any]) -> Labels:
    """Return what a row of the index has from the table that was encoded."""
    return {name: value for name, value in row.items() if name not in _OWN_FIELDS}


def copy_row(source: Path, target: Path, output: Path) -> None:
    """Give `target`, which was cut from `source`, that file's row in the index of `output`."""
    source = Path(os.path.abspath(source))
    lines = (arrays.read_index(up).get(str(source.relative_to(up))) for up in source.parents)
    if line := next(filter(None, lines), None):
        row = json.loads(line) | arrays.row_of(packed.read_packed(target).header)
        journal.add_row(output / arrays.INDEX, row | {"path": str(target.relative_to(output))})


def is_foreign(folder: Path) -> bool:
    """Return whether `folder` holds an index.jsonl that none of our commands wrote."""
    path = folder / arrays.INDEX
    if not path.exists() or not path.stat().st_size:
        return False
    with path.open("rb") as file:
        line = file.readline(2**24)
    try:
        return not {"format_version", "fingerprint"} & json.loads(line).keys()
    except (ValueError, AttributeError, RecursionError):  # It may be ours, and damaged.
        return not (folder / arrays.ENCODE_RECORD).exists()
