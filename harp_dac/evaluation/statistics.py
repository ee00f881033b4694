"""Means over files, with percentile bootstrap intervals."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

RESAMPLES = 2000


def describe(values: ArrayLike) -> dict[str, Any]:
    """The mean of the defined values and its 95% interval; the others are counted."""
    every = np.asarray(values, float)
    defined = every[np.isfinite(every)]
    low = high = None
    if len(defined) > 1:
        options = {"n_resamples": RESAMPLES, "batch": 10**7 // len(defined) + 1, "rng": 0}
        found = stats.bootstrap([defined], np.mean, method="percentile", **options)
        low, high = map(float, found.confidence_interval)
    return {
        "mean": float(defined.mean()) if len(defined) else None,
        "low": low,
        "high": high,
        "n": len(defined),
        "undefined": len(every) - len(defined),
    }


def seed_margin(first: Sequence[float], second: Sequence[float]) -> float:
    """Half the width of the 95% t interval of a difference between two means over seeds.

    Both sides share one variance, so one of them may be a single run.
    """
    with warnings.catch_warnings(action="ignore"):
        interval = stats.ttest_ind(first, second).confidence_interval()
    return float(np.nan_to_num((interval.high - interval.low) / 2))
