"""Initialise a whole codec, for `init: transform` and `init: filterbank`."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from dac import DAC
from dac.model.dac import Decoder, Encoder
from dac.nn.quantize import VectorQuantize
from torch import Tensor

from harp_dac.init.envelope import envelope_bands, set_envelope
from harp_dac.init.filterbank import set_filterbank
from harp_dac.init.fit import fit_stages
from harp_dac.init.stages import envelope_dimensions, fit_quantizer
from harp_dac.init.transform import add_from_spare_latents, set_transform
from harp_dac.method.groups import StageGroups
from harp_dac.variants.bscodec import BandSplitCodec

_Band = tuple[float, float]  # in Hz
_SetCodec = Callable[[Encoder, Decoder, list[VectorQuantize], int, _Band, Tensor | None], None]


def start_as_transform(
    model: DAC | BandSplitCodec, groups: StageGroups, audio: Tensor | None, seed: int = 0
) -> None:
    """Set the weights of a model to those of an MDCT codec, in place, for `init: transform`.

    It computes on one thread, so that the result does not depend on how many there are.

    Args:
        model: A DAC or a BSCodec, on the CPU.
        groups: The model's groups of stages, which for a BSCodec are its bands.
        audio: The clips [clips, 1, samples] to fit the quantizer to. With None, the quantizer
            keeps its weights.
        seed: The random seed of the weights' random signs and of k-means.
    """
    _start(_set_transform_codec, model, groups, audio, seed)


def start_as_filterbank(
    model: DAC | BandSplitCodec, groups: StageGroups, audio: Tensor | None, seed: int = 0
) -> None:
    """Set a model's weights for `init: filterbank`, in place, so that `inner_only` can train it.

    The outer layers become a linear filterbank. The arguments are as in `start_as_transform`.
    """
    _start(_set_filterbank_codec, model, groups, audio, seed)


def _start(
    set_codec: _SetCodec,
    model: DAC | BandSplitCodec,
    groups: StageGroups,
    audio: Tensor | None,
    seed: int,
) -> None:
    stages = list(model.quantizer.quantizers)
    codecs = [(model.encoder, model.decoder, stages, (0.0, math.inf))]
    if isinstance(model, BandSplitCodec):
        by_band = [[stages[index].stage for index in group] for group in groups.stages]
        bands = pairwise(groups.band_edges)
        codecs = list(zip(model.encoder.bands, model.decoder.bands, by_band, bands, strict=True))
    clips = None if audio is None else audio[:, 0]

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            for encoder, decoder, its_stages, band in codecs:
                set_codec(encoder, decoder, its_stages, model.sample_rate, band, clips)
    finally:
        torch.set_num_threads(threads)


def _set_transform_codec(
    encoder: Encoder,
    decoder: Decoder,
    stages: list[VectorQuantize],
    sample_rate: int,
    band: _Band,
    clips: Tensor | None,
) -> None:
    spectrum, gain = set_transform(encoder, decoder, sample_rate, band)
    if clips is not None:
        add_from_spare_latents(decoder, fit_stages(stages, spectrum, gain, clips))


def _set_filterbank_codec(
    encoder: Encoder,
    decoder: Decoder,
    stages: list[VectorQuantize],
    sample_rate: int,
    band: _Band,
    clips: Tensor | None,
) -> None:
    bank = set_filterbank(encoder, decoder, sample_rate, band)
    dimensions = sum(envelope_dimensions(stages))
    coded_bins = sum(stage.codebook_dim - 1 for stage in stages) - dimensions
    bands = envelope_bands(encoder, decoder, bank, dimensions, coded_bins)
    if bands:
        set_envelope(encoder, decoder, bank, bands)
    if clips is not None:
        fit_quantizer(stages, bank, bands, clips)
