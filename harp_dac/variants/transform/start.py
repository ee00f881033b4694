"""The transform start of a whole codec."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from harp_dac.method.groups import StageGroups
from harp_dac.variants.bscodec import BandSplitCodec
from harp_dac.variants.transform.fit import fit_stages
from harp_dac.variants.transform.layers import add_from_spare_latents, set_transform


def start_as_transform(
    model: Any, groups: StageGroups, audio: Tensor | None, seed: int = 0
) -> None:
    """Set a DAC or BSCodec on the CPU, and fit its quantizer to any `audio` [clips, 1, T].

    It takes one thread, so that the result does not depend on how many there are.
    """
    stages, threads = list(model.quantizer.quantizers), torch.get_num_threads()
    codecs: Any = [(model.encoder, model.decoder, stages, (0, math.inf))]
    if isinstance(model, BandSplitCodec):
        own = [[stages[index].stage for index in group] for group in groups.stages]
        bands = pairwise(groups.band_edges)
        codecs = zip(model.encoder.bands, model.decoder.bands, own, bands, strict=True)
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            for encoder, decoder, its_stages, band in codecs:
                spectrum, gain = set_transform(encoder, decoder, model.sample_rate, band)
                if audio is not None:
                    kernel = fit_stages(its_stages, spectrum, gain, audio[:, 0])
                    add_from_spare_latents(decoder, kernel)
    finally:
        torch.set_num_threads(threads)
