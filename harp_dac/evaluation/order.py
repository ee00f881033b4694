"""Where on the frequency axis each increment lies."""

import numpy as np
import torch
from torch import Tensor

from harp_dac.data.streams import Window
from harp_dac.evaluation.metrics import BANDS, band_energies, padded
from harp_dac.method import measures
from harp_dac.method.mel import MelPower


class IncrementSpectra:
    """Gathers the spectra of what each of a series of cumulative decodes adds to the last."""

    def __init__(self, rate: int):
        self.mel = MelPower(rate)
        self._mel_energy: Tensor | int = 0
        self._band_energy: Tensor | int = 0
        self._input_energy = 0.0

    def add(self, window: Window, channels: list[int]) -> None:
        """Channel 0 is the reference; `channels` are the decodes, lowest tier first."""
        audio = padded(window)
        added = measures.increments(audio[channels])
        self._mel_energy += self.mel(added)[..., window.own_frames(self.mel.hop)].double().sum(-1)
        self._band_energy += band_energies(added, window, self.mel.sample_rate)
        self._input_energy += float(band_energies(audio[:1], window, self.mel.sample_rate).sum())

    def results(self) -> dict[str, list[float]]:
        """For each increment: centroid, spread, each band's share, and level against the input."""
        mel_energy, band_energy = (
            torch.as_tensor(self._mel_energy),
            torch.as_tensor(self._band_energy),
        )
        centroid, spread = measures.centroid_and_spread(mel_energy)
        total = band_energy.sum(1)
        values = {"centroid": centroid, "spread": spread}
        values |= {
            f"share_{band}": band_energy[:, index] / total for index, band in enumerate(BANDS)
        }
        values["level_db"] = measures.decibels(total, torch.tensor(self._input_energy))
        # What a codec adds to silence says nothing of its order.
        undefined = [np.nan] * len(total)
        return {
            n: v.tolist() if self._input_energy > 1e-12 else undefined for n, v in values.items()
        }
