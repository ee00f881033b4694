"""DAC's reconstruction and VQ losses, registered as a user's would be."""

from dac.nn.loss import L1Loss, MelSpectrogramLoss, MultiScaleSTFTLoss
from torch import Tensor, nn

from harp_dac.config.resolve import Config
from harp_dac.plugins.batch import Batch
from harp_dac.plugins.registry import register_loss
from harp_dac.support.compat import LossSignal


class SignalLoss(nn.Module):
    """One of DAC's losses between two `AudioSignal`s."""

    def __init__(self, kind: type, config: Config):
        super().__init__()
        self.between = kind(**config.arguments(kind))

    def forward(self, batch: Batch) -> Tensor:
        return self.between(*(LossSignal(x, batch.sample_rate) for x in (batch.fake, batch.real)))


@register_loss("mel/loss", always=True)
def _mel(config: Config) -> SignalLoss:
    return SignalLoss(MelSpectrogramLoss, config)


@register_loss("stft/loss", always=True)
def _stft(config: Config) -> SignalLoss:
    return SignalLoss(MultiScaleSTFTLoss, config)


@register_loss("waveform/loss", always=True)
def _waveform(config: Config) -> SignalLoss:
    return SignalLoss(L1Loss, config)


@register_loss("vq/commitment_loss", "vq/codebook_loss", always=True)
class QuantizerLosses(nn.Module):
    def forward(self, batch: Batch) -> dict[str, Tensor | None]:
        return {
            "vq/commitment_loss": batch.commitment_loss,
            "vq/codebook_loss": batch.codebook_loss,
        }
