"""The random choices of a training step, such as dropout.

They depend only on the seed, the step and the index in the global batch. A resumed run, and a run
on any number of processes, therefore sees the same choices. They are made on the host, so acting on
them never waits for the device.
"""

from dataclasses import dataclass

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor

# Each kind of choice has a stream of random numbers of its own.
_DROPOUT, _SUBSAMPLE, _REVIVAL, _GROUP = range(4)


@dataclass(frozen=True)
class RandomChoices:
    """The random choices of one step, such as dropout, for a slice of its global batch.

    The slice is the `size` examples from index `start`. `total` is the size of the global batch,
    over all processes and micro-batches, and `step` is the number of steps done before this one.
    """

    seed: int
    step: int
    start: int
    size: int
    total: int

    @classmethod
    def fresh(cls, size: int) -> "RandomChoices":
        """Return choices for a batch of `size` examples, seeded from torch's global generator."""
        seed = int(torch.randint(2**31, (), device="cpu"))
        return cls(seed, step=0, start=0, size=size, total=size)

    def active_groups(
        self, n_groups: int, dropout: float, together: bool = False
    ) -> NDArray[np.int64]:
        """Return each example's number of active groups [size] under the paper's group dropout.

        With the probability `dropout`, an example keeps a random number n of groups, where n is
        drawn with a probability in proportion to n. The other examples keep all groups. With
        `together`, one draw serves the whole global batch.
        """
        indices = np.zeros_like(self._indices) if together else self._indices
        dropped, which = self._uniform(_DROPOUT, self.total, 2)[indices].T
        cumulative = np.cumsum(np.arange(1, n_groups + 1))
        drawn = np.searchsorted(cumulative, which * cumulative[-1], side="right") + 1
        return np.where(dropped < dropout, drawn, n_groups)

    def active_stages(self, n_stages: int, dropout: float) -> NDArray[np.int64]:
        """Return each example's number of active stages [size] under DAC's quantizer dropout.

        `dropout` is the share of the global batch, from its beginning, whose examples keep a
        uniformly drawn number of stages. The other examples keep all stages.
        """
        drawn = 1 + (self._uniform(_DROPOUT, self.total)[self._indices] * n_stages).astype(int)
        return np.where(self._indices < int(self.total * dropout), drawn, n_stages)

    def one_in(self, n: int) -> NDArray[np.bool_]:
        """Return a mask [size] that chooses one of every `n` consecutive examples.

        Each example is chosen with a probability of exactly 1/n.
        """
        block, place = np.divmod(self._indices, n)
        return (self._uniform(_SUBSAMPLE, self.total)[block] * n).astype(int) == place

    def one_group(self, active_groups: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the index of one active group for each example [size], drawn uniformly.

        `active_groups` holds each example's number of active groups [size].
        """
        return (self._uniform(_GROUP, self.total)[self._indices] * active_groups).astype(int)

    def frames(self, count: int, n_frames: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Draw `count` random frames from the global batch, whose examples have `n_frames` each.

        Returns:
            Each frame's example [count], and its index in that example [count]. Examples are
            counted from `start`. One outside `range(size)` is in another micro-batch or process.
        """
        example, frame = self._uniform(_REVIVAL, count, 2).T
        return (example * self.total).astype(int) - self.start, (frame * n_frames).astype(int)

    @property
    def _indices(self) -> NDArray[np.int64]:
        return np.arange(self.start, self.start + self.size)

    def _uniform(self, stream: int, *shape: int) -> NDArray[np.float64]:
        return np.random.default_rng([self.seed, self.step, stream]).random(shape)


def process_count() -> int:
    """Return the size of torch's default process group, or 1 if there is none."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def on_device(values: NDArray, like: Tensor) -> Tensor:
    """Copy the array `values` to the device of `like`, without waiting for work queued there."""
    host = torch.from_numpy(np.ascontiguousarray(values))
    if like.is_cuda:
        host = host.pin_memory()  # A copy from pageable memory may wait after all.
    return host.to(like.device, non_blocking=True)
