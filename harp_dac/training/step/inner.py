"""Train a DAC's inner layers alone, while its outer layers stay a fixed filterbank.

The inner layers are the encoder's last strided block and what follows it, the quantizer, and the
decoder up to its first strided block. At DAC's usual strides they run at 689 Hz or slower.
The outer layers run at up to the sample rate, and take nearly all of a narrow model's time.
While they are linear, one matrix product computes what they compute.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from dac.model.dac import Decoder, DecoderBlock, Encoder, EncoderBlock
from torch import Tensor, nn

from harp_dac.kernels.precision import at_least_float32, tf32, without_autocast
from harp_dac.kernels.stock import AnyConv1d
from harp_dac.support.errors import UserError

# The outer layers and their matrix may differ by this share of the output's RMS.
_TOLERANCE = 1e-3
_PROBE_FRAMES = 5
_PROBE_LEVEL = 0.1


def outer_layers(model: nn.Module) -> list[nn.Module]:
    """Return the outer layers of every DAC encoder and decoder in `model`."""
    return [_split(network)[0] for network in _networks(model)]


class FixedFilterbanks:
    """The matrices that stand in for a model's outer layers, measured by their impulse responses.

    `model` is a DAC, or a model made of several.

    Raises:
        UserError: If the outer layers are not linear filterbanks.
    """

    def __init__(self, model: nn.Module):
        with torch.no_grad(), tf32(False), without_autocast(next(model.parameters())):
            self._shortcuts = {
                network: _Analysis(network) if isinstance(network, Encoder) else _Synthesis(network)
                for network in _networks(model)
            }

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Return a context in which the encoder and decoder use the matrices as outer layers."""
        for network, shortcut in self._shortcuts.items():
            network.forward = shortcut
        try:
            yield
        finally:
            for network in self._shortcuts:
                del network.forward


class _Analysis:
    """An encoder whose outer layers are replaced by a matrix [2 x block, channels].

    The block is the product of the outer layers' strides, in samples.
    """

    def __init__(self, encoder: Encoder):
        outer, self._inner = _split(encoder)
        strided = _strided_layers(outer)
        self._block, self._lead = _block_and_lead(strided)
        samples = torch.eye(_PROBE_FRAMES * self._block).to(next(outer.parameters()))
        start = 2 * self._block - self._lead  # The window of frame 2 begins here.
        self._matrix = outer(samples[start : start + 2 * self._block, None])[..., 2]
        audio = _noise(1, len(samples)).to(samples)
        _require_equal(self._filter(audio), outer(audio), "encoder")

    def __call__(self, audio: Tensor) -> Tensor:
        return self._inner(self._filter(audio))

    def _filter(self, audio: Tensor) -> Tensor:
        padded = nn.functional.pad(audio[:, 0], (self._lead, self._lead))
        windows = padded.unfold(1, 2 * self._block, self._block)
        with without_autocast(audio):
            # Time is outermost in memory, as the inner layers prefer on a CPU.
            return (windows.transpose(0, 1) @ self._matrix).permute(1, 2, 0)


class _Synthesis:
    """A decoder whose outer layers, up to the tanh, are a matrix [channels, 2 x block].

    The block is the product of the outer layers' strides, in samples.
    """

    def __init__(self, decoder: Decoder):
        outer, self._inner = _split(decoder)
        linear = outer[:-1]
        self._tanh = outer[-1]
        self._strided = _strided_layers(outer)
        self._block, self._lead = _block_and_lead(self._strided[::-1])
        channels = self._strided[0].in_channels
        impulses = torch.zeros(channels, channels, _PROBE_FRAMES)
        impulses[..., 2] = torch.eye(channels)
        start = 2 * self._block - self._lead
        responses = linear(impulses.to(next(outer.parameters())))
        self._matrix = responses[:, 0, start : start + 2 * self._block]
        bands = _noise(channels, _PROBE_FRAMES).to(responses)
        _require_equal(self._filter(bands), linear(bands), "decoder")

    def __call__(self, latent: Tensor) -> Tensor:
        return self._tanh(self._filter(self._inner(latent)))

    def _filter(self, bands: Tensor) -> Tensor:
        with without_autocast(bands):
            windows = at_least_float32(bands).permute(2, 0, 1) @ self._matrix
        first, second = windows.transpose(0, 1).chunk(2, dim=2)
        added = nn.functional.pad(first, (0, 0, 0, 1)) + nn.functional.pad(second, (0, 0, 1, 0))
        length = bands.shape[-1]
        for layer in self._strided:  # An odd stride drops a frame.
            length = (length + 1) * layer.stride[0] - 2 * int(layer.padding[0])
        return added.flatten(1)[:, None, self._lead : self._lead + length]


def _networks(model: nn.Module) -> list[Encoder | Decoder]:
    return [module for module in model.modules() if isinstance(module, Encoder | Decoder)]


def _split(network: Encoder | Decoder) -> tuple[nn.Sequential, nn.Sequential]:
    """Return the outer layers and the inner ones."""
    if isinstance(network, Encoder):
        return network.block[:-3], network.block[-3:]
    return network.model[2:], network.model[:2]


def _strided_layers(outer: nn.Sequential) -> list[AnyConv1d]:
    """Return the layer that changes the rate in each of the outer blocks."""
    blocks = [block for block in outer if isinstance(block, EncoderBlock | DecoderBlock)]
    return [layer for block in blocks for layer in block.block if isinstance(layer, AnyConv1d)]


def _block_and_lead(strided: list[AnyConv1d]) -> tuple[int, int]:
    """Return the hop of the layers `strided`, and how far a frame's window starts before it.

    Both are in audio samples.
    """
    block = math.prod(layer.stride[0] for layer in strided)
    return block, int(strided[-1].padding[0]) * block // strided[-1].stride[0]


def _noise(channels: int, length: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return _PROBE_LEVEL * torch.randn(2, channels, length, generator=generator)


def _require_equal(shortcut: Tensor, stock: Tensor, network: str) -> None:
    if not (shortcut - stock).norm() <= _TOLERANCE * stock.norm():
        raise UserError(
            f"inner_only: the {network}'s outer layers are not a fixed filterbank in these "
            "weights. Start with init: filterbank, or set inner_only to false."
        )
