"""Find the audio of a folder or a pattern, and the lists in it that label or divide that audio."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from harp_dac.data.audio.decoding import extension, file_of
from harp_dac.data.sources.readers.kinds import READERS, file_rows, kind_by_name
from harp_dac.data.sources.readers.lines import LIST_ENDINGS, SAMPLE_ROWS
from harp_dac.data.sources.readers.parquet_tables import is_list_of_paths
from harp_dac.data.sources.readers.roles import Split, role_of
from harp_dac.data.sources.readers.rows import Reading, Row, is_macos_metadata
from harp_dac.support.errors import UserError

NUMBER_RANGE = re.compile(r"\{(\d{1,9})\.\.(\d{1,9})\}")  # as in WebDataset's shard-{000..127}.tar

_MAX_SHARDS = 10**6
# These are the names under which corpora describe their audio.
_DESCRIPTION = re.compile(
    r"metadata\.\w+|wav\.scp|data\.jsonl|.*(cuts|recordings).*\.jsonl?|(validated|invalidated|other)\.tsv"
)
_OTHER_TABLE = re.compile(r".*\.(csv|tsv|jsonl|scp|parquet|pq)|.*(manifest|list|trans|split).*")
_NO_MANIFEST = re.compile(r"\..*|index\.jsonl|.*problems.*\.csv|metrics\.csv|.*supervisions.*")


def folder_rows(root: str, reading: Reading, lists: list[str]) -> Iterator[Row]:
    """Yield the audio below `root`, and add the lists that lie there to `lists`.

    Links are followed, and each folder is entered once, however many links lead to it.
    """
    seen = set()
    pending = [root]
    while pending:
        folder = pending.pop()
        try:
            status = os.stat(folder)
            if (status.st_dev, status.st_ino) in seen:
                continue
            seen.add((status.st_dev, status.st_ino))
            with os.scandir(folder) as scan:
                entries = list(scan)
        except OSError as error:
            reading.error(folder, f"folder cannot be listed: {error.strerror}")
            continue
        files, subfolders = [], []
        for entry in entries:
            is_link = entry.is_symlink()
            # `entry.is_dir` would raise for a link that leads back to itself.
            if os.path.isdir(entry.path) if is_link else entry.is_dir():
                subfolders.append(entry.path)
            elif reading.is_wanted(entry.name) or not is_link or os.path.exists(entry.path):
                files.append(entry.path)
                if is_link:
                    reading.links[entry.path] = os.path.realpath(entry.path)
            else:
                reading.error(entry.path, "the link leads nowhere")
        own = lists_among(files, reading)
        lists += own
        yield from _audio_among(files, reading, set(own))
        # If a folder has several names, it is entered by that which trains on the least.
        subfolders.sort(reverse=True)
        pending += sorted(subfolders, key=lambda path: role_of(os.path.basename(path)))


def pattern_rows(pattern: str, reading: Reading, lists: list[str]) -> Iterator[Row]:
    """Yield the audio that `pattern` matches, and add the lists that it matches to `lists`."""
    files = []
    for expanded in _expand_number_range(pattern):
        for path in glob.iglob(expanded, recursive=True):
            if reading.is_wanted(path):
                yield Row(path, {})
            elif not os.path.isdir(path):
                files.append(path)
            elif "**" not in pattern:
                reading.warn(path, "a pattern takes no folders. End it in /** for their files")
    lists += lists_among(files, reading)
    yield from _audio_among(files, reading, set(lists))


def lists_among(paths: list[str], reading: Reading) -> list[str]:
    """Return those of a folder's files that are named as its lists, and not as one file's label."""
    found = []
    for path in paths if reading.wants_audio else ():
        name = os.path.basename(path).lower().removesuffix(".gz")
        if kind_by_name(path, reading) == "parquet":
            is_list = not is_macos_metadata(path) and is_list_of_paths(path)
        else:
            is_list = extension(name) in LIST_ENDINGS
        if not is_list or _NO_MANIFEST.fullmatch(name):
            continue
        if role_of(name) or is_description(path) or _OTHER_TABLE.fullmatch(name):
            found.append(path)
    if not found:
        return []
    stems = {_stem(path) for path in paths if reading.is_wanted(path)}
    # Lhotse's cuts say all that its recordings do.
    has_cuts = any("cuts" in os.path.basename(path) for path in found)
    return sorted(
        path
        for path in found
        if (_stem(path) not in stems or is_description(path))
        and not (has_cuts and "recordings" in os.path.basename(path))
    )


def lists_in(folder: str, reading: Reading, lowest: Split = Split.UNSTATED) -> list[str]:
    """Return the lists that lie directly in `folder`, if their names' split is `lowest` or more."""
    with suppress(OSError), os.scandir(folder or ".") as scan:
        names = [entry.name for entry in scan if role_of(entry.name) >= lowest and entry.is_file()]
        return lists_among([os.path.join(folder, name) for name in names], reading)
    return []


def is_description(path: str) -> bool:
    return bool(_DESCRIPTION.fullmatch(os.path.basename(path).lower().removesuffix(".gz")))


def first_rows(path: str, reading: Reading) -> list[Row]:
    """Return those of a list's first rows whose files exist, without recording anything.

    Raises:
        UserError: If it cannot be read as a list.
    """
    rows = islice(file_rows(path, replace(reading)), SAMPLE_ROWS)
    return [row for row in rows if row.name != path and os.path.isfile(file_of(row.name))]


def _stem(path: str) -> str:
    folder, _, name = path.rpartition("/")
    return f"{folder}/{name.partition('.')[0]}"


def _audio_among(paths: Iterable[str], reading: Reading, lists: set[str]) -> Iterator[Row]:
    for path in paths:
        if reading.is_wanted(path):
            yield Row(path, {})
        elif path in lists or is_macos_metadata(path):
            continue
        elif kind := kind_by_name(path, reading):
            yield from READERS[kind](path, reading)
        else:
            reading.warn_if_audio(path)


def _expand_number_range(pattern: str) -> list[str]:
    """Expand the first `{08..10}` in a pattern into one pattern each for 08, 09 and 10."""
    match = NUMBER_RANGE.search(pattern)
    if match is None:
        return [pattern]
    numbers = range(int(match[1]), int(match[2]) + 1)
    if len(numbers) > _MAX_SHARDS:
        raise UserError(f"{pattern}: a range may hold {_MAX_SHARDS:,} numbers at most")
    digits = len(match[1])
    return [pattern.replace(match[0], str(number).zfill(digits), 1) for number in numbers]
