"""These functions compute torch's convolution layers with the channels innermost in memory.

cuDNN's tensor-core kernels work in that layout. Given any other, they convert on the way in and
out of every layer. In training on a CPU, convolutions along time go through `taps`.
"""

import torch
from torch import Tensor, nn

from harp_dac.kernels.precision import at_least_float32, without_autocast
from harp_dac.kernels.stock import AnyConv1d, channels_innermost, geometry_of
from harp_dac.kernels.training.taps import convolve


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
    """Return whether `taps.convolve` should compute this layer, in place of torch's convolution.

    It is for ungrouped layers on a CPU. In inference and half precision, torch's oneDNN is faster.
    """
    suits_onednn = torch.is_autocast_enabled("cpu") or torch.is_inference_mode_enabled()
    return x.is_cpu and layer.groups == 1 and not suits_onednn


def _by_taps(layer: AnyConv1d | nn.Conv2d, x: Tensor, weight: Tensor) -> Tensor:
    assert layer.bias is not None
    weight = weight.permute(2, 0, 1) if layer.transposed else weight.permute(2, 1, 0)
    return convolve(x, weight, layer.bias, geometry_of(layer))
