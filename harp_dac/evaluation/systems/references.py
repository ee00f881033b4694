"""List and read the references, the original recordings that decodes are scored against."""

import glob
import hashlib
import os
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import chain, compress
from pathlib import Path

import numpy as np

from harp_dac.data.audio.base import READ_SIZE, Opener, cancelling_channels
from harp_dac.data.audio.decoding import file_of, file_stamp, open_audio, recording_of
from harp_dac.data.audio.streams import Block, cut, read_mono
from harp_dac.data.sources.collection import Collection, common_folder
from harp_dac.data.sources.items import Item, is_numbered, transcript_beside
from harp_dac.data.sources.listing import check_columns, read_collection
from harp_dac.data.sources.readers.roles import role_of
from harp_dac.data.sources.readers.rows import Reading
from harp_dac.data.sources.splits import choose_rows
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Skipped
from harp_dac.support.text import printable

TimeSpan = tuple[float, float]
"""The start and the length of a part of a recording, in seconds."""

# Terminal colour codes would be counted as words, and control characters would spoil a CSV file.
_NOT_TEXT = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f]")

# Our commands write audio into folders of these names. Such a folder is ours if a file that
# matches the pattern lies beside it.
_OUR_AUDIO = {
    "examples": "metrics.csv",
    "worst": "metrics.csv",
    "increments": "analysis_problems.csv",
    "configs": "*-key.csv",
}


@dataclass(frozen=True)
class Reference(Item):
    """An original recording, or a segment of one, against which decodes are scored.

    Attributes:
        channel: The channel that is read, or None for the mean of all.
        key: Its utterance's name, if its list or table gives one.
        text: Its transcript, if its list has one.
        above_domain: The folder of its split, with a final slash, if all references lie in that.
    """

    channel: int | None = None
    key: str | None = None
    text: str | None = field(default=None, compare=False)
    above_domain: str = ""

    @property
    def name(self) -> str:
        """What the results call it: its path within its folder or list."""
        return printable(self.relative)

    @property
    def recording(self) -> str:
        """The recording that it is, or is a segment of."""
        return recording_of(self.path)

    @property
    def domain(self) -> str:
        """The first sub-folder of its `name`, or an empty string if there is none."""
        folder, slash, _ = printable(self.relative.removeprefix(self.above_domain)).partition("/")
        return folder if slash else ""

    def read(self, rate: int, span: TimeSpan | None = None) -> Iterator[Block]:
        """Yield blocks [1, samples] at `rate` Hz, of the whole or of a `span`."""
        return read_span(self.path, rate, span, self.channel, self.open)

    def own_rate(self) -> int:
        """Return the file's sample rate in Hz."""
        with self.open(self.path) as file:
            return file.rate

    def seconds(self) -> float:
        """Return the length in seconds."""
        with self.open(self.path) as file:
            return file.frames / file.rate

    def transcript(self) -> str | None:
        """Return the recording's transcript, or None if it has none.

        It comes from its row, or else from a text file beside it. An empty one counts as none,
        because manifests use that for unlabelled audio.

        Raises:
            UserError: if the transcript is not UTF-8 text.
        """
        text = (self.text or "").strip() or transcript_beside(self.path) or ""
        return " ".join(_NOT_TEXT.sub(" ", text).split()) or None

    def signals(self) -> list["Reference"]:
        """Return the mono signals that are scored.

        That is normally this reference alone, which reads the mean of the channels. If the
        channels cancel in their mean, there is a reference for each channel that is not silent.
        """
        return self._signals

    @cached_property
    def _signals(self) -> list["Reference"]:
        with self.open_whole() as file:
            apart = cancelling_channels(file) if self.channel is None else []
        return [replace(self, channel=channel) for channel in apart] or [self]

    def stamp(self) -> str:
        """Return a string that identifies this audio's content, for use in cache keys.

        For a file, it is the path, size and date. For a user's data source, it hashes the samples.
        """
        if self.open is open_audio:
            return file_stamp(self.path)
        digest = hashlib.sha256()
        with self.open(self.path) as file:
            for block in file.blocks(READ_SIZE):
                digest.update(block.tobytes())
        return f"{file.rate}:{digest.hexdigest()}"


def find_references(
    source: str,
    without: Path | None = None,
    others: Sequence[str] = (),
    split: str | None = "all",
    columns: Mapping[str, str] | None = None,
) -> tuple[list[Reference], list[Skipped]]:
    """List the audio in `source` as references, and say on stderr if that is only one split.

    In a folder, the excerpts that `evaluate`, `analyze` and `listen` wrote are left out.

    Args:
        source: A folder, a list, a pattern or a file.
        without: A folder to leave out if it lies within `source`, such as the output.
        others: Further such folders, such as those of estimates.
        split: As in `choose_rows`.
        columns: The user's choice of a column for a role.

    Returns:
        The references, and the entries that could not be listed.

    Raises:
        UserError: if `source` cannot be read, or no audio remains.
    """
    collection = read_collection(os.path.expanduser(source), Reading(columns=columns or {}))
    check_columns([collection.reading])
    if collection.is_folder:
        _drop_results(collection, [path for path in [*others, without] if path])
    if not len(collection.files):
        raise UserError(f"{source}: it holds no audio but estimates and results")
    is_chosen, choice = choose_rows(collection, split)
    for note in filter(None, [choice, *collection.reading.notes]):
        print(printable(note), file=sys.stderr)

    rows = list(compress(zip(collection.files.rows(), _names(collection), strict=True), is_chosen))
    tops = {relative.partition("/")[0] for _, relative in rows}
    above = f"{min(tops)}/" if choice and len(tops) == 1 and role_of(min(tops)) else ""
    # A Kaldi list may name one file under several keys, each of which has its own estimate.
    references: dict[tuple, Reference] = {}
    for (name, labels), relative in rows:
        key, opener = labels.get("key"), collection.files.open
        reference = Reference(
            name, relative, opener, None, key, labels.get("text"), above, labels=labels
        )
        references.setdefault((relative, key), reference)
    return list(references.values()), [*collection.reading.skipped, *collection.left_out]


def _drop_results(collection: Collection, folders: Sequence[str | Path]) -> None:
    root = collection.root
    top = os.path.realpath(root)
    excluded = {os.path.realpath(os.path.expanduser(path)) for path in folders}

    @cache
    def is_left_out(folder: str) -> bool:
        if os.path.realpath(folder) == top or len(folder) <= len(root):
            return False
        parent, name = os.path.split(folder)
        if name in _OUR_AUDIO and glob.glob(_OUR_AUDIO[name], root_dir=parent):
            return True
        return os.path.realpath(folder) in excluded or is_left_out(parent)

    is_kept = np.array([not is_left_out(os.path.dirname(name)) for name in collection.files])
    collection.files = collection.files.where(is_kept)
    collection.splits, collection.reasons = collection.splits[is_kept], collection.reasons[is_kept]


def _names(collection: Collection) -> list[str]:
    """Name each row by its path below the source, or below the folder that holds all its rows.

    A segment keeps its times only if its recording has other rows.
    """
    if is_numbered(collection):
        return [name.rpartition("#")[2] for name in collection.files]
    top = common_folder(collection.files)
    root = os.path.join(os.path.abspath(collection.root), "")
    top = root if collection.is_folder and top.startswith(root) else top
    names = [os.path.abspath(name).removeprefix(top) for name in collection.files]
    counts = Counter(map(recording_of, set(names)))
    return [name if counts[recording_of(name)] > 1 else recording_of(name) for name in names]


def spread_over_domains(references: Sequence[Reference]) -> list[Reference]:
    """Return `references` in an order in which the domains take turns.

    Each domain's first file comes first, then each one's second, and so on.
    """
    by_turn: dict[int, list[Reference]] = defaultdict(list)
    turns_taken: Counter[str] = Counter()
    for reference in references:
        by_turn[turns_taken[reference.domain]].append(reference)
        turns_taken[reference.domain] += 1
    return list(chain.from_iterable(by_turn.values()))


def digest_of(references: Sequence[Reference]) -> str:
    """Return a hash of the files' relative names and sizes, which a copy of the set shares."""
    digest = hashlib.sha256()
    for reference in references:
        digest.update(os.fsencode(reference.relative))
        with suppress(OSError, ValueError):
            digest.update(b":%d\n" % os.path.getsize(file_of(reference.path)))
    return digest.hexdigest()


def read_span(
    path: str,
    rate: int,
    span: TimeSpan | None,
    channel: int | None = None,
    opener: Opener = open_audio,
) -> Iterator[Block]:
    """Read a file as consecutive blocks [1, samples] at `rate` Hz.

    `span` is the start and length in seconds of the part to read, or None for all of it. If
    `channel` is None, the mean of all channels is read.
    """
    blocks = read_mono(path, rate, channel, opener)
    if not span:
        return blocks
    start, length = span
    return cut(blocks, round(start * rate), round(length * rate))
