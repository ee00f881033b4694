"""Fit the quantizer to some audio for `init: filterbank`, stage by stage.

As in `fit`, each stage takes the principal axes of the waveform that is left, and its entries are
cluster means. Two stages also give a few of their dimensions to the envelope. The envelope is a
square root and the waveform is not, so quiet frames spend those stages' bits on the envelope, and
loud frames spend them on the waveform. That suits both the mel distance and SI-SDR.

One more dimension is a *probe*: a random mix of the bins that are too high for any stage to code.
A sound that lies wholly up there, such as a bird's whistle, then keeps a trace of its waveform.
Without that trace, its SI-SDR is a matter of chance, and gives training no gradient.
"""

from collections.abc import Sequence

import torch
from dac.nn.quantize import VectorQuantize
from torch import Tensor

from harp_dac.init.envelope import ideal_envelope
from harp_dac.init.filterbank import Filterbank
from harp_dac.init.fit import CODE_LEVEL, SHIFTS, TILT, TINY, cluster, install, principal_axes
from harp_dac.init.spectrum import random_signs

# The envelope's dimensions in the first three stages. Those are the paper's first group, so that
# every tier has the whole envelope.
_ENVELOPE_DIMENSIONS = (0, 2, 3)
_ENVELOPE_LEVEL = 0.7  # This is the norm of a stage's envelope dimensions, relative to its others.
_ENVELOPE_TILT = -0.5  # This replaces `TILT`, since quiet frames matter more to the envelope.
_PROBE_LEVEL = 0.3  # This is the probe's size, relative to its stage's other waveform dimensions.
_PROBE_GAIN = 3.0  # The probe is decoded this much too loud, or the envelope's noise would bury it.


def envelope_dimensions(stages: Sequence[VectorQuantize]) -> list[int]:
    """Return how many codebook dimensions each stage can give to the spectral envelope."""
    wanted = _ENVELOPE_DIMENSIONS[-len(stages) :] + (0,) * len(stages)
    # One dimension of each stage is constant, and at least half of the others code the waveform.
    return [min(n, (stage.codebook_dim - 1) // 2) for stage, n in zip(stages, wanted, strict=False)]


@torch.no_grad()
def fit_quantizer(
    stages: Sequence[VectorQuantize], bank: Filterbank, bands: list[slice], audio: Tensor
) -> None:
    """Fit the stages' projections and codebooks to audio, in place, for `init: filterbank`.

    `audio` is [clips, samples]. `bank` says which MDCT bins the first latents hold, and the latents
    of the spectral envelope's `bands` come next.
    """
    residual, lost, envelope = _analyse(audio, bank, bands)
    first_band = 0
    for stage, room in zip(stages, envelope_dimensions(stages), strict=True):
        size, width = stage.codebook.weight.shape
        own = slice(first_band, min(first_band + room, len(bands)))
        count = own.stop - own.start
        first_band = own.stop

        # Clips count by their relative error, as in a mean SI-SDR.
        error = residual.square().sum((1, 2)) + lost
        weights = (error > 0) / (error + 1e-3 * error.median() + TINY)
        flat = torch.ones(len(bank.gain))
        axes, inverse = principal_axes(residual, weights, flat, max(width - 1 - count, 1))
        if count and own.stop == len(bands) and axes.shape[1] > 2:
            axes[:, -1], inverse[:, -1] = _probe(residual, axes[:, :-1])
        waveform = (residual @ axes).flatten(0, 1)
        balance = _balance(envelope[:, own], _ENVELOPE_LEVEL * _typical_length(waveform))
        points = torch.cat([waveform, envelope[:, own] * balance], 1)

        energy = points.square().sum(1)
        tilt = (energy + 0.01 * energy.median() + TINY) ** (_ENVELOPE_TILT if count else TILT)
        scale = CODE_LEVEL / _typical_length(points)
        weights = weights.repeat_interleave(residual.shape[1]) * tilt
        entries, chosen = cluster(points * scale, weights, size, lifted=width > 1)
        stage.codebook.weight.copy_(entries)
        residual -= (entries[chosen, : axes.shape[1]] @ inverse.T / scale).view(residual.shape)

        picks = torch.eye(len(bands))[:, own]
        gain = bank.gain[:, None]
        read = torch.block_diag(axes / gain, picks * balance) * scale
        write = torch.block_diag(inverse * gain, picks / balance) / scale
        install(stage, read, write)


def _analyse(audio: Tensor, bank: Filterbank, bands: list[slice]) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the latents that an exact encoder would give, before their gains.

    Each clip is framed at `SHIFTS` offsets, and each offset counts as a clip in the results.

    Returns:
        The MDCT bins that the latents carry [clips, frames, bins], each clip's energy in the
        other bins [clips], and the envelope [clips x frames, bands].
    """
    spectrum = bank.spectrum
    length = audio.shape[1] - spectrum.hop
    carried = []
    lost = []
    envelope = []
    for shift in range(SHIFTS):
        shifted = (-1) ** shift * audio[:, shift * spectrum.hop // SHIFTS :][:, :length]
        bins = spectrum.bins(shifted)
        carried.append(bins @ spectrum.fold.float().T)
        lost.append(
            bins[..., bank.bins.start + len(bank.gain) : bank.bins.stop].square().sum((1, 2))
        )
        envelope.append(ideal_envelope(bins, bank, bands).flatten(0, 1))
    return torch.cat(carried), torch.cat(lost), torch.cat(envelope)


def _probe(residual: Tensor, other_axes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the vectors [bins] that project a frame on the probe's dimension, and back.

    The probe is a mix of the upper half of the bins, with random signs.
    """
    bins = residual.shape[2]
    mix = random_signs(bins) * (torch.arange(bins) >= bins // 2)
    mix /= mix.norm()
    frames = residual.flatten(0, 1)
    stretch = _typical_length(frames @ other_axes) / _typical_length(frames @ mix[:, None])
    # Where those bins are nearly always empty, they must not be raised without limit.
    stretch = min(_PROBE_LEVEL * stretch, 100)
    return mix * stretch, mix * _PROBE_GAIN / stretch


def _balance(envelope: Tensor, length: float) -> Tensor:
    """Return the factors [bands] that give the bands of `envelope` [frames, bands] similar means.

    The scaled frames have an RMS norm of `length`.
    """
    means = envelope.mean(0)
    # A band that is nearly always empty must not be raised without limit.
    factors = 1 / (means + 0.01 * means.sum() + 1e-3)
    return factors * length / _typical_length(envelope * factors)


def _typical_length(points: Tensor) -> float:
    return float(points.square().sum(1).mean().sqrt()) or 1.0
