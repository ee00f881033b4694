"""Build a DAC like another, carry weights over to it, and run its stages in little memory."""

import inspect
from collections.abc import Iterable

import dac
import numpy as np
import torch
from dac.nn.quantize import VectorQuantize
from torch import Tensor, nn

from harp_dac.kernels.stock import set_weight

_SCORES_AT_ONCE = 2**20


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


def rows_at_once(entries: int) -> int:
    """Return how many vectors may be compared with a codebook's `entries` in one table."""
    return max(1, _SCORES_AT_ONCE // entries)


def run_stage(stage: VectorQuantize, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Return the codes [N, frames] of `residual` [N, D, frames], and the vectors that are coded.

    DAC's own stage compares all frames with all entries at once, which may take 100 GB.
    """
    vectors = stage.in_proj(residual).mT
    directions = nn.functional.normalize(stage.codebook.weight).T.contiguous()
    blocks = vectors.flatten(0, 1).split(rows_at_once(stage.codebook_size))
    # NumPy's argmax is several times as fast as torch's.
    codes = np.concatenate([(block @ directions).numpy().argmax(1) for block in blocks])
    return torch.from_numpy(codes).view(vectors.shape[:2]), vectors


@torch.no_grad()
def quantize(stages: Iterable[VectorQuantize], latents: Tensor) -> Tensor:
    """Return the sum of the outputs of the RVQ `stages` for `latents` [N, D, frames]."""
    total = torch.zeros_like(latents)
    for stage in stages:
        for clip, output in zip(latents.split(1), total.split(1), strict=True):
            output += stage.out_proj(stage.decode_code(run_stage(stage, clip - output)[0]))
    return total
