"""Which decoder passes the band loss needs, and how far their gradients reach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.method.draws import on_device
from harp_dac.method.routing import Decoder, decode_for_two_losses

Compared = Literal["increment", "cumulative", "alone"]
Scale = float | Tensor


@dataclass
class Passes:
    decode: Decoder
    score: Callable[[Tensor, Tensor, Tensor], Tensor]  # (audio, its examples, their groups)
    latents: Tensor  # [groups, B, D, T]
    n_groups: NDArray[np.int64]

    def as_in_the_paper(self, backward_scale: Scale | None) -> tuple[Tensor, Tensor]:
        """The active groups' decode and summed scores, with Algorithm 1's gradients, from one
        pass for each group."""
        loss, latest = self.latents.new_zeros(()), None
        for group in range(self.n_groups.max() - 1):
            rows = self._rows(self.n_groups > group + 1)
            context = self.latents[:group, rows].detach().sum(0)
            below = 0.0 if latest is None else latest[rows]
            audio, term = self._band_pass(
                context, below, rows, torch.full_like(rows, group), backward_scale
            )
            latest = self._silence(audio) if latest is None else latest
            loss, latest[rows] = loss + term, audio

        # Each example's last active group shares its pass with the main losses.
        is_last = np.arange(len(self.latents))[:, None] == self.n_groups - 1
        mask = on_device(is_last, self.latents)[..., None, None]
        earlier, own = (self.latents * ~mask).sum(0), (self.latents * mask).sum(0)
        audio, band_audio = decode_for_two_losses(self.decode, earlier, own)
        increment = band_audio if latest is None else band_audio - latest
        last_groups = on_device(self.n_groups - 1, self.latents)
        return audio, loss + self.score(increment, self._rows(self.n_groups > 0), last_groups)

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
        return self._band_pass(context, below, rows, chosen, backward_scale)[1]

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

    def _band_pass(
        self,
        context: Tensor,
        below: Tensor | float,
        rows: Tensor,
        groups: Tensor,
        backward_scale: Scale | None,
    ) -> tuple[Tensor, Tensor]:
        """The detached decode of `context` plus each row's group, and the score of what that
        adds to `below`."""
        own = self.latents[groups, rows]
        at_once = backward_scale is not None and torch.is_grad_enabled()
        source = own.detach().requires_grad_() if at_once else own
        audio = self.decode(context + source)
        term = self.score(audio - below, rows, groups)
        if backward_scale is not None and at_once:
            (term * backward_scale).backward()
            assert source.grad is not None
            term = _with_gradient(term, own, source.grad / backward_scale)
        return audio.detach(), term

    def _rows(self, chosen: NDArray[np.bool_]) -> Tensor:
        return on_device(np.flatnonzero(chosen), self.latents)

    def _silence(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.n_groups), *like.shape[1:])


def _with_gradient(value: Tensor, source: Tensor, gradient: Tensor) -> Tensor:
    """`value`, attached to `source` by a gradient that is already known."""
    linear = (source * gradient).sum()
    return value.detach() + (linear - linear.detach())
