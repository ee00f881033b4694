"""A step's bookkeeping: weight the losses, and collect the values to log."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

GRAD_NORM = "grad_norm/"
"""The prefix under which a loss's gradient norm at the waveform is logged."""


class LossAccumulator:
    """An accumulator that weights one step's losses, and sums the values to log.

    Every value and gradient is scaled by its micro-batch's share. Their sums over micro-batches
    and processes are therefore the means over the global batch.

    Args:
        weights: Each loss's weight. A loss that is left out has weight 0.
        share: One micro-batch's share of the global batch.
        loss_scale: fp16's loss scale, a scalar that is 1 at other precisions.
        log_all: Whether the losses of weight 0 are computed too.
        with_norms: Whether to measure each weighted loss's gradient norm at the waveform.

    Attributes:
        scale: The factor by which every loss is multiplied before `backward`.
        logs: The values logged so far, as scalars on the device.
    """

    def __init__(
        self,
        weights: Mapping[str, float],
        share: float,
        loss_scale: Tensor,
        log_all: bool,
        with_norms: bool,
    ):
        self.weights = defaultdict(float, weights)
        self.share = share
        self.loss_scale = loss_scale
        self.log_all = log_all
        self.scale = loss_scale * share
        self.logs: dict[str, Tensor] = {}
        self._with_norms = [name for name in weights if weights[name] and with_norms]
        # A key is a loss's name and a waveform's id, and a value is that waveform and its
        # gradient. The waveform is held so that no other tensor takes its id.
        self._gradients: dict[tuple[str, int], tuple[Tensor, Tensor]] = {}

    def log(self, name: str, value: Tensor) -> None:
        """Add a micro-batch's scalar `value`, times its share of the batch, to `logs[name]`."""
        self.logs[name] = self.logs.get(name, 0) + value.detach().float() * self.share

    def weigh(self, losses: Mapping[str, Tensor], *waveforms: Tensor | None) -> Tensor:
        """Log the scalar `losses`, and return their weighted sum.

        With `with_norms`, their gradients are also measured at the decodes `waveforms`.
        """
        total = torch.zeros_like(self.scale)
        for name, loss in losses.items():
            self.log(name, loss)
            if self.weights[name]:
                weighted = self.weights[name] * loss
                total = total + weighted
                for waveform in waveforms:
                    self.record_gradient(name, weighted, waveform)
        self.log("loss", total)
        return total

    def record_gradient(self, name: str, weighted: Tensor, waveform: Tensor | None) -> None:
        """Keep the gradient of a loss with respect to `waveform`, so that its norm can be logged.

        `weighted` is the loss `name` times its weight. Without `with_norms`, this does nothing.
        """
        if name not in self._with_norms or waveform is None:
            return
        if weighted.requires_grad and waveform.requires_grad:
            (gradient,) = torch.autograd.grad(
                weighted * self.scale, waveform, retain_graph=True, materialize_grads=True
            )
            # In torch 2.9, the zeros that stand for a missing gradient require grad themselves.
            gradient = gradient.detach() / self.loss_scale
            key = (name, id(waveform))
            if key in self._gradients:
                gradient = self._gradients[key][1] + gradient
            self._gradients[key] = (waveform, gradient)

    def to_sum(self) -> list[Tensor]:
        """Return the logged scalars, in the same order on every process, for an in-place sum.

        It first adds the squared gradient norms to `logs`. Call `results` after the all-reduce.
        """
        for name in self._with_norms:
            self.logs[GRAD_NORM + name] = torch.zeros_like(self.scale)
        for (name, _), (_, gradient) in self._gradients.items():
            self.logs[GRAD_NORM + name] += gradient.square().sum()
        return [self.logs[name] for name in sorted(self.logs)]

    def results(self) -> dict[str, Tensor]:
        """Return the global batch's logs. Call it once the tensors of `to_sum` are summed."""
        names = [GRAD_NORM + name for name in self._with_norms]
        return self.logs | {name: self.logs[name].sqrt() for name in names}
