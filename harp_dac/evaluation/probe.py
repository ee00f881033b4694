"""The paper's harmonic probe, which measures how well a codec keeps the partials of a tone."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harp_dac.coding.codec import ChunkedCodec, input_gain
from harp_dac.report.schema import ProbeResults, ToneStatistic
from harp_dac.support.errors import UserError

CONDITIONS = ("aligned", "random")
"""Each tone is coded twice: with all its partials in phase, and with random phases."""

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

    def run(
        self, codec: ChunkedCodec, advance: Callable[[], object] = lambda: None
    ) -> ProbeResults:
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
        for _ in range(self.tones):
            f0 = rng.uniform(self.lowest_f0, self.highest_f0)
            phases = {"aligned": np.zeros(len(orders)), "random": rng.uniform(size=len(orders))}
            is_kept = orders * f0 < 0.45 * rate
            angle = 2 * np.pi * f0 * orders[is_kept, None] * time
            basis = np.concatenate([np.cos(angle), np.sin(angle)])
            for condition in CONDITIONS:
                sent = (0.1 * np.exp(2j * np.pi * phases[condition]) / orders)[is_kept]
                ratios[condition].append(_decoded_partials(codec, basis, sent) / sent)
            advance()
        return {
            condition: {
                "phase_coherence": _over_tones([_phase_coherence(tone) for tone in tones]),
                "amplitude_rmse_db": _over_tones([_amplitude_rmse_db(tone) for tone in tones]),
            }
            for condition, tones in ratios.items()
        }


def _decoded_partials(codec: ChunkedCodec, basis: NDArray, sent: NDArray) -> NDArray[np.complex128]:
    """Code a tone, and fit its decode's partials by least squares at their known frequencies.

    `basis` [2 * partials, samples] holds each partial's cosine and then each one's sine. `sent` is
    the partials' complex amplitudes [partials] in the tone, and the result is those in the decode.
    """
    tone = (np.concatenate([sent.real, -sent.imag]) @ basis)[None].astype(np.float32)
    gain = input_gain([tone], codec.groups.sample_rate)
    decoded = codec.code(tone * np.float32(gain), codec.groups.tiers[-1:])[0][0] / gain
    margin = basis.shape[1] // 10  # The onset and the end are left out of the fit.
    middle = basis[:, margin:-margin]
    weights = np.linalg.solve(middle @ middle.T, middle @ decoded[margin:-margin])
    cosine, sine = np.split(weights, 2)
    return cosine - 1j * sine


def _phase_coherence(ratios: NDArray[np.complex128]) -> float:
    """Return the length of the mean unit phasor of the partials' phase errors."""
    return float(np.abs(np.mean(ratios / np.maximum(np.abs(ratios), 1e-30))))


def _amplitude_rmse_db(ratios: NDArray[np.complex128]) -> float:
    """Return the root mean square of the partials' errors in level, in dB."""
    decibels = np.maximum(20 * np.log10(np.maximum(np.abs(ratios), 1e-30)), _WORST_DB)
    return math.sqrt(np.mean(decibels**2))


def _over_tones(values: list[float]) -> ToneStatistic:
    return {"mean": float(np.mean(values)), "std": float(np.std(values))}
