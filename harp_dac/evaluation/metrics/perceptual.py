"""Compute STOI, PESQ and ViSQOL, under one rule for their failures.

Only the reference can make a score undefined. A decode that makes a metric fail gets that
metric's lowest score, so that failing never improves a system's mean.
"""

import functools
import importlib.util
import math
from collections.abc import Callable

import numpy as np
import torch

from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.metrics.packages import pesq, stoi, visqol
from harp_dac.evaluation.metrics.signal import LOWEST, silent_share, with_silence
from harp_dac.evaluation.metrics.worker import Crash, Worker
from harp_dac.method.measures import SILENCE
from harp_dac.support.errors import UserError, suggestion

PERCEPTUAL_METRICS: dict[str, Callable[[Block, Block, int], float]] = {
    "stoi": stoi,
    "pesq": pesq,
    "visqol": functools.partial(visqol, "audio"),
    "visqol_speech": functools.partial(visqol, "speech"),
}
"""Each perceptual metric by name, as a function of the reference, the estimate and their rate."""

# PESQ's C code writes past its table of 50 utterances, which corrupts the score or crashes. An
# utterance and its pause take at least 0.388 s there, so 50 cannot fit into this many seconds.
_LONGEST_SECONDS = {"pesq": 19}


def score(name: str, reference: Block, estimate: Block, rate: int) -> float:
    """Compute one perceptual metric of a decode, in this process and not in a `Worker`.

    `name` is a key of `PERCEPTUAL_METRICS`, and both signals are mono [samples] at `rate` Hz. The
    score is NaN if the metric cannot score this reference even against itself. Where the estimate
    is silent, or makes the metric fail, it gets the lowest score of the scale.
    """
    return SegmentMetric(name, rate).score(reference, estimate)


def check_installed(name: str) -> None:
    """Raise a `UserError` if there is no metric `name`, or if its package is missing."""
    if name not in PERCEPTUAL_METRICS:
        raise UserError(
            f"there is no perceptual metric {name}.{suggestion(name, PERCEPTUAL_METRICS)}"
        )
    package = name.partition("_")[0]
    if package in ("pesq", "visqol") and importlib.util.find_spec(package) is None:
        raise UserError(f"{name} needs an extra: in the checkout, pip install '.[{package}]'")


def weighted_mean(values: list[float], weights: list[int]) -> float:
    """Return the weighted mean of the values that are defined, or NaN if none is."""
    is_defined = np.isfinite(values)
    if not is_defined.any():
        return math.nan
    return float(np.average(np.array(values)[is_defined], weights=np.array(weights)[is_defined]))


class SegmentMetric:
    """One perceptual metric, which runs in `worker` if there is one, and otherwise in this process.

    Attributes:
        problems: A sentence for each failure so far.
        has_crashed: Whether a call raised an error or killed the worker.
    """

    def __init__(self, name: str, rate: int, worker: Worker | None = None):
        self.name = name
        self.rate = rate
        self.worker = worker
        self.problems: list[str] = []
        self.has_crashed = False

    def score(self, reference: Block, estimate: Block) -> float:
        """Score two signals [samples], in pieces if they are too long for the metric."""
        n_pieces = 1
        if self.name in _LONGEST_SECONDS:
            n_pieces = max(1, math.ceil(len(reference) / (_LONGEST_SECONDS[self.name] * self.rate)))
        references = np.array_split(reference, n_pieces)
        estimates = np.array_split(estimate, n_pieces)
        scores = [self._score_piece(*pair) for pair in zip(references, estimates, strict=True)]
        return weighted_mean(scores, [len(piece) for piece in references])

    def _score_piece(self, reference: Block, estimate: Block) -> float:
        if len(reference) < self.rate // 4 or reference.var(dtype=float) <= SILENCE:
            return math.nan
        floor = LOWEST.get(self.name, 0.0)
        silent = 1.0  # An estimate that is not finite counts as wholly silent.
        if np.isfinite(estimate).all():
            silent = silent_share(reference, estimate, self.rate)
        value = self._call(reference, estimate) if silent < 1 else math.nan
        if math.isfinite(value):
            return with_silence(self.name, max(value, floor), silent)
        # The reference is to blame only if a perfect copy of it gets no score either.
        if not math.isfinite(self._call(reference, reference)):
            return math.nan
        if silent < 1:
            self.problems.append(f"{self.name} failed: the decode gets the lowest score, {floor:g}")
        return floor

    def _call(self, reference: Block, estimate: Block) -> float:
        if self.worker is None:
            # ViSQOL starts Numba, which changes the OpenMP setting that torch's threads follow.
            threads = torch.get_num_threads()
            try:
                return PERCEPTUAL_METRICS[self.name](reference, estimate, self.rate)
            finally:
                if torch.get_num_threads() != threads:
                    torch.set_num_threads(threads)
        try:
            return self.worker.call(PERCEPTUAL_METRICS[self.name], reference, estimate, self.rate)
        except ImportError as error:
            raise UserError(f"{self.name}: its package cannot be imported: {error}") from None
        except UserError:
            raise
        except Exception as error:  # One file must not end the evaluation, whatever it sets off.
            cause = str(error) if isinstance(error, Crash) else repr(error)
            self.problems.append(f"{self.name} crashed: {cause}")
            self.has_crashed = True
            return math.nan
