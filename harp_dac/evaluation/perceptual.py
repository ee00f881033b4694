"""STOI, PESQ and ViSQOL, from their packages. An undefined score is NaN."""

import functools
import importlib.util
import logging
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import soxr

from harp_dac.data.streams import Block
from harp_dac.method.measures import SILENCE
from harp_dac.support.errors import UserError


def stoi(reference: Block, estimate: Block, rate: int) -> float:
    import pystoi

    with warnings.catch_warnings():
        # pystoi warns of too little speech, and returns 1e-5 as if it were a score.
        warnings.filterwarnings("error", "Not enough STFT frames")
        try:
            return float(pystoi.stoi(reference.astype(float), estimate.astype(float), rate))
        except (RuntimeWarning, ValueError):
            return math.nan


def pesq(reference: Block, estimate: Block, rate: int) -> float:
    """Wide-band, at 16 kHz."""
    import pesq as package

    try:
        return float(
            package.pesq(16000, *(soxr.resample(x, rate, 16000) for x in (reference, estimate)))
        )
    except (package.PesqError, ValueError):
        return math.nan


def visqol(mode: str, reference: Block, estimate: Block, rate: int) -> float:
    own_rate = 16000 if mode == "speech" else 48000
    signals = (soxr.resample(x.astype(float), rate, own_rate) for x in (reference, estimate))
    try:
        with np.errstate(all="ignore"):
            return float(_visqol_api(mode).measure_from_arrays(*signals, own_rate).moslqo)
    except (ValueError, IndexError):  # too short for one patch
        return math.nan


@functools.cache
def _visqol_api(mode: str) -> Any:
    from visqol import VisqolApi

    logging.getLogger("visqol").setLevel(logging.ERROR)
    api = VisqolApi()
    # Not left to whether another package happens to be installed, or scores would differ.
    api.create(mode, use_lattice_model=False)
    return api


METRICS: dict[str, Callable[[Block, Block, int], float]] = {
    "stoi": stoi,
    "pesq": pesq,
    "visqol": functools.partial(visqol, "audio"),
    "visqol_speech": functools.partial(visqol, "speech"),
}


def score(name: str, reference: Block, estimate: Block, rate: int) -> float:
    if reference.var(dtype=float) <= SILENCE or len(reference) < rate // 4:
        return math.nan
    return METRICS[name](reference, estimate, rate)


def check_installed(name: str) -> None:
    package = name.partition("_")[0]
    if name != "stoi" and importlib.util.find_spec(package) is None:
        raise UserError(f"{name} needs an extra: in the checkout, pip install '.[{package}]'")
