"""Measure the ITU-R BS.1770 loudness of audio.

The meter agrees with that of audiotools, but designs its filters only once for each sample rate.
"""

import functools
import math
from array import array
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from pyloudnorm import IIRfilter
from scipy.signal import sosfilt

SILENT = -70.0
"""The loudness of silence in LUFS, which is also the standard's absolute gate."""

_OFFSET_DB = -0.691  # The standard adds this to a power in dB to give LUFS.
_HOPS_PER_BLOCK = 4
_SURROUND_WEIGHT = 1.41  # of the fourth and fifth channels


@functools.cache
def _k_weighting(rate: int) -> NDArray[np.float64]:
    """Return the standard's weighting filter as second-order sections [2, 6]."""
    shelf = IIRfilter(4.0, 1 / math.sqrt(2), 1500.0, rate, "high_shelf")
    high_pass = IIRfilter(0.0, 0.5, 38.0, rate, "high_pass")
    return np.array([[*stage.b, *stage.a] for stage in (shelf, high_pass)])


def loudness(samples: NDArray[np.float32], rate: int) -> float:
    """Return the loudness in LUFS of mono `samples` [samples] at `rate` Hz."""
    return stream_loudness([samples], rate)


def stream_loudness(pieces: Iterable[NDArray[np.float32]], rate: int) -> float:
    """Return the loudness in LUFS of mono audio at `rate` Hz that comes in `pieces` [samples]."""
    meter = Meter(rate)
    for piece in pieces:
        meter.add(piece)
    return meter.loudness()


class Meter:
    """A loudness meter for mono audio at `rate` Hz that is added piece by piece.

    Loudness is the mean K-weighted power of 400 ms blocks that begin every 100 ms. Two gates leave
    out the blocks below -70 LUFS, and then those 10 dB below the mean of the rest.

    Attributes:
        length: The number of samples added so far.
    """

    def __init__(self, rate: int):
        self.rate = rate
        self.length = 0
        self._hop = rate // 10
        self._hop_energies = array("d")
        self._filter_state = np.zeros((2, 2))
        self._leftover = np.zeros(0)  # the squared samples that do not fill a hop yet

    def add(self, samples: NDArray) -> None:
        """Add the next `samples` [samples]."""
        if len(samples) == 0:
            return
        # The offset keeps the filter's tail out of denormal numbers, which are very slow.
        weighted, self._filter_state = sosfilt(
            _k_weighting(self.rate), samples + np.float64(1e-20), zi=self._filter_state
        )
        squares = np.concatenate([self._leftover, np.square(weighted)])
        in_whole_hops = len(squares) // self._hop * self._hop
        self._hop_energies.extend(squares[:in_whole_hops].reshape(-1, self._hop).sum(1))
        self._leftover = squares[in_whole_hops:]
        self.length += len(samples)

    def loudness(self) -> float:
        """Return the loudness in LUFS. This pads short audio, so add nothing afterwards."""
        return joint_loudness([self])

    def block_powers(self) -> NDArray[np.float64]:
        # audiotools pads a short clip to half a second.
        self.add(np.zeros(max(0, self.rate // 2 - self.length)))
        energies = np.array(self._hop_energies)
        if len(self._leftover) > 0:
            energies = np.append(energies, self._leftover.sum())
        block_energies = np.convolve(energies, np.ones(_HOPS_PER_BLOCK), "valid")
        return block_energies / (_HOPS_PER_BLOCK * self._hop)


def joint_loudness(channels: list[Meter]) -> float:
    """Return the loudness in LUFS of a recording, given a meter for each of its channels."""
    powers = channels[0].block_powers()
    for index, meter in enumerate(channels[1:], 1):
        powers = powers + (_SURROUND_WEIGHT if index in (3, 4) else 1) * meter.block_powers()
    powers = powers[powers > 10 ** ((SILENT - _OFFSET_DB) / 10)]
    if len(powers) == 0:
        return SILENT
    powers = powers[powers > 0.1 * powers.mean()]
    return _OFFSET_DB + 10 * math.log10(powers.mean())
