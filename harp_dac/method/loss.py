"""HARP's band loss."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from harp_dac.method.bands import GaussianBands, RectangularBands, ReleasedBands
from harp_dac.method.draws import on_device
from harp_dac.method.groups import StageGroups
from harp_dac.method.mel import LOG_FLOOR, MelPower
from harp_dac.method.passes import Compared, Passes, Scale
from harp_dac.method.precision import at_least_float32
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import Decoder

_QUIET = 1.0  # mel power of a sound near -50 dBFS, below which an increment's shape fades from view


@dataclass
class HarpOutput:
    audio: Tensor  # [B, 1, samples]: the decode of the active groups, for the main losses
    loss: Tensor  # weighted and summed over groups: add it to the main losses
    group_losses: Tensor  # [groups], unweighted and detached, for logs
    group_leakage: Tensor  # likewise


class HarpLoss(nn.Module):
    """Supervises each group on what it adds to the cumulative decode.

        increment_k = G(sg[z_<k] + z_k) - sg[G(z_<k)]
        loss_k      = mean over examples, bins and frames of
                      w_k(m) * |logmel(increment_k) - logmel(x)|

    An inactive group adds zero and is not decoded. The defaults are the paper's method.

    Args:
        groups: defaults to the paper's, at 44.1 kHz.
        weight: of the band loss in the objective.
        floor: what a band's weight keeps far from its centre.
        learn_bands: whether centres and widths are trained.
        subsample: with n above 1, one example in n gets these losses, times n. The
            expected loss and gradients stay the same.
        compare: in place of the increment, the "cumulative" decode or the group "alone".
        stop_gradient: off, a group's loss reaches earlier groups too.
        band_shape: "rectangular" at the groups' nominal bands, or the authors' "released".
        leakage_weight: of a loss that the paper does not have; see `leakage`.
        sample_groups: score one of an example's n active groups, times n. Again the expected
            loss and gradients stay the same.
    """

    shortfall: Tensor  # [groups, mels]: a bin's squared distance below the group's nominal band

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
        compare: Compared = "increment",
        stop_gradient: bool = True,
        band_shape: Literal["gaussian", "rectangular", "released"] = "gaussian",
        leakage_weight: float = 0.0,
        sample_groups: bool = False,
    ):
        super().__init__()
        if subsample < 1:
            raise ValueError(f"subsample must be at least 1, got {subsample}")
        if compare not in ("increment", "cumulative", "alone"):
            raise ValueError(f"compare must be increment, cumulative or alone, got {compare!r}")
        if sample_groups and not (compare == "increment" and stop_gradient):
            raise ValueError("sample_groups needs compare: increment and stop_gradient: true")
        self.groups, self.sample_groups = groups or StageGroups(), sample_groups
        self.weight, self.leakage_weight = weight, leakage_weight
        self.subsample, self.compare, self.stop_gradient = subsample, compare, stop_gradient
        self.mel = MelPower(self.groups.sample_rate, n_mels, n_fft, hop_length)

        peaks = self.mel.bin_to_hz(np.arange(n_mels))
        edges = torch.from_numpy(np.searchsorted(peaks, self.groups.band_edges))
        shortfall = (edges[:-1, None] - torch.arange(n_mels)).clamp(min=0) / n_mels
        self.register_buffer("shortfall", shortfall.square(), persistent=False)
        self.bands: GaussianBands
        if band_shape == "rectangular":
            self.bands = RectangularBands(edges)
        elif band_shape in ("gaussian", "released"):
            shape = GaussianBands if band_shape == "gaussian" else ReleasedBands
            self.bands = shape(len(self.groups), n_mels, floor, learn_bands)
        else:
            raise ValueError(f"unknown band_shape {band_shape!r}")

    def band_error(self, power: Tensor, target_power: Tensor, group: int | Tensor) -> Tensor:
        """Each example's band loss [B], from `self.mel` of its increment and of its input."""
        error = (torch.log(power + LOG_FLOOR) - torch.log(target_power + LOG_FLOOR)).abs()
        return (self.bands()[group] * error.mean(-1)).mean(-1)

    def leakage(self, power: Tensor, target_power: Tensor, group: int | Tensor) -> Tensor:
        """The mean squared distance [B] by which an increment's energy lies below its band,
        on a mel axis of length 1.

        Energy beyond the input's own earns nothing. Otherwise one group would add loud treble
        noise, and the next would take it away again.
        """
        energy = power.mean(-1)
        wanted = torch.minimum(energy, target_power.mean(-1))
        return (self.shortfall[group] * energy).sum(-1) / (wanted.sum(-1) + _QUIET)

    def forward(
        self,
        decoder: Decoder,
        quantized: Quantized,
        target: Tensor,
        backward_scale: Scale | None = None,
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
        subsample = self.subsample if self.training else 1
        chosen = quantized.draws.one_in(subsample)
        rows, others = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        sample_groups, n_groups = self.sample_groups and self.training, quantized.n_groups
        stands_for = subsample * (n_groups[rows] if sample_groups else np.ones_like(rows))
        index, shares = on_device(rows, target), on_device(stands_for, target).to(target.dtype)
        logged = target.new_zeros(2, len(self.groups))
        target_power: list[Tensor] = []  # computed once, when the decode's length is known

        def decode(latent: Tensor) -> Tensor:
            return at_least_float32(decoder(latent)[..., : target.shape[-1]])

        def score(audio: Tensor, examples: Tensor, group: Tensor) -> Tensor:
            if not target_power:
                target_power.append(self.mel(target[index, :, : audio.shape[-1]]))
            powers = self.mel(audio), target_power[0][examples]
            terms = torch.stack([f(*powers, group) for f in (self.band_error, self.leakage)])
            terms = terms * (shares[examples] / len(target))
            logged.index_add_(1, group, terms.detach().to(logged))
            return (self.weight * terms[0] + self.leakage_weight * terms[1]).sum()

        audio, loss = [], target.new_zeros(())
        passes = Passes(decode, score, quantized.latents[:, index], n_groups[rows])
        if sample_groups:
            if len(rows):
                loss = passes.one_group(quantized.draws.one_group(n_groups)[rows], backward_scale)
            return HarpOutput(decode(quantized.z), loss, logged[0], logged[1])
        if len(rows):
            if self.compare == "increment" and self.stop_gradient:
                supervised, loss = passes.as_in_the_paper(backward_scale)
            else:
                supervised, loss = passes.ablated(self.compare, self.stop_gradient)
            audio.append(supervised)
        if len(others):
            audio.append(decode(quantized.z[on_device(others, target)]))
        order = on_device(np.argsort(np.concatenate([rows, others])), target)
        return HarpOutput(torch.cat(audio)[order], loss, logged[0], logged[1])
