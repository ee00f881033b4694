"""BS.1770 loudness of a mono clip, as audiotools measures it, without its set-up cost."""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from pyloudnorm import IIRfilter
from scipy.signal import sosfilt

SILENT = -70.0  # LUFS


@functools.cache
def _k_weighting(rate: int) -> NDArray[np.float64]:
    shelf = IIRfilter(4.0, 1 / math.sqrt(2), 1500.0, rate, "high_shelf")
    high_pass = IIRfilter(0.0, 0.5, 38.0, rate, "high_pass")
    return np.array([[*stage.b, *stage.a] for stage in (shelf, high_pass)])


def loudness(samples: NDArray[np.float32], rate: int) -> float:
    block, hop = int(0.4 * rate), int(0.4 * rate * 0.25)
    length = max(len(samples), rate // 2)
    # The offset keeps the filter's tail out of denormal numbers, which are very slow.
    padded = np.full(length, 1e-20)
    padded[: len(samples)] += samples
    weighted = sosfilt(_k_weighting(rate), padded)
    starts = range(0, length - block + hop, hop)
    power = np.array([np.square(weighted[s : s + block]).sum() for s in starts]) / block
    power = power[power > 10 ** ((SILENT + 0.691) / 10)]
    if not len(power):
        return SILENT
    return -0.691 + 10 * math.log10(power[power > 0.1 * power.mean()].mean())
