"""The paper's harmonic probe, which measures how well a codec keeps the partials of a tone."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.coding.codec import ModelCodec
from harp_dac.report.schema import ProbeResults, ToneStatistic
from harp_dac.support.errors import UserError

CONDITIONS = ("aligned", "random")
"""Each tone is coded twice: with all its partials in phase, and with random phases."""

_TONES_AT_ONCE = 8
_WORST_DB = -60.0  # A partial that is lost counts as this far down.


@dataclass(frozen=True)
class Probe:
    """The settings of the paper's harmonic probe, which `analyze` runs on each model.

    The probe encodes and decodes synthetic harmonic tones, and measures the errors in the phases
    and the amplitudes of their partials. Each tone has a random fundamental frequency, and the
    amplitude of its partial n is proportional to 1/n.

    Attributes:
        tones: The number of tones. With 0, `analyze` skips the probe.
        lowest_f0: The lowest fundamental frequency in Hz.
        highest_f0: The highest fundamental frequency in Hz.
        overtones: The number of partials above the fundamental. Those near or above the Nyquist
            frequency are left out.
        seconds: The length of a tone, in seconds.
        seed: The random seed of the fundamentals and the phases.
    """

    tones: int = 500
    lowest_f0: float = 50.0
    highest_f0: float = 200.0
    overtones: int = 20
    seconds: float = 1.0
    seed: int = 0

    def check(self, rate: int) -> None:
        """Raise a `UserError` if these tones cannot be measured at the sample rate `rate`."""
        if not 0 < self.lowest_f0 <= self.highest_f0 < 0.45 * rate / 2:
            raise UserError(f"--f0 must be LOW HIGH within 0..{0.45 * rate / 2:g} Hz")
        if self.seconds * self.lowest_f0 < 10:
            raise UserError("--tone_seconds must hold ten periods of the lowest --f0")

    def run(self, codec: ModelCodec, advance: Callable[[], object] = lambda: None) -> ProbeResults:
        """Code the tones with all codebooks, and compare their partials before and after.

        Args:
            codec: The model.
            advance: A function that is called after each tone, as for a progress bar.

        Returns:
            Two measures for tones with "aligned" phases, and again for those with "random" ones,
            each as a mean and a standard deviation over the tones. "phase_coherence" runs from 0
            to 1, and is 1 if all partials have the same phase error. "amplitude_rmse_db" is the
            root mean square of the partials' errors in level, in dB.
        """
        rate = codec.groups.sample_rate
        rng = np.random.default_rng(self.seed)
        time = np.arange(round(self.seconds * rate)) / rate
        orders = np.arange(1, self.overtones + 2)
        ratios: dict[str, list[NDArray]] = {condition: [] for condition in CONDITIONS}
        for first in range(0, self.tones, _TONES_AT_ONCE):
            tones = []
            for _ in range(min(_TONES_AT_ONCE, self.tones - first)):
                f0 = rng.uniform(self.lowest_f0, self.highest_f0)
                phases = np.stack([np.zeros(len(orders)), rng.uniform(size=len(orders))])
                is_kept = orders * f0 < 0.45 * rate
                sent = (0.1 * np.exp(2j * np.pi * phases) / orders)[:, is_kept]
                tones.append((_partials(f0 * time, is_kept.sum()), sent))
            for (_, sent), found in zip(tones, _decoded_partials(codec, tones), strict=True):
                for condition, ratio in zip(CONDITIONS, found / sent, strict=True):
                    ratios[condition].append(ratio)
                advance()
        return {
            condition: {
                "phase_coherence": _over_tones([_phase_coherence(tone) for tone in tones]),
                "amplitude_rmse_db": _over_tones([_amplitude_rmse_db(tone) for tone in tones]),
            }
            for condition, tones in ratios.items()
        }


def _partials(periods: NDArray, count: int) -> Tensor:
    """Return each harmonic's cosine and then each one's sine [2 * count, samples]."""
    angle = 2 * math.pi * torch.arange(1, count + 1)[:, None] * torch.from_numpy(periods % 1)
    return torch.cat([angle.cos(), angle.sin()])


def _decoded_partials(
    codec: ModelCodec, tones: list[tuple[Tensor, NDArray]]
) -> Iterator[NDArray[np.complex128]]:
    """Code tones, and fit their decodes' partials by least squares at their known frequencies.

    A tone is its `_partials`, and their complex amplitudes [conditions, partials]. Each result is
    those amplitudes in the decodes.
    """
    clips, gains = [], []
    for basis, sent in tones:
        for clip in (torch.from_numpy(np.hstack([sent.real, -sent.imag])) @ basis).float().numpy():
            gains.append(codec.input_gain([clip[None]]))
            clips.append(clip * np.float32(gains[-1]))
    decodes = codec.decode(codec.encode(clips, codec.groups.n_codebooks))
    restored = torch.from_numpy(np.stack(decodes) / np.array(gains)[:, None])
    inner = slice(len(clips[0]) // 10, len(clips[0]) - len(clips[0]) // 10)  # without the ends
    for (basis, _), decoded in zip(tones, restored.split(len(CONDITIONS)), strict=True):
        middle = basis[:, inner]
        weights = torch.linalg.solve(middle @ middle.T, middle @ decoded[:, inner].T)
        cosine, sine = np.split(weights.T.numpy(), 2, 1)
        yield cosine - 1j * sine


def _phase_coherence(ratios: NDArray[np.complex128]) -> float:
    """Return the length of the mean unit phasor of the partials' phase errors."""
    return float(np.abs(np.mean(ratios / np.maximum(np.abs(ratios), 1e-30))))


def _amplitude_rmse_db(ratios: NDArray[np.complex128]) -> float:
    """Return the root mean square of the partials' errors in level, in dB."""
    decibels = np.maximum(20 * np.log10(np.maximum(np.abs(ratios), 1e-30)), _WORST_DB)
    return math.sqrt(np.mean(decibels**2))


def _over_tones(values: list[float]) -> ToneStatistic:
    return {"mean": float(np.mean(values)), "std": float(np.std(values))}
