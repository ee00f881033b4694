"""Set codebooks without gradients: fit them to data, average over steps, revive unused entries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from harp_dac.kernels.stock import set_weight
from harp_dac.method.draws import RandomChoices, on_device

if TYPE_CHECKING:
    from dac.nn.quantize import VectorQuantize

TINY = 1e-12
_ROUNDS = 10  # of k-means
_SCORES_AT_ONCE = 2**18  # The search for nearest entries works in blocks that fit the cache.
# DAC picks an entry by direction alone, which would give a quiet frame a loud entry. So the last
# dimension holds a constant, of this many times a vector's typical length. Vectors that differ in
# length then differ in direction too.
_LIFT = 4.0
_QUIETEST = 0.0075  # of the typical length. In float32, a shorter entry would be taken for zero.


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
        self.register_buffer("counts", torch.zeros(n_stages, size), persistent=n_stages > 0)
        self.register_buffer("started", torch.tensor(False), persistent=n_stages > 0)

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


@dataclass
class StageFit:
    """The projections and the codebook that `fit_stage` has found for some frames.

    Attributes:
        read: The input projection [D, dimensions].
        write: The output projection [D, dimensions].
        entries: The codebook [entries, dimensions], without the constant. Entry 0 is zero.
        lift: The constant.
        codes: Each frame's entry [clips, frames].
    """

    read: Tensor
    write: Tensor
    entries: Tensor
    lift: float
    codes: Tensor

    @property
    def vectors(self) -> Tensor:
        """Each frame's entry [clips, frames, dimensions]."""
        return self.entries[self.codes]

    def behind(self, read: Tensor, write: Tensor) -> "StageFit":
        """Return this fit for latents that `read` maps to the frames, and `write` maps back to.

        Both are [latents, D].
        """
        return replace(self, read=read @ self.read, write=write @ self.write)

    @torch.no_grad()
    def install(
        self, stage: "VectorQuantize", length: float = 1.0, centre: Tensor | None = None
    ) -> None:
        """Set `stage` to this fit, with zeros for any latents and dimensions that it lacks.

        `length` is as in `set_weight`. `centre` [D] is what was taken from the frames beforehand.
        """
        width, latents = stage.in_proj.out_channels, stage.in_proj.in_channels
        coded = self.entries.shape[1]
        read, write = (
            nn.functional.pad(x, (0, width - coded, 0, latents - len(x)))
            for x in (self.read, self.write)
        )
        centre = read.new_zeros(latents) if centre is None else centre
        lift = read.new_zeros(width)
        lift[coded:][-1:] = self.lift
        stage.codebook.weight.copy_(nn.functional.pad(self.entries, (0, width - coded)) + lift)
        # An unused row gets a direction that spares the constant, which would buzz in silence.
        for layer, weight, bias in [
            (stage.in_proj, read.T, lift - centre @ read),
            (stage.out_proj, write, centre),
        ]:
            is_used = weight.any(1, keepdim=True)
            spare = torch.zeros_like(weight).index_fill_(1, self.codes.new_zeros(1), 1.0)
            set_weight(layer, torch.where(is_used, weight, spare)[..., None], bias, length)
            layer.weight_g.mul_(is_used[..., None])


def fit_stage(
    frames: Tensor,
    size: int,
    width: int,
    weights: Tensor | None = None,
    tilt: float = 0.0,
    level: float | None = None,
    generator: torch.Generator | None = None,
) -> StageFit:
    """Fit one stage to its input, by principal axes and k-means.

    Args:
        frames: The stage's input [clips, frames, D].
        size: The number of entries.
        width: The stage's number of dimensions. Unless it is 1, one of them holds the constant.
        weights: The weight of each clip's squared error [clips]. By default all are equal.
        tilt: A frame also counts by this power of its energy. Below 0, quiet ones get more entries.
        level: The typical length that a projected vector is scaled to, if any.
        generator: The source of random numbers, on the CPU. By default it is torch's own.
    """
    weights = frames.new_ones(len(frames)) if weights is None else weights
    weighted = (frames * weights.sqrt()[:, None, None]).flatten(0, 1)
    axes = torch.linalg.eigh((weighted.T @ weighted).double()).eigenvectors.flip(1)
    axes = axes[:, : max(width - 1, 1)].to(frames)
    points = (frames @ axes).flatten(0, 1)
    energy = points.square().sum(1)
    weights = weights.repeat_interleave(frames.shape[1])
    weights = weights * (energy + 0.01 * energy.median() + TINY) ** tilt
    typical = float(energy.mean().sqrt()) or 1.0
    scale = level / typical if level else 1.0
    lift = _LIFT * typical * scale if width > 1 else 0.0
    entries, codes = _cluster(points * scale, weights, size, lift, generator)
    return StageFit(axes * scale, axes / scale, entries, lift, codes.view(frames.shape[:2]))


def _cluster(
    points: Tensor, weights: Tensor, size: int, lift: float, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Run weighted k-means on `points` [N, dimensions], and return the entries and the codes."""
    odds = (weights * points.norm(dim=1)).cpu()
    odds = odds + TINY * (odds.max() + 1)
    picks = torch.multinomial(odds, size, len(points) < size, generator=generator)
    # The jitter parts equal vectors, of which only the first could ever win.
    jitter = torch.randn(size, points.shape[1], generator=generator).to(points)
    entries = points[picks.to(points.device)] + 2.5e-4 * (lift or 1.0) * jitter
    lifted = nn.functional.pad(points, (0, 1), value=lift)
    weighted = points * weights[:, None]
    for _ in range(_ROUNDS):
        codes = _nearest(lifted, entries, lift)
        mass = weights.new_zeros(size).index_add_(0, codes, weights)[:, None]
        sums = torch.zeros_like(entries).index_add_(0, codes, weighted)
        entries = torch.where(mass > 0, sums / mass, entries)
        if lift:  # Without a zero entry, silence would repeat one faint frame, and buzz.
            shortest = _QUIETEST * lift / _LIFT
            entries *= (shortest / (entries.norm(dim=1, keepdim=True) + TINY)).clamp(min=1)
            entries[0] = 0
    return entries, _nearest(lifted, entries, lift)


def _nearest(lifted: Tensor, entries: Tensor, lift: float) -> Tensor:
    """Choose an entry for each of the `lifted` points by cosine, as DAC does."""
    directions = nn.functional.normalize(nn.functional.pad(entries, (0, 1), value=lift))
    directions = directions.T.contiguous()
    blocks = lifted.split(max(1, _SCORES_AT_ONCE // len(entries)))
    if not lifted.is_cpu:
        return torch.cat([(block @ directions).argmax(1) for block in blocks])
    # NumPy's argmax is vectorised, and several times as fast as torch's.
    return torch.from_numpy(np.concatenate([(b @ directions).numpy().argmax(1) for b in blocks]))


@torch.no_grad()
def initialise_stage(stage: "VectorQuantize", residual: Tensor, generator: torch.Generator) -> None:
    """Fit a stage's projections and codebook to its input [B, D, frames], in place.

    DAC draws its entries from N(0, 1) behind random projections. That is far from any real latent,
    and a short run spends most of its steps recovering from it. `generator` must be on the CPU.
    """
    frames = residual.transpose(1, 2)
    centre = frames.mean((0, 1))
    size, width = stage.codebook.weight.shape
    fit_stage(frames - centre, size, width, generator=generator).install(stage, centre=centre)
