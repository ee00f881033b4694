"""Decoder passes in place of Algorithm 1's: its ablations, and its estimates from a sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.method.algorithm import Score, algorithm_1
from harp_dac.method.band_loss import Scores
from harp_dac.method.draws import on_device
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import Decoder, EarlyBackward, Scale

Compared = Literal["increment", "cumulative", "alone"]


@dataclass
class Passes:
    decode: Decoder
    score: Score
    latents: Tensor  # [groups, B, D, T]
    n_groups: NDArray[np.int64]

    def as_in_the_paper(self, backward_scale: Scale | None) -> tuple[Tensor, Tensor]:
        return algorithm_1(self.decode, self.latents, self.n_groups, self.score, backward_scale)

    def one_group(self, groups: NDArray[np.int64], backward_scale: Scale | None) -> Tensor:
        """The score of one given group of each example, with Algorithm 1's gradients."""
        is_earlier = on_device(np.arange(len(self.latents))[:, None] < groups, self.latents)
        context = (self.latents.detach() * is_earlier[..., None, None]).sum(0)
        below: Tensor | float = 0.0
        if groups.any():
            with torch.no_grad():
                later = self._rows(groups > 0)
                audio = self.decode(context[later])
            below = self._silence(audio).index_copy_(0, later, audio)
        rows, chosen = self._rows(self.n_groups > 0), on_device(groups, self.latents)
        own = EarlyBackward(self.latents[chosen, rows], backward_scale)
        return own.finish(self.score(self.decode(context + own.latent) - below, rows, chosen))

    def ablated(self, compare: Compared, stop_gradient: bool) -> tuple[Tensor, Tensor]:
        """The decode and scores of the other objectives. Every pass keeps its graph."""
        loss, latest = self.latents.new_zeros(()), None
        for group in range(self.n_groups.max()):
            rows = self._rows(self.n_groups > group)
            latent = self.latents[group, rows]
            if compare != "alone":
                context = self.latents[:group, rows].sum(0)
                latent = latent + (context.detach() if stop_gradient else context)
            audio = self.decode(latent)
            latest = self._silence(audio) if latest is None else latest
            compared = audio - latest[rows] if compare == "increment" else audio
            loss = loss + self.score(compared, rows, torch.full_like(rows, group))
            latest = latest.index_copy(0, rows, audio)
        if latest is None or compare == "alone" or stop_gradient:
            latest = self.decode(self.latents.sum(0))
        return latest, loss

    def _rows(self, chosen: NDArray[np.bool_]) -> Tensor:
        return on_device(np.flatnonzero(chosen), self.latents)

    def _silence(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.n_groups), *like.shape[1:])


def of_some_examples(
    run: Callable[[Passes], tuple[Tensor, Tensor]],
    one_in: int,
    decode: Decoder,
    quantized: Quantized,
    scores: Scores,
) -> tuple[Tensor, Tensor]:
    """`run` one example in `one_in`, and only decode the others."""
    latents, chosen = quantized.latents, quantized.draws.one_in(one_in)
    rows, others = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    audio, loss = [], latents.new_zeros(())
    if len(rows):
        index = on_device(rows, latents)
        passes = Passes(
            decode, scores.of(index, one_in), latents[:, index], quantized.n_groups[rows]
        )
        supervised, loss = run(passes)
        audio.append(supervised)
    if len(others):
        audio.append(decode(quantized.z[on_device(others, latents)]))
    return torch.cat(audio)[on_device(np.argsort([*rows, *others]), latents)], loss


def of_one_group(
    one_in: int, decode: Decoder, quantized: Quantized, scores: Scores, scale: Scale | None
) -> tuple[Tensor, Tensor]:
    """Score one active group of one example in `one_in`, apart from the batch's decode."""
    latents, n_groups, draws = quantized.latents, quantized.n_groups, quantized.draws
    rows, loss = np.flatnonzero(draws.one_in(one_in)), latents.new_zeros(())
    if len(rows):
        index, times = on_device(rows, latents), on_device(one_in * n_groups[rows], latents)
        passes = Passes(decode, scores.of(index, times), latents[:, index], n_groups[rows])
        loss = passes.one_group(draws.one_group(n_groups)[rows], scale)
    return decode(quantized.z), loss
