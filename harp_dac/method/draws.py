"""A step's random choices, as a pure function of seed, step and index in the global batch.

A resumed run, and a run on any number of processes, therefore sees the same choices.
They are made on the host, so acting on them never waits for the device.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_DROPOUT, _SUBSAMPLE, _REVIVAL, _GROUP = range(4)


@dataclass(frozen=True)
class Draws:
    """The choices for examples `start` to `start + size` of a global batch of `total`."""

    seed: int
    step: int
    start: int
    size: int
    total: int

    @classmethod
    def fresh(cls, size: int) -> "Draws":
        """Choices for a whole batch, from torch's global generator."""
        return cls(int(torch.randint(2**31, (), device="cpu")), 0, 0, size, size)

    def active_groups(
        self, n_groups: int, dropout: float, together: bool = False
    ) -> NDArray[np.int64]:
        """Group dropout: with probability `dropout`, n groups with weight n; else all.

        `together` gives the whole batch one draw.
        """
        dropped, which = self._uniform(_DROPOUT, self.total, 2)[self._indices * (not together)].T
        cumulative = np.cumsum(np.arange(1, n_groups + 1))
        drawn = np.searchsorted(cumulative, which * cumulative[-1], side="right") + 1
        return np.where(dropped < dropout, drawn, n_groups)

    def active_stages(self, n_stages: int, dropout: float) -> NDArray[np.int64]:
        """DAC's dropout: the first `dropout` of the batch keep a uniform number of stages."""
        drawn = 1 + (self._uniform(_DROPOUT, self.total)[self._indices] * n_stages).astype(int)
        return np.where(self._indices < int(self.total * dropout), drawn, n_stages)

    def one_in(self, n: int) -> NDArray[np.bool_]:
        """Choose one of every `n` consecutive examples, each with probability exactly 1/n."""
        block, place = np.divmod(self._indices, n)
        return (self._uniform(_SUBSAMPLE, self.total)[block] * n).astype(int) == place

    def one_group(self, active_groups: NDArray[np.int64]) -> NDArray[np.int64]:
        """For each example, one of its active groups, all equally likely."""
        return (self._uniform(_GROUP, self.total)[self._indices] * active_groups).astype(int)

    def frames(self, count: int, n_frames: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """`count` (example, frame) pairs of the global batch; examples count from `start`."""
        example, frame = self._uniform(_REVIVAL, count, 2).T
        return (example * self.total).astype(int) - self.start, (frame * n_frames).astype(int)

    @property
    def _indices(self) -> NDArray[np.int64]:
        return np.arange(self.start, self.start + self.size)

    def _uniform(self, stream: int, *shape: int) -> NDArray[np.float64]:
        return np.random.default_rng([self.seed, self.step, stream]).random(shape)


def on_device(values: NDArray, like: Tensor) -> Tensor:
    """Host values on `like`'s device, without waiting for work queued there."""
    host = torch.from_numpy(np.ascontiguousarray(values))
    # A copy from pageable memory may wait after all.
    return (host.pin_memory() if like.is_cuda else host).to(like.device, non_blocking=True)
