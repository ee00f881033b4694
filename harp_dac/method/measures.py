"""SI-SDR, spectral centroid and codebook use, as validation and evaluation both measure them.

A value that is undefined is NaN.
"""

import torch
from torch import Tensor

SILENCE = 1e-16
"""A signal whose mean square is below this (-160 dB) is silent, and has no SI-SDR or spectrum."""
MAX_DB = 120.0
"""Ratios are limited to plus or minus this many dB, so that a perfect copy can be averaged."""


def decibels(signal: Tensor, noise: Tensor) -> Tensor:
    """Return the ratio of the energies `signal` and `noise` in dB, limited to `MAX_DB`."""
    return (10 * torch.log10(signal / noise)).clamp(-MAX_DB, MAX_DB)


def signal_moments(estimate: Tensor, reference: Tensor) -> Tensor:
    """Return the sums from which SI-SDR follows. Those of a signal's pieces can be added up.

    For the estimate e and the reference r, both [..., samples], they are the sums of 1, e, r, e *
    e, r * r and e * r over the samples. The result is [..., 6], in float64.
    """
    e = estimate.double()
    r = reference.double()
    return torch.stack([x.sum(-1) for x in (torch.ones_like(r), e, r, e * e, r * r, e * r)], -1)


def si_sdr_from_moments(moments: Tensor) -> Tensor:
    """Return the SI-SDR in dB [...] of `signal_moments` [..., 6], or NaN for a silent reference."""
    n, e, r, ee, rr, er = moments.unbind(-1)
    # The second term allows for the rounding error that a constant reference leaves.
    defined = rr - r * r / n > SILENCE * n + 1e-12 * rr
    # Take the means out of both signals.
    ee = ee - e * e / n
    rr = rr - r * r / n
    er = er - e * r / n
    target = er * er / rr
    # A silent estimate of a sound is the worst result, not a missing one.
    ratio = torch.where(ee > SILENCE * n, decibels(target, (ee - target).clamp(min=0)), -MAX_DB)
    return torch.where(defined & ee.isfinite(), ratio, torch.nan)


def si_sdr(estimate: Tensor, reference: Tensor) -> Tensor:
    """Return the zero-mean SI-SDR in dB [...] of two signals [..., samples]. Higher is better."""
    return si_sdr_from_moments(signal_moments(estimate, reference))


def increments(tiers: Tensor) -> Tensor:
    """Return what each of the decodes `tiers` [tiers, ...] adds to the one before it."""
    return torch.diff(tiers, dim=0, prepend=torch.zeros_like(tiers[:1]))


def centroid_and_spread(energy: Tensor) -> tuple[Tensor, Tensor]:
    """Return the spectral centroid and spread [...] of `energy` [..., mels].

    They are the mean and the standard deviation of the position on a mel axis that runs from 0
    to 1, with each bin weighted by its energy.
    """
    n_mels = energy.shape[-1]
    position = torch.arange(n_mels, device=energy.device) / n_mels
    share = energy / energy.sum(-1, keepdim=True)
    centroid = (share * position).sum(-1)
    return centroid, (share * (position - centroid[..., None]).square()).sum(-1).sqrt()


def count_codes(codes: Tensor, codebook_size: int) -> Tensor:
    """Return how often each entry [stages, codebook_size] occurs in `codes` [B, stages, frames]."""
    by_stage = codes.transpose(0, 1).flatten(1)
    counts = by_stage.new_zeros(len(by_stage), codebook_size)
    return counts.scatter_add_(1, by_stage, torch.ones_like(by_stage))


def usage_and_entropy(counts: Tensor) -> tuple[Tensor, Tensor]:
    """Return each codebook's share of entries in use, and the entropy of its codes in bits.

    `counts` is [stages, entries], as from `count_codes`, and both results are [stages].
    """
    probability = counts.double() / counts.sum(-1, keepdim=True)
    bits = torch.special.entr(probability).sum(-1) / torch.log(probability.new_tensor(2.0))
    return (counts > 0).double().mean(-1), bits
