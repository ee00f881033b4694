"""Find a system's delay, polarity and level from all its files, and undo them.

Each file's `Offset` is only a vote. Fitting each file by itself would flatter a noisy codec, so all
files get the one `Alignment` on which most of them agree.
"""

import functools
import itertools
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from statistics import median, median_low
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.signal import correlate

from harp_dac.data.audio.streams import Block, Stacked, cut
from harp_dac.evaluation.matching.bandwidth import BIN_HZ, filtered, sinc_taps, spectrogram
from harp_dac.method.measures import SILENCE

_LONGEST_DELAY = 1.0  # seconds, either way
_CLEAR = 1.5  # A correlation's peak counts if it is this many times as high as any other.
_LEAST_CORRELATION = 0.2  # at that peak
_LEAST_PERIODIC_CORRELATION = 0.7
_ENVELOPE_RATE = 1000
_ENVELOPE_MARGIN = 0.02  # seconds
_FEWEST_VOTES = 0.1  # as a share of the files


class Offset(NamedTuple):
    """How one piece of a decode lies against its reference.

    Attributes:
        rate: The decode's own sample rate in Hz.
        delay: The seconds by which it is late.
        delay_margin: Another delay fits it too if it is within this many seconds.
        polarity: 1 or -1, or 0 if only the envelopes are alike, as with a vocoder.
        level: The dB by which it is too loud.
        level_margin: Another level fits it too if it is within this many dB.
        is_periodic: Whether it is a steady tone, which fits nearly as well at each half period.
    """

    rate: int
    delay: float
    delay_margin: float
    polarity: int
    level: float
    level_margin: float
    is_periodic: bool


class Alignment(NamedTuple):
    """What is undone in all decodes of one tier. The default undoes nothing.

    Attributes:
        seconds: The delay, if it lasts equally long at every sample rate.
        samples: The delay, if it has equally many samples at every rate, as MP3's does.
        is_whole: Whether the delay is rounded to whole samples of each decode.
        polarity: 1 or -1.
        level: The dB by which the decodes are too loud.
    """

    seconds: float = 0.0
    samples: int = 0
    is_whole: bool = True
    polarity: int = 1
    level: float = 0.0

    def delay(self, rate: int) -> float:
        """Return the delay in samples of a decode whose own rate is `rate` Hz."""
        samples = self.seconds * rate + self.samples
        return round(samples) if self.is_whole else samples


def measure_offset(reference: Block, decode: Block, rate: int, own_rate: int) -> Offset | None:
    """Compare two signals [samples] at `rate` Hz. Return None if no one delay stands out."""
    if min(reference.var(dtype=float), decode.var(dtype=float)) <= SILENCE:
        return None
    reference, decode = reference - reference.mean(), decode - decode.mean()
    lag, polarity = _correlation_peak(reference, decode, rate, whitening=0.7)
    is_periodic = False
    if not polarity:
        lag, polarity = _best_period(reference, decode, rate)
        is_periodic = bool(polarity)
    if not polarity:
        hop = rate // _ENVELOPE_RATE or 1
        first, second = (_envelope(signal, hop) for signal in (reference, decode))
        lag, sign = _correlation_peak(first, second, rate // hop, whitening=0.5)
        if sign <= 0:
            return None
        lag *= hop
    original, decoded = (spectrogram(own, rate) for own in _overlap(reference, decode, lag))
    cross = (decoded * original.conj()).sum(0, dtype=complex)
    original, decoded = np.abs(original), np.abs(decoded)
    powers = [np.square(own, dtype=float).sum(0) for own in (original, decoded)]
    if not cross.any():
        return None
    # The poorer a decode is, the less its delay and its level are defined.
    coherence = min(float(np.abs(cross).sum() / math.sqrt(powers[0].sum() * powers[1].sum())), 1)
    delay, delay_margin = lag / rate, _ENVELOPE_MARGIN
    if polarity:
        # A band in which the waveforms are unlike says nothing of the delay.
        cross *= np.abs(cross) ** 2 / np.maximum(powers[0] * powers[1], 1e-300)
        omega = 2 * np.pi * np.arange(len(cross)) / (rate // BIN_HZ)
        delay += _refine_peak(polarity * cross, omega) / rate
        # At this lag, the error that the lag causes equals that of the decode.
        tolerable = math.sqrt((1 - coherence**2) / np.average(omega**2, weights=np.abs(cross)))
        delay_margin = 2 * tolerable / rate + 0.5 / own_rate
    level_margin = min(1 - 20 * math.log10(coherence), 6)
    level = _level(original, decoded)
    return Offset(own_rate, delay, delay_margin, polarity, level, level_margin, is_periodic)


def _envelope(signal: Block, hop: int) -> NDArray:
    return np.sqrt(
        np.add.reduceat(np.square(np.diff(signal, prepend=0)), range(0, len(signal), hop))
    )


def _correlation_peak(
    reference: NDArray, decode: NDArray, rate: int, whitening: float
) -> tuple[int, int]:
    """Return the lag and the sign of the cross-correlation's peak, or zeros if it is not clear.

    Whitening keeps a loud tone, which fits at every period, from deciding.
    """
    reach = _reach(reference, rate)
    size = fft.next_fast_len(len(reference) + reach, real=True)
    first, second = (fft.rfft(_tapered(signal), size) for signal in (reference, decode))
    cross = second * first.conj()
    cross /= np.maximum(np.abs(cross), 1e-30) ** whitening
    by_lag = np.roll(fft.irfft(cross, size), reach)[: 2 * reach + 1]
    heights = np.abs(by_lag)
    best = int(heights.argmax())
    sign = int(np.sign(by_lag[best]))
    # The peak's own slopes end where the correlation changes its sign.
    ends = np.flatnonzero(sign * by_lag <= 0)
    before, after = ends[ends < best], ends[ends > best]
    if not len(before) or not len(after):
        return 0, 0
    rival = max(heights[: before[-1] + 1].max(), heights[after[0] :].max())
    first, second = (
        own - own.mean(dtype=float) for own in _overlap(reference, decode, best - reach)
    )
    least = _LEAST_CORRELATION * np.linalg.norm(first) * np.linalg.norm(second)
    is_clear = heights[best] > _CLEAR * rival and sign * (first @ second) > least
    return (best - reach, sign) if is_clear else (0, 0)


def _best_period(reference: Block, decode: Block, rate: int) -> tuple[int, int]:
    """Return the lag and sign at which the reference explains most of the decode, or else zeros."""
    reach, last = _reach(reference, rate), len(reference) - 1
    original, decoded = reference.astype(float), decode.astype(float)
    by_lag = correlate(decoded, original, method="fft")[last - reach : last + reach + 1]
    sums = np.r_[0, np.cumsum(original**2)]
    lags = np.arange(-reach, reach + 1)
    energies = sums[last + 1 - lags.clip(0)] - sums[(-lags).clip(0)]  # of the overlapping part
    fits = by_lag / np.sqrt(np.maximum(energies, 1e-6 * sums[-1]) * (decoded @ decoded))
    best = int(np.abs(fits).argmax())
    if abs(fits[best]) < _LEAST_PERIODIC_CORRELATION:
        return 0, 0
    return best - reach, int(np.sign(fits[best]))


def _reach(reference: NDArray, rate: int) -> int:
    return min(round(_LONGEST_DELAY * rate), len(reference) * 3 // 4)


def _overlap(reference: NDArray, decode: NDArray, lag: int) -> tuple[NDArray, NDArray]:
    common = len(reference) - abs(lag)
    return reference[max(-lag, 0) :][:common], decode[max(lag, 0) :][:common]


def _tapered(signal: NDArray) -> NDArray:
    """Centre a signal, and fade its ends, which would otherwise match any other's."""
    steps = np.arange(len(signal), dtype=np.float32)
    ramp = np.minimum(50 * steps / len(signal), 1)
    centred = signal - signal.mean()
    return centred / max(np.abs(centred).max(), 1e-30) * ramp * ramp[::-1]


def _refine_peak(cross: NDArray, omega: NDArray) -> float:
    """Return the lag near 0 that best fits a cross-spectrum at the angular frequencies `omega`."""
    cross = cross / np.sqrt(np.maximum(np.abs(cross), 1e-60))
    curvature = (omega**2 * np.abs(cross)).sum() or 1
    lag = 0.0
    for _ in range(20):
        lag -= (omega * (cross * np.exp(1j * omega * lag)).imag).sum() / curvature
    return float(lag)


def _level(original: NDArray, decoded: NDArray) -> float:
    """Return the median ratio in dB of two spectrograms' magnitudes, where both are strong.

    Unlike a ratio of energies, it ignores bands that a codec drops and noise that it adds. Unlike a
    projection, it does not take wrong phases for a low level.
    """
    weights = (original.astype(float) * decoded).ravel()
    strong = np.flatnonzero(weights >= weights.mean() / 2)
    ratios = decoded.ravel()[strong].astype(float) / original.ravel()[strong]
    order = ratios.argsort()
    sums = weights[strong][order].cumsum()
    return 20 * math.log10(ratios[order[sums.searchsorted(sums[-1] / 2)]])


def agree_on_alignment(offsets: Sequence[Offset | None]) -> Alignment:
    """Return the delay, the polarity and the level that most files show, each if there is one."""
    votes = [offset for offset in offsets if offset]
    fewest = max(_FEWEST_VOTES * len(offsets), 1)
    if len(votes) < fewest:
        return Alignment()
    alike = [vote for vote in votes if vote.polarity]
    sure = [vote for vote in alike if not vote.is_periodic]
    best = next(own for own in (sure, alike, votes) if len(own) >= fewest)
    found = _agree_on_delay(best)
    if best is not votes and sum(vote.polarity for vote in best) < 0:
        found = found._replace(polarity=-1)
    level = median(vote.level for vote in votes)
    if median(abs(vote.level - level) for vote in votes) > 0.01:
        level = round(level, 2)  # One more file then seldom outdates the cached scores.
    if 2 * sum(abs(vote.level - level) <= vote.level_margin for vote in votes) > len(votes):
        found = found._replace(level=level)
    return found


def _agree_on_delay(votes: Sequence[Offset]) -> Alignment:
    seconds = median_low(vote.delay for vote in votes)
    rate = next(vote.rate for vote in votes if vote.delay == seconds)
    candidates = [
        Alignment(),
        Alignment(round(seconds * rate) / rate),
        Alignment(samples=round(median_low(vote.delay * vote.rate for vote in votes))),
        Alignment(seconds, is_whole=False),
    ]
    misfits = [np.array([_misfit(vote, own) for vote in votes]) for own in candidates]
    costs = [np.minimum(misfit, 1).mean() for misfit in misfits]
    # The plainest delay is taken, unless another fits clearly better.
    index = next(n for n, cost in enumerate(costs) if cost <= 1.1 * min(costs) + 0.002)
    return candidates[index] if (misfits[index] <= 1).mean() > 0.5 else Alignment()


def _misfit(offset: Offset, alignment: Alignment) -> float:
    return abs(offset.delay - alignment.delay(offset.rate) / offset.rate) / offset.delay_margin


def disagreement(offset: Offset, alignment: Alignment, has_level: bool) -> str:
    """Say how a decode is still off once `alignment` is undone, or return an empty string."""
    delay = offset.delay - alignment.delay(offset.rate) / offset.rate
    level = offset.level - alignment.level
    is_shifted = (
        abs(delay) > _ENVELOPE_MARGIN if offset.is_periodic else _misfit(offset, alignment) > 1
    )
    return describe_offset(
        1000 * delay if is_shifted else 0,
        offset.polarity == -alignment.polarity and not offset.is_periodic,
        level if has_level and abs(level) > offset.level_margin else 0,
    )


def describe_offset(delay_ms: float, is_inverted: bool, level_db: float) -> str:
    words = [
        f"{abs(delay_ms):.3f} ms {'late' if delay_ms > 0 else 'early'}" if delay_ms else "",
        "inverted" if is_inverted else "",
        f"{abs(level_db):.1f} dB too {'loud' if level_db > 0 else 'quiet'}" if level_db else "",
    ]
    return ", ".join(filter(None, words))


def aligned(blocks: Iterable[Block], rate: int, alignments: Sequence[Alignment]) -> Iterator[Block]:
    """Undo each tier's alignment in a stream [tiers, samples] at its own `rate`.

    A tier that is early begins with silence. The stream ends with the tier that is latest.
    """
    if all(alignment == Alignment() for alignment in alignments):
        return iter(blocks)
    tiers: list[Iterable[Block]] = [
        _aligned_tier(copy, tier, alignments[tier], rate)
        for tier, copy in enumerate(itertools.tee(blocks, len(alignments)))
    ]
    return iter(functools.reduce(Stacked, tiers))


def _aligned_tier(
    blocks: Iterable[Block], tier: int, alignment: Alignment, rate: int
) -> Iterator[Block]:
    gain = np.float32(alignment.polarity * 10 ** (-alignment.level / 20))
    own: Iterable[Block] = (gain * block[tier : tier + 1] for block in blocks)
    whole = round(delay := alignment.delay(rate))
    if delay != whole:
        own = filtered(own, sinc_taps(advance=delay - whole))
    silence = np.zeros((1, max(-whole, 0)), np.float32)
    return cut(itertools.chain([silence], own), max(whole, 0), sys.maxsize)
