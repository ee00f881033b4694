"""Give every tier the same noise, if the decoder draws any. The paper's decoder draws none."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from harp_dac.method.band_loss import Increment, IncrementScorer
from harp_dac.method.draws import on_device
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import Decoder, Scale
from harp_dac.support.random_state import RandomState


class _DrewNoiseError(Exception):
    """The first decoder pass has drawn random numbers."""


def with_same_noise(
    passes: Callable[[Decoder, Quantized, IncrementScorer, Scale | None], tuple[Tensor, Tensor]],
    decoder: Decoder,
    quantized: Quantized,
    scorer: IncrementScorer,
    backward_scale: Scale | None,
) -> tuple[Tensor, Tensor]:
    """Call `passes` with the other arguments, so that no increment holds newly drawn noise.

    If the first decoder pass draws random numbers, it is discarded before anything is scored.
    Every pass then starts from the same random state. An example's noise also depends on its place
    in the batch, so every pass decodes the whole batch, and the inactive groups' losses are masked.
    """
    start = RandomState(quantized.latents)
    is_first = True

    def watched(latent: Tensor) -> Tensor:
        nonlocal is_first
        audio = decoder(latent)
        if is_first and start.has_advanced():
            raise _DrewNoiseError
        is_first = False
        return audio

    try:
        return passes(watched, quantized, scorer, backward_scale)
    except _DrewNoiseError:
        pass

    def repeated(latent: Tensor) -> Tensor:
        start.restore()
        return decoder(latent)

    n_groups = on_device(quantized.n_groups, quantized.latents)

    def masked(score: Callable[[Increment], Tensor], increment: Increment) -> Tensor:
        return score(increment) * (increment.group < n_groups)

    terms = {
        name: (weight, partial(masked, score)) for name, (weight, score) in scorer.terms.items()
    }
    most = np.full_like(quantized.n_groups, quantized.n_groups.max())
    # Outside training, `HarpLoss` samples neither examples nor groups.
    whole = replace(quantized, n_groups=most, model_is_training=False)
    return passes(repeated, whole, replace(scorer, terms=terms), backward_scale)
