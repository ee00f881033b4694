"""Synthesise varied audio, so that the demo and the tests need no recordings."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import signal

Wave = NDArray[np.float64]
"""A signal with one value for each sample."""

SECONDS = 3.0
"""The length of each clip."""


def write_collection(folder: Path, n_clips: int, sample_rate: int) -> None:
    """Write WAV files of five kinds of sound. The same arguments always give the same files.

    `n_clips` training clips go to `train/<kind>/` within `folder`, and one validation clip of each
    kind goes to `val/<kind>/`.
    """
    kinds = list(_KINDS)
    for split_number, (split, count) in enumerate([("train", n_clips), ("val", len(kinds))]):
        for index in range(count):
            kind = kinds[index % len(kinds)]
            rng = np.random.default_rng([split_number, index])
            time = np.arange(int(SECONDS * sample_rate)) / sample_rate
            wave = _KINDS[kind](rng, time, sample_rate)
            wave = 0.5 * wave / np.abs(wave).max() + 3e-4 * rng.standard_normal(len(time))
            path = folder / split / kind / f"{index:04d}.wav"
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                soundfile.write(file, wave, sample_rate, format="WAV")


def _partials(pitch: Wave, rate: int, gain: Callable[[int], Wave | float], count: int) -> Wave:
    """Sum `count` harmonics of `pitch`, the nth times `gain(n)`, muting any that would alias."""
    phase = 2 * np.pi * np.cumsum(pitch) / rate
    wave = np.zeros_like(pitch)
    for n in range(1, count + 1):
        below_nyquist = n * pitch < 0.48 * rate
        wave += np.where(below_nyquist, gain(n) * np.sin(n * phase), 0.0)
    return wave


def _noise(rng: Generator, length: int, rate: int, low: float, high: float) -> Wave:
    """Return noise of unit variance between two fractions of the Nyquist frequency."""
    band = signal.butter(2, [low * rate / 2, high * rate / 2], "bandpass", fs=rate, output="sos")
    noise = signal.sosfilt(band, rng.standard_normal(length))
    return noise / noise.std()


def _melody(rng: Generator, time: Wave, rate: int) -> Wave:
    """Pluck random notes of a pentatonic scale."""
    note, age = np.divmod(time, rng.uniform(0.15, 0.5))
    degrees = rng.choice([0, 2, 4, 7, 9, 12], int(note[-1]) + 1)
    pitch = rng.uniform(80, 400) * 2 ** (degrees[note.astype(int)] / 12)
    slope = rng.uniform(0.9, 1.8)
    decay = rng.uniform(2, 8)
    wave = _partials(pitch, rate, lambda n: n**-slope * np.exp(-0.5 * n * age), 24)
    return wave * np.exp(-decay * age) * np.minimum(age / 0.005, 1)


def _voice(rng: Generator, time: Wave, rate: int) -> Wave:
    """Imitate speech with a gliding pitch, three formants, and hiss where it is unvoiced."""

    def wander(low: float, high: float) -> Wave:
        return np.interp(time, np.linspace(0, time[-1], 14), rng.uniform(low, high, 14))

    pitch = rng.uniform(90, 240) * wander(0.85, 1.2)
    formants = [wander(300, 800), wander(900, 2200), wander(2400, 3400)]

    def gain(n: int) -> Wave:
        resonances = [1 / (1 + ((n * pitch - formant) / 120) ** 2) for formant in formants]
        return np.sum(resonances, axis=0) / n

    voicing = np.clip(wander(-0.4, 1.5), 0, 1)
    hiss = 0.02 * _noise(rng, len(time), rate, 0.2, 0.6) * (1 - voicing) ** 4
    return _partials(pitch, rate, gain, 30) * voicing + hiss


def _drums(rng: Generator, time: Wave, rate: int) -> Wave:
    beat = rng.uniform(0.3, 0.6)
    # Each of these is the time in seconds since that drum was last struck.
    kick = time % beat
    snare = (time + beat) % (2 * beat)
    hat = time % (beat / 2)
    sweep = rng.uniform(45, 80) * kick + 3 * (1 - np.exp(-30 * kick))
    return (
        np.sin(2 * np.pi * sweep) * np.exp(-9 * kick)
        + 0.15 * _noise(rng, len(time), rate, 0.02, 0.3) * np.exp(-22 * snare)
        + 0.06 * _noise(rng, len(time), rate, 0.35, 0.9) * np.exp(-60 * hat)
    )


def _ensemble(rng: Generator, time: Wave, rate: int) -> Wave:
    return _melody(rng, time, rate) + _melody(rng, time, rate) + _drums(rng, time, rate)


def _outdoors(rng: Generator, time: Wave, rate: int) -> Wave:
    """Mix gusts of wind with the chirps of a bird."""
    wind = _noise(rng, len(time), rate, 0.003, 0.03) * (1.2 + np.sin(rng.uniform(1, 4) * time))
    age = time % rng.uniform(0.4, 0.9)
    pitch = rate * rng.uniform(0.04, 0.1) * (1 + 0.2 * np.sin(rng.uniform(30, 90) * age))
    chirp_envelope = np.exp(-((age / 0.07 - 2) ** 2))
    return wind + 2 * _partials(pitch, rate, lambda n: n**-2.0, 2) * chirp_envelope


_KINDS = {
    "melody": _melody,
    "voice": _voice,
    "drums": _drums,
    "band": _ensemble,
    "outdoors": _outdoors,
}
