"""List the audio of a source.

A *source* is whatever a user can name as audio: a file, a folder, a glob pattern, a file list, a
tar shard, a Parquet table, or `NAME:LOCATION` for a registered data source.
"""

import glob
import os
import re
import sys
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain

from harp_dac.data.audio import decoding
from harp_dac.data.audio.containers import PARQUET, container_named
from harp_dac.data.audio.left_out import LeftOut
from harp_dac.data.sources import lists, roles, splits
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.manifest import listed_files
from harp_dac.data.sources.parquet_tables import parquet_rows
from harp_dac.data.sources.registered import Label, RegisteredSource, Row
from harp_dac.plugins.registry import SOURCES
from harp_dac.support.errors import UserError, suggestion
from harp_dac.support.outputs import Skipped
from harp_dac.support.text import printable

# Kaldi, audiocraft and Lhotse name a data set by a folder that holds such a list, and no audio.
_LISTS_IN_FOLDERS = ("wav.scp", "data.jsonl", "*cuts*.jsonl", "*recordings*.jsonl")

_NUMBER_RANGE = re.compile(r"\{(\d{1,9})\.\.(\d{1,9})\}")  # as in WebDataset's shard-{000..127}.tar
_MAX_SHARDS = 10**6

STOCK_TOKENS = (
    "it is in stock DAC's .dac format, which `python -m dac decode FILE --weights_path WEIGHTS` "
    "decodes"
)


@dataclass
class Finder:
    """Lists the audio of sources, and records what it had to leave out.

    Attributes:
        extensions: The extensions of the wanted files, in lower case and with their dots.
        relative_path: The folder to which the paths in a file list are relative. By default it
            is the working directory or the list's folder, whichever holds the files.
        skipped: What has been left out so far, with the causes.
        source_arguments: The keyword arguments of each registered data source, by its name.
        notes: Sentences for the user that say how the data was split, and what was left out.
        labels: If this is a dict, it collects the keys and transcripts that file lists hold, by
            each file's absolute path. Training leaves it None, since millions would fill memory.
        is_resuming: Whether a run is resumed, which is not refused for what its split leaves out.
        left_out: What may hold audio and was passed over, with one entry for each cause. Unlike
            `skipped`, it is no failure.
        tables: The Parquet tables whose rows have been listed.
        labelled: If it is given, `labels` collects only these absolute paths.
    """

    extensions: Collection[str] = decoding.AUDIO_EXTENSIONS
    relative_path: str = ""
    skipped: list[Skipped] = field(default_factory=list)
    source_arguments: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    labels: dict[str, list[Label]] | None = None
    is_resuming: bool = False
    left_out: list[Skipped] = field(default_factory=list)
    labelled: Container[str] | None = None
    tables: set[str] = field(default_factory=set)
    _tally: LeftOut = field(default_factory=LeftOut, init=False, repr=False)

    def list_source(self, source: str) -> FileList:
        """Return the audio of `source`: a file, folder, pattern, list, shard or registered source.

        Raises:
            UserError: If the source does not exist, is a malformed list, or holds no audio.
        """
        return self.list_sources(source, [source])

    def list_sources(self, title: str, sources: list[str]) -> FileList:
        """Return the audio of several sources as one list, which messages call `title`.

        A registered data source must be the only one in `sources`.

        Raises:
            UserError: If a source does not exist or is a malformed list, or if none holds audio.
        """
        earlier = len(self.skipped), len(self.left_out)
        registered = RegisteredSource.named_by(sources[0], self.source_arguments)
        if registered:
            files = FileList(title, self._watched(registered.rows(self)), registered.open)
        else:
            files = FileList(title, self._watched(chain.from_iterable(map(self.rows, sources))))
        for entry in self._tally.take():
            self.left_out.append(entry)
            self.notes.append(f"{entry.path}: {entry.cause}.")
        if len(files) > 0:
            return files
        message = f"{title}: no {'audio' if self.wants_audio else 'token'} files found"
        for entry in [*self.skipped[earlier[0] :][:1], *self.left_out[earlier[1] :]]:
            message += f". {entry.path}: {entry.cause}"
        raise UserError(message)

    def try_listing(self, title: str, sources: list[str]) -> FileList | None:
        """Return what `list_sources` would, or None for its error, without recording anything."""
        with suppress(UserError, OSError):
            aside = replace(self, skipped=[], notes=[], labels=None, left_out=[], tables=set())
            return aside.list_sources(title, sources)
        return None

    def split(self, source: str) -> tuple[FileList, FileList]:
        """Return the training and the validation files of `source`, as `splits.split` does."""
        return splits.split(self, source)

    def skip(self, path: str, cause: str) -> None:
        self.skipped.append(Skipped(path, cause))

    def print_left_out(self) -> None:
        """Tell the user, on stderr, what may hold audio and has been passed over."""
        for entry in self.left_out:
            print(printable(f"{entry.path}: {entry.cause}."), file=sys.stderr)

    def leave_out(self, path: str, cause: str, is_file: bool = True) -> None:
        """Count `path` among what may hold audio, and is not read because of `cause`."""
        self._tally.add(path, cause, is_file)

    def pass_over(self, path: str) -> None:
        """Count the unwanted file `path` as left out, if it may hold what is wanted."""
        if _is_macos_metadata(path):
            return
        if self.wants_audio:
            self._tally.add_if_audio(path)
        elif decoding.extension(path) == ".dac":
            self.leave_out(path, STOCK_TOKENS)

    def is_wanted(self, path: str) -> bool:
        """Return whether `path` has a wanted extension, and is not one of macOS's `._` files."""
        return decoding.extension(path) in self.extensions and not _is_macos_metadata(path)

    def is_table(self, path: str) -> bool:
        """Return whether `path` is named as a Parquet table that this finder reads."""
        is_parquet = container_named(decoding.extension(path)) is PARQUET
        return is_parquet and self.wants_audio and not _is_macos_metadata(path)

    @property
    def wants_audio(self) -> bool:
        return ".npy" not in self.extensions

    def add_label(self, name: str, label: Label) -> None:
        """Record what a list says about the file `name`, if labels are being collected."""
        if self.labels is not None:
            path = os.path.abspath(name)
            if self.labelled is None or path in self.labelled:
                self.labels.setdefault(path, []).append(label)

    def rows(self, source: str) -> Iterator[Row]:
        """Yield the audio of a file, folder or pattern, in no particular order."""
        if os.path.isdir(source):
            yield from self._folder_rows(source)
        elif os.path.isfile(source):
            kind = lists.kind_of(source, self)
            if kind is None:
                yield Row(source)
            else:
                yield from RegisteredSource(kind, source).rows(self)
        elif glob.has_magic(source) or _NUMBER_RANGE.search(source):
            for pattern in _expand_number_range(source):
                yield from self._audio_among(self._matches(pattern))
        else:
            raise _missing_source_error(source)

    def _watched(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            self._tally.add_other_streams(row.name)
            yield row

    def _folder_rows(self, folder: str) -> Iterator[Row]:
        """Yield the audio below `folder`, or if there is none, that of the lists in it."""
        has_audio = False
        for row in self._audio_among(self._walk(folder)):
            has_audio = True
            yield row
        if has_audio:
            return
        for pattern in _LISTS_IN_FOLDERS:
            names = glob.glob(pattern, root_dir=folder) or glob.glob(
                f"{pattern}.gz", root_dir=folder
            )
            if names:
                for name in sorted(names):
                    yield from self.rows(os.path.join(folder, name))
                return
        for paths in splits.readable_lists(self, folder).values():
            for path in paths:
                yield from self.rows(path)

    def _matches(self, pattern: str) -> Iterator[str]:
        for path in glob.iglob(pattern, recursive=True):
            if self.is_wanted(path) or not os.path.isdir(path):
                yield path
            elif "**" not in pattern:
                self.leave_out(
                    path, "a pattern takes no folders. End it in /** for their files", False
                )

    def _audio_among(self, paths: Iterable[str]) -> Iterator[Row]:
        for path in paths:
            if self.is_wanted(path):
                yield Row(path)
            elif self._is_shard(path):
                yield from lists.shard(path, self)
            elif self.is_table(path):
                yield from parquet_rows(path, self)
            else:
                self.pass_over(path)

    def _is_shard(self, path: str) -> bool:
        return path.endswith(".tar") and not _is_macos_metadata(path)

    def _walk(self, root: str) -> Iterator[str]:
        """Yield the files below `root`.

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
                self.skip(folder, f"folder cannot be listed: {error.strerror}")
                continue
            subfolders = []
            for entry in entries:
                is_link = entry.is_symlink()
                # `entry.is_dir` would raise for a link that leads back to itself.
                is_folder = os.path.isdir(entry.path) if is_link else entry.is_dir()
                if is_folder:
                    subfolders.append(entry.path)
                elif self.is_wanted(entry.name) or not is_link or os.path.exists(entry.path):
                    yield entry.path
                else:
                    self.skip(entry.path, "the link leads nowhere")
            if self.labels is not None:
                self._label_clips(folder)
            # A fixed order decides by which name a folder is entered, if it has several.
            pending += sorted(subfolders, reverse=True)

    def _label_clips(self, folder: str) -> None:
        for table in roles.common_voice_tables(folder, every=True):
            for name, _, label in listed_files(table, folder):
                self.add_label(name, label)


def _is_macos_metadata(path: str) -> bool:
    return path.rpartition("/")[2].startswith("._")


def _missing_source_error(source: str) -> UserError:
    source_name = re.match(r"([\w./-]{2,}):", source)
    if source_name is None:
        return UserError(f"{source}: no such folder or file")
    hint = suggestion(source_name[1], SOURCES)
    return UserError(f"{source}: no such folder, file or registered data source.{hint}")


def _expand_number_range(pattern: str) -> list[str]:
    """Expand the first `{08..10}` in a pattern into one pattern each for 08, 09 and 10."""
    match = _NUMBER_RANGE.search(pattern)
    if match is None:
        return [pattern]
    numbers = range(int(match[1]), int(match[2]) + 1)
    if len(numbers) > _MAX_SHARDS:
        raise UserError(f"{pattern}: a range may hold {_MAX_SHARDS:,} numbers at most")
    digits = len(match[1])
    return [pattern.replace(match[0], str(number).zfill(digits), 1) for number in numbers]
