"""BS.1770 loudness of a mono clip, as audiotools measures it, without its set-up cost."""

import functools
import math
from array import array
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
    meter = Meter(rate)
    for piece in pieces:
        meter.add(piece)
    return meter.loudness()


class Meter:
    """The gated mean power of 400 ms blocks that start every 100 ms."""

    def __init__(self, rate: int):
        self.rate, self.length = rate, 0
        self._energies = array("d")  # of each 100 ms
        self._state, self._rest = np.zeros((2, 2)), np.zeros(0)

    def add(self, samples: NDArray) -> None:
        if len(samples):
            # The offset keeps the filter's tail out of denormal numbers, which are very slow.
            samples, hop = samples + np.float64(1e-20), self.rate // 10
            weighted, self._state = sosfilt(_k_weighting(self.rate), samples, zi=self._state)
            rest = np.concatenate([self._rest, np.square(weighted)])
            whole = len(rest) // hop * hop
            self._energies.extend(rest[:whole].reshape(-1, hop).sum(1))
            self._rest, self.length = rest[whole:], self.length + len(samples)

    def loudness(self) -> float:
        """In LUFS. Add nothing afterwards."""
        # audiotools pads a short clip to half a second.
        self.add(np.zeros(max(0, self.rate // 2 - self.length)))
        by_hop = np.concatenate([self._energies, [self._rest.sum()] if len(self._rest) else []])
        power = np.convolve(by_hop, np.ones(4), "valid") / (4 * (self.rate // 10))
        power = power[power > 10 ** ((SILENT + 0.691) / 10)]
        if not len(power):
            return SILENT
        return -0.691 + 10 * math.log10(power[power > 0.1 * power.mean()].mean())
