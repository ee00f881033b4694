"""Inspect stock layers for their kind, geometry and hooks, and read or set their weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeGuard

import torch
from torch import Tensor, nn
from torch.nn.utils.weight_norm import WeightNorm

AnyConv1d = nn.Conv1d | nn.ConvTranspose1d


@dataclass(frozen=True)
class Geometry:
    """The stride, padding and dilation of a convolution along time, which may be transposed.

    Of its input and output, the *coarse* side has the lower frame rate, and the other is *fine*.
    Through each tap, coarse frame `i` is joined to fine frame
    `i * stride + tap * dilation - padding`.

    Attributes:
        stride: the number of fine frames for each coarse one.
        padding: the number of zeros at each end of the fine side.
        dilation: the distance between taps.
        transposed: whether the input is the coarse side.
    """

    stride: int
    padding: int
    dilation: int
    transposed: bool

    def output_length(self, length: int, taps: int) -> int:
        """Return the number of output frames for `length` input frames and a kernel of `taps`."""
        span = self.dilation * (taps - 1) + 1
        if self.transposed:
            return (length - 1) * self.stride - 2 * self.padding + span
        return (length + 2 * self.padding - span) // self.stride + 1

    def pairs(self, x: Tensor, y: Tensor, taps: int) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield each tap with the frames of the input `x` and of the output `y` that it joins.

        Time is the first axis of both, and the frames are views.
        """
        coarse, fine = (x, y) if self.transposed else (y, x)
        for tap in range(taps):
            shift = tap * self.dilation - self.padding
            first = max(0, -(shift // self.stride))
            end = min(len(coarse), (len(fine) - 1 - shift) // self.stride + 1)
            if first < end:
                own = coarse[first:end]
                met = fine[first * self.stride + shift :: self.stride][: end - first]
                yield (tap, own, met) if self.transposed else (tap, met, own)


def weight_of(layer: nn.Module) -> Tensor:
    """Return the weight that the parameters of `layer` now give, detached.

    Under weight norm, `layer.weight` may be stale, since only a forward pass updates it.
    """
    for hook in layer._forward_pre_hooks.values():
        if isinstance(hook, WeightNorm) and hook.name == "weight":
            return hook.compute_weight(layer).detach()
    return layer.get_parameter("weight").detach()


@torch.no_grad()
def set_weight(layer: nn.Module, weight: Tensor, bias: Tensor, length: float = 1.0) -> None:
    """Set the parameters of `layer` so that it computes with `weight` and `bias`.

    Args:
        layer: a one-dimensional convolution under `torch.nn.utils.weight_norm`.
        weight: of the shape of `layer.weight_v`. A row of zeros has no direction, so it gets a
            random one, with a `weight_g` of zero.
        bias: [outputs].
        length: the norm of each row of `weight_v`. It changes no output, but an optimiser turns a
            longer row more slowly.
    """
    norm = weight.norm(dim=(1, 2), keepdim=True)
    direction = torch.where(norm > 0, weight, torch.randn_like(weight))
    layer.get_parameter("weight_v").copy_(
        length * direction / direction.norm(dim=(1, 2), keepdim=True)
    )
    layer.get_parameter("weight_g").copy_(norm)
    layer.get_parameter("bias").copy_(bias)


def is_plain_conv1d(layer: nn.Module) -> TypeGuard[AnyConv1d]:
    """Return whether `layer` is a *plain* `nn.Conv1d` or `nn.ConvTranspose1d`, as DAC's are.

    A plain layer is of exactly that class, has a bias, pads with a given number of zeros, and has
    no output padding.
    """
    if type(layer) is nn.Conv1d or type(layer) is nn.ConvTranspose1d:
        return _has_plain_options(layer)
    return False


def is_plain_conv2d(layer: nn.Module) -> TypeGuard[nn.Conv2d]:
    """Return whether `layer` is exactly an `nn.Conv2d`, with a bias and numeric zero padding."""
    return type(layer) is nn.Conv2d and _has_plain_options(layer)


def geometry_of(layer: AnyConv1d | nn.Conv2d) -> Geometry:
    """Return the stride, padding and dilation of `layer` along its first axis."""
    padding = 0 if isinstance(layer.padding, str) else layer.padding[0]
    return Geometry(layer.stride[0], padding, layer.dilation[0], layer.transposed)


def channels_innermost(tensor: Tensor) -> Tensor:
    """Return `tensor` with the same shape, and with its second axis innermost in memory."""
    return tensor.movedim(1, -1).contiguous().movedim(-1, 1)


def _has_plain_options(layer: AnyConv1d | nn.Conv2d) -> bool:
    return (
        layer.padding_mode == "zeros"
        and not isinstance(layer.padding, str)
        and not any(layer.output_padding)
        and layer.bias is not None
    )


def is_altered(module: nn.Module) -> bool:
    """Return whether `module` has a replaced `forward`, or forward hooks besides weight norm's."""
    others = [hook for hook in module._forward_pre_hooks.values() if type(hook) is not WeightNorm]
    return bool(others or module._forward_hooks or "forward" in vars(module))
