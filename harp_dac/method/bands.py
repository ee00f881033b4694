"""Each group's soft preference for a part of the mel axis."""

import torch
from torch import Tensor, nn

MIN_WIDTH = 0.1  # mel bins


class GaussianBands(nn.Module):
    """w_k(m) proportional to floor + (1 - floor) * exp(-(m - centre_k)^2 / (2 width_k^2)).

    Centres and widths are in mel bins. Train them without weight decay, which would drag
    every centre towards the bass.
    """

    def __init__(self, n_groups: int, n_mels: int, floor: float = 0.3, learn: bool = True):
        super().__init__()
        if not 0 <= floor <= 1:
            raise ValueError(f"floor must lie in [0, 1], got {floor}")
        self.n_mels = n_mels
        self.floor = floor
        self.centres = nn.Parameter(n_mels * (torch.arange(n_groups) + 0.5) / n_groups, learn)
        self.widths = nn.Parameter(torch.full((n_groups,), n_mels / (3 * n_groups)), learn)

    def forward(self) -> Tensor:
        """Weights [groups, mels] that sum to one over the bins."""
        self.project()
        bins = torch.arange(self.n_mels, device=self.centres.device)
        distance = (bins - self.centres[:, None]) / self.widths[:, None]
        weights = self.floor + (1 - self.floor) * torch.exp(-0.5 * distance.square())
        return weights / weights.sum(1, keepdim=True)

    def project(self) -> None:
        """Put back what an optimiser step pushed out of range.

        A clamp inside the graph would stop the gradient for good once a value crossed it.
        """
        self.centres.data.clamp_(0, self.n_mels - 1)
        self.widths.data.clamp_(min=MIN_WIDTH)
