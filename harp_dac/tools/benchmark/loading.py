"""Measure the throughput of one loader process, beside audiotools' `AudioLoader`."""

import time
from contextlib import suppress
from unittest import mock

import numpy as np
import soundfile
from audiotools.core import util
from audiotools.data.datasets import AudioLoader

from harp_dac.data.audio.decoding import open_audio
from harp_dac.data.loader import ExcerptLoader
from harp_dac.data.sources.listing import read_collection
from harp_dac.support.errors import UserError

_ROUNDS = 5
_CLIPS_A_ROUND = 100
_LONGEST_ROUND = 3.0  # seconds


def compare_loaders(folder: str, duration: float) -> dict[str, dict[str, float]]:
    """Time our `ExcerptLoader` and audiotools' `AudioLoader` on the same files in the same order.

    Both look for excerpts of `duration` seconds above -40 LUFS.

    Returns:
        For `stock` and `harp_dac`: `clips_per_second`, and its `speed_ratio` to stock's.

    Raises:
        UserError: if either loader fails on a file.
    """
    collection = read_collection(folder)
    collection.print_remarks()
    files = collection.files
    stock = AudioLoader([folder], ext=sorted({"." + path.rpartition(".")[2] for path in files}))
    loaders = {"stock": stock, "harp_dac": ExcerptLoader([files])}
    seconds = dict.fromkeys(loaders, 0.0)
    clips = dict.fromkeys(loaders, 0)

    others: dict[str, util.Info] = {}

    def info(path: str) -> util.Info:
        """Replace audiotools' function, which calls one that torchaudio has dropped."""
        if path not in others:
            with suppress(soundfile.LibsndfileError):
                found = soundfile.info(path)
                return util.Info(found.samplerate, found.frames)
            with open_audio(path) as file:  # only once for each file, which favours stock
                others[path] = util.Info(file.rate, file.frames)
        return others[path]

    with mock.patch.object(util, "info", info):
        for turn in range(_ROUNDS + 1):
            for name, loader in loaders.items():
                started = time.perf_counter()
                count = 0
                for index in range(turn * _CLIPS_A_ROUND, (turn + 1) * _CLIPS_A_ROUND):
                    try:
                        loader(np.random.RandomState(index), 44100, duration, global_idx=index)
                    except (RuntimeError, IndexError) as error:
                        raise UserError(f"{folder}: the {name} loader failed: {error}") from None
                    count += 1
                    if time.perf_counter() - started > _LONGEST_ROUND:
                        break
                if turn:  # the first round is a warm-up
                    seconds[name] += time.perf_counter() - started
                    clips[name] += count
    return {
        name: {
            "clips_per_second": clips[name] / spent,
            "speed_ratio": clips[name] / spent * seconds["stock"] / clips["stock"],
        }
        for name, spent in seconds.items()
    }
