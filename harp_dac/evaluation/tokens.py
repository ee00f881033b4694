"""Gather the measures of a model's tokens for `analyze`, over files and then over seeds."""

from collections.abc import Sequence
from functools import partial
from statistics import stdev
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from harp_dac.coding.codec import ModelCodec
from harp_dac.evaluation.metrics.codes import CHANGES, held_out_bits, information, survivals
from harp_dac.evaluation.metrics.speech import SpeechModel
from harp_dac.evaluation.systems.references import Reference
from harp_dac.report.schema import Statistic, TokenMeasures


class FileTokens(NamedTuple):
    """One file's `codes` [stages, frames], how many are `kept` [changes, stages], and `labels`."""

    codes: NDArray
    kept: NDArray
    labels: NDArray | None


class TokenReader:
    """Encodes files with any model. A `speech` model labels each file's frames, only once."""

    def __init__(self, speech: SpeechModel | None):
        self._speech = speech
        self._labels: dict[Reference, NDArray] = {}

    def read(self, codec: ModelCodec, file: Reference) -> FileTokens:
        rate = codec.groups.sample_rate
        codes, kept, labels = [], [], []
        for signal in file.signals():
            own, survives = survivals(codec, partial(signal.read, rate))
            codes.append(own.astype(np.int32))
            kept.append(survives.sum(2))
            if speech := self._speech:
                if signal not in self._labels:
                    self._labels[signal] = speech.labels(signal.read(speech.rate))
                nearest = speech.frames_at(own.shape[1], codec.groups.frame_rate).round()
                labels.append(self._labels[signal].take(nearest.astype(int), mode="clip"))
        joined = np.concatenate(labels) if labels else None
        return FileTokens(np.concatenate(codes, 1), np.sum(kept, 0), joined)


def token_measures(files: Sequence[FileTokens], codebook_size: int) -> list[TokenMeasures]:
    """Return each stage's measures, over the frames of all `files` together."""
    codes = [file.codes for file in files]
    by_name = held_out_bits(codes, codebook_size)
    shares = np.sum([file.kept for file in files], 0) / sum(own.shape[1] for own in codes)
    by_name |= {f"kept_after_{name}": own for name, own in zip(CHANGES, shares, strict=True)}
    if labels := [file.labels for file in files if file.labels is not None]:
        by_name["speech_bits"] = information(codes, labels)
    return [
        {name: _over_seeds([values[stage]], len(files)) for name, values in by_name.items()}
        for stage in range(len(codes[0]))
    ]


def pooled_measures(seeds: Sequence[list[TokenMeasures]]) -> list[TokenMeasures]:
    """Return the means and deviations of several seeds' `token_measures`."""
    return [
        {
            name: _over_seeds([own[name]["mean"] for own in stage], first["n"])
            for name, first in stage[0].items()
        }
        for stage in zip(*seeds, strict=True)
    ]


def _over_seeds(values: Sequence[float | None], files: int) -> Statistic:
    defined = [float(value) for value in values if value is not None and np.isfinite(value)]
    mean = float(np.mean(defined)) if defined else None
    found: Statistic = {"mean": mean, "low": None, "high": None, "n": files, "undefined": 0}
    if len(defined) > 1:
        found["seed_sd"] = stdev(defined)
    return found
