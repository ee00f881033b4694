"""Fitting a quantizer stage to data.

DAC starts its entries as N(0, 1) behind random projections, far from any real latent, and a
short run spends most of its steps recovering from that.
"""

from typing import Any

import torch
from torch import Tensor, nn

_KMEANS_ROUNDS = 5
_LIFT = 2.0  # times the typical length of a projected vector


@torch.no_grad()
def seed_stage(stage: Any, residual: Tensor, generator: torch.Generator) -> None:
    """Fit one of DAC's `VectorQuantize` to its input [B, D, T].

    The projections become the input's principal axes, and the entries its cluster means.
    DAC picks an entry by direction alone, which would give a quiet frame a loud entry. So the
    last dimension holds a constant, against which a vector's direction tells its length too.
    """
    codebook = stage.codebook.weight
    size, width = codebook.shape

    def jitter(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator).to(codebook)

    frames = residual.transpose(1, 2).flatten(0, 1)
    mean = frames.mean(0)
    centred = frames - mean
    axes = torch.linalg.eigh((centred.T @ centred).double()).eigenvectors.flip(1)[:, :width]
    axes = nn.functional.pad(axes.to(frames), (0, width - axes.shape[1]))
    axes += 1e-5 * jitter(*axes.shape)  # weight norm cannot hold a row of zeros
    lift = frames.new_zeros(width)
    if width > 1:
        axes[:, -1] *= 1e-4
        lift[-1] = _LIFT * (centred @ axes).square().sum(1).mean().sqrt()
    _assign(stage.in_proj, axes.T, lift - mean @ axes)
    _assign(stage.out_proj, axes, mean - axes @ lift)

    vectors = centred @ axes + lift
    picks = torch.randperm(max(len(vectors), size), generator=generator)[:size] % len(vectors)
    # The jitter parts equal vectors, of which only the first could ever win.
    codebook.copy_(vectors[picks.to(vectors.device)] + 1e-3 * vectors.std() * jitter(size, width))
    for _ in range(_KMEANS_ROUNDS):
        codes = stage.decode_latents(vectors.T[None])[1][0]
        counts = torch.bincount(codes, minlength=size)[:, None]
        sums = torch.zeros_like(codebook).index_add_(0, codes, vectors)
        codebook.copy_(torch.where(counts > 0, sums / counts, codebook))


def _assign(projection: Any, weight: Tensor, bias: Tensor) -> None:
    norm = weight.norm(dim=1, keepdim=True)
    projection.weight_v.copy_((weight / norm)[..., None])
    projection.weight_g.copy_(norm[..., None])
    projection.bias.copy_(bias)
