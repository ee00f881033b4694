"""Score one system on one file, and cache the result."""

import math
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.streams import Block, Stacked, Window, cut, fitted, resampled, windows
from harp_dac.evaluation.matching.alignment import Alignment, aligned
from harp_dac.evaluation.matching.bandwidth import snr_above
from harp_dac.evaluation.metrics.asr import Recogniser, Transcripts, word_error_rates
from harp_dac.evaluation.metrics.kad import Embedding
from harp_dac.evaluation.metrics.perceptual import SegmentMetric, weighted_mean
from harp_dac.evaluation.metrics.periodicity import Periodicity
from harp_dac.evaluation.metrics.signal import (
    BANDS,
    CONTEXT,
    SignalScores,
    segment_size,
    silent_share,
    with_silence,
)
from harp_dac.evaluation.metrics.worker import Worker
from harp_dac.evaluation.results import stored
from harp_dac.evaluation.results.decodes import Decode, DecodeFolder
from harp_dac.evaluation.results.recordings import Recordings
from harp_dac.evaluation.systems.base import LONGEST_FRAME_SECONDS, System
from harp_dac.evaluation.systems.references import Reference
from harp_dac.method.groups import PAPER_BAND_EDGES
from harp_dac.method.measures import SILENCE

_ROUNDING = 2  # Resampling may change a length by this many samples.


@dataclass(frozen=True)
class Settings:
    """The settings with which a file is scored: the sample rate and the optional metrics.

    Attributes:
        rate: The sample rate in Hz at which the reference and the decode are compared.
        perceptual: The names of the `PERCEPTUAL_METRICS` to compute.
        embedding: The embedding for KAD, if that is wanted.
        recogniser: The model for the word error rate, if that is wanted.
        band: The share of the spectrum that SI-SDR, the distances and the bands' SNRs cover.
        alignments: What is undone in each tier; by default nothing.
        worker: The child process that computes the perceptual metrics. It ends when it is
            closed, or when nothing refers to it any more.
    """

    rate: int
    perceptual: tuple[str, ...] = ("stoi",)
    embedding: Embedding | None = None
    recogniser: Recogniser | None = None
    band: float = 1.0
    alignments: tuple[Alignment, ...] = ()
    worker: Worker = field(default_factory=Worker, compare=False, repr=False)


@dataclass
class FileScores:
    """One system's result on one file.

    Attributes:
        seconds: The length of the audio that was scored, in seconds.
        scores: For each metric, a value for each tier. It is NaN where it is undefined. Under
            "silent_share" is the share of the reference's sound that the decode leaves silent.
        problems: What looks wrong, a sentence each.
        arrays: For a model, "codes" counts the uses of each codebook entry [stages, entries]. For
            KAD, "embeddings" holds the embedding vectors [1 + tiers, vectors, width] of the
            reference and then of each tier.
        transcripts: The texts behind the word error rate, if the file has words.
        is_final: False if something failed that may work the next time. It is then not cached.
    """

    seconds: float
    scores: dict[str, list[float]]
    problems: list[str]
    arrays: dict[str, NDArray] = field(default_factory=dict)
    transcripts: Transcripts | None = None
    is_final: bool = True


def cached_scores(
    system: System,
    reference: Reference,
    settings: Settings,
    cache: Path,
    decodes: DecodeFolder | None = None,
) -> FileScores:
    """Return what `score_file` gives for these arguments, from the folder `cache` if it is there.

    A new result is stored there, unless something failed that may work the next time. The errors
    are those of `score_file`.
    """
    key = stored.decode_key(system, reference)
    key += (settings.rate, settings.perceptual, settings.band, settings.alignments)
    if settings.embedding:
        key += ("embedding", settings.embedding.name, settings.embedding.version)
    if settings.recogniser:
        recogniser = settings.recogniser
        key += ("transcript", recogniser.name, recogniser.version, reference.transcript())
    if found := stored.load(cache, key):
        seconds, scores, problems, transcripts = found.value
        return FileScores(seconds, scores, problems, found.arrays, transcripts)
    result = score_file(system, reference, settings, cache, decodes)
    if result.is_final:
        value = [result.seconds, result.scores, result.problems, result.transcripts]
        stored.save(cache, key, value, result.arrays)
    return result


def score_file(
    system: System,
    reference: Reference,
    settings: Settings,
    cache: Path | None = None,
    decodes: DecodeFolder | None = None,
) -> FileScores:
    """Decode one reference with a system, and score every tier.

    A decode that is missing, damaged, stops early or holds NaN is scored as silence in those
    places. One that waits in `decodes` is not made again.
    The folder `cache` keeps the reference's embeddings and transcript for other systems.

    Raises:
        UnreadableAudio: if the reference cannot be read.
    """
    parts = []
    with ExitStack() as stack:
        decodes = decodes or DecodeFolder(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        for signal in reference.signals():
            with decodes.open(system, signal) as decode:
                parts.append(_score_signal(system, signal, decode, settings, cache))
    result = parts[0] if len(parts) == 1 else _mean_of_channels(parts)

    reference_rate = min(settings.rate, reference.own_rate())
    for band, lower_edge in zip(BANDS, PAPER_BAND_EDGES, strict=False):
        if lower_edge >= settings.band * reference_rate / 2:
            result.scores[f"snr_{band}"] = [math.nan] * len(system.tiers())
    if decode.rate < reference_rate:
        result.problems.append(
            f"lower sample rate: the decode is at {decode.rate} Hz but is compared at "
            f"{settings.rate} Hz, so it holds nothing above {decode.rate / 2000:g} kHz"
        )
    return result


class _Pair:
    """A reference and its decode, lined up.

    Where a decode lacks no more than a codec's frame at one end, the common part is scored. If it
    lacks more, it is padded with silence.
    """

    def __init__(self, reference: Reference, decode: Decode, alignments: Sequence[Alignment]):
        self._reference = reference
        self._decode = decode
        self._alignments = alignments or [Alignment()] * decode.n_tiers
        self._seconds = reference.seconds()
        delays = [own.delay(decode.rate) / decode.rate for own in self._alignments]
        # Of a very short file, even one frame is too much to lose.
        slack = min(LONGEST_FRAME_SECONDS, self._seconds / 4)
        lead = max(-min(delays), 0)
        self._start = lead if lead <= slack else 0
        excess = decode.length() / decode.rate - self._seconds
        self.is_padded = max(delays) - excess > slack
        tolerance = _ROUNDING / min(decode.rate, reference.own_rate()) + max(map(abs, delays))
        self.problems = []
        if (self.is_padded or abs(excess) > tolerance) and not decode.is_unreadable:
            excess -= max(delays)
            amount = f"{1000 * abs(excess):.1f} ms {'longer' if excess > 0 else 'shorter'}"
            self.problems.append(
                f"unequal lengths, padded with silence: the decode is {amount}"
                if self.is_padded
                else f"unequal lengths: the decode is {amount}; the common part is scored"
            )

    def read(self, rate: int) -> Iterator[Block]:
        """Return the stream [1 + tiers, samples] of both at `rate` Hz, the reference first."""
        decode = self._decode
        blocks = resampled(aligned(decode.read(), decode.rate, self._alignments), decode.rate, rate)
        if self.is_padded:
            blocks = fitted(blocks, decode.n_tiers, math.ceil(self._seconds * rate))
        both = Stacked(self._reference.read(rate), blocks)
        return cut(both, round(self._start * rate), sys.maxsize)


def _score_signal(
    system: System, reference: Reference, decode: Decode, settings: Settings, cache: Path | None
) -> FileScores:
    """Score one mono signal: a file's mean over its channels, or one of them."""
    rate = settings.rate
    n_tiers = decode.n_tiers
    pair = _Pair(reference, decode, settings.alignments)
    signal_scores = SignalScores(rate, settings.band)
    periodicity = Periodicity(rate)
    segment_scores = _SegmentScores(settings)

    with ExitStack() as stack:
        recordings = None
        if settings.embedding or settings.recogniser:
            recordings = stack.enter_context(closing(Recordings(reference, rate, n_tiers, cache)))
        for window in windows(pair.read(rate), segment_size(rate), CONTEXT):
            signal_scores.add(window)
            periodicity.add(window)
            segment_scores.add(window)
            if recordings:
                recordings.append(window.own[1:])
        if not segment_scores.lengths:
            raise UnreadableAudio("too short to hold a sample at the evaluation's rate")

        seconds = sum(segment_scores.lengths) / rate
        scores = segment_scores.results()
        if decode.arrays:
            scores |= system.decode_scores(decode.arrays, reference.seconds())
        measured = signal_scores.results() | {"periodicity": periodicity.results()}
        measured["snr_above"] = [math.nan] * n_tiers
        if (own_rate := reference.own_rate()) > rate:
            measured["snr_above"] = snr_above(pair.read(own_rate), own_rate, rate / 2)
        for name, values in measured.items():
            pairs = zip(values, scores["silent_share"], strict=True)
            scores[name] = [with_silence(name, value, share) for value, share in pairs]
        result = FileScores(seconds, scores, decode.problems + pair.problems)
        if "codes" in decode.arrays:
            result.arrays["codes"] = decode.arrays["codes"]
        if recordings and settings.embedding:
            result.arrays["embeddings"] = recordings.embeddings(settings.embedding)
        if recordings and settings.recogniser:
            result.transcripts = recordings.transcripts(settings.recogniser)
            scores["wer"] = word_error_rates(result.transcripts, n_tiers)

    # Silence that we put in has been reported with its cause.
    if not decode.problems and not pair.is_padded:
        result.problems += _silence_problems(scores["silent_share"])
    for metric in segment_scores.metrics:
        result.problems += dict.fromkeys(metric.problems)
    has_crashed = any(metric.has_crashed for metric in segment_scores.metrics)
    result.is_final = not (has_crashed or decode.is_unreadable)
    return result


class _SegmentScores:
    """An accumulator of the perceptual metrics and the silent share, as means over segments."""

    def __init__(self, settings: Settings):
        self.rate = settings.rate
        self.metrics = [
            SegmentMetric(name, self.rate, settings.worker) for name in settings.perceptual
        ]
        self.lengths: list[int] = []
        self._rows: dict[str, list[list[float]]] = {}  # For each name: [segments, tiers].

    def add(self, window: Window) -> None:
        """Score the next segment. Channel 0 is the reference, and the others are the tiers."""
        reference, *decodes = window.own
        scores = {}
        for metric in self.metrics:
            scores[metric.name] = [metric.score(reference, decode) for decode in decodes]
        scores["silent_share"] = [math.nan] * len(decodes)
        if reference.var(dtype=float) > SILENCE:
            scores["silent_share"] = [silent_share(reference, d, self.rate) for d in decodes]
        for name, row in scores.items():
            self._rows.setdefault(name, []).append(row)
        self.lengths.append(window.length)

    def results(self) -> dict[str, list[float]]:
        """Return each tier's means, in which the segments are weighted by their lengths."""
        return {name: _column_means(rows, self.lengths) for name, rows in self._rows.items()}


def _silence_problems(shares: list[float]) -> list[str]:
    worst = float(np.nan_to_num(shares).max())
    if not worst:
        return []
    tier = f" of tier {shares.index(worst) + 1}" if len(shares) > 1 else ""
    return [
        f"silent decode: {100 * worst:.3g}%{tier} is over 80 dB weaker than the reference, "
        "and gets each metric's worst score"
    ]


def _mean_of_channels(parts: list[FileScores]) -> FileScores:
    """Average the results of a file's channels, which were scored one by one, into one result."""
    first = parts[0]
    scores = {
        name: _column_means([part.scores[name] for part in parts], [1] * len(parts))
        for name in first.scores
    }
    arrays = {}
    if "codes" in first.arrays:
        arrays["codes"] = np.sum([part.arrays["codes"] for part in parts], axis=0)
    if "embeddings" in first.arrays:
        arrays["embeddings"] = np.concatenate([part.arrays["embeddings"] for part in parts], 1)
    problems = list(dict.fromkeys(problem for part in parts for problem in part.problems))
    problems.append("its channels cancel in their mean, so they are scored one by one")
    transcripts = next((part.transcripts for part in parts if part.transcripts), None)
    is_final = all(part.is_final for part in parts)
    return FileScores(first.seconds, scores, problems, arrays, transcripts, is_final)


def join_tiers(parts: Sequence[FileScores], labels: Sequence[str]) -> FileScores:
    """Join the results of a system's `parts` on one file. `labels` name them in the problems."""
    first, *others = parts
    if not others:
        return first
    scores = {name: [own for part in parts for own in part.scores[name]] for name in first.scores}
    problems = [
        problem.replace(": ", f": {label}", 1)
        for part, label in zip(parts, labels, strict=True)
        for problem in part.problems
    ]
    result = FileScores(first.seconds, scores, list(dict.fromkeys(problems)))
    if "embeddings" in first.arrays:
        rows = [first.arrays["embeddings"], *(part.arrays["embeddings"][1:] for part in others)]
        result.arrays["embeddings"] = np.concatenate(rows)
    if texts := [part.transcripts for part in parts if part.transcripts]:
        result.transcripts = texts[0].copy()
        result.transcripts["errors"] = [own for text in texts for own in text["errors"]]
        result.transcripts["heard"] = [own for text in texts for own in text["heard"]]
    return result


def _column_means(rows: list[list[float]], weights: list[int]) -> list[float]:
    return [weighted_mean(list(column), weights) for column in zip(*rows, strict=True)]
