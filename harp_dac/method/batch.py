"""The record of a training step that losses and targets read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.families.base import BaseCodec
from harp_dac.families.detection import codec_of
from harp_dac.kernels.precision import at_least_float32, in_precision


@dataclass
class Batch:
    """A micro-batch of B examples, with everything that the codec has made of it.

    The audio, latents and losses are float32, whatever the run's `precision`. If the config key
    `GroupQuantizer.seed_step` is set, nothing is quantized before that step: `codes` and the two
    VQ losses are None, and the first group's latent is `encoded`.

    Attributes:
        input: The audio that the encoder was given [B, 1, samples].
        real: The audio that the decode should match [B, 1, T]. It is `clean`, unless a target
            has changed it.
        fake: The decode [B, 1, T]. With odd strides, T is a few samples less than the input's.
        encoded: The encoder's output [B, D, frames].
        latents: Each group's quantized latent [groups, B, D, frames]. It is zero where dropout
            has made the group inactive.
        codes: The chosen entries' indices [B, stages, frames], inactive stages included.
        n_groups: Each example's number of active groups [B], on the host.
        commitment_loss: DAC's commitment loss, a scalar.
        codebook_loss: DAC's codebook loss, a scalar.
        parts: The signals [parts, B, 1, T] that sum to `fake`, if the decoder is a
            `protocols.DecoderWithParts` and no loss on increments has a weight. Otherwise None.
        model: The `dac.DAC`, or the other library's model, that is being trained.
        step: The number of steps done before this one.
        stage_latents: Each stage's quantized latent [B, D, frames], which is zero where the stage
            is inactive. The list is empty if `codes` is None.
        uncorrupted: What `input` was before `build_transform.corrupt`, or None without that key.
        precision: The number format in which the codec runs: "fp32", "bf16" or "fp16".
    """

    input: Tensor
    real: Tensor
    fake: Tensor
    encoded: Tensor
    latents: Tensor
    codes: Tensor | None
    n_groups: NDArray[np.int64]
    commitment_loss: Tensor | None
    codebook_loss: Tensor | None
    parts: Tensor | None
    model: Any
    step: int
    stage_latents: Sequence[Tensor] = ()
    uncorrupted: Tensor | None = None
    precision: str = "fp32"

    def encode(self, audio: Tensor) -> Tensor:
        """Return the encoder's output [N, D, frames] for any `audio` [N, 1, samples].

        It is computed as `encoded` was, and passes gradients to the encoder.
        """
        return encoder_output(codec_of(self.model), audio, self.precision)

    @property
    def clean(self) -> Tensor:
        """The input before any corruption [B, 1, samples]."""
        return self.input if self.uncorrupted is None else self.uncorrupted

    @property
    def z(self) -> Tensor:
        """The decoder's input [B, D, frames], which is the sum of `latents` over the groups."""
        return self.latents.sum(0)

    @property
    def sample_rate(self) -> int:
        """The audio's sample rate, in Hz."""
        return codec_of(self.model).sample_rate


def encoder_output(codec: BaseCodec, audio: Tensor, precision: str) -> Tensor:
    """Run the encoder on `audio` in `precision`, and return float32."""
    return at_least_float32(in_precision(precision, codec.encoder, audio))
