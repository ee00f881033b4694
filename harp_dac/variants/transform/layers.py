"""Setting a DAC's encoder to an MDCT, and its decoder to the inverse.

The outer strided layers only gather samples into blocks, without loss. The innermost one, whose
kernel spans two hops, is the MDCT. Snakes on that path start linear, and residual units at zero.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from dac.model.dac import ResidualUnit
from dac.nn.layers import Snake1d
from scipy.fft import dct
from torch import Tensor, nn

from harp_dac.kernels.weight_norm import set_weight
from harp_dac.variants.transform.spectrum import Spectrum, folding, mdct_basis

# Adam moves every number by about the learning rate, so scales decide what training can break.
_DIRECTION = 30.0  # the length of weight_v: the transform turns slowly
_LEVEL = 2.0  # of hidden signals, against the period of the residual units' Snakes
_BOOST = 8.0  # of both, against the biases, whose drift would buzz in silence
_LATENT_LEVEL = 8.0  # of the latents, against the quantizer's gains
_EMPHASIS_HZ = 700.0  # signals rise by 6 dB an octave above it, so that errors fall as audio does
_LINEAR_ALPHA = 1e-5


def narrowest(encoder_rates: Sequence[int], decoder_rates: Sequence[int]) -> tuple[int, int]:
    """The least `encoder_dim` and `decoder_dim` at which no outer layer drops a sample."""

    def blocks(rates: Sequence[int]) -> Iterator[tuple[int, int]]:
        return ((depth, math.prod(rates[:depth])) for depth in range(len(rates)))

    encoder = max(math.ceil(size / 2**depth) for depth, size in blocks(encoder_rates))
    layers = len(decoder_rates)
    return encoder, max(size * 2 ** (layers - depth) for depth, size in blocks(decoder_rates[::-1]))


@torch.no_grad()
def set_transform(
    encoder: Any, decoder: Any, sample_rate: int, band: tuple[float, float] = (0, math.inf)
) -> tuple[Spectrum, Tensor]:
    """Return what the first latents then hold, and the gain of each. The others are zero.

    Only what lies within `band`, in Hz, is carried.
    """
    first, *down, _, last = encoder.block
    entry, *up, _, final, _ = decoder.model
    analysis, synthesis = [b.block[-1] for b in down], [b.block[1] for b in reversed(up)]
    hop = math.prod(layer.stride[0] for layer in analysis)

    # Odd strides may centre the two kernels differently; the window keeps to their overlap.
    leads = [c.padding[0] * hop // c.stride[0] for c in (analysis[-1], synthesis[-1])]
    basis = mdct_basis(hop, math.ceil(abs(leads[0] - leads[1]) / 2))
    low, high = (round(min(2 * hz / sample_rate, 1) * hop) for hz in band)
    width = min(last.in_channels, last.out_channels, entry.out_channels)
    spectrum = Spectrum(
        basis, folding(range(min(low, hop - 1), max(high, low + 1)), width, hop), sample_rate
    )
    waves = [(spectrum.fold @ basis).roll(lead - sum(leads) // 2, 1) for lead in leads]
    gain = _gain(spectrum.hz.double(), hop)[:, None]

    _write(first, _block(1, sample_rate)[..., None])
    for layer, kernel in _kernels(analysis, waves[0] * gain, sample_rate, inverse=False):
        _write(layer, kernel)
    identity = torch.eye(len(gain))[..., None]
    _write(last, identity * _LATENT_LEVEL, spare=False)
    _write(entry, identity / _LATENT_LEVEL)
    for layer, kernel in _kernels(synthesis, waves[1] / gain, sample_rate, inverse=True):
        _write(layer, kernel)
    _write(final, 1 / _block(1, sample_rate)[..., None])
    for network, way_in, way_out in ((encoder, first, last), (decoder, entry, final)):
        _make_linear(network)
        _boost(network, way_in, way_out)
    return spectrum, gain.flatten().float() * _LATENT_LEVEL


@torch.no_grad()
def add_from_spare_latents(decoder: Any, kernel: Tensor) -> None:
    """Have the decoder add `kernel` [latents, spare ones, taps] of them to the first latents."""
    own = torch.zeros(len(kernel), len(kernel), kernel.shape[2])
    own[..., kernel.shape[2] // 2] = torch.eye(len(kernel))
    _write(decoder.model[0], torch.cat([own, kernel], 1) * _BOOST / _LATENT_LEVEL)


def _gain(hz: Tensor, size: int) -> Tensor:
    return _LEVEL / size**0.2 * (1 + hz / _EMPHASIS_HZ)


def _block(size: int, sample_rate: int) -> Tensor:
    """How a hidden layer holds a block of samples: [channels, samples], a DCT with emphasis."""
    cosines = torch.from_numpy(dct(torch.eye(size).double().numpy(), axis=0, norm="ortho"))
    return cosines * _gain(torch.arange(size) * sample_rate / (2 * size), size)[:, None]


def _kernels(
    layers: list[Any], waves: Tensor, sample_rate: int, inverse: bool
) -> Iterator[tuple[Any, Tensor]]:
    """Each strided layer, outermost first, with its kernel [coarse, fine, taps]."""

    def held(size: int, inverted: bool) -> Tensor:
        block = _block(size, sample_rate)
        return block.inverse().T if inverted else block

    size = 1
    for layer in layers:
        (stride,), (padding,) = layer.stride, layer.padding
        if layer is layers[-1]:
            rows = waves
        else:
            margins = (padding * size, (stride - padding) * size)
            rows = nn.functional.pad(held(size * stride, inverse), margins)
        by_tap = rows.unflatten(1, (2 * stride, size))
        yield layer, torch.einsum("cts,fs->cft", by_tap, held(size, not inverse))
        size *= stride


def _write(layer: Any, kernel: Tensor, spare: bool = True) -> None:
    """Put `kernel` in the layer's first channels, and a single tap at its centre.

    `spare` outputs keep their random weights. Nothing reads them yet, but training can.
    """
    weight = (
        layer.weight_g * (layer.weight_v / layer.weight_v.norm(dim=(1, 2), keepdim=True)) * spare
    )
    rows, columns, taps = kernel.shape
    (weight[:, :columns] if layer.transposed else weight[:rows]).zero_()
    start = (weight.shape[2] - taps) // 2
    weight[:rows, :columns, start : start + taps] = kernel
    set_weight(layer, weight, torch.zeros_like(layer.bias), _DIRECTION)


def _make_linear(module: nn.Module) -> None:
    if isinstance(module, ResidualUnit):
        module.block[-1].weight_g.zero_()
        module.block[-1].bias.zero_()
    elif isinstance(module, Snake1d):
        module.alpha.fill_(_LINEAR_ALPHA)
    else:
        for child in module.children():
            _make_linear(child)


def _boost(network: nn.Module, way_in: Any, way_out: Any) -> None:
    """Raise every hidden signal, without changing what the network computes."""
    way_in.weight_g.mul_(_BOOST)
    way_out.weight_g.div_(_BOOST)
    for module in network.modules():
        if isinstance(module, Snake1d):
            module.alpha.div_(_BOOST)
