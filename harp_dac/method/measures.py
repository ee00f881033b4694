"""Measures that validation and evaluation share. An undefined value is NaN."""

import torch
from torch import Tensor

# Below this energy a sample (-160 dB), a signal is silence and has no ratio or spectrum.
SILENCE = 1e-16
MAX_DB = 120.0


def decibels(signal: Tensor, noise: Tensor) -> Tensor:
    """An energy ratio, held to a finite range so that a perfect copy can be averaged."""
    return (10 * torch.log10(signal / noise)).clamp(-MAX_DB, MAX_DB)


def signal_moments(estimate: Tensor, reference: Tensor) -> Tensor:
    """Sums over the last axis, [..., 6], that add up over pieces of a signal."""
    e, r = estimate.double(), reference.double()
    return torch.stack([x.sum(-1) for x in (torch.ones_like(r), e, r, e * e, r * r, e * r)], -1)


def si_sdr_from_moments(moments: Tensor) -> Tensor:
    n, e, r, ee, rr, er = moments.unbind(-1)
    defined = rr - r * r / n > SILENCE * n + 1e-12 * rr
    ee, rr, er = ee - e * e / n, rr - r * r / n, er - e * r / n
    target = er * er / rr
    # A silent estimate of a sound is the worst result, not a missing one.
    ratio = torch.where(ee > SILENCE * n, decibels(target, (ee - target).clamp(min=0)), -MAX_DB)
    return torch.where(defined & ee.isfinite(), ratio, torch.nan)


def si_sdr(estimate: Tensor, reference: Tensor) -> Tensor:
    """Zero-mean SI-SDR in dB over the last axis; higher is better."""
    return si_sdr_from_moments(signal_moments(estimate, reference))


def increments(tiers: Tensor) -> Tensor:
    """What each of the cumulative decodes [tiers, ...] adds to the one before."""
    return torch.diff(tiers, dim=0, prepend=torch.zeros_like(tiers[:1]))


def centroid_and_spread(energy: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation of the mel bin under `energy` [..., mels], over mels."""
    n_mels = energy.shape[-1]
    position = torch.arange(n_mels, device=energy.device) / n_mels
    share = energy / energy.sum(-1, keepdim=True)
    centroid = (share * position).sum(-1)
    return centroid, (share * (position - centroid[..., None]).square()).sum(-1).sqrt()


def count_codes(codes: Tensor, codebook_size: int) -> Tensor:
    """How often each entry occurs: [B, stages, T] to [stages, entries]."""
    by_stage = codes.transpose(0, 1).flatten(1)
    counts = by_stage.new_zeros(len(by_stage), codebook_size)
    return counts.scatter_add_(1, by_stage, torch.ones_like(by_stage))


def usage_and_entropy(counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each codebook's share of entries used, and its entropy in bits."""
    probability = counts.double() / counts.sum(-1, keepdim=True)
    bits = torch.special.entr(probability).sum(-1) / torch.log(probability.new_tensor(2.0))
    return (counts > 0).double().mean(-1), bits
