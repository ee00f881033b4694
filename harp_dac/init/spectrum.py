"""The MDCT that `init: transform` and `init: filterbank` put in the latents.

Its hop is the model's. A model may have fewer latents than the MDCT has bins. High bins are then
*folded*, which means that several of them share one latent.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.signal.windows import kaiser_bessel_derived
from torch import Tensor, nn

_KAISER_BETA = 5.0
_KEPT_WHOLE = 5 / 8  # When bins must be folded, this share of the channels hold one bin each.


def mdct_basis(hop: int, zero_tail: int = 0, *, beta: float = _KAISER_BETA) -> Tensor:
    """Return the windowed cosines of an MDCT, which are orthonormal over frames a hop apart.

    Args:
        hop: The number of samples between frames, which is also the number of bins.
        zero_tail: The number of zeros at each end of the window.
        beta: The shape of the Kaiser-Bessel-derived window. A larger one has lower sidelobes.

    Returns:
        The basis [bins, 2 x hop], in float64.
    """
    slope = hop - 2 * zero_tail
    rise = kaiser_bessel_derived(2 * slope, beta)[:slope]
    half = np.concatenate([np.zeros(zero_tail), rise, np.ones(zero_tail)])
    time = np.arange(2 * hop) + 0.5
    bins = np.arange(hop)[:, None] + 0.5
    waves = np.cos(math.pi / hop * (time + hop / 2) * bins) * math.sqrt(2 / hop)
    return torch.from_numpy(waves * np.concatenate([half, half[::-1]]))


def folding(bins: range, width: int, hop: int) -> Tensor:
    """Return the matrix that folds some of an MDCT's bins into at most `width` channels.

    The lowest bins keep a channel each. Higher ones share a channel, with random signs: no
    waveform comes back from that, but noise of the right colour does.

    Args:
        bins: The indices of the bins to keep.
        width: The largest number of channels that may be used.
        hop: The MDCT's hop in samples, which is also its number of bins.

    Returns:
        The matrix [channels, hop], with orthonormal rows in order of frequency.
    """
    if width >= len(bins):
        return torch.eye(hop, dtype=torch.float64)[bins.start : bins.stop]
    whole = int(_KEPT_WHOLE * width)
    spare = len(bins) - width
    growth = np.geomspace(whole + 1, len(bins) + 1, width - whole + 1) - whole - 1
    shared = whole + np.arange(width - whole + 1) + np.round(spare * growth / growth[-1])
    edges = bins.start + np.concatenate([np.arange(whole), shared])
    index = np.arange(hop)
    members = torch.from_numpy((edges[:-1, None] <= index) & (index < edges[1:, None])).double()
    return nn.functional.normalize(members * random_signs(hop), dim=1)


def random_signs(*shape: int) -> Tensor:
    """Return a tensor of that shape, in which each number is 1 or -1 at random."""
    return torch.randint(2, shape) * 2.0 - 1


@dataclass
class Spectrum:
    """An MDCT, and the matrix that maps its bins to the first channels of a model's latent.

    Up to a gain, those channels hold `fold @ basis @ frame` for each frame of 2 x hop samples.

    Attributes:
        basis: The MDCT's windowed cosines [bins, 2 x hop].
        fold: The matrix [channels, bins]. Several high bins may share one channel.
        sample_rate: The audio's sample rate, in Hz.
    """

    basis: Tensor
    fold: Tensor
    sample_rate: int

    @property
    def hop(self) -> int:
        """The samples between frames, which is also the number of bins."""
        return len(self.basis)

    @property
    def bin_hz(self) -> Tensor:
        """Each bin's centre frequency [bins], in Hz."""
        return (torch.arange(self.hop) + 0.5) * self.sample_rate / (2 * self.hop)

    @property
    def hz(self) -> Tensor:
        """The mean frequency of each channel's bins [channels], in Hz."""
        return self.fold.square().float() @ self.bin_hz

    def bins(self, audio: Tensor) -> Tensor:
        """Return the MDCT [clips, frames, bins] of `audio` [clips, samples]."""
        return audio.unfold(1, 2 * self.hop, self.hop) @ self.basis.T.float()
