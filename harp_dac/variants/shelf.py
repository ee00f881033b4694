"""Targets that ask of each tier only the bands that its groups stand for. Not in the paper."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.method.draws import on_device
from harp_dac.method.groups import StageGroups
from harp_dac.plugins.batch import Batch
from harp_dac.plugins.registry import register_target

_ORDER = 8  # the amplitude falls by 48 dB an octave above the edge


def shelved(
    audio: Tensor, n_groups: NDArray[np.int64], groups: StageGroups, depth_db: float
) -> Tensor:
    """`audio` [B, 1, samples], lowered by `depth_db` above each example's last active band.

    The filter has zero phase. An example with all its groups is returned as it is.
    """
    length = audio.shape[-1]
    size = length + groups.sample_rate // 50  # room for the filter's tails, which would wrap
    hz = torch.fft.rfftfreq(size, 1 / groups.sample_rate, device=audio.device, dtype=audio.dtype)
    edges = on_device(np.asarray(groups.band_edges, np.float32)[n_groups], audio)
    shelf = 10 ** (-depth_db / 20)
    gain = shelf + (1 - shelf) / (1 + (hz / edges[:, None, None]) ** _ORDER)
    lowered = torch.fft.irfft(torch.fft.rfft(audio, size) * gain, size)[..., :length]
    return torch.where(on_device(n_groups < len(groups), audio)[:, None, None], lowered, audio)


@register_target("shelf")
def _shelf(groups: StageGroups, config: Any) -> Callable[[Batch], Tensor]:
    return lambda batch: shelved(batch.real, batch.n_groups, groups, config.run.shelf_db)
