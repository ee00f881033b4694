"""Set a DAC's encoder to an MDCT, and its decoder to the inverse.

The outer strided layers only gather samples into blocks, without loss. The innermost one, whose
kernel spans two hops, is the MDCT. Snakes on that path start linear, and residual units at zero.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from dac.model.dac import Decoder, Encoder, ResidualUnit
from dac.nn.layers import Snake1d
from scipy.fft import dct
from torch import Tensor, nn

from harp_dac.init.spectrum import Spectrum, folding, mdct_basis
from harp_dac.kernels.stock import AnyConv1d, set_weight, weight_of

# Adam moves every number by about the learning rate, so scales decide what training can break.
_DIRECTION = 30.0  # With a `weight_v` of this length, training turns the transform slowly.
_LEVEL = 2.0  # This sets hidden signals against the period of the residual units' Snakes.
# Hidden signals and that period are both raised by this factor, so that a drifting bias is small
# beside them, and does not buzz in silence.
_BOOST = 8.0
_LATENT_LEVEL = 8.0  # This sets the latents against the gains of the quantizer's projections.
# Hidden signals rise by 6 dB an octave above this frequency. An error then falls with frequency in
# the output, as audio does.
_EMPHASIS_HZ = 700.0
LINEAR_ALPHA = 1e-5  # A Snake with so small an alpha is the identity.


def narrowest(encoder_rates: Sequence[int], decoder_rates: Sequence[int]) -> tuple[int, int]:
    """Return the least `encoder_dim` and `decoder_dim` that the transform initialisations need.

    At those widths, each outer layer has a channel for every audio sample in one of its frames.
    The rates are the strides, as `dac.DAC` takes them.
    """

    def blocks(rates: Sequence[int]) -> Iterator[tuple[int, int]]:
        return ((depth, math.prod(rates[:depth])) for depth in range(len(rates)))

    encoder = max(math.ceil(size / 2**depth) for depth, size in blocks(encoder_rates))
    layers = len(decoder_rates)
    return encoder, max(size * 2 ** (layers - depth) for depth, size in blocks(decoder_rates[::-1]))


@torch.no_grad()
def set_transform(
    encoder: Encoder, decoder: Decoder, sample_rate: int, band: tuple[float, float] = (0, math.inf)
) -> tuple[Spectrum, Tensor]:
    """Set an encoder's weights to compute an MDCT, and its decoder's to invert it, in place.

    `band` is the lowest and highest frequency to carry, in Hz.

    Returns:
        The transform that the first latents then hold, and the gain [channels] on each of them.
        All other latents are zero.
    """
    first, *down, _, last = encoder.block
    entry, *up, _, final, _ = decoder.model
    analysis = [part.block[-1] for part in down]
    synthesis = [part.block[1] for part in reversed(up)]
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

    write_layer(first, block_of(1, sample_rate)[..., None])
    for layer, kernel in kernels_of(analysis, waves[0] * gain, sample_rate, inverse=False):
        write_layer(layer, kernel)
    identity = torch.eye(len(gain))[..., None]
    write_layer(last, identity * _LATENT_LEVEL, spare=False)
    write_layer(entry, identity / _LATENT_LEVEL)
    for layer, kernel in kernels_of(synthesis, waves[1] / gain, sample_rate, inverse=True):
        write_layer(layer, kernel)
    write_layer(final, 1 / block_of(1, sample_rate)[..., None])
    for network, way_in, way_out in ((encoder, first, last), (decoder, entry, final)):
        make_linear(network)
        _boost(network, way_in, way_out)
    return spectrum, gain.flatten().float() * _LATENT_LEVEL


@torch.no_grad()
def add_from_spare_latents(decoder: Decoder, kernel: Tensor) -> None:
    """Make the decoder's first layer add a filtered copy of the spare latents to the others.

    Args:
        decoder: A decoder that `set_transform` has set, which is changed in place. Its spare
            latents are those after the MDCT's.
        kernel: The filter [MDCT latents, spare latents, taps].
    """
    own = torch.zeros(len(kernel), len(kernel), kernel.shape[2])
    own[..., kernel.shape[2] // 2] = torch.eye(len(kernel))
    write_layer(decoder.model[0], torch.cat([own, kernel], 1) * _BOOST / _LATENT_LEVEL)


def _gain(hz: Tensor, size: int) -> Tensor:
    return _LEVEL / size**0.2 * (1 + hz / _EMPHASIS_HZ)


def block_of(size: int, sample_rate: int) -> Tensor:
    """Return the matrix [channels, samples] by which a hidden layer holds `size` audio samples.

    It is a DCT whose gain rises with frequency.
    """
    cosines = torch.from_numpy(dct(torch.eye(size).double().numpy(), axis=0, norm="ortho"))
    return cosines * _gain(torch.arange(size) * sample_rate / (2 * size), size)[:, None]


def kernels_of(
    layers: list[AnyConv1d], waves: Tensor, sample_rate: int, inverse: bool
) -> Iterator[tuple[AnyConv1d, Tensor]]:
    """Yield each strided layer, outermost first, with its kernel [coarse, fine, taps].

    Together the layers apply the filters `waves` [channels, samples], or with `inverse` sum them.
    The coarse channels are those at the slower of a layer's two rates.
    """

    def held(size: int, inverted: bool) -> Tensor:
        block = block_of(size, sample_rate)
        return block.inverse().T if inverted else block

    size = 1
    for layer in layers:
        stride = layer.stride[0]
        padding = int(layer.padding[0])
        if layer is layers[-1]:
            rows = waves
        else:
            margins = (padding * size, (stride - padding) * size)
            rows = nn.functional.pad(held(size * stride, inverse), margins)
        by_tap = rows.unflatten(1, (2 * stride, size))
        yield layer, torch.einsum("cts,fs->cft", by_tap, held(size, not inverse))
        size *= stride


def write_layer(layer: AnyConv1d, kernel: Tensor, spare: bool = True) -> None:
    """Put `kernel` in the layer's first channels, centred in time, and clear the bias.

    With `spare`, the other outputs keep their random weights: nothing reads them yet, but
    training can. Without it, they become zero.
    """
    weight = weight_of(layer)
    if not spare:
        weight.zero_()
    rows, columns, taps = kernel.shape
    if layer.transposed:
        weight[:, :columns] = 0
    else:
        weight[:rows] = 0
    start = (weight.shape[2] - taps) // 2
    weight[:rows, :columns, start : start + taps] = kernel
    set_weight(layer, weight, torch.zeros_like(layer.get_parameter("bias")), _DIRECTION)


def make_linear(module: nn.Module) -> None:
    """Make every residual unit and Snake within `module` the identity."""
    if isinstance(module, ResidualUnit):
        module.block[-1].weight_g.zero_()
        module.block[-1].bias.zero_()
    elif isinstance(module, Snake1d):
        module.alpha.fill_(LINEAR_ALPHA)
    else:
        for child in module.children():
            make_linear(child)


def _boost(network: nn.Module, way_in: nn.Module, way_out: nn.Module) -> None:
    """Scale the hidden signals between the layers `way_in` and `way_out` by `_BOOST`, in place.

    The Snakes are rescaled to match, so the network computes the same function.
    """
    way_in.get_parameter("weight_g").mul_(_BOOST)
    way_out.get_parameter("weight_g").div_(_BOOST)
    for module in network.modules():
        if isinstance(module, Snake1d):
            module.alpha.div_(_BOOST)
