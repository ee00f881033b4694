"""A step's bookkeeping: the losses' weights, the values to log, and gradient norms."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

GRAD_NORM = "grad_norm/"


class Tally:
    """Values and gradients add up to the whole batch's, over micro-batches and processes.

    Args:
        share: of one micro-batch in the whole batch.
        log_all: compute the losses of weight zero too.
        with_norms: measure each loss's gradient at the waveforms that it is `watch`ed on.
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
        self.share, self.loss_scale, self.log_all = share, loss_scale, log_all
        self.scale = loss_scale * share  # the factor of every backward pass
        self.logs: dict[str, Tensor] = {}
        self._watched = [name for name in weights if weights[name] and with_norms]
        # The waveform is held so that no other takes its id.
        self._gradients: dict[tuple[str, int], tuple[Tensor, Tensor]] = {}

    def log(self, name: str, value: Tensor) -> None:
        self.logs[name] = self.logs.get(name, 0) + value.detach().float() * self.share

    def weigh(self, losses: Mapping[str, Tensor], *waveforms: Tensor | None) -> Tensor:
        """Log `losses`, and return their weighted sum."""
        total = torch.zeros_like(self.scale)
        for name, loss in losses.items():
            self.log(name, loss)
            if self.weights[name]:
                weighted = self.weights[name] * loss
                total = total + weighted
                for waveform in waveforms:
                    self.watch(name, weighted, waveform)
        self.log("loss", total)
        return total

    def watch(self, name: str, weighted: Tensor, waveform: Tensor | None) -> None:
        if name not in self._watched or waveform is None:
            return
        if weighted.requires_grad and waveform.requires_grad:
            (gradient,) = torch.autograd.grad(
                weighted * self.scale, waveform, retain_graph=True, materialize_grads=True
            )
            gradient = gradient.detach() / self.loss_scale  # torch 2.9's zeros ask for a graph
            _, before = self._gradients.get((name, id(waveform)), (None, 0))
            self._gradients[name, id(waveform)] = waveform, before + gradient

    def to_sum(self) -> list[Tensor]:
        """The same list on every process, to be summed in place before `results`."""
        self.logs |= {GRAD_NORM + name: torch.zeros_like(self.scale) for name in self._watched}
        for (name, _), (_, gradient) in self._gradients.items():
            self.logs[GRAD_NORM + name] += gradient.square().sum()
        return [self.logs[name] for name in sorted(self.logs)]

    def results(self) -> dict[str, Tensor]:
        return self.logs | {GRAD_NORM + n: self.logs[GRAD_NORM + n].sqrt() for n in self._watched}
