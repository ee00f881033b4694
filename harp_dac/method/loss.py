"""HARP's band loss."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from harp_dac.method.bands import GaussianBands
from harp_dac.method.draws import on_device
from harp_dac.method.groups import StageGroups
from harp_dac.method.mel import MelPower
from harp_dac.method.precision import at_least_float32
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import Decoder, decode_for_two_losses


@dataclass
class HarpOutput:
    audio: Tensor  # [B, 1, samples]: the decode of the active groups, for the main losses
    loss: Tensor  # the sum over groups times `HarpLoss.weight`: add it to the main losses
    group_losses: Tensor  # [groups], unweighted and detached, for logs


class HarpLoss(nn.Module):
    """Supervises each group on what it adds to the cumulative decode.

        increment_k = G(sg[z_<k] + z_k) - sg[G(z_<k)]
        loss_k      = mean over examples, bins and frames of
                      w_k(m) * |logmel(increment_k) - logmel(x)|

    An inactive group adds zero and is not decoded.

    Args:
        groups: defaults to the paper's, at 44.1 kHz.
        weight: of the band loss in the objective.
        floor: what a band's weight keeps far from its centre.
        learn_bands: whether centres and widths are trained.
        subsample: with n above 1, one example in n gets the band loss, times n. The
            expected loss and gradients stay the same.
    """

    def __init__(
        self,
        groups: StageGroups | None = None,
        weight: float = 5.0,
        floor: float = 0.3,
        learn_bands: bool = True,
        n_mels: int = 80,
        n_fft: int = 1024,
        hop_length: int = 256,
        subsample: int = 1,
    ):
        super().__init__()
        if subsample < 1:
            raise ValueError(f"subsample must be at least 1, got {subsample}")
        self.groups = groups or StageGroups()
        self.weight = weight
        self.subsample = subsample
        self.mel = MelPower(self.groups.sample_rate, n_mels, n_fft, hop_length)
        self.bands = GaussianBands(len(self.groups), n_mels, floor, learn_bands)

    def band_error(self, increment: Tensor, target_mel: Tensor, weights: Tensor) -> Tensor:
        """Each example's loss [B], for bin weights [mels] or [B, mels]."""
        error = (self.mel.log(increment) - target_mel).abs().mean(-1)
        return (weights * error).mean(-1)

    def forward(
        self,
        decoder: Decoder,
        quantized: Quantized,
        target: Tensor,
        backward_scale: float | Tensor | None = None,
    ) -> HarpOutput:
        """Decode `quantized` and compare its increments with `target` [B, 1, samples].

        The audio returned is as long as `target`, or a few samples shorter for a decoder
        with odd strides.

        Args:
            backward_scale: the factor by which you will multiply `loss` before `backward`
                (1 if you don't). Given it, each lower tier is backpropagated through the
                decoder at once and freed, so memory does not grow with the groups. Zero
                the gradients before this call, not after it.
        """
        if len(quantized.latents) != len(self.groups):
            raise ValueError(
                f"the quantizer has {len(quantized.latents)} groups, the loss {len(self.groups)}"
            )

        def decode(latent: Tensor) -> Tensor:
            return at_least_float32(decoder(latent)[..., : target.shape[-1]])

        subsample = self.subsample if self.training else 1
        chosen = quantized.draws.one_in(subsample)
        rows, others = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        loss, group_losses = target.new_zeros(()), target.new_zeros(len(self.groups))
        audio = []
        if len(rows):
            index = on_device(rows, target)
            share = subsample / len(target)
            scale = None if backward_scale is None else backward_scale * self.weight * share
            supervised, loss, group_losses = self._supervise(
                decode, quantized.latents[:, index], quantized.n_groups[rows], target[index], scale
            )
            loss, group_losses = loss * self.weight * share, group_losses * share
            audio.append(supervised)
        if len(others):
            audio.append(decode(quantized.z[on_device(others, target)]))
        order = on_device(np.argsort(np.concatenate([rows, others])), target)
        return HarpOutput(torch.cat(audio)[order], loss, group_losses)

    def _supervise(
        self,
        decode: Decoder,
        latents: Tensor,
        n_groups: NDArray[np.int64],
        target: Tensor,
        backward_scale: float | Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The decode, the loss and each group's loss, summed over examples."""
        loss, group_losses = target.new_zeros(()), target.new_zeros(len(self.groups))
        previous = torch.zeros_like(target)  # each example's latest decode
        target_mel: Tensor | None = None

        def errors(audio: Tensor, rows: Tensor | slice, weights: Tensor) -> Tensor:
            nonlocal target_mel
            length = audio.shape[-1]
            if target_mel is None:
                target_mel = self.mel.log(target[..., :length])
            return self.band_error(audio - previous[rows, :, :length], target_mel[rows], weights)

        for group in range(n_groups.max() - 1):
            rows = on_device(np.flatnonzero(n_groups > group + 1), target)
            context, own = latents[:group, rows].detach().sum(0), latents[group, rows]
            at_once = backward_scale is not None and torch.is_grad_enabled()
            source = own.detach().requires_grad_() if at_once else own
            audio = decode(context + source)
            term = errors(audio, rows, self.bands()[group]).sum()
            group_losses[group] = term.detach()
            if backward_scale is not None and at_once:
                (term * backward_scale).backward()
                term = _with_gradient(term, own, source.grad / backward_scale)
            loss = loss + term
            previous[rows, :, : audio.shape[-1]] = audio.detach()

        # Each example's last active group shares its pass with the main losses.
        is_last = on_device(np.arange(len(self.groups))[:, None] == n_groups - 1, target)
        own = (latents * is_last[..., None, None]).sum(0)
        earlier = (latents * ~is_last[..., None, None]).sum(0)
        audio, band_audio = decode_for_two_losses(decode, earlier, own)
        last = errors(band_audio, slice(None), self.bands()[on_device(n_groups - 1, target)])
        return audio, loss + last.sum(), group_losses + (is_last * last.detach()).sum(1)


def _with_gradient(value: Tensor, source: Tensor, gradient: Tensor) -> Tensor:
    """`value`, attached to `source` by a gradient that is already known."""
    linear = (source * gradient).sum()
    return value.detach() + (linear - linear.detach())
