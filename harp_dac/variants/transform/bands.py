"""Bands for groups of stages, as wide as each group's bits are worth."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_SPREAD = 0.0


def own_bands(
    signal: Tensor, energy: Tensor, lean: Tensor, stages: Sequence[Any], sizes: Sequence[int]
) -> Tensor:
    """[stages, channels]: whether a stage may code a channel of `signal` [clips, frames, channels].

    Reverse water-filling says how many bits each channel deserves. The groups then take the
    channels in rising order, each until its bits are spent.
    """
    shares = signal.square().sum(1) / (energy[:, None] + 1e-12)
    worth = 0.5 * torch.log2(shares.mean(0) * lean ** (2 + _SPREAD) + 1e-12)
    budget = sum(math.log2(len(stage.codebook.weight)) for stage in stages)
    levels = (worth.sort(descending=True)[0].cumsum(0) - budget) / torch.arange(1, len(worth) + 1)
    bits = (worth - levels.max()).clamp(min=0)
    stage_of_channel = ((bits.cumsum(0) - bits / 2) / budget * len(stages)).long()
    group = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    return group[:, None] == group[stage_of_channel.clamp(max=len(stages) - 1)]
