"""The leakage loss, which penalises energy below a group's band. It is not in the paper."""

import torch
from torch import Tensor, nn

from harp_dac.method.band_loss import Increment
from harp_dac.method.groups import StageGroups
from harp_dac.method.mel import MelPower

# This is the mel power of a sound near -50 dBFS. The loss fades out for quieter increments.
_QUIET = 1.0


class Leakage(nn.Module):
    """The mean squared distance by which an increment's energy lies below its group's band.

    With the mel powers E of the increment and X of the input, each averaged over time:

        loss = sum over bins of shortfall * E / (sum over bins of min(E, X) + 1)

    Distances are measured on a mel axis of length 1. The denominator counts no more energy than
    the input has in each bin. Otherwise one group could lower its loss by adding loud treble
    noise, which the next would take away again.

    The bands are the nominal ones of `groups`. The buffer `shortfall` [groups, mels] holds each
    bin's squared distance below each of them.
    """

    shortfall: Tensor

    def __init__(self, groups: StageGroups, n_mels: int):
        super().__init__()
        edges = MelPower(groups.sample_rate, n_mels).first_bins_from(groups.band_edges)
        shortfall = (edges[:-1, None] - torch.arange(n_mels)).clamp(min=0) / n_mels
        self.register_buffer("shortfall", shortfall.square(), persistent=False)

    def forward(self, power: Tensor, target_power: Tensor, group: int | Tensor) -> Tensor:
        """Return each example's leakage [N].

        Args:
            power: The increments' mel power [N, mels, frames].
            target_power: The inputs' mel power, of the same shape.
            group: The group that made the increments: one for all, or one for each [N].
        """
        energy = power.mean(-1)
        wanted = torch.minimum(energy, target_power.mean(-1))
        return (self.shortfall[group] * energy).sum(-1) / (wanted.sum(-1) + _QUIET)

    def score(self, increment: Increment) -> Tensor:
        """Return the leakage [N] of each of the N increments."""
        return self(increment.power, increment.target_power, increment.group)
