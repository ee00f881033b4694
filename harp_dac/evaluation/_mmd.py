"""This module estimates KAD, a scaled squared maximum mean discrepancy (MMD), and its jackknife."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Bandwidth = Literal["reference", "evaluated"]
"""The set whose median pairwise distance is the width of KAD's Gaussian kernel."""

WORST = 200.0  # The kernel lies between 0 and 1, so no KAD is higher.
_MEDIAN_POINTS = 8000  # The median distance is taken among at most this many rows.
_BLOCK = 2048  # Kernel matrices are made in squares of this size, so that memory stays linear.


class EmbeddingSet:
    """The embedding vectors, or rows, of a set of files.

    Args:
        files: Each file's embedding vectors [vectors, width].
        device: Where the kernel's sums are computed.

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
