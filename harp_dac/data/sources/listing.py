"""List the audio of a source.

A *source* is whatever a user can name as audio: a file, a folder, a glob pattern, a file list, a
tar shard, or `NAME:LOCATION` for a registered data source.
"""

import glob
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from harp_dac.data.audio import decoding
from harp_dac.data.sources import lists, splits
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.registered import Label, RegisteredSource, Row
from harp_dac.plugins.registry import SOURCES
from harp_dac.support.errors import UserError, suggestion
from harp_dac.support.outputs import Skipped

# Kaldi and audiocraft name a data set by a folder that holds one of these lists, and no audio.
_LISTS_IN_FOLDERS = ("wav.scp", "wav.scp.gz", "data.jsonl", "data.jsonl.gz")

_NUMBER_RANGE = re.compile(r"\{(\d{1,9})\.\.(\d{1,9})\}")  # as in WebDataset's shard-{000..127}.tar
_MAX_SHARDS = 10**6


@dataclass(frozen=True)
class ListingRules:
    """The rules for choosing files that differ between releases.

    A resumed run follows the rules that it began under, so that its data stays the same.

    Attributes:
        skips_macos_metadata: Whether files named `._*` are ignored.
        finds_shards: Whether the `.tar` files in a folder are looked into.
        checks_list_rows: Whether a list's row that has no audio extension must be a file.
        leaves_out_test_folders: Whether test folders within a training folder are left out.
        split: The function that divides a source into training and validation files.
    """

    skips_macos_metadata: bool = True
    finds_shards: bool = True
    checks_list_rows: bool = True
    leaves_out_test_folders: bool = True
    split: Callable[["Finder", str], tuple[FileList, FileList]] = splits.split_by_names_or_hash


_FIRST_RULES = ListingRules(
    skips_macos_metadata=False,
    finds_shards=False,
    checks_list_rows=False,
    leaves_out_test_folders=False,
    split=splits.split_by_train_and_val,
)
_CURRENT_RULES = ListingRules()


@dataclass
class Finder:
    """Lists the audio of sources, and records what it had to leave out.

    Attributes:
        extensions: The extensions of the wanted files, in lower case and with their dots.
        relative_path: The folder to which the paths in a file list are relative. By default it
            is the working directory or the list's folder, whichever holds the files.
        skipped: What has been left out so far, with the causes.
        source_arguments: The keyword arguments of each registered data source, by its name.
        as_first_released: Whether to choose files as the first release did. That is only for
            resuming a run which that release began.
        notes: Sentences for the user that say how the data was split.
        labels: If this is a dict, it collects the keys and transcripts that file lists hold, by
            each file's absolute path. Training leaves it None, since millions would fill memory.
    """

    extensions: Collection[str] = decoding.AUDIO_EXTENSIONS
    relative_path: str = ""
    skipped: list[Skipped] = field(default_factory=list)
    source_arguments: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    as_first_released: bool = False
    notes: list[str] = field(default_factory=list)
    labels: dict[str, list[Label]] | None = None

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
        skipped_before = len(self.skipped)
        registered = RegisteredSource.named_by(sources[0], self.source_arguments)
        if registered:
            files = FileList(title, registered.rows(self), registered.open)
        else:
            files = FileList(title, (row for source in sources for row in self._rows(source)))
        if len(files) > 0:
            return files
        wanted = "token" if ".npy" in self.extensions else "audio"
        message = f"{title}: no {wanted} files found"
        if len(self.skipped) > skipped_before:
            first = self.skipped[skipped_before]
            message += f". {first.path}: {first.cause}"
        raise UserError(message)

    def split(self, source: str) -> tuple[FileList, FileList]:
        """Return the training and the validation files of `source`, as `splits.split` does."""
        return splits.split(self, source)

    def skip(self, path: str, cause: str) -> None:
        self.skipped.append(Skipped(path, cause))

    def is_wanted(self, path: str) -> bool:
        """Return whether `path` has a wanted extension, and is not one of macOS's `._` files."""
        if _is_macos_metadata(path) and self.rules.skips_macos_metadata:
            return False
        return decoding.extension(path) in self.extensions

    @property
    def rules(self) -> ListingRules:
        """The version of the rules that this finder follows."""
        if self.as_first_released:
            return _FIRST_RULES
        return _CURRENT_RULES

    def add_label(self, name: str, label: Label) -> None:
        """Record what a list says about the file `name`, if labels are being collected."""
        if self.labels is not None:
            self.labels.setdefault(os.path.abspath(name), []).append(label)

    def _rows(self, source: str) -> Iterator[tuple[str, float]]:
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
                yield from self._audio_among(glob.iglob(pattern, recursive=True))
        else:
            raise _missing_source_error(source)

    def _folder_rows(self, folder: str) -> Iterator[tuple[str, float]]:
        """Yield the audio below `folder`, or if there is none, that of a list in it."""
        has_audio = False
        for row in self._audio_among(self._walk(folder)):
            has_audio = True
            yield row
        if has_audio:
            return
        for name in _LISTS_IN_FOLDERS:
            path = os.path.join(folder, name)
            if os.path.isfile(path):
                yield from self._rows(path)
                return

    def _audio_among(self, paths: Iterable[str]) -> Iterator[Row]:
        for path in paths:
            if self.is_wanted(path):
                yield Row(path)
            elif self._is_shard(path):
                yield from lists.shard(path, self)

    def _is_shard(self, path: str) -> bool:
        return path.endswith(".tar") and not _is_macos_metadata(path) and self.rules.finds_shards

    def _walk(self, root: str) -> Iterator[str]:
        """Yield the wanted files and shards below `root`.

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
                elif self.is_wanted(entry.name) or self._is_shard(entry.name):
                    yield entry.path
                elif is_link and not os.path.exists(entry.path):
                    self.skip(entry.path, "the link leads nowhere")
            # A fixed order decides by which name a folder is entered, if it has several.
            pending += sorted(subfolders, reverse=True)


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
