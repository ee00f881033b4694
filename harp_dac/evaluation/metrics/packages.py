"""Call the packages that compute STOI, PESQ and ViSQOL.

The functions run in a child process, which starts quickly because this module does not import
torch. Each takes a mono reference and an estimate of the same length, at `rate` Hz. It returns NaN
where its package gives no score, whichever of the two signals is the cause.
"""

import functools
import logging
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
import soxr
from numpy.typing import NDArray

if TYPE_CHECKING:
    from visqol import VisqolApi

Samples = NDArray[np.float32]


def stoi(reference: Samples, estimate: Samples, rate: int) -> float:
    """Return pystoi's score for two signals [samples], or NaN if there is too little speech."""
    import pystoi

    with warnings.catch_warnings():
        # pystoi warns of too little speech, and returns 1e-5 as if it were a score.
        warnings.filterwarnings("error", "Not enough STFT frames")
        try:
            return float(pystoi.stoi(reference.astype(float), estimate.astype(float), rate))
        except (RuntimeWarning, ValueError):
            return math.nan


def pesq(reference: Samples, estimate: Samples, rate: int) -> float:
    """Return wide-band PESQ for two signals [samples], resampled to 16 kHz, or NaN."""
    import pesq as package

    signals = [soxr.resample(signal, rate, 16000) for signal in (reference, estimate)]
    try:
        return float(package.pesq(16000, *signals))
    except (package.PesqError, ValueError):
        return math.nan


def visqol(mode: str, reference: Samples, estimate: Samples, rate: int) -> float:
    """Return ViSQOL for two signals [samples], or NaN. `mode` is "audio" or "speech"."""
    model_rate = 16000 if mode == "speech" else 48000
    signals = [soxr.resample(x.astype(float), rate, model_rate) for x in (reference, estimate)]
    try:
        with np.errstate(all="ignore"):
            result = _visqol_api(mode).measure_from_arrays(signals[0], signals[1], model_rate)
    except (ValueError, IndexError):  # The signal is too short for one patch.
        return math.nan
    return float(result.moslqo)


@functools.cache
def _visqol_api(mode: str) -> "VisqolApi":
    from visqol import VisqolApi

    logging.getLogger("visqol").setLevel(logging.ERROR)
    api = VisqolApi()
    # By default the mapping depends on whether another package happens to be installed.
    api.create(mode, use_lattice_model=False)
    return api
