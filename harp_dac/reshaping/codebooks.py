"""Change the number of a DAC's stages, or the number of entries in each."""

import heapq

import dac
import torch
from dac.nn.loss import MelSpectrogramLoss
from torch import Tensor, nn

from harp_dac.init.fit import CODE_LEVEL, DIRECTION, TILT
from harp_dac.kernels.inference.prepare import run_whole, streamable
from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.method.codebooks import TINY, fit_stage
from harp_dac.method.measures import si_sdr
from harp_dac.reshaping.models import like, quantize, rows_at_once, run_stage, widths_of
from harp_dac.support.outputs import progress_bar

_GAINS = (1.0, 0.5, 0.25, 0.0)  # A new stage is tried at these shares of its fitted strength.
_MEL_SCALES = range(7)  # DAC's mel distance has windows of 32 to 2048 samples.


def with_first_stages(old: dac.DAC, count: int) -> dac.DAC:
    return like(old, n_codebooks=count, codebook_dim=widths_of(old)[:count])


@torch.no_grad()
def with_more_stages(
    old: dac.DAC, count: int, latents: Tensor, fitted: Tensor, held_out: Tensor
) -> tuple[dac.DAC, list[float]]:
    """Add stages up to `count`, each fitted to the residual of `latents` [N, D, frames].

    The clips `fitted` [M, 1, samples] show which parts of that residual matter to the audio.
    A smaller error in the latent need not give better audio. So each new stage is scaled by a gain
    that worsens neither SI-SDR nor mel distance on the clips `held_out` [M, 1, samples]. If there
    is no such gain, it starts silent, and training turns it up.

    Returns:
        The model, and each new stage's gain.
    """
    widths = widths_of(old)
    new = like(old, n_codebooks=count, codebook_dim=widths + widths[-1:] * (count - len(widths)))
    encoded = new.encoder(held_out)
    latents = latents - quantize(old.quantizer.quantizers, latents)
    z = quantize(old.quantizer.quantizers, encoded)
    scores = _scores(new, z, held_out)
    metric, shares = _sensitivity(old, fitted)
    gains = []
    for stage in new.quantizer.quantizers[old.n_codebooks :]:
        _fit_stage(stage, latents, metric, shares)
        addition = quantize([stage], encoded - z)
        for gain in _GAINS:
            found = _scores(new, z + gain * addition, held_out) if gain else scores
            if (found >= scores).all():
                break
        stage.out_proj.weight_g.mul_(gain)
        gains.append(gain)
        z, scores = z + gain * addition, found
        latents = latents - quantize([stage], latents)
    return new, gains


def _sensitivity(model: dac.DAC, audio: Tensor) -> tuple[Tensor, Tensor]:
    """Measure what the latent's channels do to the decode of the clips `audio` [N, 1, samples].

    Returns:
        A matrix [D, D] whose quadratic form estimates the energy that a change to a frame gives the
        audio. And for each channel [D], the share of its residual that best lowers the audio's
        error, from 0 to 1: an encoder may fill channels that the decoder was never given.
    """
    metric = torch.zeros(model.latent_dim, model.latent_dim, dtype=torch.float64)
    slope, curvature = torch.zeros(2, model.latent_dim)
    for clip in audio.split(1):
        encoded = model.encoder(clip)
        z = quantize(model.quantizer.quantizers, encoded)
        residual = (encoded - z)[0]
        with torch.enable_grad():
            decoded = model.decoder(z.requires_grad_())
            error = clip[..., : decoded.shape[-1]] - decoded.detach()
            downhill = torch.autograd.grad(decoded, z, error, retain_graph=True)[0][0]
            sampled = torch.autograd.grad(decoded, z, torch.randn_like(error))[0][0]
        metric += (sampled @ sampled.T).double()
        weight = 1 / (error.square().sum() + TINY)  # as in a mean SI-SDR
        slope += weight * (downhill * residual).sum(1)
        curvature += weight * (sampled * residual).square().sum(1)
    return metric, (slope / (curvature + TINY)).clamp(0, 1)


def _fit_stage(stage: nn.Module, residual: Tensor, metric: Tensor, shares: Tensor) -> None:
    """Fit `stage` to those `shares` of the `residual` [N, D, frames], with errors in `metric`."""
    energies, axes = torch.linalg.eigh(metric)
    scales = (energies / (energies.mean() + TINY)).clamp(min=1e-6).sqrt()
    into, back = ((axes * factors @ axes.T).float() for factors in (scales, 1 / scales))
    reading = shares[:, None] * into
    frames = residual.transpose(1, 2) @ reading
    energy = frames.square().sum((1, 2))
    weights = 1 / (energy + 1e-3 * energy.median() + TINY)
    size, width = stage.get_parameter("codebook.weight").shape
    fit = fit_stage(frames, size, width, weights, TILT, CODE_LEVEL)
    fit.behind(reading, back).install(stage, DIRECTION)


def _scores(model: dac.DAC, z: Tensor, audio: Tensor) -> Tensor:
    """Return the mean SI-SDR and the negated mel distance of the decode of `z`."""
    decoder = streamable(model.decoder)
    decoded = torch.stack(run_whole(decoder, z, [z.shape[2]] * len(z)))
    audio = audio[..., : decoded.shape[-1]]
    distance = MelSpectrogramLoss(
        n_mels=[5 << scale for scale in _MEL_SCALES],
        window_lengths=[32 << scale for scale in _MEL_SCALES],
        mel_fmin=[0] * len(_MEL_SCALES),
        mel_fmax=[None] * len(_MEL_SCALES),
        mag_weight=0.0,
        pow=1.0,
    )(LossSignal(decoded, model.sample_rate), LossSignal(audio, model.sample_rate))
    return torch.stack([si_sdr(decoded[:, 0], audio[:, 0]).nanmean().float(), -distance])


@torch.no_grad()
def with_entries(old: dac.DAC, size: int, latents: Tensor) -> dac.DAC:
    """Merge or split each codebook's entries by their use on `latents` [N, D, frames].

    Each stage meets the residual that the new codebooks before it leave.
    """
    new = like(old, codebook_size=size)
    for index in progress_bar(range(old.n_codebooks), "stage", "Resizing"):
        stage, source = new.quantizer.quantizers[index], old.quantizer.quantizers[index]
        codes, vectors = run_stage(source, latents)
        entries, codes = source.codebook.weight, codes.flatten()
        if size < len(entries):
            entries = _merged(entries, torch.bincount(codes, minlength=len(entries)), size)
        else:
            entries = _split(entries, vectors.flatten(0, 1), codes, size)
        stage.codebook.weight.copy_(entries)
        latents = latents - quantize([stage], latents)
    return new


def _merged(entries: Tensor, counts: Tensor, size: int) -> Tensor:
    """Merge the cheapest pairs until `size` entries remain, by Ward's criterion.

    DAC chooses an entry by its direction, so distances are between unit vectors. A merge brings no
    third entry nearer, so each round can merge many pairs that are each other's nearest. Only each
    entry's nearest is held, and no table of all pairs.
    """
    entries = entries.double()
    entries = entries * (1 + 1e-6 * torch.randn_like(entries))  # Equal ones would pair one by one.
    uses = counts.double() + 1e-3  # Unused entries go first, each into its neighbour.
    costs = torch.zeros_like(uses)
    nearest = torch.zeros_like(counts)
    is_stale = torch.ones_like(counts, dtype=torch.bool)
    while len(entries) > size:
        units = nn.functional.normalize(entries)
        columns, inverses = -units.T.contiguous(), 1 / uses
        for rows in is_stale.nonzero()[:, 0].split(rows_at_once(len(entries))):
            table = (units[rows] @ columns).add_(1).div_(inverses[rows, None] + inverses)
            table[torch.arange(len(rows)), rows] = torch.inf
            nearest[rows] = torch.from_numpy(table.numpy().argmin(1))
            costs[rows] = table[torch.arange(len(rows)), nearest[rows]]

        # A pair that is dearer than these might not be reached by merging one pair at a time.
        cheapest = costs.argsort()[: len(entries) - size + 1]
        nearest[nearest[cheapest[0]]] = cheapest[0]  # in case rounding has said otherwise
        paired = cheapest[nearest[nearest[cheapest]] == cheapest]
        kept = torch.minimum(paired, nearest[paired]).unique()
        gone = nearest[kept]
        total = uses[kept] + uses[gone]
        entries[kept] = entries[kept].lerp(entries[gone], (uses[gone] / total)[:, None])
        uses[kept] = total

        is_kept = torch.ones_like(is_stale).index_fill_(0, gone, False)
        is_stale = torch.isin(nearest, torch.cat([kept, gone]))[is_kept]
        nearest = (is_kept.cumsum(0) - 1)[nearest][is_kept]
        entries, uses, costs = entries[is_kept], uses[is_kept], costs[is_kept]
    return entries.float()


def _split(entries: Tensor, vectors: Tensor, codes: Tensor, size: int) -> Tensor:
    """Split the entry whose `vectors` [n, d] scatter most, until there are `size` entries."""
    rows = list(entries)
    counts = torch.bincount(codes, minlength=len(entries)).tolist()
    members = list(vectors[codes.argsort(stable=True)].split(counts))

    def scatter(code: int) -> float:
        own = members[code]
        return float((own - own.mean(0)).square().sum()) if len(own) else 0.0

    queue = [(-scatter(code), code) for code in range(len(rows))]
    heapq.heapify(queue)
    while len(rows) < size:
        _, code = heapq.heappop(queue)
        own, entry = members[code], rows[code]
        is_moved = torch.zeros(len(own), dtype=torch.bool)
        if len(own) > 1:
            units = nn.functional.normalize(own)
            units = units - units.mean(0)
            is_moved = units @ torch.linalg.eigh(units.T @ units).eigenvectors[:, -1] > 0
        members[code] = own[~is_moved]
        members.append(own[is_moved])
        if is_moved.any() and not is_moved.all():
            # A trained entry need not be its vectors' mean, and both halves keep that offset.
            rows[code] = entry + members[code].mean(0) - own.mean(0)
            rows.append(entry + members[-1].mean(0) - own.mean(0))
        else:  # The data tells nothing more apart, and of equal entries only one is ever chosen.
            rows.append(entry + 1e-2 * entry.norm() * torch.randn_like(entry))
        for part in (code, len(rows) - 1):
            heapq.heappush(queue, (-scatter(part), part))
    return torch.stack(rows)
