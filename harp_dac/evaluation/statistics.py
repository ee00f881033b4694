"""Means over files, with percentile bootstrap intervals."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

RESAMPLES = 2000


def describe(values: ArrayLike) -> dict[str, Any]:
    """The mean of the defined values and its 95% interval; the others are counted."""
    every = np.asarray(values, float)
    defined = every[np.isfinite(every)]
    low = high = None
    if len(defined) > 1:
        low, high = np.percentile(_weights(len(defined)) @ defined, [2.5, 97.5]).tolist()
    return {
        "mean": float(defined.mean()) if len(defined) else None,
        "low": low,
        "high": high,
        "n": len(defined),
        "undefined": len(every) - len(defined),
    }


@functools.lru_cache(4)
def _weights(n: int) -> NDArray[np.float64]:
    return np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), RESAMPLES) / n
