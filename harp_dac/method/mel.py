"""The mel spectrogram that the band loss and the measured centroids share."""

import warnings

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

from harp_dac.kernels.precision import at_least_float32, without_autocast

LOG_FLOOR = 1e-5
"""The band loss adds this to a mel power before it takes the logarithm."""


class MelPower(nn.Module):
    """A power spectrogram in unnormalised HTK mel bins, from 0 Hz to the Nyquist frequency.

    It is computed in float32 even under autocast. The STFT has a Hann window of `n_fft` samples,
    and a hop of `hop` samples.
    """

    window: Tensor
    filters: Tensor  # [mels, frequencies]

    def __init__(self, sample_rate: int, n_mels: int = 80, n_fft: int = 1024, hop: int = 256):
        super().__init__()
        self.sample_rate = sample_rate
        self.n_mels = n_mels
        self.n_fft = n_fft
        self.hop = hop
        with warnings.catch_warnings():
            # torchaudio warns of an empty filter, which only gives a constant bin.
            warnings.simplefilter("ignore")
            filters = melscale_fbanks(n_fft // 2 + 1, 0.0, sample_rate / 2, n_mels, sample_rate)
        self.register_buffer("window", torch.hann_window(n_fft), persistent=False)
        self.register_buffer("filters", filters.T.contiguous(), persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """Return the mel power [B, mels, frames] of `audio` [B, 1, samples]."""
        audio = at_least_float32(audio).flatten(0, -2)
        with without_autocast(audio):
            window = self.window.to(audio.dtype)
            spectrum = torch.stft(audio, self.n_fft, self.hop, window=window, return_complex=True)
            power = spectrum.real.square() + spectrum.imag.square()
            return self.filters.to(audio.dtype) @ power

    def bin_to_hz(self, bins: ArrayLike) -> NDArray[np.float64]:
        """Return the frequency in Hz at which each of the mel `bins`, whole or not, peaks."""
        top = np.log1p(self.sample_rate / 2 / 700)
        return 700 * np.expm1((np.asarray(bins) + 1) * top / (self.n_mels + 1))

    def first_bins_from(self, hz: ArrayLike) -> Tensor:
        """Return, for each frequency in `hz`, the first mel bin that peaks at or above it."""
        peaks = self.bin_to_hz(np.arange(self.n_mels))
        return torch.from_numpy(np.searchsorted(peaks, np.asarray(hz)))
