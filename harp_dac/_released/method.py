"""These names were released in `harp_dac.method`, and have since been moved or renamed."""

from abc import ABCMeta

from torch import Tensor

from harp_dac.harp_loss import HarpLoss
from harp_dac.method import band_loss, draws, initialisation
from harp_dac.method.algorithm import algorithm_1
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import Decoder, Scale
from harp_dac.variants import released

Draws = draws.RandomChoices
ReleasedBands = released.ReleasedBands
Scores = band_loss.IncrementScorer
Watcher = band_loss.LossHook
seed_stage = initialisation.initialise_stage


class BandLoss(band_loss.BandDistance, metaclass=ABCMeta):
    """The former base class of `HarpLoss`, which runs Algorithm 1 and none of its variants."""

    supervise = HarpLoss.supervise

    def passes(
        self, decode: Decoder, quantized: Quantized, scores: Scores, backward_scale: Scale | None
    ) -> tuple[Tensor, Tensor]:
        """Return the decoded audio and the band loss, as in the HARP paper's Algorithm 1."""
        return algorithm_1(decode, quantized.latents, quantized.n_groups, scores, backward_scale)


BandLoss.register(HarpLoss)  # This keeps `isinstance(harp, BandLoss)` true.
