"""The original audio that systems are held to."""

import glob
import hashlib
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from harp_dac.data.audio import READ_SIZE, Opener, UnreadableAudio, audible, cancel, to_mono
from harp_dac.data.decoding import file_of, open_audio
from harp_dac.data.items import Item, items_of
from harp_dac.data.listing import Finder, Skipped
from harp_dac.data.streams import Block, cut, read_mono
from harp_dac.support.errors import UserError
from harp_dac.support.text import printable

Span = tuple[float, float]  # start and length, in seconds

# The folders in which our commands write audio, and a file that then lies beside each.
_OUR_AUDIO = {
    "examples": "metrics.csv",
    "worst": "metrics.csv",
    "increments": "analysis_problems.csv",
    "configs": "*-key.csv",
}


@dataclass(frozen=True)
class Reference(Item):
    channel: int | None = None  # None is the mean of all

    @property
    def name(self) -> str:
        return printable(self.relative)

    @property
    def domain(self) -> str:
        """The first sub-folder, if there is one."""
        return self.name.partition("/")[0] if "/" in self.name else ""

    def read(self, rate: int, span: Span | None = None) -> Iterator[Block]:
        return read_span(self.path, rate, span, self.channel, self.open)

    def own_rate(self) -> int:
        with self.open(self.path) as file:
            return file.rate

    def seconds(self) -> float:
        with self.open(self.path) as file:
            return file.frames / file.rate

    def signals(self) -> list["Reference"]:
        """What is scored: the channels' mean, or each channel with sound if they cancel."""
        return self._signals

    @cached_property
    def _signals(self) -> list["Reference"]:
        with self.open(self.path) as file:
            if self.channel is not None or file.read_channels(0, 1).shape[1] == 1:
                return [self]
            of_mean, energies = 0.0, np.zeros(1)
            for block in file.blocks(READ_SIZE):
                of_mean += float(np.square(to_mono(block), dtype=float).sum())
                energies = energies + np.square(block, dtype=float).sum(0)
        if not cancel(of_mean, float(energies.sum()), len(energies)):
            return [self]
        return [replace(self, channel=channel) for channel in audible(energies).tolist()]

    def stamp(self) -> str:
        """Changes whenever the audio may."""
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
    """The audio of a folder or list, but for our own outputs, and for the folders `without` and
    `others` if they lie within it."""
    finder, root = Finder(), os.path.expanduser(source)
    items, top = items_of(finder.list_source(root)), os.path.realpath(root)
    apart = {os.path.realpath(os.path.expanduser(path)) for path in [*others, without] if path}

    @cache
    def is_left_out(folder: str) -> bool:
        if os.path.realpath(folder) == top or len(folder) <= len(root):
            return False
        parent, name = os.path.split(folder)
        is_ours = name in _OUR_AUDIO and glob.glob(_OUR_AUDIO[name], root_dir=parent)
        return bool(is_ours) or os.path.realpath(folder) in apart or is_left_out(parent)

    if os.path.isdir(root):
        items = [item for item in items if not is_left_out(os.path.dirname(item.path))]
    if not items:
        raise UserError(f"{source}: it holds no audio but estimates and results")
    return [Reference(item.path, item.relative, item.open) for item in items], finder.skipped


def spread_over_domains(references: Sequence[Reference]) -> list[Reference]:
    """The references with the domains taking turns."""
    seen: dict[str, int] = defaultdict(int)

    def turn(reference: Reference) -> int:
        seen[reference.domain] += 1
        return seen[reference.domain]

    return sorted(references, key=turn)


def digest_of(references: Sequence[Reference]) -> str:
    """Of the files' relative names and sizes, so that a copy of the set has the same."""
    digest = hashlib.sha256()
    for reference in references:
        digest.update(os.fsencode(reference.relative))
        with suppress(OSError, ValueError):
            digest.update(b":%d\n" % os.path.getsize(file_of(reference.path)))
    return digest.hexdigest()


def read_span(
    path: str, rate: int, span: Span | None, channel: int | None = None, opener: Opener = open_audio
) -> Iterator[Block]:
    blocks = read_mono(path, rate, channel, opener)
    return cut(blocks, round(span[0] * rate), round(span[1] * rate)) if span else blocks


def file_stamp(path: str) -> str:
    try:
        status = os.stat(file_of(path))
    except (OSError, ValueError) as error:
        raise UnreadableAudio(getattr(error, "strerror", error)) from None
    return f"{os.path.abspath(path)!r}:{status.st_size}:{status.st_mtime_ns}"
