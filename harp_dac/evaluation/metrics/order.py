"""Measure where on the frequency axis each increment lies.

An increment is what a decode adds to the decode at the next lower bitrate.
"""

import numpy as np
import torch
from torch import Tensor

from harp_dac.data.audio.streams import Window
from harp_dac.evaluation.metrics.signal import BANDS, band_energies, padded
from harp_dac.method import measures
from harp_dac.method.mel import MelPower


class IncrementSpectra:
    """An accumulator of the spectrum of each increment: what a decode adds to the one below it.

    The decodes are at `rate` Hz.
    """

    def __init__(self, rate: int):
        self.mel = MelPower(rate)
        self._mel_energy: Tensor | int = 0
        self._band_energy: Tensor | int = 0
        self._moments: Tensor | int = 0
        self._input_energy = 0.0

    @torch.autocast("cpu", enabled=False)  # A caller's half precision would change the spectra.
    def add(self, window: Window, channels: list[int]) -> None:
        """Add the next window of a file.

        Args:
            window: The audio. Its channel 0 is the reference.
            channels: The channels that hold the decodes, from the lowest bitrate up.
        """
        audio = padded(window)
        added = measures.increments(audio[channels])
        self._mel_energy += self.mel(added)[..., window.own_frames(self.mel.hop)].double().sum(-1)
        self._band_energy += band_energies(added, window, self.mel.sample_rate)
        self._input_energy += float(band_energies(audio[:1], window, self.mel.sample_rate).sum())
        own = torch.from_numpy(window.own)
        self._moments += torch.stack([measures.signal_moments(own[n], own[0]) for n in channels])

    def results(self) -> dict[str, list[float]]:
        """Return these measures, each with a value for every increment, or NaN for a silent input.

        - `centroid` and `spread` are the mean and standard deviation of its energy on the mel
          axis, which runs from 0 to 1.
        - `share_bass` and so on divide its energy among the four bands.
        - `level_db` is its energy relative to the reference's, in dB.
        - `si_sdr` is the SI-SDR in dB of the whole decode, up to and including this increment.
        """
        band_energy = torch.as_tensor(self._band_energy)
        total = band_energy.sum(1)
        centroid, spread = measures.centroid_and_spread(torch.as_tensor(self._mel_energy))
        values = {"centroid": centroid, "spread": spread}
        for index, band in enumerate(BANDS):
            values[f"share_{band}"] = band_energy[:, index] / total
        values["level_db"] = measures.decibels(total, torch.tensor(self._input_energy))
        values["si_sdr"] = measures.si_sdr_from_moments(torch.as_tensor(self._moments))
        if self._input_energy <= 1e-12:  # What a codec adds to silence says nothing of its order.
            return {name: [np.nan] * len(total) for name in values}
        return {name: value.tolist() for name, value in values.items()}
