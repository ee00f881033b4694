"""The Kernel Audio Distance (KAD) between the distributions of two sets of audio embeddings.

It is a scaled squared maximum mean discrepancy (MMD), and its interval comes from a jackknife.
A *row* is one embedding vector. A recording gives one row or several.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.metrics.embeddings import EMBEDDERS
from harp_dac.evaluation.metrics.pretrained import Pretrained, require_extra

CLIP_SECONDS = 10
"""The length of the longest clip that an `Embedding` is given by default, in seconds."""

Bandwidth = Literal["reference", "evaluated"]
"""The set whose median pairwise distance is the width of KAD's Gaussian kernel."""

WORST = 200.0  # The kernel lies between 0 and 1, so no KAD is higher.
_MEDIAN_POINTS = 8000  # The median distance is taken among at most this many rows.
_BLOCK = 2048  # Kernel matrices are made in squares of this size, so that memory stays linear.


def _even_clips(samples: Block, rate: int) -> list[Block]:
    """Split a recording into the fewest equal clips of at most `CLIP_SECONDS`."""
    return np.array_split(samples, math.ceil(len(samples) / (CLIP_SECONDS * rate)))


@dataclass(frozen=True)
class Embedding:
    """A map from audio to embedding vectors, whose distributions KAD compares.

    Attributes:
        name: The name that is reported with every score, because KADs from different embeddings
            cannot be compared.
        embed: `embed(samples, rate)` maps a mono clip [samples] at `rate` Hz to one vector
            [width], or to several [vectors, width].
        version: Results are cached by `name` and `version`. Change either when `embed` changes.
        clips: `clips(samples, rate)` cuts a recording into the clips that `embed` is given. By
            default they are of equal length, and at most `CLIP_SECONDS` long.
        device: The torch device on which KAD is computed from the vectors.
    """

    name: str
    embed: Callable[[Block, int], ArrayLike]
    version: str = ""
    clips: Callable[[Block, int], Iterable[Block]] = _even_clips
    device: str = "cpu"

    def rows(self, samples: Block, rate: int) -> list[NDArray[np.floating]]:
        """Return the embedding vectors, each [width], of a mono recording [samples] at `rate` Hz.

        They are those of all its clips, in order.
        """
        rows: list[NDArray[np.floating]] = []
        for clip in self.clips(samples, rate):
            embedded = np.atleast_2d(np.asarray(self.embed(clip, rate)))
            if embedded.dtype != np.float16:
                embedded = embedded.astype(np.float32)
            rows.extend(embedded)
        return rows


def kad(reference: ArrayLike, evaluated: ArrayLike, bandwidth: Bandwidth = "reference") -> float:
    """Return the Kernel Audio Distance between two sets of embedding vectors.

    It is 100 times the unbiased estimate of their squared maximum mean discrepancy (MMD), under
    the kernel exp(-d^2 / (2 sigma^2)) of the Euclidean distance d.

    Args:
        reference: The embedding vectors [n, width] of the original audio.
        evaluated: The embedding vectors [m, width] of the decoded audio.
        bandwidth: The set whose median pairwise distance is sigma. With "reference", all
            systems share one kernel. kadtk's code uses "evaluated".

    Returns:
        The distance, which can be negative. It is NaN if a set has fewer than two vectors, or if
        sigma is zero.
    """
    reference_set = EmbeddingSet([np.asarray(reference, float)])
    evaluated_set = EmbeddingSet([np.asarray(evaluated, float)])
    value, _ = kad_by_file(reference_set, evaluated_set, bandwidth)
    return value


def load_embedding(source: str, device: str = "auto") -> Embedding:
    """Load a Hugging Face CLAP, wav2vec2 or Whisper model as an embedding for KAD, as in kadtk.

    Args:
        source: The model's hub name, or its folder.
        device: "auto", "cpu" or "cuda".

    Returns:
        The embedding, for the argument `embedding` of `evaluate`.

    Raises:
        UserError: if the model cannot be downloaded or read, or is of another kind.
    """
    require_extra("--kad", "transformers", "transformers")
    files = Pretrained("--kad", source, "a CLAP, wav2vec2 or Whisper model", device)
    if files.model_type not in EMBEDDERS:
        raise files.refusal(f"its model_type is {files.model_type}")
    embedder = EMBEDDERS[files.model_type](files)
    name = f"{files.model_type}:{source}"
    return Embedding(name, embedder.embed, files.version, embedder.clips, str(files.device))


class EmbeddingSet:
    """The embedding vectors, or rows, of a set of files.

    It is made from each file's vectors [vectors, width]. The kernel's sums are computed on
    `device`.

    Attributes:
        rows: The vectors of all files, one after another, as [vectors, width].
        counts: Each file's number of vectors [files].
        owners: The index of each vector's file [vectors].
    """

    def __init__(self, files: Sequence[NDArray], device: str = "cpu"):
        self.rows = torch.from_numpy(np.concatenate(files)).to(device)
        self.counts = np.array([len(rows) for rows in files])
        self.owners = torch.from_numpy(np.repeat(np.arange(len(files)), self.counts)).to(device)
        self._median: float | None = None
        self._within: dict[float, tuple[float, NDArray]] = {}

    def median_distance(self) -> float:
        """Return the median Euclidean distance between two vectors, among at most 8,000."""
        if self._median is None:
            order = torch.randperm(len(self.rows), generator=torch.Generator().manual_seed(0))
            sample = self.rows.cpu()[order[:_MEDIAN_POINTS]]
            self._median = float(torch.pdist(sample.double()).median())
        return self._median

    def mean_within(self, sigma: float) -> tuple[float, NDArray]:
        """Average the Gaussian kernel of width `sigma` over all pairs of different vectors.

        Returns:
            The mean, and the means [files] that result from leaving out each file.
        """
        if sigma not in self._within:
            by_file, _, within_file = _kernel_sums(self, self, sigma)
            total = by_file.sum()
            n = len(self.rows)
            n_left = n - self.counts
            # The sums include each row paired with itself, for which the kernel is 1.
            mean = (total - n) / (n * (n - 1))
            sums_left = total - 2 * by_file + within_file - n_left
            self._within[sigma] = (mean, _ratio(sums_left, n_left * (n_left - 1)))
        return self._within[sigma]


def kad_by_file(
    reference: EmbeddingSet, evaluated: EmbeddingSet, bandwidth: Bandwidth
) -> tuple[float, NDArray[np.float64]]:
    """Return the KAD between two sets of the same files, and a value for each file [files].

    KAD is not a mean over files, and one file's vectors are not independent. The files' values are
    jackknife pseudo-values under a fixed kernel, centred on KAD. So their mean is KAD, its
    standard error is the jackknife's, and two systems' values can be paired like any metric's.
    They are NaN if there are too few files to leave one out. Both sets must be in one order.
    """
    files = len(reference.counts)
    undefined = np.full(files, math.nan)
    if min(len(reference.rows), len(evaluated.rows)) < 2:
        return math.nan, undefined
    sigma = (reference if bandwidth == "reference" else evaluated).median_distance()
    if not sigma > 0:
        return math.nan, undefined

    first, first_without = reference.mean_within(sigma)
    second, second_without = evaluated.mean_within(sigma)
    by_reference, by_evaluated, own = _kernel_sums(reference, evaluated, sigma)
    total = by_reference.sum()
    n = len(reference.rows)
    m = len(evaluated.rows)
    value = 100 * (first + second - 2 * total / (n * m))

    pairs_left = (n - reference.counts) * (m - evaluated.counts)
    across_without = _ratio(total - by_reference - by_evaluated + own, pairs_left)
    without = 100 * (first_without + second_without - 2 * across_without)
    return float(value), value + (files - 1) * (without.mean() - without)


def _kernel_sums(first: EmbeddingSet, second: EmbeddingSet, sigma: float) -> NDArray[np.float64]:
    """Return three sums of the kernel for each file, as [3, files].

    A pair is a row of `first` and a row of `second`. The sums are over the pairs whose first row
    belongs to the file, over those whose second row does, and over those in which both do.
    """
    sums = torch.zeros(3, len(first.counts), dtype=torch.float64, device=first.rows.device)
    for x, x_owners in _blocks(first):
        for y, y_owners in _blocks(second):
            kernel = torch.cdist(x.double(), y.double()).square_().div_(-2 * sigma**2).exp_()
            sums[0].index_add_(0, x_owners, kernel.sum(1))
            sums[1].index_add_(0, y_owners, kernel.sum(0))
            sums[2].index_add_(0, x_owners, kernel.mul_(x_owners[:, None] == y_owners).sum(1))
    return sums.cpu().numpy()


def _blocks(rows: EmbeddingSet) -> list[tuple[Tensor, Tensor]]:
    """Split a set's embedding vectors, and their files' indices, into blocks of `_BLOCK`."""
    return list(zip(rows.rows.split(_BLOCK), rows.owners.split(_BLOCK), strict=True))


def _ratio(sums: NDArray, counts: NDArray) -> NDArray[np.float64]:
    """Divide, with NaN where a count is zero."""
    return sums / np.where(counts > 0, counts, math.nan)
