"""Find the band that a system's decodes fill, and score what lies above the compared band."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, signal

from harp_dac.data.audio.streams import Block, windows
from harp_dac.method.measures import MAX_DB

BIN_HZ = 25
"""The spacing of a spectrum's bins, which is the same at every sample rate."""

PASSBAND = 0.9
"""The share of a band that resamplers pass unchanged. Each rolls off the rest in its own way."""

_USUAL_RATES = (2000, 4000, 8000, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 96000)
_CLIFF_DB = 25  # A band ends where a decode falls this far, against its reference.
_EDGE_DB = 12  # Every resampler has fallen this far just above the Nyquist frequency.
_ROUNDING_NOISE = 2.0**-30 / 3  # The power of the error in 16-bit audio, with a margin.
_REACH = 128  # A filter's taps on either side of its centre.


def spectrogram(samples: Block, rate: int) -> NDArray[np.complex64]:
    """Return the STFT [frames, bins] of `samples`, scaled so that white noise keeps its power."""
    size = max(rate // BIN_HZ, 2)
    window = signal.get_window("hann", size).astype(np.float32)
    frames = sliding_window_view(np.pad(samples, size // 2 + 1), size)[:: size // 2]
    return fft.rfft(frames * (window / np.linalg.norm(window)))


def power_spectra(audio: Block, rate: int) -> NDArray[np.float64]:
    """Return the mean power [channels, bins] of `audio` [channels, samples]."""
    return np.array(
        [np.square(np.abs(spectrogram(own, rate)), dtype=float).mean(0) for own in audio]
    )


def filled_rate(spectra: Iterable[NDArray]) -> int | None:
    """Return the lowest usual sample rate that holds a system's decodes, if it has cut their band.

    `spectra` has each file's `power_spectra` [2, bins] of the reference and of the decode. A band
    counts as cut if it ends in a cliff, as after upsampling. A dull treble is a fault of the codec.
    """
    sums = np.zeros((2, _USUAL_RATES[-1] // 2 // BIN_HZ))
    for own in spectra:
        own = own[:, : sums.shape[1]].astype(float)
        # The noise of 16-bit audio would hide a cliff, or make one in a decode that is quiet.
        noise = min(_ROUNDING_NOISE, 4 * np.quantile(own[1], 0.1))
        ratio = own[1].sum() / max(own[0].sum(), 1e-30)
        is_judged = (own[0] > 10 * _ROUNDING_NOISE) & (ratio * own[0] > 10 * noise)
        above_noise = np.maximum(own - [[0], [noise]], 0) * is_judged
        sums[:, : own.shape[1]] += above_noise / np.maximum(own.sum(1, keepdims=True), 1e-30)
    is_heard = sums[0] > 1e-10 * sums[0].max(initial=0)
    hz = BIN_HZ * np.flatnonzero(is_heard)
    gains = 10 * np.log10(sums[1, is_heard] / sums[0, is_heard] + 1e-12)

    def gain(low: float, high: float) -> float:
        within = gains[(hz > low) & (hz <= high)]
        return float(np.median(within)) if len(within) else math.nan

    for rate, next_rate in itertools.pairwise(_USUAL_RATES):
        edge = rate / 2
        inside = gain(0.4 * edge, PASSBAND * edge)
        near = gain(edge, min(1.25 * edge, (rate + next_rate) / 4))
        above = max(gain(edge, 2 * edge), gain(edge, math.inf))
        if near < inside - _EDGE_DB and above < inside - _CLIFF_DB:
            return rate
    return None


def snr_above(blocks: Iterable[Block], rate: int, hz: float) -> list[float]:
    """Return each decode's SNR in dB above `hz`. Channel 0 of the stream is the reference.

    It is NaN if the reference is empty there.
    """
    energies = 0 * power_spectra(np.zeros((1, 1), np.float32), rate)
    for window in windows(blocks, 30 * rate, 0):
        errors = np.concatenate([window.own[:1], window.own[1:] - window.own[:1]])
        energies = energies + window.length * power_spectra(errors, rate)
    sound, *errors_above = energies[:, math.ceil(hz / BIN_HZ) :].sum(1)
    if sound <= 1e-9 * energies[0].sum():
        return [math.nan] * len(errors_above)
    return [min(10 * math.log10(sound / max(error, 1e-300)), MAX_DB) for error in errors_above]


def sinc_taps(band: float = 1.0, advance: float = 0.0) -> NDArray[np.float32]:
    """Return a filter that keeps the share `band` of the band, and is `advance` samples early."""
    time = np.arange(-_REACH, _REACH + 1) + advance
    window = np.i0(10 * np.sqrt(1 - (time / (_REACH + 1)) ** 2)) / np.i0(10)
    return (band * np.sinc(band * time) * window).astype(np.float32)


def filtered(blocks: Iterable[Block], taps: NDArray[np.float32]) -> Iterator[Block]:
    """Yield the stream `blocks` through a filter from `sinc_taps`, at the same length."""
    for window in windows(blocks, 2**16, _REACH):
        yield apply_filter(window.audio, taps)[:, window.start :][:, : window.length]


def apply_filter(audio: Block, taps: NDArray[np.float32]) -> Block:
    return signal.oaconvolve(audio, taps[None], "full", axes=1)[:, _REACH:-_REACH]
