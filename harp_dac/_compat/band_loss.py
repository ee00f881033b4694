"""The released class `BandLoss`."""

from abc import ABCMeta

from torch import Tensor

from harp_dac.harp_loss import HarpLoss
from harp_dac.method.algorithm import algorithm_1
from harp_dac.method.band_loss import BandDistance, IncrementScorer
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import Decoder, Scale


class BandLoss(BandDistance, metaclass=ABCMeta):
    """The former base class of `HarpLoss`, which runs Algorithm 1 and none of its variants."""

    supervise = HarpLoss.supervise

    def passes(
        self,
        decode: Decoder,
        quantized: Quantized,
        scores: IncrementScorer,
        backward_scale: Scale | None,
    ) -> tuple[Tensor, Tensor]:
        """Return the decoded audio and the band loss, as in the HARP paper's Algorithm 1."""
        return algorithm_1(decode, quantized.latents, quantized.n_groups, scores, backward_scale)


BandLoss.register(HarpLoss)  # This keeps `isinstance(harp, BandLoss)` true.
