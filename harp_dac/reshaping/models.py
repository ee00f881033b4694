"""Build a DAC like another, and carry weights over to it."""

import inspect

import dac
import torch
from torch import Tensor, nn

from harp_dac.kernels.stock import set_weight


def arguments_of(model: dac.DAC) -> dict[str, object]:
    """Return the arguments from which `dac.DAC` builds a model of this shape."""
    names = inspect.signature(dac.DAC).parameters
    return {name: getattr(model, name, names[name].default) for name in names}


def widths_of(model: dac.DAC) -> list[int]:
    """Return the number of dimensions of each stage's entries."""
    return [stage.codebook_dim for stage in model.quantizer.quantizers]


def like(model: dac.DAC, **changes: object) -> dac.DAC:
    """Return a DAC with some arguments changed, which has each of `model`'s tensors that fits."""
    arguments = arguments_of(model) | changes
    widths = arguments["codebook_dim"]
    if isinstance(widths, list) and len(set(widths)) == 1:
        arguments["codebook_dim"] = widths[0]
    new = dac.DAC(**arguments).eval().requires_grad_(False)
    shapes = {name: tensor.shape for name, tensor in new.state_dict().items()}
    fitting = {n: x for n, x in model.state_dict().items() if shapes.get(n) == x.shape}
    new.load_state_dict(fitting, strict=False)
    return new


@torch.no_grad()
def replace_weight(layer: nn.Module, weight: Tensor, bias: Tensor, source: nn.Module) -> None:
    """Set the weights of `layer`, so that an optimiser turns them as fast as those of `source`."""
    length = source.get_parameter("weight_v").norm(dim=(1, 2)).mean()
    set_weight(layer, weight, bias, float(length))
