"""Accumulate SI-SDR, spectral distances and band SNRs, and detect silence.

A window's *own* samples are those that it scores. It also holds some context on either side, so
that its STFT frames equal those of the whole file. An undefined score is NaN.

Most metrics were not made for a decoder that falls silent, and can prefer it to a poor one: silence
has an SNR of 0 dB, and matches every band in which the reference is empty. So `silent_share` finds
how much of a decode is silent, and each metric counts that share at its worst value.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from audiotools import AudioSignal
from dac.nn.loss import MelSpectrogramLoss, MultiScaleSTFTLoss
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.data.audio.streams import Block, Window
from harp_dac.evaluation.matching.bandwidth import apply_filter, sinc_taps
from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.method import measures
from harp_dac.method.groups import PAPER_BAND_EDGES
from harp_dac.method.measures import MAX_DB, SILENCE

BANDS = ("bass", "low_mid", "high_mid", "treble")
"""The names of the paper's four bands, which meet at 1, 4 and 10 kHz."""

CONTEXT = 2048
"""The samples of context on either side of a window, which cover the longest STFT frame."""

SEGMENT_SECONDS = 30
"""STOI, PESQ and ViSQOL need a whole signal, so a longer file is scored in segments this long."""

_EMPTY_BAND = 1e-9  # A band with less than this share of the energy holds only rounding.

# These are the metrics' worst values. The two distances have no upper limit, so we take the
# distance between silence and a spectrum whose magnitude is 1 in every bin. That is 5 at each of
# the seven mel scales, and 10 at each of the two STFT scales.
_HIGHEST = {"mel_distance": 35.0, "stft_distance": 20.0, "periodicity": 1.0}
LOWEST = {"stoi": 0.0, "pesq": 1.0, "visqol": 1.0, "visqol_speech": 1.0, "si_sdr": -MAX_DB}
LOWEST |= {f"snr_{band}": -MAX_DB for band in (*BANDS, "above")}

_SILENT = 1e-8  # A decode is silent if it has less than this share of the reference's energy.
_AUDIBLE = 1e-4  # A frame with less than this share of the loudest frame's energy is a pause.
_FRAME_SECONDS = 0.05


class _Scale(NamedTuple):
    """One STFT size of a spectral distance. `n_mels` is None for the linear frequency axis."""

    metric: str
    size: int
    n_mels: int | None = None


# DAC trains with these scales. Each has its own number of frames, so each is summed by itself.
_SCALES = (
    _Scale("mel_distance", 32, 5),
    _Scale("mel_distance", 64, 10),
    _Scale("mel_distance", 128, 20),
    _Scale("mel_distance", 256, 40),
    _Scale("mel_distance", 512, 80),
    _Scale("mel_distance", 1024, 160),
    _Scale("mel_distance", 2048, 320),
    _Scale("stft_distance", 2048),
    _Scale("stft_distance", 512),
)


def segment_size(rate: int) -> int:
    """Return `SEGMENT_SECONDS` in samples at `rate` Hz, as a multiple of every STFT's hop."""
    return math.ceil(SEGMENT_SECONDS * rate / CONTEXT) * CONTEXT


def padded(window: Window) -> Tensor:
    """Return the window's audio as [channels, 1, samples], padded to at least one STFT frame."""
    audio = torch.from_numpy(np.ascontiguousarray(window.audio))[:, None]
    return torch.nn.functional.pad(audio, (0, max(0, CONTEXT - audio.shape[-1])))


def band_energies(audio: Tensor, window: Window, rate: int) -> Tensor:
    """Return the energies [channels, bands] of a window's own samples in each of the `BANDS`.

    `audio` holds signals [channels, 1, samples] at `rate` Hz that are aligned with
    `padded(window)`.
    """
    spectrum = LossSignal(audio, rate).stft(CONTEXT, CONTEXT // 4)[:, 0]
    power = spectrum[..., window.own_frames(CONTEXT // 4)].abs().double().square().sum(-1)
    hz = torch.fft.rfftfreq(CONTEXT, 1 / rate)
    band = torch.bucketize(hz, torch.tensor(PAPER_BAND_EDGES[1:-1]), right=True)
    return power.new_zeros(len(power), len(BANDS)).index_add_(1, band, power)


class SignalScores:
    """An accumulator of SI-SDR, DAC's spectral distances and band SNRs, for a signal at `rate` Hz.

    Any division of the signal into windows gives the same result. Only the lowest share `band` of
    the spectrum is scored.
    """

    def __init__(self, rate: int, band: float = 1.0):
        self.rate = rate
        self._band = band
        self._sums: dict[str | _Scale, Tensor] = {}
        self._frame_counts = dict.fromkeys(_SCALES, 0)

    @torch.autocast("cpu", enabled=False)  # A caller's half precision would change the distances.
    def add(self, window: Window) -> None:
        """Add the next `window`. Channel 0 is the reference, and each other one is a decode."""
        if self._band < 1:
            window = replace(window, audio=apply_filter(window.audio, sinc_taps(self._band)))
        own = torch.from_numpy(window.own)
        audio = padded(window)
        self._add("moments", measures.signal_moments(own[1:], own[:1].expand_as(own[1:])))
        self._add("signal", band_energies(audio[:1], window, self.rate))
        self._add("error", band_energies(audio[1:] - audio[:1], window, self.rate))

        decodes = LossSignal(audio[1:], self.rate)
        reference = LossSignal(audio[:1], self.rate)
        for scale in _SCALES:
            hop = scale.size // 4
            own_frames = window.own_frames(hop)
            all_frames = range(audio.shape[-1] // hop + 1)
            loss = _summing_loss(scale, self._bins(scale), own_frames)
            self._add(scale, loss(decodes, reference))
            self._frame_counts[scale] += len(all_frames[own_frames])

    def results(self) -> dict[str, list[float]]:
        """Return each metric's value for each decode, by the metric's name.

        SI-SDR is NaN if the reference is silent, and a band's SNR if the reference has no energy
        in that band. Both are in dB.
        """
        sums = self._sums
        scores = {"si_sdr": measures.si_sdr_from_moments(sums["moments"])}
        for scale in _SCALES:
            mean = sums[scale] / self._frame_counts[scale]
            scores[scale.metric] = scores.get(scale.metric, 0) + mean
        signal = sums["signal"]
        is_audible = signal > (_EMPTY_BAND * signal.sum()).clamp(min=1e-12)
        snr = torch.where(is_audible, measures.decibels(signal, sums["error"]), math.nan)
        for index, band in enumerate(BANDS):
            scores[f"snr_{band}"] = snr[:, index]
        return {name: values.tolist() for name, values in scores.items()}

    def _bins(self, scale: _Scale) -> int:
        """Return how many of a scale's bins have their centres in the scored band."""
        centres = np.arange(scale.size // 2 + 1)
        if scale.n_mels:
            centres = AudioSignal.get_mel_filters(self.rate, scale.size, scale.n_mels).argmax(1)
        return int((centres <= self._band * scale.size / 2).sum())

    def _add(self, key: str | _Scale, value: Tensor) -> None:
        self._sums[key] = self._sums.get(key, 0) + value


def _summing_loss(scale: _Scale, bins: int, frames: slice) -> torch.nn.Module:
    """Return DAC's own loss at one scale, made to give each decode's sum over `frames`."""
    distance = partial(_sum_over_frames, bins, frames)
    if scale.n_mels is None:
        return MultiScaleSTFTLoss([scale.size], loss_fn=distance)
    return MelSpectrogramLoss(
        [scale.n_mels], [scale.size], pow=1.0, mag_weight=0.0, loss_fn=distance
    )


def _sum_over_frames(bins: int, frames: slice, first: Tensor, second: Tensor) -> Tensor:
    return (first - second)[..., :bins, frames].abs().mean((1, 2)).double().sum(-1)


def silent_share(reference: Block, decode: Block, rate: int) -> float:
    """Return the share of the reference's audible frames in which the decode is silent.

    Both signals are [samples]. A constant counts as silence. Muting the reference's pauses is
    no failure, so the result is 0 for a reference that is silent itself.
    """
    n_frames = max(1, round(len(reference) / (_FRAME_SECONDS * rate)))
    reference_power = _frame_powers(reference, n_frames)
    decode_power = _frame_powers(decode, n_frames)
    is_audible = reference_power > max(_AUDIBLE * reference_power.max(), SILENCE)
    if not is_audible.any():
        return 0.0
    is_silent = decode_power < _SILENT * reference_power
    return float(is_silent[is_audible].mean())


def with_silence(metric: str, value: float, share: float) -> float:
    """Return `share * worst + (1 - share) * value`, where `worst` is the metric's worst score.

    `share` is the silent share of the decode. A NaN `value` stays NaN, and a NaN `share` counts
    as 0.
    """
    if not share > 0:
        return value
    worst = LOWEST.get(metric, 0.0)
    if metric in _HIGHEST:
        worst = max(_HIGHEST[metric], value)
    return share * worst + (1 - share) * value


def _frame_powers(signal: Block, n_frames: int) -> NDArray[np.float64]:
    return np.array([frame.var(dtype=float) for frame in np.array_split(signal, n_frames)])
