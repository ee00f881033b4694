"""Audio as a stream of blocks [channels, samples], so that length never costs memory."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import soxr
from numpy.typing import NDArray

from harp_dac.data.audio import READ_SIZE
from harp_dac.data.decoding import Opener, UnreadableAudio, open_audio, to_mono

Block = NDArray[np.float32]


def read_mono(
    path: str, rate: int, channel: int | None = None, opener: Opener = open_audio
) -> Iterator[Block]:
    """At `rate`: the file's `channel` if it has that one, else the mean of its channels."""

    def one(block: Block) -> Block:
        return to_mono(block) if channel is None or channel >= block.shape[1] else block[:, channel]

    with opener(path) as file:
        mono = (one(block)[None] for block in file.blocks(READ_SIZE))
        is_empty = True
        for block in resampled(mono, file.rate, rate):
            is_empty = is_empty and not block.size
            yield block
    if is_empty:
        raise UnreadableAudio("the file holds no samples")


def resampled(blocks: Iterable[Block], rate: int, new_rate: int) -> Iterator[Block]:
    if rate == new_rate:
        yield from blocks
        return
    stream = None
    for block in blocks:
        stream = stream or soxr.ResampleStream(rate, new_rate, len(block))
        yield stream.resample_chunk(np.ascontiguousarray(block.T)).T
    if stream:
        yield stream.resample_chunk(np.zeros((0, len(block)), np.float32), last=True).T


def cut(blocks: Iterable[Block], start: int, length: int) -> Iterator[Block]:
    for block in blocks:
        if start < block.shape[1]:
            yield block[:, max(start, 0) : start + length]
        start -= block.shape[1]
        if start + length <= 0:
            return


def fitted(blocks: Iterable[Block], channels: int, length: int) -> Iterator[Block]:
    """Cut or padded with silence to `length`."""
    for block in cut(blocks, 0, length):
        length -= block.shape[1]
        yield block
    if length:
        yield np.zeros((channels, length), np.float32)


class Stacked:
    """Two streams' channels together, as far as both go. Afterwards, `lengths` has both."""

    def __init__(self, first: Iterable[Block], second: Iterable[Block]):
        self._streams = iter(first), iter(second)
        self.lengths = [0, 0]

    def __iter__(self) -> Iterator[Block]:
        held = [np.zeros((0, 0), np.float32)] * 2
        while True:
            for side, stream in enumerate(self._streams):
                while not held[side].shape[1]:
                    block = next(stream, None)
                    if block is None:
                        self.lengths[1 - side] += sum(b.shape[1] for b in self._streams[1 - side])
                        return
                    held[side] = block
                    self.lengths[side] += block.shape[1]
            common = min(block.shape[1] for block in held)
            yield np.concatenate([block[:, :common] for block in held])
            held = [block[:, common:] for block in held]


@dataclass
class Window:
    """A stretch of a stream, with what lies on either side of it."""

    audio: Block
    start: int  # of the stretch, within `audio`
    length: int
    is_last: bool

    @property
    def own(self) -> Block:
        return self.audio[:, self.start : self.start + self.length]

    def own_frames(self, hop: int) -> slice:
        """Which frames of `audio` belong to the stretch, for a `hop` that divides its start."""
        return slice(self.start // hop, None if self.is_last else (self.start + self.length) // hop)


def windows(blocks: Iterable[Block], size: int, context: int) -> Iterator[Window]:
    """Consecutive stretches of `size`; the last takes up to `context` more."""
    held: list[Block] = []
    start = 0
    for block in blocks:
        held.append(block)
        while sum(part.shape[1] for part in held) > start + size + context:
            audio = np.concatenate(held, axis=1)
            yield Window(audio[:, : start + size + context], start, size, False)
            dropped = max(start + size - context, 0)
            held, start = [audio[:, dropped:]], start + size - dropped
    if sum(part.shape[1] for part in held) > start:
        audio = np.concatenate(held, axis=1)
        yield Window(audio, start, audio.shape[1] - start, True)
