"""The ordered recipe's loss on energy below a group's band. Not in the paper."""

from typing import Any

import torch
from torch import Tensor, nn

from harp_dac.method.band_loss import Increment
from harp_dac.method.groups import StageGroups
from harp_dac.method.mel import MelPower
from harp_dac.plugins.registry import register_loss

_QUIET = 1.0  # mel power of a sound near -50 dBFS, below which an increment's shape fades from view


class Leakage(nn.Module):
    shortfall: Tensor  # [groups, mels]: a bin's squared distance below the group's nominal band

    def __init__(self, groups: StageGroups, n_mels: int):
        super().__init__()
        edges = MelPower(groups.sample_rate, n_mels).first_bins_from(groups.band_edges)
        shortfall = (edges[:-1, None] - torch.arange(n_mels)).clamp(min=0) / n_mels
        self.register_buffer("shortfall", shortfall.square(), persistent=False)

    def forward(self, power: Tensor, target_power: Tensor, group: int | Tensor) -> Tensor:
        """The mean squared distance [B] by which an increment's energy lies below its band,
        on a mel axis of length 1.

        Energy beyond the input's own earns nothing. Otherwise one group would add loud treble
        noise, and the next would take it away again.
        """
        energy = power.mean(-1)
        wanted = torch.minimum(energy, target_power.mean(-1))
        return (self.shortfall[group] * energy).sum(-1) / (wanted.sum(-1) + _QUIET)

    def score(self, increment: Increment) -> Tensor:
        return self(increment.power, increment.target_power, increment.group)


@register_loss("band/leakage", always=True)
def _leakage(groups: StageGroups, config: Any) -> Leakage:
    return Leakage(groups, config.arguments("HarpLoss")["n_mels"])
