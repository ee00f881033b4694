"""Compute torch's convolution layers with the channels innermost in memory.

cuDNN's tensor-core kernels work in that layout. Given any other, they convert on the way in and
out of every layer.

In training on a CPU, a convolution along time is one matrix product for each *tap*, or position of
the kernel. With time outermost in memory, a tap's input and output are runs of whole rows, so
nothing is unfolded and no padding is multiplied. oneDNN's convolutions are slower, above all for
the weights' gradients.
"""

from typing import Protocol

import torch
from torch import Tensor, nn

from harp_dac.kernels.autograd import Context, is_gradient_wanted
from harp_dac.kernels.precision import at_least_float32, without_autocast
from harp_dac.kernels.stock import AnyConv1d, Geometry, channels_innermost, geometry_of


def conv1d(layer: AnyConv1d, x: Tensor) -> Tensor:
    """Return a faster `layer(x)`, for `x` [batch, channels, time] and a layer that is plain.

    `is_plain_conv1d` says which layers are. One with a single output channel ignores autocast, and
    computes in at least float32.
    """
    if layer.out_channels > 1:
        return _convolve_in_time(layer, x)
    # This layer makes the waveform. bf16 would round it to 8 bits, and so bury a quiet increment
    # in noise.
    with without_autocast(x):
        return _convolve_in_time(layer, at_least_float32(x))


def conv2d(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """Return a faster `layer(x)` for `x` [batch, channels, height, width], if `is_plain_conv2d`."""
    is_along_time = (layer.kernel_size[1], layer.stride[1], layer.padding[1]) == (1, 1, 0)
    if is_along_time and _suits_taps(layer, x):  # the period discriminators
        y = _by_taps(layer, x.permute(2, 0, 3, 1).flatten(1, 2), layer.weight.squeeze(3))
        return y.unflatten(1, (len(x), -1)).permute(1, 3, 0, 2)
    return layer._conv_forward(channels_innermost(x), layer.weight, layer.bias)


def convolve_as_image(layer: AnyConv1d, x: Tensor, bias: Tensor | None) -> Tensor:
    """Apply `layer` to `x` [batch, channels, time], with `bias` or None in place of its own bias.

    The layer must pass `is_plain_conv1d`. The signal goes through a 2-D convolution as an image one
    pixel high, because torch keeps the channels innermost only for images.
    """
    function = nn.functional.conv_transpose2d if layer.transposed else nn.functional.conv2d
    geometry = geometry_of(layer)
    return function(
        channels_innermost(x.unsqueeze(2)),
        layer.weight.unsqueeze(2),
        bias,
        stride=(1, geometry.stride),
        padding=(0, geometry.padding),
        dilation=(1, geometry.dilation),
        groups=layer.groups,
    ).squeeze(2)


def _convolve_in_time(layer: AnyConv1d, x: Tensor) -> Tensor:
    if _suits_taps(layer, x):
        return _by_taps(layer, x.permute(2, 0, 1), layer.weight).permute(1, 2, 0)
    return convolve_as_image(layer, x, layer.bias)


def _suits_taps(layer: AnyConv1d | nn.Conv2d, x: Tensor) -> bool:
    """Return whether `convolve` should compute this layer, in place of torch's convolution.

    It is for ungrouped layers on a CPU. In inference and half precision, torch's oneDNN is faster.
    """
    suits_onednn = torch.is_autocast_enabled("cpu") or torch.is_inference_mode_enabled()
    return x.is_cpu and layer.groups == 1 and not suits_onednn


def _by_taps(layer: AnyConv1d | nn.Conv2d, x: Tensor, weight: Tensor) -> Tensor:
    assert layer.bias is not None
    weight = weight.permute(2, 0, 1) if layer.transposed else weight.permute(2, 1, 0)
    return convolve(x, weight, layer.bias, geometry_of(layer))


def convolve(x: Tensor, weight: Tensor, bias: Tensor, geometry: Geometry) -> Tensor:
    """Convolve along time, as one matrix product for each kernel position. It is differentiable.

    `x` is [time, batch, inputs], `weight` is [taps, inputs, outputs], and `bias` is [outputs]. The
    result is [time, batch, outputs].
    """
    return _Convolution.apply(x.contiguous(), weight, bias, geometry)


class _Context(Context, Protocol):
    """What the forward pass keeps for the backward pass, declared for the type checker."""

    geometry: Geometry


class _Convolution(torch.autograd.Function):
    """The forward and backward passes of `convolve`."""

    @staticmethod
    def forward(
        ctx: _Context, x: Tensor, weight: Tensor, bias: Tensor, geometry: Geometry
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.geometry = geometry
        y = bias.expand(geometry.output_length(len(x), len(weight)), x.shape[1], -1).clone()
        for tap, source, target in geometry.pairs(x, y, len(weight)):
            _add_product(target, source, weight[tap])
        return y

    @staticmethod
    def backward(ctx: _Context, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        of_y = gradients[0].contiguous()
        of_x = of_weight = of_bias = None
        if is_gradient_wanted(ctx, 0):
            of_x = torch.zeros_like(x)
            for tap, target, source in ctx.geometry.pairs(of_x, of_y, len(weight)):
                _add_product(target, source, weight[tap].T)
        if is_gradient_wanted(ctx, 1):
            pairs = list(ctx.geometry.pairs(x, of_y, len(weight)))
            of_weight = torch.empty_like(weight)
            if len(pairs) < len(weight):  # on a short input, some taps meet only padding
                of_weight.zero_()
            for tap, inputs, outputs in pairs:
                torch.mm(inputs.flatten(0, 1).T, outputs.flatten(0, 1), out=of_weight[tap])
        if is_gradient_wanted(ctx, 2):
            of_bias = of_y.flatten(0, 1).sum(0)
        return of_x, of_weight, of_bias, None


def _add_product(target: Tensor, source: Tensor, matrix: Tensor) -> None:
    rows = source.flatten(0, 1)
    if target.is_contiguous():
        flat = target.view(len(rows), -1)
        torch.addmm(flat, rows, matrix, out=flat)
    else:
        target += (rows @ matrix).view(target.shape)
