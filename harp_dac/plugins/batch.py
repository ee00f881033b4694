"""The record of a step that losses and targets read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


@dataclass
class Batch:
    """B examples on their way through the codec. Tensors are float32 at any `precision`.

    Before `GroupQuantizer.seed_step` nothing is quantized: `codes` and the two VQ losses are
    None, and the first group's latent is `encoded`.
    """

    input: Tensor  # [B, 1, samples]: what the encoder was given
    real: Tensor  # [B, 1, T]: what the decode is held to; the input, unless a target changed it
    fake: Tensor  # [B, 1, T]: the decode. T is a few samples short with odd strides.
    encoded: Tensor  # [B, D, frames]: the encoder's output
    latents: Tensor  # [groups, B, D, frames]: each group's quantized latent, zero if inactive
    codes: Tensor | None  # [B, stages, frames], inactive stages included
    n_groups: NDArray[np.int64]  # [B], on the host: each example's active groups
    commitment_loss: Tensor | None
    codebook_loss: Tensor | None
    parts: Tensor | None  # [parts, B, 1, T], which sum to `fake`, from a decoder that has them
    model: Any  # the `dac.DAC`
    step: int  # steps done before this one

    @property
    def z(self) -> Tensor:
        """The decoder's input [B, D, frames]."""
        return self.latents.sum(0)

    @property
    def sample_rate(self) -> int:
        return int(self.model.sample_rate)
