"""A user's adapter, which is a `protocols.ResidualCodec`, and guards on what it does by itself."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from harp_dac.families.adapter_check import check_adapter, evaluating
from harp_dac.families.base import DAC_LOUDNESS, BaseCodec, Network
from harp_dac.families.stages import Estimator, StageResult, Stages
from harp_dac.kernels.autograd import is_in_backward
from harp_dac.kernels.inference.prepare import frozen
from harp_dac.support.errors import UserError


class AdaptedCodec(BaseCodec):
    """A model that runs its own stages."""

    pads_audio = True
    takes_only_mono = False
    quantizes_frames_alone = False

    def __init__(self, model: Any):
        super().__init__(model)
        self.sample_rate = int(model.sample_rate)
        self.hop_length = int(model.hop_length)
        self.n_codebooks = model.n_codebooks
        self.codebook_size = getattr(model, "codebook_size", 0)
        self.loudness = getattr(model, "loudness", DAC_LOUDNESS)
        self._stages = _OwnStages(model)

    @cached_property
    def latent_dim(self) -> int:  # type: ignore[override]
        silence = next(self.model.parameters()).new_zeros(1, 1, self.sample_rate)
        with evaluating(self.model, silence):
            return self.encoder(silence).shape[1]

    def read_stages(self, for_inference: bool = False) -> Stages:
        return _OwnStages(frozen(self.model)) if for_inference else self._stages

    def prepare(self, name: str) -> Network:
        return getattr(frozen(self.model), name)  # It may be a method.

    def quantizer_tensors(self) -> dict[str, Tensor]:
        tensors = self.model.state_dict().items()
        return {name: x for name, x in tensors if not name.startswith(("encoder.", "decoder."))}

    def check(self, audio: Tensor) -> tuple[int, ...] | None:
        return check_adapter(self, self.pad(audio).to(next(self.model.parameters())))


class _OwnStages(Stages):
    def __init__(self, model: Any):
        super().__init__()
        self._model = model
        self._passes_gradients = False

    def run(
        self, z: Tensor, detach_residual: bool = False, estimator: Estimator | None = None
    ) -> Iterator[StageResult]:
        """Call the model's `quantize` once, and give every output the latent's frame rate."""
        stages = list(self._model.quantize(z))
        if len(stages) != self._model.n_codebooks or any(len(stage) != 3 for stage in stages):
            raise ValueError(
                f"quantize must give (output, codes, loss) for each of the n_codebooks = "
                f"{self._model.n_codebooks} stages. Its {len(stages)} results do not fit that."
            )
        results = []
        for index, (output, codes, loss) in enumerate(stages):
            if output.dim() != 3 or len(output) != len(z) or z.shape[-1] % output.shape[-1]:
                raise ValueError(
                    f"stage {index}: the output {list(output.shape)} must be [batch, channels, "
                    f"frames], with frames that divide those of the latent {list(z.shape)}"
                )
            output = output.repeat_interleave(z.shape[-1] // output.shape[-1], -1)
            loss = torch.as_tensor(0.0 if loss is None else loss).to(z)
            loss = loss if loss.shape == (len(z),) else loss.mean()
            results.append(StageResult(output, loss, torch.zeros_like(loss), codes, z))
        if z.requires_grad and self._model.training and not self._passes_gradients:
            total = torch.stack([result.output for result in results]).sum(0)
            self._passes_gradients = _check_gradients(total, z)
        return iter(results)

    def embed(self, codes: Tensor) -> Tensor:
        if not hasattr(self._model, "embed"):
            raise UserError(
                f"{type(self._model).__name__} cannot decode, since it has no method embed(codes). "
                "See docs/codecs.md."
            )
        return self._model.embed(codes.long())

    @contextmanager
    def guard_updates(self, z: Tensor, all_reduce: Callable[[Tensor], object]) -> Iterator[None]:
        """Undo the changes to the model's buffers if any process's `z` is not finite.

        They are also undone in a pass without gradients, which is no step of training.

        Raises:
            RuntimeError: If the processes have changed their buffers in different ways.
        """
        if is_in_backward():
            raise RuntimeError(
                "activation checkpointing would run this quantizer twice, and so update its "
                "codebooks twice. Checkpoint the encoder and the decoder, and not the whole call."
            )
        before = {name: buffer.clone() for name, buffer in self._model.named_buffers()}
        yield
        pairs = [(new, before[name]) for name, new in self._model.named_buffers() if name in before]
        pairs = [(new, old) for new, old in pairs if new.shape == old.shape]
        change = z.new_zeros((), dtype=torch.float64)
        for new, old in pairs:
            if new.is_floating_point():
                change = change + torch.where(new == old, 0, new.detach() - old).abs().sum()
        sums = torch.stack([(~z.isfinite().all()).to(change), change**0, change, change**2])
        if torch.is_grad_enabled():
            all_reduce(sums)
        failures, processes, total, squares = sums
        if not failures and squares * processes > total**2 * (1 + 1e-10):
            raise RuntimeError(
                "the quantizer updates its codebooks differently on each process, so they would "
                "drift apart. Have it sum its statistics over the processes, as ResidualVQ does "
                "with sync_codebook=True."
            )
        if failures or not torch.is_grad_enabled():
            for new, old in pairs:
                new.data.copy_(old)


def _check_gradients(quantized: Tensor, z: Tensor) -> bool:
    """Raise if no gradient passes from `quantized` to `z`. Return whether this batch could tell."""
    gradient = None
    if quantized.requires_grad:
        # A constant could cancel by chance, as it does in a normalisation.
        probe = torch.arange(quantized.numel(), device=z.device).cos().view_as(quantized)
        (gradient,) = torch.autograd.grad(
            (quantized * probe).sum(), z, retain_graph=True, allow_unused=True
        )
    if gradient is None or not gradient.any():
        raise RuntimeError(
            "the quantizer passes no gradient to the encoder, which would never learn. In "
            "quantize, give each stage's output as residual + (output - residual).detach()."
        )
    return bool(gradient.isfinite().all())
