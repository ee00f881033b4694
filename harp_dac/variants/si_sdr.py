"""SI-SDR as a loss. Not in the paper."""

import torch
from torch import Tensor, nn

from harp_dac.plugins.batch import Batch
from harp_dac.plugins.registry import register_loss

_LOWEST, _HIGHEST = 1e-2, 1e3  # as energy ratios


@register_loss("si_sdr/loss")
class SiSdrLoss(nn.Module):
    """Minus the mean SI-SDR in dB, which levels off at -20 and 30 dB.

    DAC's `SISDRLoss` has no bounds, so that one silent crop can spoil a step.
    """

    def forward(self, batch: Batch) -> Tensor:
        fake, real = (x - x.mean(-1, keepdim=True) for x in (batch.fake, batch.real))
        energies = fake.square().sum(-1) * real.square().sum(-1)
        explained = (fake * real).sum(-1).square() / (energies + 1e-12)
        return 10 * torch.log10((1 - explained + 1 / _HIGHEST) / (explained + _LOWEST)).mean()
