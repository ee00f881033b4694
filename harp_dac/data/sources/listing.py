"""Read a source into a `Collection`.

A *source* is whatever a user can name as audio: a file, a folder, a glob pattern, a file list, a
tar shard, a Parquet table, or `NAME:LOCATION` for a registered data source.
"""

import glob
import json
import os
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import NamedTuple

import numpy as np

from harp_dac.data.audio.decoding import open_audio, recording_of
from harp_dac.data.sources import folders, stated
from harp_dac.data.sources.collection import Collection, Reason, some_of
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.readers.columns import check_roles, plain_name
from harp_dac.data.sources.readers.kinds import READERS, file_rows
from harp_dac.data.sources.readers.registered import RegisteredSource
from harp_dac.data.sources.readers.roles import Split, role_of, role_of_path
from harp_dac.data.sources.readers.rows import Reading, Row
from harp_dac.plugins.registry import SOURCES
from harp_dac.support.errors import UserError, suggestion
from harp_dac.support.on_disk import decode_text, encode_text, sort_on_disk

MOST_FILES = 50_000_000
"""The largest number of rows that one source may hold."""

_CLIP_FOLDERS = ("clips", "wavs")  # Their tables lie in the folder above.
_LABELS_AT = 15  # in a record's tail, after the numbers of its list and its row
_ENCODER = json.JSONEncoder(ensure_ascii=False, default=str)


class _List(NamedTuple):
    """A list that was found in a folder, with the split that its path stands for."""

    path: str
    split: Split
    adds_audio: bool  # whether its rows count even if they name no file of the folder


def read_collection(source: str, reading: Reading | None = None) -> Collection:
    """Return the rows of `source`, with the splits that it states.

    Raises:
        UserError: If the source does not exist, is malformed or ambiguous, or holds no audio.
    """
    reading = replace(reading or Reading())  # with nothing recorded yet
    check_roles(reading.columns)
    registered = RegisteredSource.named_by(source, reading.source_arguments)
    location, kind = source, None
    if registered and registered.name in READERS:
        location, kind, registered = registered.location, registered.name, None

    found: list[str] = []
    is_folder = not registered and os.path.isdir(location)
    root, named = (location, "") if is_folder else os.path.split(location)
    if registered:
        rows, root, named = registered.rows(), "", ""
    elif is_folder:
        rows = folders.folder_rows(root, reading, found)
        named = os.path.basename(os.path.abspath(root))
        if named in _CLIP_FOLDERS:
            found += folders.lists_in(os.path.normpath(os.path.join(root, "..")), reading)
    elif os.path.isfile(location):
        rows = file_rows(location, reading, kind)
    elif _is_pattern(location):
        rows = folders.pattern_rows(location, reading, found)
        while _is_pattern(root):
            root, named = os.path.dirname(root), os.path.join(os.path.basename(root), named)
    else:
        raise _missing_source_error(location)

    table = _Table(root, reading, found)
    files = FileList(source, table.join(rows), registered.open if registered else open_audio)
    if len(files) > MOST_FILES:
        raise UserError(f"{source}: more than {MOST_FILES:,} files. Divide it into sources.")
    splits, reasons = np.frombuffer(table.statements, np.uint8).reshape(-1, 2).T.copy()
    collection = Collection(files, reading, root, is_folder, role_of_path(named), splits, reasons)
    collection.left_out = reading.left_out.take()
    if table.unread:
        reading.notes.append(
            f"Not read: {some_of(table.unread)}. To use a list's rows or labels, give it as the "
            "source."
        )
    if not len(files):
        causes = [f"{entry.path}: {entry.cause}." for entry in reading.skipped[:1]]
        message = f"{source}: no {'audio' if reading.wants_audio else 'token'} files found."
        raise UserError(" ".join([message, *causes, *collection.remarks]))
    for split, reason, place in table.places:
        collection.add_place(split, reason, place)
    if reading.wants_audio:
        stated.complete(collection, found, [own.path for own in table.lists])
    return collection


def check_columns(readings: list[Reading]) -> None:
    """Refuse a choice of columns that none of the sources which were read has."""
    for role, column in readings[0].columns.items():
        used = {plain_name(name) for own in readings for name in own.used_columns.get(role, ())}
        if column and plain_name(column) not in used:
            raise UserError(f"columns: no table has a column {column} that could be the {role}")


class _Table:
    """Joins the rows of a source with those of the lists that lie in it, by sorting them together.

    A record is a name, a zero byte, the number of its list or 0, its row's number, and its labels.

    Attributes:
        statements: Each joined row's `Split` and then its `Reason`.
        places: The lists and columns that gave those.
        lists: Those of `found` that were read.
        unread: The others.
    """

    def __init__(self, root: str, reading: Reading, found: list[str]):
        self.statements = array("B")
        self.places: dict[tuple[Split, Reason, str], None] = {}
        self.lists: list[_List] = []
        self.unread: list[str] = []
        self._root = root
        self._reading = reading
        self._found = found

    def join(self, rows: Iterable[Row]) -> Iterator[tuple[str, str]]:
        """Yield each row's name and labels, in order. A list's rows replace their file's."""
        own: list[list[str]] = []  # the records of one recording
        recording = ""
        for data in chain(sort_on_disk(self._records(rows)), [b"\0"]):
            record = decode_text(data).split("\0")
            if (following := recording_of(record[0])) != recording:
                if len(own) == 1 and not own[0][1]:
                    self.statements.extend(b"\0\0")
                    yield own[0][0], ""
                else:
                    yield from self._rows_of(recording, own)
                own, recording = [], following
            own.append(record)

    def _rows_of(self, recording: str, own: list[list[str]]) -> Iterator[tuple[str, str]]:
        """Yield one recording's rows: those of lists, or else the source's own."""
        is_here = any(not _list_number(tail) for _, tail in own)
        listed = [record for record in own if _list_number(record[1])]
        kept = [r for r in listed if is_here or self.lists[_list_number(r[1]) - 1].adds_audio]
        if listed and not kept:
            self._reading.warn(recording, "a list names it, but the folder does not hold it")
        beneath = json.loads(own[0][1][_LABELS_AT:] or "{}") if listed and is_here else {}
        for name, same in groupby(kept if listed else own, lambda record: record[0]):
            yield from self._rows_named(name, [tail for _, tail in same], beneath)

    def _rows_named(self, name: str, tails: list[str], beneath: dict) -> Iterator[tuple[str, str]]:
        """Yield the rows of the first list that labels `name`, with the strictest split."""
        statement = max(map(self._statement, tails))
        self.places[statement] = None
        first = _list_number(next((tail for tail in tails if tail[_LABELS_AT:]), tails[0]))
        for labels in (tail[_LABELS_AT:] for tail in tails if _list_number(tail) == first):
            self.statements.extend(statement[:2])
            if beneath:
                labels = _ENCODER.encode(beneath | json.loads(labels or "{}"))
            yield name, labels

    def _statement(self, tail: str) -> tuple[Split, Reason, str]:
        if '"split"' in tail and (value := json.loads(tail[_LABELS_AT:]).get("split")):
            columns = ", ".join(sorted(self._reading.used_columns["split"]))
            return role_of(value) or Split.OTHER, Reason.COLUMN, columns
        if (number := _list_number(tail)) and (own := self.lists[number - 1]).split:
            return own.split, Reason.LIST, own.path
        return Split.UNSTATED, Reason.REST, ""

    def _records(self, rows: Iterable[Row]) -> Iterator[bytes]:
        count = 0
        for count, (name, labels) in enumerate(islice(rows, MOST_FILES + 1), 1):
            self._reading.left_out.add_other_streams(name)
            tail = f"000000{count:09}{_ENCODER.encode(labels)}" if labels else ""
            yield encode_text(f"{name}\0{tail}")
        self._choose_lists(has_audio=count > 0)
        spellings = {
            os.path.join(own(self._root), "") for own in (os.path.abspath, os.path.realpath)
        }
        for number, own in enumerate(self.lists, 1):
            for count, (name, labels) in enumerate(file_rows(own.path, self._reading)):
                absolute = os.path.abspath(name)
                for prefix in filter(absolute.startswith, spellings):
                    name = os.path.join(self._root, absolute[len(prefix) :])
                tail = _ENCODER.encode(labels) if labels else ""
                yield encode_text(f"{name}\0{number:06}{count:09}{tail}")

    def _choose_lists(self, has_audio: bool) -> None:
        """Take the lists that are named for a split or as a description, or that state splits."""
        for path in sorted(self._found, key=lambda path: not role_of(os.path.basename(path))):
            folder, name = os.path.split(os.path.relpath(path, self._root or "."))
            try:
                rows = folders.first_rows(path, self._reading)
            except (UserError, OSError):
                # To go on would give the audio that it describes no labels.
                if folders.is_description(path) and stated.mentions_audio(path):
                    raise
                rows = []
            states_splits = any("split" in row.labels for row in rows)
            if rows and (role_of(name) or folders.is_description(path) or states_splits):
                adds_audio = not has_audio or (folder in ("", "data") and bool(role_of(name)))
                self.lists.append(_List(path, role_of_path(f"{folder}/{name}"), adds_audio))
            else:
                self.unread.append(path)


def _list_number(tail: str) -> int:
    return int(tail[:6] or 0)


def _is_pattern(text: str) -> bool:
    return bool(glob.has_magic(text) or folders.NUMBER_RANGE.search(text))


def _missing_source_error(source: str) -> UserError:
    source_name = re.match(r"([\w./-]{2,}):", source)
    if source_name is None:
        return UserError(f"{source}: no such folder or file")
    hint = suggestion(source_name[1], SOURCES)
    return UserError(f"{source}: no such folder, file or registered data source.{hint}")
