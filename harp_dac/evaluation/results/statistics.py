"""Means over files with bootstrap intervals, and margins over seeds."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from harp_dac.report.schema import Statistic

RESAMPLES = 2000
"""The number of resamples behind a percentile bootstrap interval."""


def describe(
    values: ArrayLike, weights: ArrayLike | None = None, recordings: Sequence[str] | None = None
) -> Statistic:
    """Return the mean of a metric over the files, with its bootstrap confidence interval.

    `values` [files] is NaN where the metric is undefined. `weights` [files] can be the files'
    numbers of words, for example, and by default they are equal. Files that are segments of the
    same of `recordings` [files] are not independent, so they are resampled together. The interval
    is at 95%, and `Statistic` describes the result.
    """
    every = np.asarray(values, float)
    is_defined = np.isfinite(every)
    shares = (np.ones(len(every)) if weights is None else np.asarray(weights, float))[is_defined]
    names = np.arange(len(every)) if recordings is None else np.array(recordings)
    places = np.unique(names[is_defined], return_inverse=True)[1]
    data = [np.bincount(places, own) for own in (shares * every[is_defined], shares)]
    count = len(data[0])
    low = high = None
    if count > 1:
        found = stats.bootstrap(
            data,
            _mean,
            method="percentile",
            paired=True,
            n_resamples=RESAMPLES,
            batch=10**7 // count + 1,  # This bounds the memory.
            rng=0,
        )
        low, high = map(float, found.confidence_interval)
    return {
        "mean": float(_mean(data[0], data[1])) if count else None,
        "low": low,
        "high": high,
        "n": len(shares),
        "recordings": count,
        "undefined": len(every) - len(shares),
    }


def describe_seeds(
    values: NDArray, weights: NDArray | None, recordings: Sequence[str]
) -> Statistic:
    """Do as `describe` for the mean of `values` [seeds, files], and add the spread of the seeds."""
    found = describe(values.mean(0), weights, recordings)
    if len(means := seed_means(values, weights)) > 1:
        found["seed_sd"] = float(np.std(means, ddof=1))
    return found


def seed_means(values: NDArray, weights: NDArray | None) -> list[float]:
    """Return each seed's mean over the files on which its values [seeds, files] are defined."""
    if weights is None:
        weights = np.ones(values.shape[1])
    means = []
    for row in values:
        is_defined = np.isfinite(row)
        if is_defined.any():
            means.append(float(np.average(row[is_defined], weights=weights[is_defined])))
    return means


def _mean(sums: NDArray, weights: NDArray, axis: int = -1) -> NDArray:
    return sums.sum(axis) / weights.sum(axis)


def seed_margin(first: Sequence[float], second: Sequence[float]) -> float:
    """Return half the width of the 95% t interval of a difference between two means over seeds.

    Each argument holds one recipe's score for each random seed. The two are assumed to have equal
    variances, so one of them may be a single run. The result is 0 if the interval is undefined.
    """
    with warnings.catch_warnings(action="ignore"):
        interval = stats.ttest_ind(first, second).confidence_interval()
    return float(np.nan_to_num((interval.high - interval.low) / 2))
