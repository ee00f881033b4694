"""Result files that are never half-written, and progress that stays readable in a log."""

import csv
import json
import math
import os
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from tqdm import tqdm

from harp_dac.support.errors import UserError, writing_to
from harp_dac.support.text import as_cell, printable

_PROBLEMS_SHOWN = 20


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole.

    Where the system allows, it has no name until then, so that a kill leaves nothing.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    unnamed = _unnamed_file(path.parent)
    try:
        with writing_to(path), unnamed or partial.open("wb") as file:
            yield file
            if unnamed:
                file.flush()
                # Given any descriptor, Python calls linkat, which can follow this link.
                source = f"/proc/self/fd/{file.fileno()}"
                os.link(source, partial, src_dir_fd=file.fileno(), follow_symlinks=True)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _unnamed_file(folder: Path) -> BinaryIO | None:
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    """Write, and return what was written: NaN has become null."""
    content = _without_nan(content)
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")
    return content


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise UserError(f"{path}: not valid JSON: {error}") from None


def plain(value: Any) -> Any:
    """Without tuples and paths: as YAML and a checkpoint hold it."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def progress_bar(
    items: Iterable, unit: str, title: str | None = None, total: int | None = None
) -> tqdm:
    return tqdm(items, title, total, unit=unit, mininterval=0.2 if sys.stderr.isatty() else 30)


class Problems:
    """Files that were left out or look wrong: all in a CSV, the first few on the terminal."""

    def __init__(self, path: Path):
        self.path = path
        self.rows: list[dict[str, str]] = []
        write_text(path, "file,system,problem\r\n")

    def add_skipped(self, skipped: Iterable[Any], system: str = "") -> None:
        for entry in skipped:
            self.add(entry.path, system, entry.cause)

    def add(self, file: str, system: str, problem: str) -> None:
        row = {"file": printable(file), "system": system, "problem": printable(problem)}
        self.rows.append(row)
        with self.path.open("a", newline="", encoding="utf-8") as table:
            csv.writer(table).writerow(map(as_cell, row.values()))
        if len(self.rows) <= _PROBLEMS_SHOWN:
            where = f" ({system})" if system else ""
            tqdm.write(f"{row['file']}{where}: {row['problem']}", sys.stderr)


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without_nan(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
