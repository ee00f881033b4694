"""The interface through which all audio is read, and helpers for its channels and samples.

Every implementation promises that an excerpt equals the same slice of the whole decoded recording.
As in libsndfile, a *frame* here is one sample of every channel.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar

import numpy as np
import soxr
from numpy.typing import ArrayLike, NDArray

Samples = NDArray[np.float32]
"""Audio with a full scale of 1, as [samples] or [samples, channels]."""

READ_SIZE = 2**17
"""The number of samples to read at a time when going through a whole file."""
LOWEST_RATE = 1000
"""The lowest sample rate that a file may have, in Hz."""
HIGHEST_RATE = 1_000_000
"""The highest sample rate that a file may have, in Hz."""
# This is far above any real recording. The energy of larger values overflows float32.
_MAX_AMPLITUDE = 1e10
# Audio that lacks more than both of these counts as cut off.
_MISSING_SECONDS = 0.15
_MISSING_SHARE = 0.1

is_reading_excerpts = ContextVar("is_reading_excerpts", default=False)


@contextmanager
def reading_excerpts() -> Iterator[None]:
    """Declare that audio is read in excerpts, in any order and many times, as in training.

    That makes it worth filling the cache with indexes of short files and with unpacked tables.
    """
    token = is_reading_excerpts.set(True)
    try:
        yield
    finally:
        is_reading_excerpts.reset(token)


class UnreadableAudio(Exception):
    """Audio cannot be opened or decoded. The message gives the cause, without the file's name."""


class AudioFile(ABC):
    """An open recording.

    Attributes:
        rate: The sample rate in Hz.
        frames: The number of samples in each channel.
        stated_seconds: The length that its header or its segment's times promise, or 0.
    """

    rate: int
    frames: int
    stated_seconds: float = 0

    @abstractmethod
    def read(self, start: int, count: int) -> Samples:
        """Return up to `count` samples from the sample `start` on, mixed to mono, as [samples].

        It decodes little more than that excerpt.
        """

    @abstractmethod
    def blocks(self, size: int) -> Iterator[Samples]:
        """Yield the whole recording in order, in blocks [samples, channels] of up to `size`."""

    def read_channels(self, start: int, count: int) -> Samples:
        """Return up to `count` samples from the sample `start` on, as [samples, channels]."""
        return self.read(start, count)[:, None]


Opener = Callable[[str], AbstractContextManager[AudioFile]]
"""A function that opens audio by its name, such as `decoding.open_audio`."""


class Sliced(AudioFile):
    """The base of recordings that can read any range of samples, and know their length.

    A subclass sets `rate`, `frames` and `channels`, and implements only `slice`.
    """

    channels: int

    @abstractmethod
    def slice(self, start: int, end: int) -> Samples:
        """Return the samples from `start` to `end`, as [end - start, channels].

        The caller ensures that 0 <= start < end <= frames.
        """

    def read_channels(self, start: int, count: int) -> Samples:
        """Return up to `count` samples from the sample `start` on, as [samples, channels].

        Raises:
            UnreadableAudio: If a sample is NaN, infinite or absurdly large.
        """
        end = min(start + count, self.frames)
        if start >= end:
            return np.zeros((0, self.channels), np.float32)
        samples = self.slice(start, end)
        # A NaN fails every comparison, so it is caught too.
        if samples.size and not -_MAX_AMPLITUDE < samples.min() <= samples.max() < _MAX_AMPLITUDE:
            raise UnreadableAudio("the samples include NaN, infinite or absurdly large values")
        return samples

    def read(self, start: int, count: int) -> Samples:
        return to_mono(self.read_channels(start, count))

    def blocks(self, size: int) -> Iterator[Samples]:
        return (self.read_channels(start, size) for start in range(0, self.frames, size))


class HeldAudio(Sliced):
    """A recording that is held in memory.

    Args:
        samples: [samples], or [channels, samples] as torch holds audio. Floats have a full scale
            of 1, and integers are PCM at the full scale of their type.
        rate: The sample rate in Hz.

    Raises:
        UnreadableAudio: If the samples are neither floats nor plausible PCM.
    """

    def __init__(self, samples: ArrayLike, rate: int):
        self._samples = np.atleast_2d(samples).T
        _check_number_format(self._samples)
        self.rate = int(rate)
        self.frames, self.channels = self._samples.shape

    def slice(self, start: int, end: int) -> Samples:
        return as_float(self._samples[start:end])


def _check_number_format(samples: NDArray) -> None:
    if samples.dtype.kind not in "fiu":
        raise UnreadableAudio(f"the samples are of type {samples.dtype}. Give floats, or PCM.")
    bits = 8 * samples.itemsize
    if samples.dtype.kind == "f" or bits <= 16:
        return
    # A peak below -90 dB of the type's range means narrower PCM that was widened without scaling.
    peak = max(int(samples.max(initial=0)), -int(samples.min(initial=0)))
    if 0 < peak <= 2 ** (bits - 16):
        raise UnreadableAudio(
            f"the samples are integers up to {peak}, which as {bits}-bit PCM would be silence. "
            "Give an int16 array, or floats with a full scale of 1."
        )


class Segment(Sliced):
    """A part of the recording `whole`, presented as a recording of its own.

    `start` and `end` are in seconds. `end` is cut to the recording's length, and may be infinite.
    With a `channel`, which counts from 0, the segment has only that one.

    Raises:
        UnreadableAudio: If `start` lies at or after the end, or there is no such `channel`.
    """

    def __init__(self, whole: Sliced, start: float, end: float, channel: int | None = None):
        self._whole = whole
        self.rate = whole.rate
        if channel is not None and channel >= whole.channels:
            raise UnreadableAudio(f"it has no channel {channel}")
        self.channels = whole.channels if channel is None else 1
        self._kept = slice(None) if channel is None else slice(channel, channel + 1)
        self._first = round(min(start * whole.rate, whole.frames))
        last = round(min(end * whole.rate, whole.frames))
        self.frames = last - self._first
        stated_end = end if end < math.inf else whole.stated_seconds
        self.stated_seconds = max(stated_end - start, 0)
        if self._first == whole.frames:
            raise UnreadableAudio(f"the segment starts after the end, at {last / self.rate:.3f} s")

    def slice(self, start: int, end: int) -> Samples:
        return self._whole.slice(self._first + start, self._first + end)[:, self._kept]


class Joined(Sliced):
    """Several streams, one after another, presented as a single recording.

    All are converted to the first one's sample rate and channels.

    Args:
        shapes: Each stream's frames, sample rate and channels.
        open_stream: A function that returns the stream of an index. Only the stream that it
            returned last is used, so it may close the others.
    """

    def __init__(self, shapes: Sequence[Sequence[int]], open_stream: Callable[[int], Sliced]):
        _, self.rate, self.channels = shapes[0]
        lengths = [math.ceil(frames * self.rate / rate) for frames, rate, _ in shapes]
        self._starts = np.cumsum([0, *lengths])
        self.frames = sum(lengths)
        self._open_stream = open_stream

    def slice(self, start: int, end: int) -> Samples:
        parts = []
        for index in pieces_between(self._starts, start, end):
            stream_start, stream_end = self._starts[index : index + 2].tolist()
            samples = _resampled_slice(
                self._open_stream(index),
                self.rate,
                start=max(start, stream_start) - stream_start,
                end=min(end, stream_end) - stream_start,
            )
            parts.append(with_channels(samples, self.channels))
        return np.concatenate(parts)


class Mixed(AudioFile):
    """The mean of a recording's channels, or its first audible channel if they cancel in that."""

    def __init__(self, whole: AudioFile):
        self._whole = whole
        self._apart = cancelling_channels(whole)
        self.rate = whole.rate
        self.frames = whole.frames

    def read(self, start: int, count: int) -> Samples:
        return self._mixed(self._whole.read_channels(start, count))

    def blocks(self, size: int) -> Iterator[Samples]:
        return (self._mixed(block)[:, None] for block in self._whole.blocks(size))

    def _mixed(self, samples: Samples) -> Samples:
        return samples[:, self._apart[0]] if self._apart else to_mono(samples)


def check_length(file: AudioFile, duration: object = None) -> None:
    """Raise `UnreadableAudio` if `file` is much shorter than it, or its row's `duration`, says."""
    seconds = file.frames / file.rate
    promised = {"its header or its segment's times": file.stated_seconds}
    with suppress(TypeError, ValueError):
        promised["its row's duration (`--columns duration=` ignores that)"] = float(str(duration))
    for source, stated in promised.items():
        if stated - seconds > max(_MISSING_SECONDS, _MISSING_SHARE * stated):
            raise UnreadableAudio(
                f"it is cut off: it lasts {seconds:.2f} s, and {stated:.2f} s by {source}"
            )


def cancelling_channels(file: AudioFile) -> list[int]:
    """Return a recording's audible channels if they cancel each other in their mean, or else []."""
    if file.read_channels(0, 1).shape[1] == 1:
        return []
    energy_of_mean = 0.0
    energies = np.zeros(1)
    for block in file.blocks(READ_SIZE):
        energy_of_mean += float(np.square(to_mono(block), dtype=float).sum())
        energies = energies + np.square(block, dtype=float).sum(0)
    if not channels_cancel(energy_of_mean, float(energies.sum()), len(energies)):
        return []
    return audible_channels(energies).tolist()


def pieces_between(starts: NDArray, start: int, end: int) -> range:
    """Return the indices of the consecutive pieces that overlap the samples `start` to `end`.

    `starts` holds the first sample of each piece, in rising order. `end` is exclusive.
    """
    return range(int(starts.searchsorted(start, "right")) - 1, int(starts.searchsorted(end)))


def _resampled_slice(audio: Sliced, rate: int, start: int, end: int) -> Samples:
    """Return the samples `start` to `end` of `audio` as if all of it were resampled to `rate`."""
    if audio.rate == rate:
        return audio.slice(start, end)
    # Both rates have a sample at every whole second, so whole seconds are read. One more on each
    # side lets the filter settle.
    first_second = max(start // rate - 1, 0)
    last_second = end // rate + 2
    wide = audio.read_channels(first_second * audio.rate, (last_second - first_second) * audio.rate)
    padded = np.pad(wide, ((0, audio.rate // 100), (0, 0)))
    resampled = soxr.resample(padded, audio.rate, rate)
    offset = first_second * rate
    return resampled[start - offset : end - offset]


def with_channels(samples: Samples, channels: int) -> Samples:
    """Return `samples` [samples, any number of channels] with exactly `channels` channels.

    If the number differs, the audio is mixed to mono and copied to each channel.
    """
    if samples.shape[1] == channels:
        return samples
    return np.repeat(to_mono(samples)[:, None], channels, 1)


def to_mono(samples: Samples) -> Samples:
    """Return the mean [samples] over the channels of `samples` [samples, channels]."""
    if samples.shape[1] == 1:
        return samples[:, 0]
    # This is a matrix product because numpy's mean over a short last axis is many times slower.
    return samples @ np.full(samples.shape[1], 1 / samples.shape[1], np.float32)


def channels_cancel(energy_of_mean: float, energy_of_all: float, channels: int) -> bool:
    """Return whether the channels cancel each other in a mono mix, as opposite polarities do.

    They count as cancelling if their mean is 10 dB weaker than that of uncorrelated channels. The
    energies are sums of squares: one of the channels' mean, and one over all channels.
    """
    return channels**2 * energy_of_mean < 0.1 * energy_of_all


def audible_channels(energies: NDArray) -> NDArray[np.intp]:
    """Return the indices of the channels whose `energies` are within 40 dB of the largest."""
    return np.flatnonzero(energies >= 1e-4 * energies.max())


def as_float(samples: NDArray) -> Samples:
    """Return `samples` as float32. Integer PCM is scaled so that its type's range is -1 to 1."""
    if samples.dtype.kind not in "iu":
        return samples.astype(np.float32)
    scaled = samples.astype(np.float32) * np.float32(2.0 ** (1 - 8 * samples.itemsize))
    return scaled - 1 if samples.dtype.kind == "u" else scaled
