"""Set the weights that carry the spectral envelope from the encoder to the decoder.

At DAC's bitrates, the treble's waveform cannot be coded, and only its level can. Training is slow
to discover that. The encoder must measure levels, a codebook must resolve them, and the decoder
must turn them into sound, and none of the three gains anything without the others. So
`init: filterbank` provides a rough version of all three, which training then refines:

1. The encoder's first inner residual unit measures the level of a few bands.
2. Two stages quantize the square roots of those levels, which halves their range in decibels.
3. The decoder squares them, and scales a fixed burst of noise in each band.

Snake(x) = x + sin(alpha x)^2 / alpha does the nonlinear work. The sum Snake(x) + Snake(-x) is
free of the linear term: it is a square for a small x, and levels off for a large one.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from dac.model.dac import Decoder, Encoder
from torch import Tensor

from harp_dac.init.filterbank import Filterbank, give_weight
from harp_dac.init.spectrum import random_signs
from harp_dac.init.transform import LINEAR_ALPHA
from harp_dac.kernels.stock import weight_of

_GAINS = (0.13, 470.0)  # The level detectors' gains lie in this range, which spans about 70 dB.
_LATENT_LEVEL = 2.0  # A latent is this times the square root of its subbands' RMS.
_HIDDEN_LEVEL = 4.0  # This is that factor in the decoder, before the level is squared.
_SQUARING_ALPHA = 0.115  # With so small an alpha, Snake still squares the loudest frame.
# The decoder starts with this share of the measured level, since noise costs SI-SDR. The lowest
# band gets half of it again, as the stages code part of its waveform.
_NOISE_LEVEL = 0.5


def envelope_bands(
    encoder: Encoder, decoder: Decoder, bank: Filterbank, dimensions: int, coded_bins: int
) -> list[slice]:
    """Divide the subbands whose waveform is not coded into bands, each of which gets one level.

    `bank` is the filterbank that `set_filterbank` gave the encoder and the decoder, whose spare
    channels limit the number of bands. The stages can give `dimensions` codebook dimensions to the
    envelope, and can code `coded_bins` MDCT bins with their others.

    Returns:
        Each band as a slice of the subbands' channels. There are as many as there is room for, and
        none if the stages code more than half of the codec's MDCT bins.
    """
    if len(bank.bins) < 2 * coded_bins:
        return []
    bins_per_subband = bank.spectrum.hop / bank.block
    first = math.ceil((bank.bins.start + coded_bins / 2) / bins_per_subband)
    end = math.ceil(bank.bins.stop / bins_per_subband)
    down = encoder.block[-3].block[-1]
    entry = decoder.model[0]
    spare_latents = min(down.out_channels, entry.in_channels) - len(bank.gain)
    count = min(
        dimensions,
        down.in_channels - len(bank.subbands),
        down.in_channels // 2,
        spare_latents,
        (entry.out_channels - len(bank.gain)) // 2,
    )
    # Edges that are even in the root of the frequency lie between linear and mel spacing.
    edges = np.linspace(math.sqrt(first), math.sqrt(end), max(count, 0) + 1) ** 2
    channels = np.unique(edges.round().astype(int)) - bank.subbands.start
    return [slice(low, high) for low, high in pairwise(channels.tolist())]


@torch.no_grad()
def set_envelope(encoder: Encoder, decoder: Decoder, bank: Filterbank, bands: list[slice]) -> None:
    """Set the inner layers, in place, to measure the level of `bands` and to decode it as noise.

    In each layer, the envelope takes the channels that follow the linear ones of `bank`.
    """
    carriers = slice(len(bank.subbands), len(bank.subbands) + len(bands))
    latents = slice(len(bank.gain), len(bank.gain) + len(bands))
    encoder.block[-4].block[-1].weight_g[carriers] = 0
    _set_detectors(encoder, bands, carriers)
    _set_averaging(encoder, carriers, latents)
    _set_noise(decoder, bands, latents)


def ideal_envelope(bins: Tensor, bank: Filterbank, bands: list[slice]) -> Tensor:
    """Return the envelope's latents [..., bands], computed exactly from MDCT `bins` [..., hop].

    Each is proportional to the square root of its band's RMS. The encoder only estimates them.
    """
    channel = (
        torch.arange(bank.spectrum.hop) * bank.block // bank.spectrum.hop - bank.subbands.start
    )
    averaging = torch.zeros(bank.spectrum.hop, len(bands))
    for index, band in enumerate(bands):
        inside = (band.start <= channel) & (channel < band.stop)
        averaging[inside, index] = bank.emphasis[channel[inside]].square() / inside.sum()
    return _LATENT_LEVEL * (bins.square() @ averaging) ** 0.25


def _set_detectors(encoder: Encoder, bands: list[slice], carriers: slice) -> None:
    """Set the encoder's first inner residual unit to measure the level of each of `bands`.

    It writes to the channels `carriers`, one for each band. Averaged over time, a carrier is
    proportional to the square root of its band's RMS.

    For Gaussian x of RMS s, the mean of Snake(g x) + Snake(-g x) is 1 - exp(-2 g^2 s^2).
    Its integral over log g, with weights g^(-1/2), is 2^(5/4) Gamma(3/4) s^(1/2).
    The pairs of hidden channels are the terms of that integral.
    """
    first_snake, inner, _, outer = encoder.block[-3].block[0].block
    pairs = inner.out_channels // (2 * len(bands))
    step = math.log(_GAINS[1] / _GAINS[0]) / pairs
    gains = _GAINS[0] * ((torch.arange(pairs) + 0.5) * step).exp()
    shares = _LATENT_LEVEL * step * gains**-0.5 / (2**1.25 * math.gamma(0.75))

    reading = weight_of(inner)
    adding = weight_of(outer)
    for index, band in enumerate(bands):
        hidden = slice(2 * pairs * index, 2 * pairs * (index + 1))
        width = band.stop - band.start
        mixes = gains[:, None] * random_signs(pairs, width) / width**0.5
        reading[hidden] = 0
        reading[hidden, band, reading.shape[2] // 2] = torch.cat([mixes, -mixes])
        adding[carriers.start + index, hidden, 0] = shares.repeat(2)
    first_snake.alpha[:, : carriers.start] = LINEAR_ALPHA
    give_weight(inner, reading)
    give_weight(outer, adding)


def _set_averaging(encoder: Encoder, carriers: slice, latents: slice) -> None:
    """Set the encoder to average each of the channels `carriers` over a frame, into `latents`."""
    before_down, down = encoder.block[-3].block[-2:]
    before_last, last = encoder.block[-2:]
    identity = torch.eye(latents.stop - latents.start)
    before_down.alpha[:, carriers] = LINEAR_ALPHA
    before_last.alpha[:, latents] = LINEAR_ALPHA

    weight = weight_of(down)
    window = _sine_window(weight.shape[2]).square()
    weight[latents] = 0
    weight[latents, carriers] = identity[..., None] * window / window.sum()
    give_weight(down, weight)

    weight = weight_of(last)
    weight[latents] = 0
    weight[latents, latents, weight.shape[2] // 2] = identity
    give_weight(last, weight)


def _set_noise(decoder: Decoder, bands: list[slice], latents: slice) -> None:
    """Make the decoder fill each band with noise, whose level is the square of its latent."""
    entry = decoder.model[0]
    before_up, up = decoder.model[1].block[:2]
    hidden = slice(latents.start, latents.stop + len(bands))
    before_up.alpha[:, hidden] = _SQUARING_ALPHA

    weight = weight_of(entry)
    gains = torch.eye(len(bands)) * _HIDDEN_LEVEL / _LATENT_LEVEL
    weight[hidden] = 0
    weight[hidden, latents, weight.shape[2] // 2] = torch.cat([gains, -gains])
    give_weight(entry, weight)

    weight = weight_of(up)
    weight[hidden] = 0
    window = _sine_window(weight.shape[2]) / (2 * _SQUARING_ALPHA * _HIDDEN_LEVEL**2)
    for index, band in enumerate(bands):
        level = _NOISE_LEVEL if index else _NOISE_LEVEL / 2
        burst = level * random_signs(band.stop - band.start, len(window)) * window
        weight[hidden][index :: len(bands), band] = burst
    give_weight(up, weight)


def _sine_window(length: int) -> Tensor:
    return torch.sin(math.pi * (torch.arange(length) + 0.5) / length)
