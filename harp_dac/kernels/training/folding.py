"""Run DAC's layers with each bias and residual addition folded into the next Snake.

On a GPU, torch adds a convolution's bias in a pass of its own, and finds its gradient in another.
A residual connection takes one more pass each way. In DAC, a Snake reads the result next, so its
kernel can do these additions while it has the numbers at hand.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from dac.model.dac import DecoderBlock, EncoderBlock, ResidualUnit
from dac.nn.layers import Snake1d
from torch import Tensor, nn

from harp_dac.kernels.snake.choice import can_fuse
from harp_dac.kernels.snake.fused import fused_snake
from harp_dac.kernels.stock import AnyConv1d, is_altered, is_plain_conv1d
from harp_dac.kernels.training.convolutions import convolve_as_image


@dataclass(frozen=True)
class _Sum:
    """A layer's output, as terms that have not been added up yet."""

    x: Tensor  # [batch, channels, time]
    bias: Tensor | None = None  # [channels]
    residual: Tensor | None = None  # [batch, channels, time]

    def total(self) -> Tensor:
        total = self.x
        if self.bias is not None:
            total = total + self.bias.to(total.dtype)[:, None]
        if self.residual is not None:
            total = total + self.residual
        return total


class FoldedRunner:
    """Runs a model's `nn.Sequential`s with bias and residual additions fused into the next Snake.

    A module that has hooks, or that is not one of DAC's layers, is called as usual. Nothing is
    folded into or out of it, so its input and output are those of the stock model.

    Build the runner before any `forward` of `model` has been replaced by a faster one.
    """

    def __init__(self, model: nn.Module):
        self._foldable = {
            module
            for module in model.modules()
            if not (is_altered(module) or module._backward_hooks or module._backward_pre_hooks)
        }

    def run(self, sequence: nn.Sequential, x: Tensor) -> Tensor:
        """Return `sequence(x)`, for `x` [batch, channels, time]."""
        return self._run_all(list(sequence), _Sum(x)).total()

    def _run_all(self, layers: Sequence[nn.Module], given: _Sum) -> _Sum:
        for layer, following in zip(layers, [*layers[1:], None], strict=True):
            if type(layer) is Snake1d:
                given = _Sum(self._snake(layer, given, keeps_float32=_makes_waveform(following)))
            else:
                given = self._run(layer, given)
        return given

    def _run(self, layer: nn.Module, given: _Sum) -> _Sum:
        if layer not in self._foldable:
            return _Sum(layer(given.total()))
        if is_plain_conv1d(layer) and not _makes_waveform(layer):
            x = given.total()
            for weight_norm in layer._forward_pre_hooks.values():
                weight_norm(layer, (x,))
            return _Sum(convolve_as_image(layer, x, None), layer.bias)
        if type(layer) in (EncoderBlock, DecoderBlock, ResidualUnit):
            block = layer.block
            if type(block) is nn.Sequential and block in self._foldable:
                if type(layer) is not ResidualUnit:
                    return self._run_all(list(block), given)
                if self._is_fused(block[0], given):
                    return self._residual_unit(block, given)
        return _Sum(layer(given.total()))

    def _is_fused(self, layer: nn.Module, given: _Sum) -> bool:
        return type(layer) is Snake1d and layer in self._foldable and can_fuse(given.x)

    def _snake(self, layer: Snake1d, given: _Sum, keeps_float32: bool) -> Tensor:
        dtype = given.x.dtype
        if keeps_float32:
            dtype = torch.promote_types(dtype, torch.float32)
        if self._is_fused(layer, given):
            return _activate(layer, given, dtype=dtype)[0]
        total = given.total()
        return layer(total.to(dtype) if keeps_float32 else total)

    def _residual_unit(self, block: nn.Sequential, given: _Sum) -> _Sum:
        snake, *others = block
        activated, x = _activate(snake, given, keep_total=True)
        assert x is not None
        result = self._run_all(others, _Sum(activated))
        crop = (x.shape[-1] - result.x.shape[-1]) // 2
        if crop > 0:  # `DAC.padding` has been turned off
            x = x[..., crop:-crop]
        if result.residual is not None:
            x = x + result.residual
        return _Sum(result.x, result.bias, x)


def _makes_waveform(layer: nn.Module | None) -> bool:
    return isinstance(layer, AnyConv1d) and layer.out_channels == 1


def _activate(
    layer: Snake1d, given: _Sum, keep_total: bool = False, dtype: torch.dtype | None = None
) -> tuple[Tensor, Tensor | None]:
    """Return the results of `fused_snake` on the sum `given`, as [batch, channels, time]."""
    residual = None if given.residual is None else given.residual.mT
    alpha = layer.alpha.flatten()
    out, total = fused_snake(given.x.mT, alpha, given.bias, residual, keep_total, dtype)
    return out.mT, None if total is None else total.mT
