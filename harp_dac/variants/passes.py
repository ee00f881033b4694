"""The decoder passes that can replace those of the paper's Algorithm 1.

Some are ablations. The others estimate its loss from a sample of the examples or groups.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.method.algorithm import Score, algorithm_1
from harp_dac.method.band_loss import IncrementScorer
from harp_dac.method.draws import on_device
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import Decoder, EarlyBackward, Scale

Compared = Literal["increment", "cumulative", "alone"]
"""What is compared with the input: a group's increment, its tier, or its latent's own decode."""


@dataclass
class Passes:
    """A batch's latents, and the ways of decoding and scoring them.

    Attributes:
        decode: The decoder.
        score: The function that returns the scalar loss of one decoder pass's increments.
        latents: Each group's latent [groups, B, D, frames], which is zero where it is inactive.
        n_groups: Each example's number of active groups [B].
    """

    decode: Decoder
    score: Score
    latents: Tensor
    n_groups: NDArray[np.int64]

    def as_in_the_paper(self, backward_scale: Scale | None) -> tuple[Tensor, Tensor]:
        """Return the decode [B, 1, samples] and the scalar loss of the paper's Algorithm 1.

        If `backward_scale` is given, each lower tier's loss is multiplied by it and backpropagated
        through the decoder at once.
        """
        return algorithm_1(self.decode, self.latents, self.n_groups, self.score, backward_scale)

    def one_group(self, groups: NDArray[np.int64], backward_scale: Scale | None) -> Tensor:
        """Return the loss of one group of each example, with Algorithm 1's gradients.

        `groups` [B] holds the group to score for each example. `backward_scale` is as in
        `algorithm_1`.
        """
        earlier, tier_below = self._below(groups)
        rows = self._rows(self.n_groups > 0)
        chosen = on_device(groups, self.latents)
        own = EarlyBackward(self.latents[chosen, rows], backward_scale)
        increment = self.decode(earlier + own.latent) - tier_below
        return own.finish(self.score(increment, rows, chosen))

    def one_group_beside(self, groups: NDArray[np.int64], z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the decode of other latents `z` and the loss of `one_group`, from one batch.

        The decoder's weights are then read, and their gradients written, only once.
        """
        earlier, tier_below = self._below(groups)
        rows = self._rows(self.n_groups > 0)
        chosen = on_device(groups, self.latents)
        both = self.decode(torch.cat([z, earlier + self.latents[chosen, rows]]))
        audio, tier = both.split([len(z), len(rows)])
        return audio, self.score(tier - tier_below, rows, chosen)

    def ablated(self, compare: Compared, stop_gradient: bool) -> tuple[Tensor, Tensor]:
        """Return the decode [B, 1, samples] and the loss of an ablation.

        Every pass keeps its graph until the caller's backward pass.

        Args:
            compare: What is compared with the input: each group's "increment", the "cumulative"
                decode up to it, or the decode of its latent "alone".
            stop_gradient: Whether a group's loss is kept from reaching earlier groups' latents.
        """
        loss = self.latents.new_zeros(())
        latest = None  # It holds each example's most recent decode.
        for group in range(self.n_groups.max()):
            rows = self._rows(self.n_groups > group)
            latent = self.latents[group, rows]
            if compare != "alone":
                earlier = self.latents[:group, rows].sum(0)
                latent = latent + (earlier.detach() if stop_gradient else earlier)
            audio = self.decode(latent)
            if latest is None:
                latest = self._silence(audio)
            compared = audio - latest[rows] if compare == "increment" else audio
            loss = loss + self.score(compared, rows, torch.full_like(rows, group))
            latest = latest.index_copy(0, rows, audio)
        # The main losses need a decode whose gradients reach every active group.
        if latest is None or compare == "alone" or stop_gradient:
            latest = self.decode(self.latents.sum(0))
        return latest, loss

    def _below(self, groups: NDArray[np.int64]) -> tuple[Tensor, Tensor | float]:
        """Return the sum of the latents before each example's group, and its decode, detached."""
        is_earlier = on_device(np.arange(len(self.latents))[:, None] < groups, self.latents)
        earlier = (self.latents.detach() * is_earlier[..., None, None]).sum(0)
        tier_below: Tensor | float = 0.0  # Below the first group there is silence.
        if groups.any():
            with torch.no_grad():
                later = self._rows(groups > 0)
                audio = self.decode(earlier[later])
            tier_below = self._silence(audio).index_copy_(0, later, audio)
        return earlier, tier_below

    def _rows(self, chosen: NDArray[np.bool_]) -> Tensor:
        return on_device(np.flatnonzero(chosen), self.latents)

    def _silence(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.n_groups), *like.shape[1:])


def of_some_examples(
    run: Callable[[Passes], tuple[Tensor, Tensor]],
    one_in: int,
    decode: Decoder,
    quantized: Quantized,
    scores: IncrementScorer,
) -> tuple[Tensor, Tensor]:
    """Estimate the losses on increments from a random sample of one example in `one_in`.

    Only the sampled examples are decoded tier by tier, by `run`, which is a method of `Passes`. The
    others are decoded once. `quantized` and `scores` are those of the whole batch.

    Returns:
        The whole batch's decode [B, 1, samples], and an unbiased estimate of its loss.
    """
    latents = quantized.latents
    is_sampled = quantized.draws.one_in(one_in)
    sampled = np.flatnonzero(is_sampled)
    others = np.flatnonzero(~is_sampled)
    decodes = []
    loss = latents.new_zeros(())
    if len(sampled):
        rows = on_device(sampled, latents)
        scorer = scores.of(rows, one_in)
        audio, loss = run(Passes(decode, scorer, latents[:, rows], quantized.n_groups[sampled]))
        decodes.append(audio)
    if len(others):
        decodes.append(decode(quantized.z[on_device(others, latents)]))
    batch_order = on_device(np.argsort([*sampled, *others]), latents)
    return torch.cat(decodes)[batch_order], loss


def of_one_group(
    one_in: int, decode: Decoder, quantized: Quantized, scores: IncrementScorer, scale: Scale | None
) -> tuple[Tensor, Tensor]:
    """Estimate the losses on increments from one random active group of each sampled example.

    One example in `one_in` is sampled. `quantized` and `scores` are those of the whole batch, and
    `scale` is the `backward_scale` of `algorithm_1`.

    Returns:
        The whole batch's decode [B, 1, samples], and an unbiased estimate of its loss.
    """
    latents = quantized.latents
    n_groups = quantized.n_groups
    sampled = np.flatnonzero(quantized.draws.one_in(one_in))
    loss = latents.new_zeros(())
    if len(sampled):
        rows = on_device(sampled, latents)
        scorer = scores.of(rows, times=on_device(one_in * n_groups[sampled], latents))
        passes = Passes(decode, scorer, latents[:, rows], n_groups[sampled])
        groups = quantized.draws.one_group(n_groups)[sampled]
        if scale is None:
            return passes.one_group_beside(groups, quantized.z)
        loss = passes.one_group(groups, scale)
    return decode(quantized.z), loss
