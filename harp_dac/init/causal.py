"""Make a DAC's encoder or decoder causal, by zeroing the taps that look ahead. It stays stock.

The strided layers keep their taps, which reach less than a frame ahead.
"""

import torch
from torch import Tensor, nn

from harp_dac.kernels.stock import weight_of


def layers_that_look_ahead(network: nn.Module) -> list[nn.Module]:
    """Return the convolutions of stride 1 with more than one tap."""
    return [
        layer
        for layer in network.modules()
        if isinstance(layer, nn.Conv1d) and layer.stride == (1,) and layer.kernel_size != (1,)
    ]


def future_taps(kernel: Tensor) -> Tensor:
    """Return a view of the taps after the centre of `kernel` [outputs, inputs, taps]."""
    return kernel[..., kernel.shape[2] // 2 + 1 :]


def is_causal(network: nn.Module) -> bool:
    return not any(future_taps(weight_of(layer)).any() for layer in layers_that_look_ahead(network))


@torch.no_grad()
def make_causal(network: nn.Module) -> None:
    """Zero the future taps in place. The other taps keep their values, up to rounding."""
    for layer in layers_that_look_ahead(network):
        direction, length = layer.get_parameter("weight_v"), layer.get_parameter("weight_g")
        if not future_taps(direction).any():
            continue
        before = direction.norm(dim=(1, 2), keepdim=True)
        future_taps(direction).zero_()
        after = direction.norm(dim=(1, 2), keepdim=True)
        length.mul_(after / before)
        # Weight norm divides by a row's norm, so an emptied row needs some direction.
        centre = direction[..., direction.shape[2] // 2]
        centre.add_(torch.where(after > 0, 0, before)[..., 0] / centre.shape[1] ** 0.5)
