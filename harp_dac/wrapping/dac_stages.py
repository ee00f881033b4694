"""Run a DAC's stages for `Harp`, and update their codebooks once for each step of the optimiser."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor, nn

from harp_dac.method.draws import RandomChoices, process_count
from harp_dac.method.quantizer import GroupQuantizer, Quantized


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


class DacStages(GroupQuantizer):
    """A `GroupQuantizer` whose codebooks follow an optimiser that it cannot see.

    The codebooks are updated at the end of each backward pass, since any may be a step's last. If
    the model's weights are unchanged at the next batch, the caller is accumulating gradients. That
    batch then meets the codebooks as they were before the step, and its update replaces the
    earlier one. Micro-batches thus give the update of one joined batch.
    """

    _step: _Step | None = None

    def set_codebooks_trainable(self, model: nn.Module) -> list[Tensor]:
        """Give gradients only to codebooks that learn by them, and return the others.

        `DistributedDataParallel` would wait for the others' gradients. A frozen quantizer is left
        as it is.
        """
        if not _is_trained(model):
            return []
        for codebook in self.codebooks:
            codebook.requires_grad_(not self.uses_ema)
        return self.codebooks if self.uses_ema else []

    def quantize(self, model: nn.Module, z: Tensor, draws: RandomChoices) -> Quantized:
        """Quantize `z` [B, D, frames], and have its backward pass, if any, update the codebooks."""
        self.frozen = not _is_trained(model)
        with self._as_the_step_began(model):
            quantized = self(z, draws=draws, update=False)
        waiting = [] if quantized.statistics is None else [quantized.statistics]

        def on_gradient(gradient: Tensor) -> None:
            if waiting:  # A second backward pass through the same graph finds none.
                if self._step:  # Activation checkpointing may be about to repeat a stage.
                    self._set_state(self._step.start)
                statistics = torch.where(gradient.isfinite().all(), waiting.pop(), torch.nan)
                # In mid-pass, processes that drew other dropout could order our all-reduce
                # differently among those of `DistributedDataParallel`.
                engine = torch.autograd.Variable._execution_engine
                engine.queue_callback(lambda: self._update(model, statistics))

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

    def _update(self, model: nn.Module, statistics: Tensor) -> None:
        if process_count() > 1:
            dist.all_reduce(statistics)
        if self._step is None:
            start = [tensor.clone() for tensor in self._state]
        else:
            start, statistics = self._step.start, self._step.statistics + statistics
            self._set_state(start)
        self.update_codebooks(statistics)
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


def _is_trained(model: nn.Module) -> bool:
    return any(p.requires_grad for p in model.get_submodule("quantizer").parameters())


def _sample_of_weights(model: nn.Module) -> Tensor:
    """Return a few numbers of each parameter. Fused optimisers leave no other trace of a step."""
    return torch.cat([parameter.detach().flatten()[:16] for parameter in model.parameters()])


def _differ(now: Tensor, before: Tensor) -> bool:
    if (now.device, now.dtype, now.shape) != (before.device, before.dtype, before.shape):
        return True
    return bool((now != before).any())
