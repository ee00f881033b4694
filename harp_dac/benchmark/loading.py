"""Clips a second from one loader process, beside audiotools' `AudioLoader`."""

import time
from typing import Any
from unittest import mock

import numpy as np
import soundfile
from audiotools.core import util
from audiotools.data.datasets import AudioLoader

from harp_dac.data.listing import Finder
from harp_dac.data.loader import ExcerptLoader
from harp_dac.support.errors import UserError

_ROUNDS, _CLIPS_A_ROUND = 5, 100


def compare_loaders(folder: str, duration: float) -> dict[str, Any]:
    """Both read the same files in the same order, and look for excerpts above -40 LUFS."""
    files = Finder().list_source(folder)
    stock = AudioLoader([folder], ext=sorted({"." + path.rpartition(".")[2] for path in files}))
    loaders = {"stock": stock, "harp_dac": ExcerptLoader([files])}
    seconds = dict.fromkeys(loaders, 0.0)

    def info(path: str) -> util.Info:  # audiotools 0.7.2 asks torchaudio, which no longer knows
        found = soundfile.info(path)
        return util.Info(found.samplerate, found.frames)

    with mock.patch.object(util, "info", info):
        for turn in range(_ROUNDS + 1):
            for name, loader in loaders.items():
                started = time.perf_counter()
                for index in range(turn * _CLIPS_A_ROUND, (turn + 1) * _CLIPS_A_ROUND):
                    try:
                        loader(np.random.RandomState(index), 44100, duration, global_idx=index)
                    except (RuntimeError, IndexError) as error:
                        raise UserError(f"{folder}: the {name} loader failed: {error}") from None
                seconds[name] += (time.perf_counter() - started) * (turn > 0)  # the first warms up
    return {
        name: {
            "clips_per_second": _ROUNDS * _CLIPS_A_ROUND / spent,
            "speed_ratio": seconds["stock"] / spent,
        }
        for name, spent in seconds.items()
    }
