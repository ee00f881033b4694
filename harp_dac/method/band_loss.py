"""The paper's band loss, and the scoring of increments that Algorithm 1 calls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from harp_dac.kernels.precision import at_least_float32
from harp_dac.method.algorithm import algorithm_1
from harp_dac.method.bands import GaussianBands
from harp_dac.method.groups import StageGroups
from harp_dac.method.mel import LOG_FLOOR, MelPower
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import Decoder, Scale


@dataclass
class Increment:
    """What one group of each of N examples adds to the decode."""

    audio: Tensor  # [N, 1, samples]
    target: Tensor  # [N, 1, samples]: the whole input
    group: Tensor  # [N]
    power: Tensor  # [N, mels, frames]: the mel power of `audio`
    target_power: Tensor  # and of `target`


Terms = Mapping[str, tuple[float, Callable[[Increment], Tensor]]]  # weight, and scores [N]
Watcher = Callable[[str, Tensor, Tensor], None]  # (a term's name, its weighted loss, the audio)


@dataclass
class Scores:
    """Scores increments as their passes come, and keeps each term's loss by group."""

    terms: Terms
    mel: MelPower
    target: Tensor  # [B, 1, samples]
    shares: Tensor  # [B]: of each example in the batch's mean
    by_group: dict[str, Tensor]  # unweighted and detached
    watch: Watcher | None
    _target_power: Tensor | None = field(default=None, init=False)

    def __call__(self, audio: Tensor, rows: Tensor, group: Tensor) -> Tensor:
        target = self.target[..., : audio.shape[-1]]
        if self._target_power is None:
            self._target_power = self.mel(target)
        increment = Increment(audio, target[rows], group, self.mel(audio), self._target_power[rows])
        total = audio.new_zeros(())
        for name, (weight, score) in self.terms.items():
            losses = score(increment)
            if losses.shape != rows.shape:
                raise ValueError(
                    f"{name}: score gave shape {list(losses.shape)}, not one an example"
                )
            losses = losses * self.shares[rows]
            self.by_group[name].index_add_(0, group, losses.detach().to(self.shares))
            if weight:
                weighted = weight * losses.sum()
                total = total + weighted
                if self.watch:
                    self.watch(name, weighted, audio)
        return total

    def of(self, rows: Tensor, times: Tensor | int) -> "Scores":
        """For some of the examples, each of which stands for `times` as many."""
        return replace(self, target=self.target[rows], shares=self.shares[rows] * times)


class BandLoss(nn.Module):
    """Supervises each group on what it adds to the cumulative decode.

    increment_k = G(sg[z_<k] + z_k) - sg[G(z_<k)]
    loss_k      = mean over examples, bins and frames of
                  w_k(m) * |logmel(increment_k) - logmel(x)|
    """

    def __init__(self, groups: StageGroups, mel: MelPower, bands: GaussianBands):
        super().__init__()
        self.groups, self.mel, self.bands = groups, mel, bands

    def band_error(self, power: Tensor, target_power: Tensor, group: int | Tensor) -> Tensor:
        """Each example's band loss [B], from `self.mel` of its increment and of its input."""
        error = (torch.log(power + LOG_FLOOR) - torch.log(target_power + LOG_FLOOR)).abs()
        return (self.bands()[group] * error.mean(-1)).mean(-1)

    def score(self, increment: Increment) -> Tensor:
        return self.band_error(increment.power, increment.target_power, increment.group)

    def after_step(self) -> None:
        self.bands.project()

    def supervise(
        self,
        decoder: Decoder,
        quantized: Quantized,
        target: Tensor,
        terms: Terms,
        backward_scale: Scale | None = None,
        watch: Watcher | None = None,
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The decode, the weighted sum of `terms`, and each term's unweighted loss by group."""
        if len(quantized.latents) != len(self.groups):
            raise ValueError(
                f"the quantizer has {len(quantized.latents)} groups, the loss {len(self.groups)}"
            )

        def decode(latent: Tensor) -> Tensor:
            return at_least_float32(decoder(latent)[..., : target.shape[-1]])

        shares = target.new_full((len(target),), 1 / len(target))
        by_group = {name: target.new_zeros(len(self.groups)) for name in terms}
        scores = Scores(terms, self.mel, target, shares, by_group, watch)
        return *self.passes(decode, quantized, scores, backward_scale), by_group

    def passes(
        self, decode: Decoder, quantized: Quantized, scores: Scores, backward_scale: Scale | None
    ) -> tuple[Tensor, Tensor]:
        return algorithm_1(decode, quantized.latents, quantized.n_groups, scores, backward_scale)
