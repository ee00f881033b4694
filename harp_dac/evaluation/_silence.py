"""This module finds where a decoder has fallen silent, and penalises its scores for that.

Most metrics were not made for such a decode, and can prefer it to a poor one: silence has an SNR
of 0 dB, and matches every band in which the reference is empty. So the share of a decode that is
silent is found here, and each metric counts that share at its worst value.
"""

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.metrics import BANDS
from harp_dac.method.measures import MAX_DB, SILENCE

# These are the metrics' worst values. The two distances have no upper limit, so we take the
# distance between silence and a spectrum whose magnitude is 1 in every bin. That is 5 at each of
# the seven mel scales, and 10 at each of the two STFT scales.
_HIGHEST = {"mel_distance": 35.0, "stft_distance": 20.0}
LOWEST = {"stoi": 0.0, "pesq": 1.0, "visqol": 1.0, "visqol_speech": 1.0, "si_sdr": -MAX_DB}
LOWEST |= {f"snr_{band}": -MAX_DB for band in BANDS}

_SILENT = 1e-8  # A decode is silent if it has less than this share of the reference's energy.
_AUDIBLE = 1e-4  # A frame with less than this share of the loudest frame's energy is a pause.
_FRAME_SECONDS = 0.05


def silent_share(reference: Block, decode: Block, rate: int) -> float:
    """Return the share of the reference's audible frames in which the decode is silent.

    Both signals are [samples]. A constant counts as silence. Muting the reference's pauses is
    no failure, so the result is 0 for a reference that is silent itself.
    """
    n_frames = max(1, round(len(reference) / (_FRAME_SECONDS * rate)))
    reference_power = _frame_powers(reference, n_frames)
    decode_power = _frame_powers(decode, n_frames)
    is_audible = reference_power > max(_AUDIBLE * reference_power.max(), SILENCE)
    if not is_audible.any():
        return 0.0
    is_silent = decode_power < _SILENT * reference_power
    return float(is_silent[is_audible].mean())


def with_silence(metric: str, value: float, share: float) -> float:
    """Return `share * worst + (1 - share) * value`, where `worst` is the metric's worst score.

    `share` is the silent share of the decode. A NaN `value` stays NaN, and a NaN `share` counts
    as 0.
    """
    if not share > 0:
        return value
    worst = LOWEST.get(metric, 0.0)
    if metric in _HIGHEST:
        worst = max(_HIGHEST[metric], value)
    return share * worst + (1 - share) * value


def _frame_powers(signal: Block, n_frames: int) -> NDArray[np.float64]:
    return np.array([frame.var(dtype=float) for frame in np.array_split(signal, n_frames)])
