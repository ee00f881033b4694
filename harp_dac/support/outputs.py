"""Write result files atomically, read JSON, and report progress and problems to the user."""

import csv
import errno
import json
import math
import os
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from tqdm import tqdm

from harp_dac.support.errors import UserError, writing_to
from harp_dac.support.text import as_cell, printable

PROBLEMS_HEADER = "file,system,problem\r\n"
_PROBLEMS_SHOWN = 20


@contextmanager
def replacing(path: Path, is_new: bool = False) -> Iterator[BinaryIO]:
    """Open a new binary file that replaces `path` when the context ends without an error.

    A reader therefore never sees a half-written file. Missing folders are created.

    Raises:
        FileExistsError: If `is_new` is set, and something has taken the name by then.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with writing_to(path), partial.open("wb") as file:
            yield file
        if is_new:
            _name_new_file(partial, path)
        else:
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _name_new_file(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except OSError:  # The name is taken, or the file system has no links.
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path)) from None
        partial.rename(path)


def write_text(path: Path, text: str) -> None:
    """Write `text` to `path` as UTF-8, atomically."""
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Mapping[str, object]) -> dict[str, Any]:
    """Write `content` to `path` as JSON, atomically, and return what was written.

    JSON has no NaN or infinity, so those become None.
    """
    written = {name: _without_nan(value) for name, value in content.items()}
    write_text(path, json.dumps(written, indent=1, ensure_ascii=False, allow_nan=False) + "\n")
    return written


def read_json(path: Path) -> Any:
    """Return whatever value the JSON file `path` holds.

    Raises:
        UserError: If it is not valid JSON.
    """
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise UserError(f"{path}: not valid JSON: {error}") from None
    except RecursionError:
        raise UserError(f"{path}: its JSON is nested too deeply") from None


def plain(value: object) -> object:
    """Return `value` with tuples as lists and paths as strings, for YAML or a checkpoint."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def progress_bar(
    items: Iterable[object], unit: str, title: str | None = None, total: int | None = None
) -> tqdm:
    """Wrap `items` in a progress bar. If stderr is no terminal, it is redrawn only every 30 s.

    `unit` is the word for one item, such as "file". Give `total` if `items` has no length.
    """
    seconds_between_updates = 0.2 if sys.stderr.isatty() else 30
    return tqdm(items, title, total, unit=unit, mininterval=seconds_between_updates)


@dataclass(frozen=True, order=True)
class Skipped:
    """A file, folder or list that was left out of the data, and why."""

    path: str
    cause: str


class Problems:
    """A report of the files that a command left out, or that look wrong.

    All are written as they come to the CSV file `path`, which is replaced, and the first 20 are
    also printed. `rows` holds the `file`, `system` and `problem` of each so far.
    """

    def __init__(self, path: Path):
        self.path = path
        self.rows: list[dict[str, str]] = []
        write_text(path, PROBLEMS_HEADER)

    def add_skipped(self, skipped: Iterable[Skipped]) -> None:
        for entry in skipped:
            self.add(entry.path, "", entry.cause)

    def add(self, file: str, system: str, problem: str) -> None:
        """Report a `problem` with `file`. `system` names the codec that it concerns, or is ""."""
        row = {"file": printable(file), "system": system, "problem": printable(problem)}
        self.rows.append(row)
        with self.path.open("a", newline="", encoding="utf-8") as table:
            csv.writer(table).writerow(map(as_cell, row.values()))
        if len(self.rows) <= _PROBLEMS_SHOWN:
            where = f" ({system})" if system else ""
            tqdm.write(f"{row['file']}{where}: {row['problem']}", sys.stderr)


def _without_nan(value: object) -> object:
    if isinstance(value, dict):
        return {name: _without_nan(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
