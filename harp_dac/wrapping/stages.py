"""Run the stages for `Harp`, and update a DAC's codebooks once for each step of the optimiser."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from harp_dac.kernels.autograd import is_in_backward
from harp_dac.method.draws import RandomChoices
from harp_dac.method.quantizer import GroupQuantizer, Quantized
from harp_dac.wrapping.processes import Processes


@dataclass
class _Step:
    """The micro-batches since the optimiser last changed the model.

    Attributes:
        start: The codebooks and their counts before the first of them.
        statistics: Their `Quantized.statistics`, summed over them and over the processes.
        weights: A sample of the model's weights after the last of them.
        entries: The codebooks after the last of them.
    """

    start: list[Tensor]
    statistics: Tensor
    weights: Tensor
    entries: Tensor


class SteppedQuantizer(GroupQuantizer):
    """A `GroupQuantizer` whose codebooks follow an optimiser that it cannot see.

    The codebooks are updated at the end of each backward pass, since any may be a step's last. If
    the model's weights are unchanged at the next batch, the caller is accumulating gradients. That
    batch then meets the codebooks as they were before the step, and its update replaces the
    earlier one. Micro-batches thus give the update of one joined batch.

    A codebook is frozen if its `requires_grad` is off, or its stage is in eval mode. That flag is
    therefore left to the user. The optimiser skips a moving average because its `grad` is None.
    """

    _step: _Step | None = None

    def quantize(
        self, model: nn.Module, z: Tensor, draws: RandomChoices, processes: Processes
    ) -> Quantized:
        """Quantize `z` [B, D, frames], and have its backward pass, if any, update the codebooks."""
        self.all_reduce = processes.all_reduce
        learns = [stage.training and stage.codebook.weight.requires_grad for stage in self.stages]
        self.frozen = not any(learns)
        with self._as_the_step_began(model):
            quantized = self(z, draws=draws, update=False)
        waiting = [] if quantized.statistics is None else [quantized.statistics]
        averaged = [
            entries for entries in self.codebooks if self.uses_ema and entries.requires_grad
        ]
        if averaged:  # `DistributedDataParallel` waits for their gradients.
            quantized.latents = quantized.latents + 0 * sum(entries[0, 0] for entries in averaged)
        queue = torch.autograd.Variable._execution_engine.queue_callback

        def drop_gradients() -> None:
            for entries in averaged:
                entries.grad = None

        if is_in_backward():  # Reentrant checkpointing's inner pass may end before the outer one.
            queue(lambda: queue(drop_gradients))

        def on_gradient(gradient: Tensor | None) -> None:
            # Queued twice, it runs after `DistributedDataParallel` has written the gradients.
            queue(lambda: queue(drop_gradients))
            if waiting and gradient is not None:  # A second pass through the graph finds none.
                if self._step:  # Activation checkpointing may be about to repeat a stage.
                    self._set_state(self._step.start)
                statistics = torch.where(gradient.isfinite().all(), waiting.pop(), torch.nan)
                # In mid-pass, processes that drew other dropout could order our all-reduce
                # differently among those of `DistributedDataParallel`.
                queue(lambda: self._update(model, statistics, learns, processes))

        if quantized.latents.requires_grad:
            quantized.latents.register_hook(on_gradient)
        return quantized

    @property
    def _state(self) -> list[Tensor]:
        return [tensor.data for tensor in (*self.codebooks, *self.averages.buffers())]

    @contextmanager
    def _as_the_step_began(self, model: nn.Module) -> Iterator[None]:
        step = self._step
        if step and self.uses_ema and _differ(self._all_entries(), step.entries):
            # The caller has loaded other codebooks, to which the counts do not belong.
            self.averages.started.fill_(False)
            step = None
        if step is None or _differ(_sample_of_weights(model), step.weights):
            self._step = None
            yield
            return
        latest = [tensor.clone() for tensor in self._state]
        try:
            self._set_state(step.start)
            yield
        finally:
            self._set_state(latest)

    def _update(
        self, model: nn.Module, statistics: Tensor, learns: list[bool], processes: Processes
    ) -> None:
        processes.all_reduce(statistics)
        if self._step is None:
            start = [tensor.clone() for tensor in self._state]
        else:
            start, statistics = self._step.start, self._step.statistics + statistics
            self._set_state(start)
        codebooks = [  # A frozen codebook's update goes to a copy.
            entries if is_learning else entries.detach().clone()
            for entries, is_learning in zip(self.codebooks, learns, strict=True)
        ]
        self.averages.update(codebooks, statistics, statistics.isfinite().all())
        # One non-finite micro-batch spoils the gradients of those before it, so they go with it.
        statistics = torch.where(statistics.isfinite().all(), statistics, 0)
        self._step = _Step(start, statistics, _sample_of_weights(model), self._all_entries())

    def _all_entries(self) -> Tensor:
        return torch.cat([codebook.detach().flatten() for codebook in self.codebooks])

    def _set_state(self, values: list[Tensor]) -> None:
        for tensor, value in zip(self._state, values, strict=True):
            tensor.copy_(value)

    def forget_step(self) -> None:
        """Take the next batch for the first of a step, as it is after loading a checkpoint."""
        self._step = None


def _sample_of_weights(model: nn.Module) -> Tensor:
    """Return a few numbers of each parameter. Fused optimisers leave no other trace of a step."""
    return torch.cat([parameter.detach().flatten()[:16] for parameter in model.parameters()])


def _differ(now: Tensor, before: Tensor) -> bool:
    if (now.device, now.dtype, now.shape) != (before.device, before.dtype, before.shape):
        return True
    return bool((now != before).any())
