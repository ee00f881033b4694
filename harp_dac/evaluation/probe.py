"""The paper's harmonic probe: how well a codec keeps the partials of a tone."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harp_dac.coding.codec import Codec, input_gain
from harp_dac.support.errors import UserError

CONDITIONS = ("aligned", "random")
_WORST_DB = -60.0  # a partial that is gone counts as this far down


@dataclass(frozen=True)
class Probe:
    tones: int = 500
    lowest_f0: float = 50.0
    highest_f0: float = 200.0
    overtones: int = 20
    seconds: float = 1.0
    seed: int = 0

    def check(self, rate: int) -> None:
        if not 0 < self.lowest_f0 <= self.highest_f0 < 0.45 * rate / 2:
            raise UserError(f"--f0 must be LOW HIGH within 0..{0.45 * rate / 2:g} Hz")
        if self.seconds * self.lowest_f0 < 10:
            raise UserError("--tone_seconds must hold ten periods of the lowest --f0")

    def run(self, codec: Codec, advance: Callable[[], object] = lambda: None) -> dict[str, dict]:
        """By condition and measure, the mean and standard deviation over tones, at full rate."""
        rate, rng = codec.groups.sample_rate, np.random.default_rng(self.seed)
        time = np.arange(round(self.seconds * rate)) / rate
        middle = slice(len(time) // 10, -(len(time) // 10))  # away from the onset and the cut
        scores: dict[str, list] = {condition: [] for condition in CONDITIONS}
        for _ in range(self.tones):
            orders = np.arange(1, self.overtones + 2)
            f0, phases = rng.uniform(self.lowest_f0, self.highest_f0), rng.uniform(size=len(orders))
            is_kept = orders * f0 < 0.45 * rate
            angle = 2 * np.pi * f0 * orders[is_kept, None] * time
            basis = np.concatenate([np.cos(angle), np.sin(angle)])
            for condition, turns in zip(CONDITIONS, (0 * phases, phases), strict=True):
                sent = (0.1 * np.exp(2j * np.pi * turns) / orders)[is_kept]
                tone = (np.concatenate([sent.real, -sent.imag]) @ basis)[None].astype(np.float32)
                gain = input_gain([tone], rate)
                decoded = codec.code(tone * np.float32(gain), codec.groups.tiers[-1:])[0][0] / gain
                scores[condition].append(_errors(_fit(basis[:, middle], decoded[middle]) / sent))
            advance()
        return {
            condition: {
                name: {"mean": float(column.mean()), "std": float(column.std())}
                for name, column in zip(
                    ("phase_coherence", "amplitude_rmse_db"), np.array(rows).T, strict=True
                )
            }
            for condition, rows in scores.items()
        }


def _fit(basis: NDArray, samples: NDArray) -> NDArray[np.complex128]:
    """Each partial's complex amplitude, by least squares at its known frequency."""
    cosine, sine = np.split(np.linalg.solve(basis @ basis.T, basis @ samples), 2)
    return cosine - 1j * sine


def _errors(ratio: NDArray[np.complex128]) -> tuple[float, float]:
    size = np.maximum(np.abs(ratio), 1e-30)
    decibels = np.maximum(20 * np.log10(size), _WORST_DB)
    return float(np.abs(np.mean(ratio / size))), math.sqrt(np.mean(decibels**2))
