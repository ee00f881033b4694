"""SI-SDR as a loss. The paper does not train with it."""

import torch
from torch import Tensor, nn

from harp_dac.method.batch import Batch
from harp_dac.plugins.registry import register_loss

# The SI-SDR levels off at these ratios of signal to distortion, which are -20 and 30 dB.
_LOWEST = 1e-2
_HIGHEST = 1e3


@register_loss("si_sdr/loss")
class SiSdrLoss(nn.Module):
    """The negative SI-SDR in dB, averaged over the examples.

    Each example's SI-SDR is softly limited to between -20 and 30 dB. DAC's `SISDRLoss` has no such
    limits, and one silent excerpt can therefore spoil a step.

    Args:
        scale_invariant: Whether the decode's level is ignored. If not, the loss is the negative
            SNR, which keeps a trained model's level from drifting.
    """

    def __init__(self, scale_invariant: bool = True):
        super().__init__()
        self.scale_invariant = scale_invariant

    def forward(self, batch: Batch) -> Tensor:
        """Return the scalar loss of `batch.fake` against `batch.real`."""
        if not self.scale_invariant:
            energy = batch.real.square().sum(-1)
            error = (batch.fake - batch.real).square().sum(-1)
            ratio = error / (energy + _LOWEST * error + 1e-12)
            return 10 * torch.log10(ratio + 1 / _HIGHEST).mean()
        fake = batch.fake - batch.fake.mean(-1, keepdim=True)
        real = batch.real - batch.real.mean(-1, keepdim=True)
        energies = fake.square().sum(-1) * real.square().sum(-1)
        explained = (fake * real).sum(-1).square() / (energies + 1e-12)
        return 10 * torch.log10((1 - explained + 1 / _HIGHEST) / (explained + _LOWEST)).mean()
