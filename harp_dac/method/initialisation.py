"""A quantizer stage can be initialised from data, by principal components and k-means.

DAC draws its entries from N(0, 1) behind random projections. That is far from any real latent,
and a short run spends most of its steps recovering from it.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

if TYPE_CHECKING:
    from dac.nn.quantize import VectorQuantize

_KMEANS_ROUNDS = 5
# The constant in the last dimension is this many times the typical length of a projected vector.
_LIFT = 2.0


@torch.no_grad()
def initialise_stage(stage: "VectorQuantize", residual: Tensor, generator: torch.Generator) -> None:
    """Fit a stage's projections and codebook to its input, in place.

    The projections become the input's principal axes, and the entries its cluster means.
    DAC picks an entry by direction alone, which would give a quiet frame a loud entry. So the
    last dimension holds a constant. Vectors that differ in length then differ in direction too.

    Args:
        stage: One of DAC's quantizer stages.
        residual: The stage's input [B, D, frames].
        generator: A generator on the CPU, for the random choices.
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
    axes += 1e-5 * jitter(*axes.shape)  # Weight normalisation cannot hold a row of zeros.
    lift = frames.new_zeros(width)
    if width > 1:
        axes[:, -1] *= 1e-4
        lift[-1] = _LIFT * (centred @ axes).square().sum(1).mean().sqrt()
    _assign(stage.in_proj, axes.T, lift - mean @ axes)
    _assign(stage.out_proj, axes, mean - axes @ lift)

    vectors = centred @ axes + lift
    picks = torch.randperm(max(len(vectors), size), generator=generator)[:size] % len(vectors)
    # The jitter separates equal entries, of which only the first could ever be chosen.
    codebook.copy_(vectors[picks.to(vectors.device)] + 1e-3 * vectors.std() * jitter(size, width))
    for _ in range(_KMEANS_ROUNDS):
        codes = stage.decode_latents(vectors.T[None])[1][0]
        counts = torch.bincount(codes, minlength=size)[:, None]
        sums = torch.zeros_like(codebook).index_add_(0, codes, vectors)
        codebook.copy_(torch.where(counts > 0, sums / counts, codebook))


def _assign(projection: nn.Module, weight: Tensor, bias: Tensor) -> None:
    """Set a weight-normalised 1x1 convolution to `weight` [outputs, inputs] and `bias`."""
    norm = weight.norm(dim=1, keepdim=True)
    projection.get_parameter("weight_v").copy_((weight / norm)[..., None])
    projection.get_parameter("weight_g").copy_(norm[..., None])
    projection.get_parameter("bias").copy_(bias)
