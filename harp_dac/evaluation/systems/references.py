"""List and read the references, the original recordings that decodes are scored against."""

import glob
import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import chain
from pathlib import Path

from harp_dac.data.audio.base import READ_SIZE, Opener, cancelling_channels
from harp_dac.data.audio.decoding import file_of, file_stamp, open_audio, recording_of
from harp_dac.data.audio.streams import Block, cut, read_mono
from harp_dac.data.sources.items import Item, items_of
from harp_dac.data.sources.listing import Finder
from harp_dac.data.sources.registered import Label
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Skipped
from harp_dac.support.text import printable, read_text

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
    """

    channel: int | None = None
    key: str | None = None
    text: str | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        """What the results call it: its path within its folder or list."""
        return printable(self.relative)

    @property
    def domain(self) -> str:
        """The first sub-folder of its `name`, or an empty string if there is none."""
        return self.name.partition("/")[0] if "/" in self.name else ""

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

        It comes from the list that named the recording, or else from a file NAME.normalized.txt
        beside it, as in LibriTTS. An empty transcript counts as none, because manifests use that
        for unlabelled audio.

        Raises:
            UserError: if the transcript is not UTF-8 text.
        """
        text = self.text or ""
        beside = f"{os.path.splitext(self.path)[0]}.normalized.txt"
        is_whole = recording_of(self.path) == self.path
        if not text.strip() and is_whole and os.path.isfile(beside):
            text = read_text(Path(beside))
        return " ".join(_NOT_TEXT.sub(" ", text).split()) or None

    def signals(self) -> list["Reference"]:
        """Return the mono signals that are scored.

        That is normally this reference alone, which reads the mean of the channels. If the
        channels cancel in their mean, there is a reference for each channel that is not silent.
        """
        return self._signals

    @cached_property
    def _signals(self) -> list["Reference"]:
        with self.open(self.path) as file:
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
    source: str, without: Path | None = None, others: Sequence[str] = ()
) -> tuple[list[Reference], list[Skipped]]:
    """List the audio in `source` as references.

    In a folder, the excerpts that `evaluate`, `analyze` and `listen` wrote are left out.

    Args:
        source: A folder, a list, a pattern or a file.
        without: A folder to leave out if it lies within `source`, such as the output.
        others: Further such folders, such as those of estimates.

    Returns:
        The references, and the entries that could not be listed.

    Raises:
        UserError: if `source` cannot be read, or no audio remains.
    """
    labels: dict[str, list[Label]] = {}
    finder = Finder(labels=labels)
    root = os.path.expanduser(source)
    items = items_of(finder.list_source(root))
    top = os.path.realpath(root)
    excluded = {os.path.realpath(os.path.expanduser(path)) for path in [*others, without] if path}

    @cache
    def is_left_out(folder: str) -> bool:
        if os.path.realpath(folder) == top or len(folder) <= len(root):
            return False
        parent, name = os.path.split(folder)
        if name in _OUR_AUDIO and glob.glob(_OUR_AUDIO[name], root_dir=parent):
            return True
        return os.path.realpath(folder) in excluded or is_left_out(parent)

    if os.path.isdir(root):
        items = [item for item in items if not is_left_out(os.path.dirname(item.path))]
    if not items:
        raise UserError(f"{source}: it holds no audio but estimates and results")
    # A Kaldi list may name one file under several keys, each of which has its own estimate.
    references = (
        Reference(item.path, item.relative, item.open, None, label.key, label.text)
        for item in items
        for label in labels.get(os.path.abspath(item.path), [Label()])
    )
    return list(dict.fromkeys(references)), [*finder.skipped, *finder.left_out]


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
