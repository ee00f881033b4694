"""This module reads and sets the weight of a weight-normalised convolution."""

import torch
from torch import Tensor, nn
from torch.nn.utils.weight_norm import WeightNorm


def _weight_of(layer: nn.Module) -> Tensor:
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
