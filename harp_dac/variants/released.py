"""This module has the bands of the HARP authors' released code, which differ from their paper's."""

import torch
from torch import Tensor, nn

from harp_dac.method.bands import GaussianBands, bell


class ReleasedBands(GaussianBands):
    """The bands of the HARP authors' code, which are Gaussians above a floor that is learned too.

    A band's standard deviation is softplus(width) + 1 mel bins, and the floor is a sigmoid.

    Args:
        n_groups: The number of bands.
        n_mels: The number of mel bins.
        floor: The first value of the floor's logit, so 0.3 gives a floor of 0.57.
        learn: Whether the centres, the widths and the floor are trained.
    """

    def __init__(self, n_groups: int, n_mels: int, floor: float = 0.3, learn: bool = True):
        super().__init__(n_groups, n_mels, floor, learn)
        self.floor_logit = nn.Parameter(torch.tensor(floor), learn)

    def _unnormalised(self, bins: Tensor) -> Tensor:
        widths = nn.functional.softplus(self.widths) + 1
        return bell(bins, self.centres, widths, self.floor_logit.sigmoid())
