"""The shelf, a filter on the training target that asks each tier only for its groups' bands.

It is ours, and not in the paper.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.method.batch import Batch
from harp_dac.method.draws import on_device
from harp_dac.method.groups import StageGroups

_ORDER = 8  # Above the edge, the amplitude falls by 48 dB an octave.


def shelved(
    audio: Tensor, n_groups: NDArray[np.int64], groups: StageGroups, depth_db: float
) -> Tensor:
    """Attenuate each example above the band of its last active group, with a zero-phase filter.

    Args:
        audio: The examples [B, 1, samples].
        n_groups: Each example's number of active groups [B].
        groups: The groups, whose nominal bands are used.
        depth_db: The attenuation far above the band's edge, in dB.

    Returns:
        Audio of the same shape. An example whose groups are all active is unchanged.
    """
    length = audio.shape[-1]
    # The padding takes the filter's tails, which would otherwise wrap around.
    size = length + groups.sample_rate // 50
    hz = torch.fft.rfftfreq(size, 1 / groups.sample_rate, device=audio.device, dtype=audio.dtype)
    edges = on_device(np.asarray(groups.band_edges, np.float32)[n_groups], audio)
    shelf = 10 ** (-depth_db / 20)
    gain = shelf + (1 - shelf) / (1 + (hz / edges[:, None, None]) ** _ORDER)
    lowered = torch.fft.irfft(torch.fft.rfft(audio, size) * gain, size)[..., :length]
    return torch.where(on_device(n_groups < len(groups), audio)[:, None, None], lowered, audio)


@dataclass
class Shelf:
    """The target `shelf`, which attenuates `Batch.real` above each example's last active band.

    It is a `protocols.TargetForTiers`.
    """

    groups: StageGroups
    depth_db: float

    @property
    def needs_group_dropout(self) -> bool:
        return self.depth_db > 0

    def __call__(self, batch: Batch) -> Tensor:
        return shelved(batch.real, batch.n_groups, self.groups, self.depth_db)
