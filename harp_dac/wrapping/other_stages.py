"""Run the stages of a `protocols.ResidualCodec` for `Harp`, and guard what they do themselves."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from harp_dac.kernels.precision import at_least_float32, without_autocast
from harp_dac.method.draws import RandomChoices, on_device
from harp_dac.method.groups import StageGroups
from harp_dac.method.protocols import ResidualCodec
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import is_in_backward
from harp_dac.wrapping.processes import Processes


class _Results(NamedTuple):
    """What `ResidualCodec.quantize` gave, with every output at the latent's frame rate."""

    outputs: list[Tensor]
    codes: list[Tensor]
    losses: list[Tensor]


class OtherStages(nn.Module):
    """Group dropout over a quantizer that runs and updates its own stages."""

    def __init__(self, groups: StageGroups, dropout: float):
        super().__init__()
        if not 0 <= dropout <= 1:
            raise ValueError(f"dropout must lie in [0, 1], got {dropout}")
        self.groups = groups
        self.dropout = dropout
        self._passes_gradients = False

    def quantize(
        self, model: nn.Module, z: Tensor, draws: RandomChoices, processes: Processes
    ) -> Quantized:
        """Quantize `z` [B, D, frames] in training, with one call of the model's `quantize`."""
        if is_in_backward():
            raise RuntimeError(
                "activation checkpointing would run this quantizer twice, and so update its "
                "codebooks twice. Checkpoint the encoder and the decoder, and not the whole call."
            )
        with _guarding_buffers(model, z, processes):
            outputs, codes, losses = self._run(model, z)
        if z.requires_grad and not self._passes_gradients:
            self._passes_gradients = _check_gradients(torch.stack(outputs).sum(0), z)

        n_groups = draws.active_groups(len(self.groups), self.dropout)
        is_active = on_device(np.arange(len(self.groups))[:, None] < n_groups, z)
        latents = []
        total = z.new_zeros(())
        for stages, active in zip(self.groups.stages, is_active, strict=True):
            latent = torch.stack([outputs[stage] for stage in stages]).sum(0)
            latents.append(latent * active[:, None, None])
            for stage in stages:
                is_by_example = losses[stage].shape == active.shape
                total = total + (losses[stage] * active if is_by_example else losses[stage]).mean()
        return Quantized(
            latents=torch.stack(latents),
            n_groups=n_groups,
            codes=_stacked(codes),
            commitment_loss=total,
            codebook_loss=z.new_zeros(()),
            statistics=None,
            draws=draws,
            projected=[z],
        )

    def reconstruct(
        self, model: nn.Module, padded: Tensor, n_quantizers: int | None = None
    ) -> dict[str, Tensor]:
        """Return DAC's dict for audio of whole frames, from the model's parts."""
        codec = cast(ResidualCodec, model)
        encoded = at_least_float32(codec.encoder(padded))
        outputs, codes, losses = (part[:n_quantizers] for part in self._run(model, encoded))
        z = torch.stack(outputs).sum(0)
        return {
            "audio": codec.decoder(z),
            "z": z,
            "codes": _stacked(codes),
            "latents": encoded,
            "vq/commitment_loss": torch.stack([loss.mean() for loss in losses]).sum(),
            "vq/codebook_loss": z.new_zeros(()),
        }

    def _run(self, model: nn.Module, z: Tensor) -> _Results:
        with without_autocast(z):
            stages = list(cast(ResidualCodec, model).quantize(z))
        if len(stages) != self.groups.n_codebooks or any(len(stage) != 3 for stage in stages):
            raise ValueError(
                f"quantize must give (output, codes, loss) for each of the n_codebooks = "
                f"{self.groups.n_codebooks} stages. Its {len(stages)} results do not fit that."
            )
        results = _Results([], [], [])
        for index, (output, codes, loss) in enumerate(stages):
            if output.dim() != 3 or len(output) != len(z) or z.shape[-1] % output.shape[-1]:
                raise ValueError(
                    f"stage {index}: the output {list(output.shape)} must be [batch, channels, "
                    f"frames], with frames that divide those of the latent {list(z.shape)}"
                )
            results.outputs.append(output.repeat_interleave(z.shape[-1] // output.shape[-1], -1))
            results.codes.append(codes)
            results.losses.append(torch.as_tensor(0.0 if loss is None else loss).to(z))
        return results


def _stacked(codes: Sequence[Tensor]) -> Tensor:
    """Return the codes as [B, stages, frames], or as a list if their frame rates differ."""
    is_one_rate = all(stage.shape == codes[0].shape for stage in codes)
    return torch.stack(list(codes), 1) if is_one_rate else cast(Tensor, list(codes))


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


@contextmanager
def _guarding_buffers(model: nn.Module, z: Tensor, processes: Processes) -> Iterator[None]:
    """Undo the changes to the model's buffers if any process's `z` is not finite.

    Raises:
        RuntimeError: If the processes have changed their buffers in different ways.
    """
    before = {name: buffer.clone() for name, buffer in model.named_buffers()}
    yield
    pairs = [(new, before[name]) for name, new in model.named_buffers() if name in before]
    pairs = [(new, old) for new, old in pairs if new.shape == old.shape]
    change = z.new_zeros(())
    for new, old in pairs:
        if new.is_floating_point():
            change = change + torch.where(new == old, 0, new.detach() - old).abs().sum()
    is_bad = ~z.isfinite().all()
    if processes.size > 1:
        extremes = torch.stack([is_bad.to(change), change, -change])
        processes.all_reduce(extremes, "MAX")
        is_bad = extremes[0] > 0
        if not is_bad and not torch.isclose(extremes[1], -extremes[2], rtol=1e-5):
            raise RuntimeError(
                "the quantizer updates its codebooks differently on each process, so they would "
                "drift apart. Have it sum its statistics over the processes, as ResidualVQ does "
                "with sync_codebook=True."
            )
    for new, old in pairs:
        new.data.copy_(torch.where(is_bad, old, new))
