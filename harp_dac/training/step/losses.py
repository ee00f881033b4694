"""Register DAC's reconstruction and VQ losses, in the same way as a user's losses."""

from dac.nn.loss import L1Loss, MelSpectrogramLoss, MultiScaleSTFTLoss
from torch import Tensor, nn

from harp_dac.config.resolve import Config
from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.method.batch import Batch
from harp_dac.plugins.registry import register_loss


class SignalLoss(nn.Module):
    """One of DAC's losses between two `AudioSignal`s, applied to a `Batch`.

    The attribute `between` is DAC's loss itself: the class `kind`, built with the config's keys.
    """

    def __init__(self, kind: type[nn.Module], config: Config):
        super().__init__()
        self.between = kind(**config.arguments(kind))

    def forward(self, batch: Batch) -> Tensor:
        """Return the scalar loss of `batch.fake` against `batch.real`."""
        fake = LossSignal(batch.fake, batch.sample_rate)
        real = LossSignal(batch.real, batch.sample_rate)
        return self.between(fake, real)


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
    """DAC's commitment and codebook losses, which the quantizer has already computed."""

    def forward(self, batch: Batch) -> dict[str, Tensor | None]:
        """Return the two losses of `batch` by name. They are None until it is quantized."""
        return {
            "vq/commitment_loss": batch.commitment_loss,
            "vq/codebook_loss": batch.codebook_loss,
        }
