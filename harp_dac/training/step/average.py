"""A moving average of the generator's weights."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class WeightAverage:
    """An exponential moving average of a model's parameters.

    After n updates, the weights of update i count in proportion to decay^(n - i), and the initial
    weights do not count at all.

    A `decay` of 0 turns the average off: it then holds no tensors, and `bool()` of it is False.

    Attributes:
        tensors: The averaged parameters by name.
        count: The number of updates so far, a scalar on the device.
    """

    def __init__(self, model: nn.Module, decay: float):
        self.decay = decay
        self._current = {n: p.detach() for n, p in model.named_parameters() if decay}
        self.tensors = {name: tensor.clone() for name, tensor in self._current.items()}
        self.count = torch.zeros((), dtype=torch.long, device=next(model.parameters()).device)

    def __bool__(self) -> bool:
        return bool(self.decay)

    def update(self, accept: Tensor) -> None:
        """Add the model's present weights to the average, unless the scalar `accept` is false."""
        if not self:
            return
        self.count += accept
        share = (1 - self.decay) / (1 - self.decay ** self.count.clamp(min=1).double())
        averages = list(self.tensors.values())
        gaps = torch._foreach_sub(list(self._current.values()), averages)
        torch._foreach_mul_(gaps, (share * accept).float())
        torch._foreach_add_(averages, gaps)

    def restart(self) -> None:
        """Reset the average to the model's present weights, and its count of updates to zero.

        Call this after loading or initialising the model's weights.
        """
        self.restore(self._current, torch.zeros_like(self.count))

    def restore(self, tensors: Mapping[str, Tensor], count: Tensor) -> None:
        """Load the `tensors` and the `count` of a saved average."""
        for name, average in self.tensors.items():
            average.copy_(tensors[name])
        self.count.copy_(count)

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Put the averaged weights into the model for the duration of the context."""
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _swap(self) -> None:
        for name, current in self._current.items():
            held = current.clone()
            current.copy_(self.tensors[name])
            self.tensors[name].copy_(held)
