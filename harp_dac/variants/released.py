"""The bands of the authors' released code, which are not their paper's."""

import torch
from torch import Tensor, nn

from harp_dac.method.bands import GaussianBands, bell


class ReleasedBands(GaussianBands):
    """Widths pass through softplus + 1, and the floor, learned, a sigmoid."""

    def __init__(self, n_groups: int, n_mels: int, floor: float = 0.3, learn: bool = True):
        super().__init__(n_groups, n_mels, floor, learn)
        self.floor_logit = nn.Parameter(torch.tensor(floor), learn)

    def _unnormalised(self, bins: Tensor) -> Tensor:
        widths = nn.functional.softplus(self.widths) + 1
        return bell(bins, self.centres, widths, self.floor_logit.sigmoid())
