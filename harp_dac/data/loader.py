"""Draw random excerpts from audio files, for audiotools' `AudioDataset`."""

import copy
import math
from collections.abc import Sequence
from typing import TypedDict

import numpy as np
import soxr
import torch
from audiotools import AudioSignal

from harp_dac.data.audio.base import (
    AudioFile,
    Samples,
    UnreadableAudio,
    audible_channels,
    channels_cancel,
    check_length,
    reading_excerpts,
    to_mono,
)
from harp_dac.data.audio.loudness import loudness
from harp_dac.data.sources.filelist import FileList
from harp_dac.support.errors import UserError
from harp_dac.support.on_disk import Blob
from harp_dac.support.outputs import Skipped
from harp_dac.support.stuck import reading

_LOUDNESS_TRIES = 8  # as in audiotools
_FILE_TRIES = 64


class _Excerpt(AudioSignal):
    """An `AudioSignal` that measures its loudness with our meter.

    audiotools designs its filters anew for each clip, which takes longer than decoding it.
    """

    def loudness(self, *args: object, **kwargs: object) -> torch.Tensor:
        is_one_channel = self.audio_data.shape[:2] == (1, 1) and self.audio_data.is_cpu
        if args or kwargs or self._loudness is not None or not is_one_channel:
            return super().loudness(*args, **kwargs)
        samples = self.audio_data.detach()[0, 0].numpy()
        return torch.tensor([loudness(samples, self.sample_rate)])

    def __setitem__(self, key: object, value: object) -> None:
        # audiotools treats the value as a signal only if it has this very class, but a transform
        # may return a plain `AudioSignal`.
        if isinstance(value, AudioSignal):
            value = copy.copy(value)
            value.__class__ = _Excerpt
        super().__setitem__(key, value)


class _Loaded(TypedDict):
    """An excerpt, the file that it came from, and the files that failed to read before that one."""

    signal: AudioSignal
    path: str
    skipped: list[Skipped]


class ExcerptLoader:
    """A replacement for audiotools' `AudioLoader` that chooses the same excerpts.

    A file that cannot be read is replaced by one that is drawn from the example's own random
    state, so the data does not depend on the number of workers or processes.

    Args:
        lists: The files of each source.
        weights: The relative probability of each source, for calls without `global_idx`. By
            default all are equally likely.
        shuffle: Whether to shuffle the order in which `global_idx` counts the files.
        shuffle_state: The random seed of that order.
        channel: How several channels become one. "mean" averages them, unless they cancel each
            other. "random" draws one that is audible.
    """

    def __init__(
        self,
        lists: Sequence[FileList],
        weights: Sequence[float] | None = None,
        shuffle: bool = True,
        shuffle_state: int = 0,
        channel: str = "mean",
    ):
        self._always_draws_channel = channel == "random"
        self.lists = list(lists)
        self.weights = None if weights is None else np.divide(weights, sum(weights))
        self._source_starts = np.cumsum([0, *map(len, lists)])
        order = np.arange(self._source_starts[-1], dtype=np.int64)
        if shuffle:
            np.random.RandomState(shuffle_state).shuffle(order)
        self._order = Blob([order.tobytes()])
        self._n_files = len(order)

    def __call__(
        self,
        state: np.random.RandomState,
        sample_rate: int,
        duration: float,
        loudness_cutoff: float | None = -40,
        num_channels: int = 1,
        offset: float | None = None,
        global_idx: int | None = None,
    ) -> _Loaded:
        """Load one excerpt.

        Args:
            state: The source of every random choice for this example.
            sample_rate: The rate to resample to, in Hz.
            duration: The excerpt's length in seconds. A shorter file is padded with silence.
            loudness_cutoff: An excerpt that is no louder than this, in LUFS, is drawn again, for
                up to eight tries. With None, the first is taken.
            num_channels: The number of channels, which all hold the same mono audio.
            offset: Where the excerpt begins, in seconds. By default that is random.
            global_idx: The file's position in the order of all files, which wraps around. By
                default a source and then a file are drawn at random.

        Returns:
            A dict of the `signal` [1, num_channels, samples], the `path` that it came from, and
            the unreadable files that were `skipped` on the way.

        Raises:
            UserError: If 64 files in a row cannot be read.
        """
        skipped: list[Skipped] = []
        for attempt in range(_FILE_TRIES):
            files, index = self._choose_file(state, global_idx, is_replacement=attempt > 0)
            name, labels = files.row(index)
            try:
                with reading(name), reading_excerpts(), files.open(name) as file:
                    check_length(file, labels.get("duration"))
                    samples = self._read_excerpt(file, state, duration, loudness_cutoff, offset)
            except UnreadableAudio as cause:
                skipped.append(Skipped(name, str(cause)))
                continue
            if file.rate != sample_rate:
                samples = soxr.resample(samples, file.rate, sample_rate)
            audio = np.zeros((1, num_channels, int(duration * sample_rate)), np.float32)
            audio[..., : len(samples)] = samples[: audio.shape[-1]]
            signal = _Excerpt(torch.from_numpy(audio), sample_rate)
            if not math.isnan(labels.get("loudness", math.nan)):
                signal.metadata["loudness"] = float(np.float32(labels["loudness"]))
            return {"signal": signal, "path": name, "skipped": skipped}
        last = skipped[-1]
        raise UserError(
            f"{_FILE_TRIES} files in a row could not be read; the last: {last.path}: {last.cause}"
        )

    def _choose_file(
        self, state: np.random.RandomState, position: int | None, is_replacement: bool
    ) -> tuple[FileList, int]:
        """Return a source's files, and the index of the chosen one among them."""
        if position is None:
            files = self.lists[int(state.choice(len(self.lists), p=self.weights))]
            return files, state.randint(len(files))
        if is_replacement:
            position = state.randint(self._n_files)
        (index,) = self._order.integers(position % self._n_files, 1)
        source = int(np.searchsorted(self._source_starts, index, side="right")) - 1
        return self.lists[source], int(index - self._source_starts[source])

    def _read_excerpt(
        self,
        file: AudioFile,
        state: np.random.RandomState,
        duration: float,
        loudness_cutoff: float | None,
        offset: float | None,
    ) -> Samples:
        """Return a random mono excerpt louder than the cutoff, or the last of several tries."""
        count = math.ceil(duration * file.rate)
        if offset is not None:
            return self._read_mono(file, state, int(offset * file.rate), count)
        latest_start = max(file.frames - count, 0)
        tries = 0
        while True:
            samples = self._read_mono(file, state, int(state.uniform(0, latest_start)), count)
            if len(samples) == 0:
                raise UnreadableAudio("the file holds no samples")
            tries += 1
            if loudness_cutoff is None or latest_start == 0 or tries == _LOUDNESS_TRIES:
                return samples
            if loudness(samples, file.rate) > loudness_cutoff:
                return samples

    def _read_mono(
        self, file: AudioFile, state: np.random.RandomState, start: int, count: int
    ) -> Samples:
        """Read `count` samples from the sample `start` on, as the mean of the channels.

        One audible channel is drawn instead if the loader's `channel` is "random", or if the
        channels cancel each other.
        """
        samples = file.read_channels(start, count)
        mean = to_mono(samples)
        channels = samples.shape[1]
        if channels == 1:
            return mean
        flat = samples.ravel()
        cancel = channels_cancel(float(mean @ mean), float(flat @ flat), channels)
        if self._always_draws_channel or cancel:
            energies = np.square(samples).sum(0)
            return samples[:, state.choice(audible_channels(energies))].copy()
        return mean
