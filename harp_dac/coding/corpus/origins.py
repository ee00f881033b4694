"""Tell which input each output of `encode` or `decode` was made from.

A repeated command can then skip what is done, and never takes one recording's output for another's.
Each output folder has a hidden journal of these *origins*. An input whose path, size and
modification time are unchanged is recognised without being read. Any other is recognised by a
digest of its content, so a collection can be moved or copied.

Some outputs have no recorded origin: those of earlier releases, and the last few of a job that was
killed. `holds_tokens_of` and `holds_decode_of` compare such an output's header with the input, and
then encode or decode a little of the input again.
"""

import copy
import functools
import hashlib
import json
import math
import os
from collections.abc import Container
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import soundfile

from harp_dac.coding.formats import arrays, journal
from harp_dac.coding.formats.tokens import BadTokens, Header, Tokens, TokenStream
from harp_dac.coding.tokenizer import Tokenizer
from harp_dac.data.audio.base import READ_SIZE, AudioFile
from harp_dac.data.audio.decoding import (
    as_unreadable,
    file_of,
    open_audio,
    open_bytes,
    recording_of,
)
from harp_dac.data.audio.streams import cut, windows
from harp_dac.data.sources.items import Item

JOURNAL = ".origins.jsonl"
_TIME_RESOLUTION = 2 * 10**9  # in nanoseconds: archives and some file systems round times
_BYTES_AT_ONCE = 2**20

_COMPARED_SECONDS = 1.0
# The output may come from another machine, where rounding decides a few codes otherwise.
_MOST_CHANGED_FRAMES = 0.03
_LARGEST_ERROR = 1e-3  # of a decode, relative to its peak
_AUDIBLE_PEAK = 0.01


@dataclass(frozen=True)
class Origin:
    """The path, size, modification time and digest that an input had when it was read."""

    place: str  # its absolute name
    size: int  # of the file that holds it, or 0 if no file does
    time: int  # when that file was last changed, in nanoseconds, or 0
    digest: str  # of its content

    @classmethod
    def of(cls, item: Item) -> "Origin":
        """Return the present origin of the input `item`. This reads all of it, for the digest.

        Raises:
            UnreadableAudio: if it cannot be read.
        """
        size, time = _stamp(item)  # first, so that a change during the reading shows later
        return cls(place_of(item), size, time, _digest(item, (size, time)))

    def is_unchanged(self, item: Item) -> bool:
        """Return whether `item` still has this path, size and time, without reading its content.

        A file that has since been deleted from this path counts as unchanged too.
        """
        if item.open is not open_audio or place_of(item) != self.place:
            return False
        return _stamp(item) in ((self.size, self.time), (0, 0))


class Origins:
    """The record of which input each file in the output `folder` was made from.

    The journal is read once, on construction, so `of` does not see rows that are added later. With
    `wanted`, it knows only the outputs that have those relative paths.
    """

    def __init__(self, folder: Path, wanted: Container[str] | None = None):
        self._folder = folder
        self._rows = journal.read_rows(folder / JOURNAL, wanted)

    def of(self, output: Path) -> Origin | None:
        """Return what the existing file `output` was made from, or None if that is not known."""
        try:
            row = json.loads(self._rows[str(output.relative_to(self._folder))])
            origin = Origin(**row["origin"])
            if output.stat().st_mtime_ns < row["time"] - _TIME_RESOLUTION:
                # An older file has been put in its place, so the digest is not that of its input.
                return Origin(origin.place, -1, -1, "")
        except (LookupError, TypeError, OSError):
            return None
        return origin

    def size_of(self, output: Path) -> int | None:
        """Return the size that `output` had when it was written, if that is known."""
        size: int | None = json.loads(
            self._rows.get(str(output.relative_to(self._folder)), "{}")
        ).get("size")
        return size

    def record(self, output: Path, origin: Origin, source: str) -> None:
        """Record that the file `output` was made from `origin`, which was listed in `source`."""
        path = str(output.relative_to(self._folder))
        status = output.stat()
        row = {
            "path": path,
            "time": status.st_mtime_ns,
            "size": status.st_size,
            "origin": asdict(origin),
            "listed_in": os.path.abspath(source),
        }
        journal.add_row(self._folder / JOURNAL, row)

    def tidy(self) -> None:
        """Rewrite the journal without the rows that later ones have superseded."""
        journal.tidy(self._folder / JOURNAL)


def place_of(item: Item) -> str:
    """Return a name for `item` that does not depend on the working directory."""
    return os.path.abspath(item.path) if item.open is open_audio else item.path


def _stamp(item: Item) -> tuple[int, int]:
    """Return the size and modification time of the file that holds `item`, or else zeros."""
    try:
        status = os.stat(file_of(item.path))
    except OSError:
        return 0, 0
    return status.st_size, status.st_mtime_ns


def _digest(item: Item, stamp: tuple[int, int]) -> str:
    if item.open is not open_audio:  # a user's source, which holds samples and no files
        with item.open(item.path) as file:
            digest = hashlib.sha256(str(file.rate).encode())
            for block in file.blocks(READ_SIZE):
                digest.update(np.ascontiguousarray(block).tobytes())
        return digest.hexdigest()[:32]
    recording = item.path if os.path.lexists(item.path) else recording_of(item.path)
    segment = item.path.removeprefix(recording)
    return _digest_of_bytes(os.path.abspath(recording), stamp) + segment


@functools.lru_cache(1024)  # so that a recording with many segments is read once
def _digest_of_bytes(recording: str, stamp: tuple[int, int]) -> str:
    digest = hashlib.sha256()
    with as_unreadable(), open_bytes(recording) as data:
        for start in range(0, data.size, _BYTES_AT_ONCE):
            digest.update(data.read(start, _BYTES_AT_ONCE))
    return digest.hexdigest()[:32]


def holds_tokens_of(
    output: Path, tokenizer: Tokenizer, file: AudioFile, count: int | None, keep_level: bool
) -> bool:
    """Return whether the token file `output` is what encoding `file` would write.

    The headers are compared, and then the codes of the loudest second. `count` and `keep_level`
    are as in `Tokenizer.encode_stream`.
    """
    header, audio = tokenizer.levelled(file, count, keep_level)
    try:
        stored = _stored_tokens(output, tokenizer, header)
    except (BadTokens, OSError):
        return False
    is_alike = (stored.header.rate, stored.header.length) == (header.rate, header.length)
    if stored.codes.shape != header.shape or not is_alike:
        return False
    if not np.allclose(stored.header.gains, header.gains, rtol=1e-4, atol=0):
        # Some releases gave each channel a gain of its own.
        for channel, gain in enumerate(stored.header.gains):
            own = (block[[channel]] for block in tokenizer.levelled(file, count, True)[1])
            if keep_level or not np.isclose(gain, tokenizer.codec.input_gain(own), rtol=1e-4):
                return False

    family = tokenizer.codec.family
    size = math.ceil(_COMPARED_SECONDS * header.model_rate / family.alignment) * family.alignment
    start = size * int(np.argmax([np.square(part.own).sum() for part in windows(audio, size, 0)]))
    context = header.model_length if family.context is None else family.context
    begin = max(start - context, 0) // family.alignment * family.alignment
    gains = np.array(stored.header.gains, np.float32)[:, None]
    around = cut(tokenizer.levelled(file, count, True)[1], begin, start - begin + size + context)
    pieces = tokenizer.codec.encode_stream((block * gains for block in around), header.n_quantizers)
    frames = size // header.hop
    codes = np.concatenate(list(pieces), 2)[..., (start - begin) // header.hop :][..., :frames]
    changed = (codes != stored.codes[..., start // header.hop :][..., :frames]).any(1)
    return bool(changed.mean() <= _MOST_CHANGED_FRAMES)


def _stored_tokens(output: Path, tokenizer: Tokenizer, expected: Header) -> Tokens:
    """Read `output`. An array that the index lacks has no header, so it gets the `expected` one."""
    if output.suffix == arrays.ENDING:
        codes = arrays.open_array(output)
        if arrays.indexed_header(output, codes) is None:
            return Tokens(expected, codes)
    return tokenizer.read(output).whole()


def holds_decode_of(output: Path, tokenizer: Tokenizer, tokens: TokenStream) -> bool:
    """Return whether the audio file `output` is what decoding `tokens` gives, up to rounding.

    The samples are compared from the beginning to the end of the first second that is audible.
    """
    header = tokens.header
    in_short_chunks = copy.copy(tokenizer)
    in_short_chunks.chunk_seconds = _COMPARED_SECONDS
    try:
        with output.open("rb") as file, soundfile.SoundFile(file) as wave:
            layout = wave.samplerate, wave.frames, wave.channels
            if layout != (header.rate, header.length, header.channels):
                return False
            for expected in in_short_chunks.decode_stream(tokens):
                found = wave.read(expected.shape[1], "float32", always_2d=True).T
                peak = np.abs(expected).max(initial=0)
                if not np.allclose(found, expected, rtol=0, atol=_LARGEST_ERROR * peak + 1e-7):
                    return False
                if peak > _AUDIBLE_PEAK:
                    break
    except (OSError, soundfile.LibsndfileError):
        return False
    return True
