"""BS.1770 loudness of a mono clip, as audiotools measures it, without its set-up cost."""

import functools
import math
from collections.abc import Iterable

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
    return stream_loudness([samples], rate)


def stream_loudness(pieces: Iterable[NDArray[np.float32]], rate: int) -> float:
    """The gated mean power of 400 ms blocks that start every 100 ms, in LUFS."""
    hop, energies = rate // 10, []
    state, rest, length = np.zeros((2, 2)), np.zeros(0), 0

    def add(samples: NDArray) -> None:
        nonlocal state, rest, length
        if len(samples):
            # The offset keeps the filter's tail out of denormal numbers, which are very slow.
            weighted, state = sosfilt(_k_weighting(rate), samples + np.float64(1e-20), zi=state)
            rest = np.concatenate([rest, np.square(weighted)])
            whole = len(rest) // hop * hop
            energies.append(rest[:whole].reshape(-1, hop).sum(1))
            rest, length = rest[whole:], length + len(samples)

    for piece in pieces:
        add(piece)
    add(np.zeros(max(0, rate // 2 - length)))  # audiotools pads a short clip to half a second
    by_hop = np.concatenate([*energies, [rest.sum()] if len(rest) else []])
    power = np.convolve(by_hop, np.ones(4), "valid") / (4 * hop)
    power = power[power > 10 ** ((SILENT + 0.691) / 10)]
    if not len(power):
        return SILENT
    return -0.691 + 10 * math.log10(power[power > 0.1 * power.mean()].mean())
