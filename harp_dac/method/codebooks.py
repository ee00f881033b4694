"""Codebooks can learn without gradients, by moving averages and by replacing unused entries."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from harp_dac.method.draws import RandomChoices, on_device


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
                entries = torch.where(dead, candidates[:, 1:], entries)
                after = torch.where(dead, after.mean(), after)
            codebook.copy_(torch.where(accept, entries, codebook))
            counts.copy_(torch.where(accept, after[:, 0], counts))
        self.started |= accept
