"""Random excerpts of audio files, for audiotools' `AudioDataset`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import soxr
import torch
from audiotools import AudioSignal

from harp_dac.data.decoding import AudioFile, Samples, UnreadableAudio
from harp_dac.data.listing import FileList, Skipped
from harp_dac.data.loudness import loudness
from harp_dac.support.errors import UserError

_LOUDNESS_TRIES = 8  # as in audiotools
_FILE_TRIES = 64


class ExcerptLoader:
    """Stands in for audiotools' `AudioLoader`: the same call, file order and item.

    A file that cannot be read is replaced by one drawn from the item's own random state,
    so the data does not depend on workers or processes. The item's `skipped` names it.
    """

    def __init__(
        self,
        lists: Sequence[FileList],
        weights: Sequence[float] | None = None,
        shuffle: bool = True,
        shuffle_state: int = 0,
    ):
        self.lists = list(lists)
        self.weights = None if weights is None else np.divide(weights, sum(weights))
        self._starts = np.cumsum([0, *map(len, lists)])
        self._order = np.arange(self._starts[-1])
        if shuffle:
            np.random.RandomState(shuffle_state).shuffle(self._order)

    def __call__(
        self,
        state: np.random.RandomState,
        sample_rate: int,
        duration: float,
        loudness_cutoff: float | None = -40,
        num_channels: int = 1,
        offset: float | None = None,
        global_idx: int | None = None,
    ) -> dict[str, Any]:
        skipped: list[Skipped] = []
        for attempt in range(_FILE_TRIES):
            source, item = self._choose(state, global_idx, replacing=attempt > 0)
            files = self.lists[source]
            try:
                with files.open(files[item]) as file:
                    samples = _excerpt(file, state, duration, loudness_cutoff, offset)
            except UnreadableAudio as cause:
                skipped.append(Skipped(files[item], str(cause)))
                continue
            if file.rate != sample_rate:
                samples = soxr.resample(samples, file.rate, sample_rate)
            audio = np.zeros((1, num_channels, int(duration * sample_rate)), np.float32)
            audio[..., : len(samples)] = samples[: audio.shape[-1]]
            signal = AudioSignal(torch.from_numpy(audio), sample_rate)
            if not math.isnan(files.loudness[item]):
                signal.metadata["loudness"] = float(files.loudness[item])
            return {"signal": signal, "path": files[item], "skipped": skipped}
        last = skipped[-1]
        raise UserError(
            f"{_FILE_TRIES} files in a row could not be read; the last: {last.path}: {last.cause}"
        )

    def _choose(
        self, state: np.random.RandomState, position: int | None, replacing: bool
    ) -> tuple[int, int]:
        if position is None:
            source = int(state.choice(len(self.lists), p=self.weights))
            return source, state.randint(len(self.lists[source]))
        if replacing:
            position = state.randint(len(self._order))
        index = self._order[position % len(self._order)]
        source = int(np.searchsorted(self._starts, index, side="right")) - 1
        return source, int(index - self._starts[source])


def _excerpt(
    file: AudioFile,
    state: np.random.RandomState,
    duration: float,
    loudness_cutoff: float | None,
    offset: float | None,
) -> Samples:
    """A random excerpt louder than the cutoff, or the last of several tries."""
    count = math.ceil(duration * file.rate)
    if offset is not None:
        return file.read(int(offset * file.rate), count)
    frames, tries = file.frames, 0
    while True:
        start = int(state.uniform(0, max(frames - count, 0)))
        samples = file.read(start, count)
        if len(samples) < count and start > 0:  # cut off before its header says
            frames = start + len(samples)
            continue
        if not len(samples):
            raise UnreadableAudio("the file holds no samples")
        tries += 1
        if loudness_cutoff is None or frames <= count or tries == _LOUDNESS_TRIES:
            return samples
        if loudness(samples, file.rate) > loudness_cutoff:
            return samples
