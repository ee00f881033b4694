"""Fit a DAC's quantizer to the spectra of some audio, stage by stage.

Each stage takes the principal axes of the residual that earlier stages leave, and its entries are
cluster means. Each clip is weighted by the inverse of its remaining error, as in a mean SI-SDR.
"""

from collections.abc import Sequence

import numpy as np
import torch
from dac.nn.quantize import VectorQuantize
from torch import Tensor, nn

from harp_dac.init.fill import band_members, noise_fill
from harp_dac.init.spectrum import Spectrum, random_signs
from harp_dac.kernels.stock import set_weight

SHIFTS = 4  # Each clip is framed at this many offsets, which gives more frames to fit.
_ROUNDS = 16  # k-means runs for this many rounds.
_SCORES_AT_ONCE = 2**18  # The search for nearest entries works in blocks that fit the cache.
_EMPHASIS = 0.35  # Errors count by this power of their frequency, for the mel distance's sake.
# A *probe* is a dimension of a stage that codes a random mix of treble bins. It tells the decoder
# how loud the treble is.
_PROBES = 2
_PROBE_STAGE = 3  # This stage ends the paper's first group, so every tier has the probes.
_PROBE_LEVEL = 0.3  # A probe's size, relative to the stage's other dimensions.
_PROBE_TOP = 0.82  # Above this share of the Nyquist frequency, most recordings are empty.
# A frame counts by this power of its energy, so that quiet ones get entries too.
TILT = -0.4
_PROBE_TILT = -0.7  # This replaces `TILT` in the stage that has the probes.
# DAC picks an entry by direction alone. Against a constant in the last dimension, a vector's
# direction tells its length too.
_LIFT = 4.0
CODE_LEVEL = 8.0  # A typical vector has this length. Its square multiplies the commitment loss.
_QUIETEST = 0.06  # In float32, a shorter entry could not be told from the silent one.
_REACH = 3  # The decoder's first layer sees this many frames to each side.
_COPY_LEVEL = 0.25  # The gain with which a stage copies its entry into the spare latents.
_DIRECTION = 30.0  # With a `weight_v` of this length, training turns the projections slowly.
TINY = 1e-12


@torch.no_grad()
def fit_stages(
    stages: Sequence[VectorQuantize], spectrum: Spectrum, gain: Tensor, audio: Tensor
) -> Tensor:
    """Fit the stages' projections and codebooks to audio, in place, for `init: transform`.

    If the model has more latents than `spectrum` needs, the stages also copy their entries into
    the spare ones. The decoder can then make noise from the codes of neighbouring frames.

    Args:
        stages: The quantizer's stages, in order.
        spectrum: The MDCT that the first latents hold.
        gain: The factor [channels] on each of those latents.
        audio: The clips to fit to [clips, samples].

    Returns:
        The kernel [channels, spare latents used, taps] that makes that noise. Give it to
        `transform.add_from_spare_latents`.
    """
    members = band_members(spectrum)
    signal, energy, band_energy = _analyse(audio, spectrum, members)
    lost = (energy - signal.square().sum((1, 2))).clamp(min=0)

    emphasis = (spectrum.hz + 4 * spectrum.sample_rate / (2 * spectrum.hop)) ** _EMPHASIS
    emphasis = emphasis / emphasis[0]
    residual = signal.clone()
    readers = []
    writers = []
    vectors = []
    for stage in stages:
        size, width = stage.codebook.weight.shape
        error = residual.square().sum((1, 2)) + lost
        weights = (energy > 0) / (error + 1e-3 * error.median() + TINY)
        read, write = principal_axes(residual, weights, emphasis, max(width - 1, 1))
        tilt = TILT
        if stage is stages[:_PROBE_STAGE][-1] and len(stages) > 1 and width > 2 * _PROBES + 1:
            coded = sum(other.codebook.weight.shape[1] - 1 for other in stages)
            if _add_probes(read, write, residual, spectrum, coded):
                tilt = _PROBE_TILT
        points = (residual @ read).flatten(0, 1)
        frame_energy = points.square().sum(1)
        weight = weights.repeat_interleave(signal.shape[1])
        typical = float(frame_energy.mean().sqrt()) or 1.0
        weight = weight * (frame_energy + 0.01 * frame_energy.median() + TINY) ** tilt
        scale = CODE_LEVEL / typical
        entries, chosen = cluster(points * scale, weight, size, lifted=width > 1)
        stage.codebook.weight.copy_(entries)
        vectors.append(entries[chosen, : read.shape[1]].view(*signal.shape[:2], -1))
        readers.append(read * scale)
        writers.append(write / scale)
        residual -= vectors[-1] @ writers[-1].T

    widths = [read.shape[1] for read in readers]
    spare = sum(widths) if len(gain) + sum(widths) <= stages[0].in_proj.in_channels else 0
    fills, kernel = noise_fill(
        vectors, readers, writers, signal, energy, band_energy, members, _REACH if spare else 0
    )
    copies = (_COPY_LEVEL * torch.eye(spare, sum(widths))).split(widths, 1)
    for stage, read, write, fill, copy in zip(stages, readers, writers, fills, copies, strict=True):
        install(stage, read / gain[:, None], torch.cat([(write + fill) * gain[:, None], copy]))
    return kernel[:, :spare] * gain[:, None, None] / _COPY_LEVEL


def _analyse(audio: Tensor, spectrum: Spectrum, members: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the MDCT of each clip at `SHIFTS` offsets, each of which then counts as a clip.

    Returns:
        The spectra [clips, frames, channels], each clip's energy [clips], and the energy in each
        band of `members` [clips, frames, bands].
    """
    hop = spectrum.hop
    fold = spectrum.fold.float()
    length = audio.shape[1] - hop
    shifted = [(-1) ** n * audio[:, n * hop // SHIFTS :][:, :length] for n in range(SHIFTS)]
    folded = []
    band_energy = []
    total = []
    for bins in map(spectrum.bins, shifted):
        folded.append(bins @ fold.T)
        band_energy.append(bins.square() @ (members @ fold.square().sign()).T)
        total.append(bins.square().sum((1, 2)))
    return torch.cat(folded), torch.cat(total), torch.cat(band_energy)


def principal_axes(
    residual: Tensor, weights: Tensor, emphasis: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return the matrices [channels, count] that project a frame on its principal axes, and back.

    Args:
        residual: The frames [clips, frames, channels].
        weights: The weight of each clip's squared error [clips].
        emphasis: The factor on each channel's error [channels].
        count: The number of axes.
    """
    frames = (residual * weights.sqrt()[:, None, None]).flatten(0, 1) * emphasis
    axes = torch.linalg.eigh((frames.T @ frames).double()).eigenvectors.flip(1)[:, :count]
    axes = nn.functional.pad(axes.float(), (0, count - axes.shape[1]))
    return axes * emphasis[:, None], axes / emphasis[:, None]


def _add_probes(
    read: Tensor, write: Tensor, residual: Tensor, spectrum: Spectrum, coded: int
) -> bool:
    """Replace a stage's last axes by random mixes of the treble bins that no stage codes.

    The codes then tell the noise fill how loud the treble is. The projections `read` and `write`
    [channels, dimensions] are changed in place. `coded` is the number of channels that are coded.

    Returns:
        Whether there is such treble. If not, nothing is changed.
    """
    hz = spectrum.hz
    top = min(float(hz[-1]), _PROBE_TOP * spectrum.sample_rate / 2)
    if coded >= len(hz) or hz[coded] >= top:
        return False
    edges = torch.from_numpy(np.geomspace(float(hz[coded]), top, _PROBES + 1))
    inside = (edges[:-1] <= hz[:, None]) & (hz[:, None] < edges[1:])
    probes = nn.functional.normalize(inside * random_signs(len(hz), 1), dim=0)
    level = (residual @ read[:, :-_PROBES]).square().sum(-1).median().sqrt()
    stretch = _PROBE_LEVEL * level / ((residual @ probes).abs().flatten(0, 1).median(0)[0] + TINY)
    stretch = stretch.clamp(1e-2, 1e2)
    read[:, -_PROBES:], write[:, -_PROBES:] = probes * stretch, probes / stretch
    return True


def cluster(points: Tensor, weights: Tensor, size: int, lifted: bool) -> tuple[Tensor, Tensor]:
    """Run weighted k-means on `points` [N, dimensions], assigning them by cosine as DAC does.

    With `lifted`, the entries get one more dimension, which is constant. Points that differ in
    length then differ in direction too.

    Returns:
        The `size` entries, and the index of the one that is nearest to each point.
    """
    odds = weights * points.square().sum(1)
    picks = torch.multinomial(odds + TINY * (odds.max() + 1), size, len(points) < size)
    # The jitter parts equal vectors, of which only the first could ever win.
    entries = points[picks] + 1e-3 * CODE_LEVEL * torch.randn(size, points.shape[1])
    if lifted:
        points, entries = (
            nn.functional.pad(x, (0, 1), value=_LIFT * CODE_LEVEL) for x in (points, entries)
        )
    weighted = points.double() * weights[:, None]
    for _ in range(_ROUNDS):
        chosen = _nearest(points, entries)
        mass = torch.bincount(chosen, weights.double(), size)[:, None]
        sums = weighted.new_zeros(entries.shape).index_add_(0, chosen, weighted)
        entries = torch.where(mass > 0, sums / mass, entries).float()
        if lifted:
            _keep_one_silent(entries[:, :-1])
    return entries, _nearest(points, entries)


def _keep_one_silent(entries: Tensor) -> None:
    """Set entry 0 to zero, and lengthen any other that is too short to be told from it, in place.

    Without a zero entry, silence would repeat one faint frame and buzz at the frame rate.
    """
    entries *= (_QUIETEST / (entries.norm(dim=1, keepdim=True) + TINY)).clamp(min=1)
    entries[0] = 0


def _nearest(points: Tensor, entries: Tensor) -> Tensor:
    directions = nn.functional.normalize(entries).T.contiguous()
    blocks = points.split(max(1, _SCORES_AT_ONCE // len(entries)))
    # NumPy's argmax is vectorised, and several times as fast as torch's.
    return torch.from_numpy(np.concatenate([(b @ directions).numpy().argmax(1) for b in blocks]))


def install(stage: VectorQuantize, read: Tensor, write: Tensor) -> None:
    """Set the stage's input and output projections, each given as [latents, dimensions]."""
    width = stage.in_proj.out_channels
    channels = stage.in_proj.in_channels
    coded = read.shape[1]
    lift = torch.zeros(width)
    lift[coded:] = _LIFT * CODE_LEVEL
    read, write = (
        nn.functional.pad(x, (0, width - x.shape[1], 0, channels - len(x))) for x in (read, write)
    )
    set_weight(stage.in_proj, read.T[..., None], lift, _DIRECTION)
    set_weight(stage.out_proj, write[..., None], torch.zeros(channels), _DIRECTION)
    # Unused rows have a random direction. Any gain on the constant would buzz in silence.
    stage.out_proj.weight_v[:, coded:] = 0
