"""Giving a weight-normalised layer a chosen weight."""

from typing import Any

import torch
from torch import Tensor


@torch.no_grad()
def set_weight(layer: Any, weight: Tensor, bias: Tensor, length: float = 1.0) -> None:
    """Each row of `weight_v` gets `length`, so a row of zeros is held in `weight_g`."""
    norm = weight.norm(dim=(1, 2), keepdim=True)
    direction = torch.where(norm > 0, weight, torch.randn_like(weight))
    layer.weight_v.copy_(length * direction / direction.norm(dim=(1, 2), keepdim=True))
    layer.weight_g.copy_(norm)
    layer.bias.copy_(bias)
