"""Finding audio files, and holding a million of their names cheaply."""

import glob
import hashlib
import math
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harp_dac.data import decoding
from harp_dac.data.manifest import read_manifest
from harp_dac.data.sources import Source
from harp_dac.plugins.registry import SOURCES
from harp_dac.support.errors import UserError, suggestion

HELD_OUT_SHARE = 0.05


@dataclass(frozen=True, order=True)
class Skipped:
    path: str
    cause: str


class FileList:
    """Sorted paths in one buffer.

    A list of strings would be copied into every loader process, page by page, as Python
    counts references to them.
    """

    def __init__(
        self,
        source: str,
        rows: Iterable[tuple[str, float]],
        opener: decoding.Opener = decoding.open_audio,
    ):
        rows = sorted(rows, key=lambda row: row[0])
        names = [os.fsencode(path) for path, _ in rows]
        self.source, self.open = source, opener
        self.loudness = np.array([loudness for _, loudness in rows], np.float32)
        self._offsets = np.cumsum([0, *map(len, names)])
        self._names = b"".join(names)

    def __len__(self) -> int:
        return len(self.loudness)

    def __getitem__(self, index: int) -> str:
        return os.fsdecode(self._names[self._offsets[index] : self._offsets[index + 1]])

    def __iter__(self) -> Iterator[str]:
        return (self[index] for index in range(len(self)))

    def digest(self) -> bytes:
        return hashlib.sha256(self._names).digest()


@dataclass
class Finder:
    """Lists sources, and keeps what it had to leave out."""

    extensions: Collection[str] = decoding.AUDIO_EXTENSIONS
    relative_path: str = ""
    skipped: list[Skipped] = field(default_factory=list)
    source_arguments: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by its name

    def list_source(self, source: str) -> FileList:
        """The audio of a folder, a CSV manifest, one file, a glob pattern or a data source."""
        registered = Source.named_by(source, self.source_arguments)
        if registered:
            rows = list(registered.rows())
        elif os.path.isdir(source):
            rows = [(path, math.nan) for path in self._walk(source)]
        elif os.path.isfile(source):
            is_manifest = decoding.extension(source) in (".csv", ".tsv", ".txt")
            rows = (
                read_manifest(source, self.relative_path) if is_manifest else [(source, math.nan)]
            )
        elif glob.has_magic(source):
            rows = [(p, math.nan) for p in glob.glob(source, recursive=True) if self._is_audio(p)]
        elif match := re.match(r"([\w./-]{2,}):", source):
            hint = suggestion(match[1], SOURCES)
            raise UserError(f"{source}: no such folder, file or registered data source.{hint}")
        else:
            raise UserError(f"{source}: no such folder or file")

        found = len(rows)
        if not decoding.has_ffmpeg():
            unreadable = {p for p, _ in rows if decoding.extension(p) in decoding.FFMPEG_EXTENSIONS}
            self.skipped += [Skipped(path, decoding.NEEDS_FFMPEG) for path in sorted(unreadable)]
            rows = [row for row in rows if row[0] not in unreadable]
        if not rows:
            cause = f"its audio {decoding.NEEDS_FFMPEG}" if found else "no audio files found"
            raise UserError(f"{source}: {cause}")
        return FileList(source, rows, registered.open if registered else decoding.open_audio)

    def split(self, source: str) -> tuple[FileList, FileList]:
        """Training and validation files: `train/` and `val/`, or a held-out share."""
        train, val = (os.path.join(source, name) for name in ("train", "val"))
        if os.path.isdir(train):
            files = self.list_source(train)
            return (files, self.list_source(val)) if os.path.isdir(val) else _hold_out(files)
        files = self.list_source(source)
        if not os.path.isdir(val):
            return _hold_out(files)
        rest = [(path, math.nan) for path in files if not path.startswith(val + os.sep)]
        if not rest:
            raise UserError(f"{source}: no audio files outside val/")
        return FileList(source, rest), self.list_source(val)

    def _is_audio(self, path: str) -> bool:
        return decoding.extension(path) in self.extensions

    def _walk(self, root: str) -> Iterator[str]:
        """Follows links, and enters each folder once however many links lead to it."""
        seen, pending = set(), [root]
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
                self.skipped.append(Skipped(folder, f"folder cannot be listed: {error.strerror}"))
                continue
            folders = []
            for entry in entries:
                is_link = entry.is_symlink()
                if os.path.isdir(entry.path) if is_link else entry.is_dir():
                    folders.append(entry.path)
                elif self._is_audio(entry.name):
                    yield entry.path
                elif is_link and not os.path.exists(entry.path):
                    self.skipped.append(Skipped(entry.path, "the link leads nowhere"))
            pending += sorted(folders, reverse=True)


def _hold_out(files: FileList) -> tuple[FileList, FileList]:
    """Split by a hash of each name within the source, which survives moves and additions."""
    root = files.source if os.path.isdir(files.source) else os.path.dirname(files.source)
    prefix = os.path.join(root, "")

    def rank(path: str) -> float:
        digest = hashlib.sha256(os.fsencode(path.removeprefix(prefix))).digest()
        return int.from_bytes(digest[:8], "big") / 2**64

    ranks = np.fromiter(map(rank, files), float, len(files))
    held = ranks < HELD_OUT_SHARE
    # In a small collection the share may hold no readable file, or every file.
    order = np.argsort(ranks)
    readable = next(
        (i for i in order[:1000] if not decoding.probe(files[int(i)], files.open)), order[0]
    )
    held[readable] = True
    if held.all():
        held[order[-1]] = False
    if not held.any():
        raise UserError(f"{files.source}: one file cannot serve both training and validation")

    def part(mask: np.ndarray) -> FileList:
        rows = ((files[i], files.loudness[i]) for i in np.flatnonzero(mask).tolist())
        return FileList(files.source, rows, files.open)

    return part(~held), part(held)
