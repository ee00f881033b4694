"""Write result files atomically, read JSON, and report progress and problems to the user."""

import csv
import errno
import filecmp
import json
import math
import os
import shutil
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

PARTIAL = ".partial"  # ends the hidden name of an output that is still being written
PROBLEMS_HEADER = "file,system,problem\r\n"


@contextmanager
def replacing(path: Path, is_new: bool = False) -> Iterator[BinaryIO]:
    """Open a new binary file that replaces `path` when the context ends without an error.

    A reader therefore never sees a half-written file. Missing folders are created.

    Raises:
        FileExistsError: If `is_new` is set, and something has taken the name by then.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with writing_to(path), partial.open("wb") as file:
            yield file
        if is_new:
            _name_new_file(partial, path)
        else:
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def creating(path: Path) -> Iterator[Path]:
    """Yield a hidden path at which to write a file or a folder, and then give it the name `path`.

    Nothing is replaced, and an error leaves nothing behind. If `path` is a folder already, it gains
    the files of the new one.

    Raises:
        UserError: If a name is taken by then.
    """
    home = next(folder for folder in (path, *path.parents) if folder.is_dir())
    hidden = home / f".{uuid.uuid4().hex}{PARTIAL}"
    staged = hidden / "output"
    try:
        hidden.mkdir()
        with writing_to(path):
            yield staged
        path.parent.mkdir(parents=True, exist_ok=True)
        if staged.is_file():
            _name_new_file(staged, path)
        elif not _name_new_folder(staged, path):
            _add_files(staged, path)
    except FileExistsError as error:
        raise _taken(error.filename) from None
    except OSError as error:
        if str(hidden) in str(error.filename):
            error.filename = str(path)
        raise
    finally:
        shutil.rmtree(hidden, ignore_errors=True)


def refuse_existing(*paths: Path) -> None:
    """Raise a `UserError` if any of the `paths` is taken, even by a broken link."""
    for path in filter(os.path.lexists, paths):
        raise _taken(path)


def _taken(path: object) -> UserError:
    return UserError(f"{path} exists. Choose another --output.")


def _name_new_folder(staged: Path, path: Path) -> bool:
    """Rename the folder `staged` to `path`, or return False if that name is taken."""
    try:
        if not os.path.lexists(path):
            staged.rename(path)
    except OSError:
        if not os.path.lexists(path):
            raise
    return not staged.exists()


def _add_files(staged: Path, folder: Path) -> None:
    """Give `folder` all the files under `staged`, or none.

    No single call can do so. A file that is there with the same bytes therefore counts as added,
    which lets a command finish what a killed one began. Of two commands that race, the first to
    add a file in which they differ wins, since both go in the same order.
    """
    files = sorted(file for file in staged.rglob("*") if file.is_file())
    targets = {file: folder / file.relative_to(staged) for file in files}

    def is_there(file: Path) -> bool:
        return targets[file].is_file() and filecmp.cmp(file, targets[file], shallow=False)

    missing = [file for file in files if not is_there(file)]
    refuse_existing(*(targets[file] for file in missing))
    added = []
    try:
        for file in missing:
            targets[file].parent.mkdir(parents=True, exist_ok=True)
            try:
                _name_new_file(file, targets[file])
                added.append(targets[file])
            except FileExistsError:
                if not is_there(file):
                    added.clear()  # The winner has the same files so far, and counts on them.
                    raise
    except BaseException:
        for target in added:
            target.unlink()
        raise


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

    All are written as they come to the CSV file `path`, which is replaced, and the first `shown`
    are also printed. `rows` holds the `file`, `system` and `problem` of each so far.
    """

    def __init__(self, path: Path, shown: int = 20):
        self.path = path
        self._shown = shown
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
        if len(self.rows) <= self._shown:
            where = f" ({system})" if system else ""
            tqdm.write(f"{row['file']}{where}: {row['problem']}", sys.stderr)


def _without_nan(value: object) -> object:
    if isinstance(value, dict):
        return {name: _without_nan(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
