"""Process audio in blocks, so that memory does not grow with a recording's length.

A *stream* is an iterable of consecutive blocks [channels, samples], which may differ in length.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import soxr
from numpy.typing import NDArray

from harp_dac.data.audio.base import READ_SIZE, Opener, UnreadableAudio, to_mono
from harp_dac.data.audio.decoding import open_audio

Block = NDArray[np.float32]
"""A piece of audio, as [channels, samples]."""


def read_mono(
    path: str, rate: int, channel: int | None = None, opener: Opener = open_audio
) -> Iterator[Block]:
    """Yield a recording as mono blocks [1, samples], resampled to `rate` Hz.

    Without a `channel`, or if the recording has no such channel, the mean of all channels is read.

    Raises:
        UnreadableAudio: If the recording cannot be read, or is empty.
    """

    def as_mono(samples: NDArray[np.float32]) -> Block:
        if channel is None or channel >= samples.shape[1]:
            return to_mono(samples)[None]
        return samples[None, :, channel]

    is_empty = True
    with opener(path) as file:
        for block in resampled(map(as_mono, file.blocks(READ_SIZE)), file.rate, rate):
            if block.size:
                is_empty = False
            yield block
    if is_empty:
        raise UnreadableAudio("the file holds no samples")


def resampled(blocks: Iterable[Block], rate: int, new_rate: int) -> Iterator[Block]:
    """Yield the stream `blocks` resampled from `rate` to `new_rate` Hz. A block may be empty."""
    if rate == new_rate:
        yield from blocks
        return
    resampler = None
    for block in blocks:
        if resampler is None:
            channels = len(block)
            resampler = soxr.ResampleStream(rate, new_rate, channels)
        yield resampler.resample_chunk(np.ascontiguousarray(block.T)).T
    if resampler is not None:
        yield resampler.resample_chunk(np.zeros((0, channels), np.float32), last=True).T


def cut(blocks: Iterable[Block], start: int, length: int) -> Iterator[Block]:
    """Yield up to `length` samples of the stream `blocks`, from the sample `start` on."""
    for block in blocks:
        if start < block.shape[1]:
            yield block[:, max(start, 0) : start + length]
        start -= block.shape[1]  # It now counts from the next block, and may be negative.
        if start + length <= 0:
            return


def fitted(blocks: Iterable[Block], channels: int, length: int) -> Iterator[Block]:
    """Yield the stream `blocks`, cut or padded with silence to exactly `length` samples.

    `channels` is the stream's number of channels, which the padding needs.
    """
    missing = length
    for block in cut(blocks, 0, length):
        missing -= block.shape[1]
        yield block
    if missing:
        yield np.zeros((channels, missing), np.float32)


class Stacked:
    """One stream with the channels of `first` and then of `second`. It ends with the shorter.

    Attributes:
        lengths: The full length of each stream in samples, once the iteration has ended.
    """

    def __init__(self, first: Iterable[Block], second: Iterable[Block]):
        self._streams = (iter(first), iter(second))
        self.lengths = [0, 0]

    def __iter__(self) -> Iterator[Block]:
        pending = [np.zeros((0, 0), np.float32)] * 2
        while True:
            for side, stream in enumerate(self._streams):
                while pending[side].shape[1] == 0:
                    block = next(stream, None)
                    if block is None:
                        self._count_rest(1 - side)
                        return
                    pending[side] = block
                    self.lengths[side] += block.shape[1]
            common = min(block.shape[1] for block in pending)
            yield np.concatenate([block[:, :common] for block in pending])
            pending = [block[:, common:] for block in pending]

    def _count_rest(self, side: int) -> None:
        self.lengths[side] += sum(block.shape[1] for block in self._streams[side])


@dataclass
class Window:
    """A piece of a stream, together with context on either side.

    The piece is the window's *own* part. The own parts of a stream's windows cover it once.

    Attributes:
        audio: The own part and its context, as [channels, samples].
        start: The sample of `audio` at which the own part begins.
        length: The number of samples in the own part.
        is_last: Whether the stream ends with this window.
    """

    audio: Block
    start: int
    length: int
    is_last: bool

    @property
    def own(self) -> Block:
        """The own part [channels, length], without the context."""
        return self.audio[:, self.start : self.start + self.length]

    def own_frames(self, hop: int) -> slice:
        """Return the slice that drops the context from the frames that a codec makes of `audio`.

        `hop`, the number of samples between frames, must divide `start`.
        """
        end = None if self.is_last else (self.start + self.length) // hop
        return slice(self.start // hop, end)


def windows(blocks: Iterable[Block], size: int, context: int) -> Iterator[Window]:
    """Divide a stream into consecutive pieces, and yield each with context on either side.

    Args:
        blocks: The stream, in blocks [channels, samples], or of any shape with time last.
        size: The number of samples in a piece, without its context. The last piece is whatever
            remains, which may be up to `context` more.
        context: The number of samples to add on each side, as far as the stream has them.
    """
    pending: list[Block] = []
    start = 0  # where the next own part begins within `pending`
    for block in blocks:
        pending.append(block)
        while _total_length(pending) > start + size + context:
            audio = pending[0] if len(pending) == 1 else np.concatenate(pending, axis=-1)
            yield Window(audio[..., : start + size + context], start, size, is_last=False)
            dropped = max(start + size - context, 0)
            pending = [audio[..., dropped:]]
            start = start + size - dropped
    if _total_length(pending) > start:
        audio = np.concatenate(pending, axis=-1)
        yield Window(audio, start, audio.shape[-1] - start, is_last=True)


def _total_length(blocks: list[Block]) -> int:
    return sum(block.shape[-1] for block in blocks)
