"""Set codebooks without gradients: fit them to data, average over steps, revive unused entries."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from harp_dac.method.draws import RandomChoices, on_device

if TYPE_CHECKING:
    from dac.nn.quantize import VectorQuantize

_KMEANS_ROUNDS = 5
# The constant in the last dimension is this many times the typical length of a projected vector.
_LIFT = 2.0


class CodebookAverages(nn.Module):
    """A moving average of each codebook entry's use, and the updates that follow from it.

    With `n` vectors of sum `s` assigned to an entry `c` in a step:

        count' = decay * count + (1 - decay) * n
        c'     = (decay * count * c + (1 - decay) * s) / count'

    This is the usual pair of running sums, with the second one held as `count * c`. The
    codebook is thus its own state: loaded weights need no conversion, and an unused entry
    stays where it is.

    Args:
        n_stages: The number of codebooks.
        size: The number of entries in each.
        decay: The decay of the moving averages, for each step.
        move: Whether entries move as above. If not, only their counts are kept.
        revive_below: An entry whose count falls below this share of the codebook's mean count is
            replaced by a vector of the batch. With 0, none is.

    Attributes:
        counts: The moving average of how many vectors a step gives each entry [stages, entries].
        started: A boolean scalar that tells whether `counts` has had an update.
    """

    counts: Tensor
    started: Tensor

    def __init__(self, n_stages: int, size: int, decay: float, move: bool, revive_below: float):
        super().__init__()
        self.decay = decay
        self.move = move
        self.revive_below = revive_below
        self.register_buffer("counts", torch.zeros(n_stages, size))
        self.register_buffer("started", torch.tensor(False))

    @torch.no_grad()
    def measure(
        self, projected: Sequence[Tensor], codes: Tensor, active: Tensor, draws: RandomChoices
    ) -> Tensor:
        """Return the counts and sums of a batch's vectors by entry, for `update`.

        Args:
            projected: Each stage's input, after its projection [B, d, frames].
            codes: The chosen entries' indices [B, stages, frames].
            active: Whether dropout has kept a stage for an example [B, stages].
            draws: The step's random choices, which pick the vectors that may replace unused
                entries.

        Returns:
            One flat vector, which can be summed over micro-batches and processes. For each stage
            it holds the number and the sum of the vectors assigned to each entry, and then one
            vector for each entry, to replace it if it has fallen out of use.
        """
        n_stages, size = self.counts.shape
        batch, _, n_frames = codes.shape
        if self.revive_below:
            example, frame = draws.frames(n_stages * size, n_frames)
            is_here = (example >= 0) & (example < batch)
            picks = np.where(is_here, example * n_frames + frame, batch * n_frames)
            chosen = on_device(picks.astype(np.int32), codes).view(n_stages, size)
        parts = []
        for stage, vectors in enumerate(projected):
            # A leading 1 in each row makes one sum give both n and s.
            rows = nn.functional.pad(vectors.transpose(1, 2), (1, 0), value=1.0)
            rows = (rows * active[:, stage, None, None]).flatten(0, 1)  # [B * T, 1 + d]
            part = rows.new_zeros(2, size, rows.shape[1])
            part[0].index_add_(0, codes[:, stage].flatten(), rows)
            if self.revive_below:
                # A last row of zeros stands for the frames of other micro-batches and processes.
                part[1] = nn.functional.pad(rows, (0, 0, 0, 1))[chosen[stage]]
            parts.append(part.flatten())
        return torch.cat(parts)

    @torch.no_grad()
    def update(self, codebooks: Sequence[Tensor], statistics: Tensor, accept: Tensor) -> None:
        """Update the counts and the codebooks in place.

        Args:
            codebooks: Each stage's entries [entries, d].
            statistics: The results of `measure`, summed over the step's whole batch.
            accept: A boolean scalar. If it is false, nothing changes.
        """
        widths = [2 * len(codebook) * (1 + codebook.shape[1]) for codebook in codebooks]
        for codebook, counts, part in zip(
            codebooks, self.counts, statistics.split(widths), strict=True
        ):
            assigned, candidates = part.view(2, len(codebook), -1)
            n = assigned[:, :1]
            sums = assigned[:, 1:]
            # The first update acts as if every earlier batch had had this one's counts. No entry
            # then moves by more than 1 - decay of its way, so loaded codebooks do not jump.
            before = torch.where(self.started, counts[:, None], n.clamp(min=1))
            after = self.decay * before + (1 - self.decay) * n
            entries = codebook
            if self.move:
                entries = entries + (1 - self.decay) * (sums - n * entries) / after.clamp(min=1e-20)
            if self.revive_below:
                dead = (after < self.revive_below * after.mean()) & (candidates[:, :1] > 0)
                # Micro-batches that draw on their own each offer a vector.
                offered = candidates[:, 1:] / candidates[:, :1].clamp(min=1)
                entries = torch.where(dead, offered, entries)
                after = torch.where(dead, after.mean(), after)
            codebook.copy_(torch.where(accept, entries, codebook))
            counts.copy_(torch.where(accept, after[:, 0], counts))
        self.started |= accept


@torch.no_grad()
def initialise_stage(stage: "VectorQuantize", residual: Tensor, generator: torch.Generator) -> None:
    """Fit a stage's projections and codebook to its input, in place.

    DAC draws its entries from N(0, 1) behind random projections. That is far from any real latent,
    and a short run spends most of its steps recovering from it.

    The projections become the input's principal axes, and the entries its cluster means.
    DAC picks an entry by direction alone, which would give a quiet frame a loud entry. So the
    last dimension holds a constant. Vectors that differ in length then differ in direction too.

    `residual` is the stage's input [B, D, frames]. `generator` must be on the CPU.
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
