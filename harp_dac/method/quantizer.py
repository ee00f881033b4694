"""Run a residual quantizer in groups of stages, with group dropout."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Literal, cast

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from harp_dac.families.base import BaseCodec, stack_codes
from harp_dac.families.protocols import Quantizer, Stage, StageOnChannels, implements
from harp_dac.families.stages import Branch, StageResult, Stages
from harp_dac.kernels.precision import at_least_float32, without_autocast
from harp_dac.method.codebooks import CodebookAverages, initialise_stage
from harp_dac.method.draws import RandomChoices, on_device, process_count
from harp_dac.method.groups import StageGroups, group_sizes


@dataclass
class Quantized:
    """The result of `GroupQuantizer` for a batch.

    Attributes:
        latents: Each group's quantized latent [groups, B, D, frames]. It is zero where dropout
            has made the group inactive.
        n_groups: Each example's number of active groups [B], on the host.
        codes: The chosen entries' indices [B, stages, frames]. As in DAC, inactive stages are
            included.
        commitment_loss: DAC's commitment loss, a scalar.
        codebook_loss: DAC's codebook loss, a scalar. It carries no gradient when the codebooks
            follow a moving average.
        statistics: The counts and sums of the vectors assigned to each entry, as one flat tensor
            for `GroupQuantizer.update_codebooks`. It is None if no update is due.
        draws: The seed and the position in the batch from which dropout was drawn. `HarpLoss`
            uses them too, if it scores only a sample of the examples or groups.
        model_is_training: Whether the DAC itself was in training mode.
        projected: Each stage's input, after its projection [B, d, frames].
        sample_rate: The sample rate of the quantizer's `groups`, or None if it was given none.
        stage_latents: Each stage's term of `latents` [B, D, frames].
    """

    latents: Tensor
    n_groups: NDArray[np.int64]
    codes: Tensor
    commitment_loss: Tensor
    codebook_loss: Tensor
    statistics: Tensor | None
    draws: RandomChoices
    model_is_training: bool = True
    projected: Sequence[Tensor] = ()
    sample_rate: int | None = None
    stage_latents: Sequence[Tensor] = ()

    @property
    def z(self) -> Tensor:
        """The decoder's input [B, D, frames], which is the sum of the active groups' latents."""
        return self.latents.sum(0)


class GroupQuantizer(nn.Module):
    """A module that runs a DAC's own quantizer stages, and returns each group's latent.

    The DAC keeps its parameters: this module holds only the codebooks' running counts, so
    what you save of the DAC stays a stock DAC.

    Dropout and codebook updates happen only while both this module and the DAC are in training
    mode, so either `model.eval()` or `quantizer.eval()` prepares for validation.

    Args:
        quantizer: The `model.quantizer` of a `dac.DAC`.
        groups: The groups of stages. The default is an even split into four.
        dropout: The probability that an example keeps only its first n groups, where n is drawn
            with a probability in proportion to n. The other examples keep all groups.
        dropout_unit: With "group", each example has its own draw. With "batch", one draw serves
            all examples. "stage" is DAC's own dropout of single stages.
        codebook_update: How codebooks learn: "ema" (moving averages, as in the HARP paper) or
            "gradient" (as in DAC).
        ema_decay: The decay of the moving averages, for each step.
        revive_below: An entry that is used less than this share of the average is replaced by a
            vector of the batch. With 0, none is.
        all_reduce: A function that sums a tensor over the processes in place, which keeps their
            codebooks equal. The default sums over the group of the `DistributedDataParallel` that
            is making the call, or else over all processes.
        detach_residual: Whether to stop each stage's gradient from reaching earlier stages, as
            the authors' code does.
        average_losses: Whether to average the two VQ losses over the active stages, as the
            authors' code does. DAC sums them.
        frozen: Whether to skip the codebooks' moving-average updates and the replacement of
            unused entries. Dropout is not affected.
        estimator: How gradients pass through quantization. The forward pass is the same for both.
            "straight_through" (DAC and the HARP paper) treats the quantization error as a
            constant. "diveq" lets the error's length pass gradients to the encoder, and to
            codebooks that learn by gradient.

    Raises:
        ValueError: If an argument is out of range, or `groups` does not fit the quantizer.
        RuntimeError: In training, if the processes' weights have drifted apart.
    """

    _sample_rate: int | None = None
    _calls = 0

    def __init__(
        self,
        quantizer: Quantizer | BaseCodec,
        groups: StageGroups | None = None,
        dropout: float = 0.5,
        dropout_unit: Literal["group", "batch", "stage"] = "group",
        codebook_update: Literal["ema", "gradient"] = "ema",
        ema_decay: float = 0.99,
        revive_below: float = 0.0,
        all_reduce: Callable[[Tensor], object] | None = None,
        detach_residual: bool = False,
        average_losses: bool = False,
        frozen: bool = False,
        estimator: Literal["straight_through", "diveq"] = "straight_through",
    ):
        super().__init__()
        self._codec = quantizer if isinstance(quantizer, BaseCodec) else None
        self._read_stages: Callable[[], Stages]
        if isinstance(quantizer, BaseCodec):
            self._read_stages = quantizer.read_stages
        elif hasattr(quantizer, "quantizers") and hasattr(quantizer, "codebook_size"):
            self._read_stages = partial(Stages, Branch(cast(Sequence[Stage], quantizer.quantizers)))
        else:
            raise TypeError(
                f"GroupQuantizer needs the quantizer of a dac.DAC, not a {type(quantizer).__name__}"
                ". For other codecs, use harp_dac.Harp."
            )
        if not 0 <= dropout <= 1:
            raise ValueError(f"dropout must lie in [0, 1], got {dropout}")
        if dropout_unit not in ("group", "batch", "stage"):
            raise ValueError(f"dropout_unit must be group, batch or stage, got {dropout_unit!r}")
        if codebook_update not in ("ema", "gradient"):
            raise ValueError(f"codebook_update must be 'ema' or 'gradient': {codebook_update!r}")
        if estimator not in ("straight_through", "diveq"):
            raise ValueError(f"estimator must be 'straight_through' or 'diveq', got {estimator!r}")
        if not (0 <= ema_decay < 1 and 0 <= revive_below < 1):
            raise ValueError("ema_decay and revive_below must lie in [0, 1)")
        # In a tuple the stages do not become submodules, so their parameters stay the DAC's alone.
        self.stages = self._read_stages().learned
        if not self.stages and (revive_below or estimator == "diveq"):
            raise ValueError("revive_below and estimator apply only to a DAC")
        count = self._codec.n_codebooks if self._codec else len(self.stages)
        sizes = group_sizes(count, groups.sizes if groups else None)
        self.groups = groups or StageGroups(sizes, codebook_size=quantizer.codebook_size)
        self._sample_rate = groups.sample_rate if groups else None
        self.dropout = dropout
        self.dropout_unit = dropout_unit
        self.estimator = estimator
        self.uses_ema = codebook_update == "ema" and bool(self.stages)
        self.all_reduce = all_reduce or _all_reduce
        self.frozen = frozen
        self.detach_residual = detach_residual
        self.average_losses = average_losses
        self.averages = CodebookAverages(
            len(self.stages), quantizer.codebook_size, ema_decay, self.uses_ema, revive_below
        )
        if self.stages:
            self.averages.to(self.codebooks[0].device)

    @property
    def codebooks(self) -> list[Tensor]:
        """Each stage's codebook [entries, dimensions], which is a parameter of the DAC."""
        return [stage.codebook.weight for stage in self.stages]

    @property
    def _is_training(self) -> bool:
        return self.training and self._model_is_training

    @property
    def _model_is_training(self) -> bool:
        if self._codec and not self.stages:
            return self._codec.model.training
        return any(stage.training for stage in self.stages)

    def forward(
        self,
        z: Tensor,
        n_groups: int | Sequence[int] | None = None,
        *,
        draws: RandomChoices | None = None,
        update: bool = True,
    ) -> Quantized:
        """Quantize the encoder's output, in float32 even under autocast.

        Args:
            z: The encoder's output [B, D, frames].
            n_groups: The number of active groups, for all examples or for each. By default,
                dropout decides in training mode, and all groups are active in eval mode.
            draws: The source of dropout's random choices. Pass an earlier result's `draws` to
                repeat them. By default they are seeded from torch's global generator.
            update: Whether to update the codebooks now, in training mode. Turn it off to pass
                the result's `statistics` to `update_codebooks` yourself.

        Returns:
            Each group's latent, the codes and the VQ losses.
        """
        if draws is None and self._is_training:
            draws = RandomChoices.fresh(len(z))
        elif draws is None:  # Nothing is drawn, so torch's generator is left as it is.
            draws = RandomChoices(seed=0, step=0, start=0, size=len(z), total=len(z))
        n_stages = self._active_stages(n_groups, draws)
        active = on_device(np.arange(self.groups.n_codebooks) < n_stages[:, None], z)

        z = at_least_float32(z)
        quantizer = self._read_stages()
        guard = quantizer.guard_updates(z, self.all_reduce) if self._is_training else nullcontext()
        uses_diveq = self.estimator == "diveq" and torch.is_grad_enabled()
        outputs = []
        projected = []
        codes = []
        losses = []
        with without_autocast(z), guard:
            results = quantizer.run(z, self.detach_residual, self._diveq if uses_diveq else None)
            for index, (output, commitment, codebook, code, vectors) in enumerate(results):
                outputs.append(output * active[:, index, None, None])
                projected.append(vectors)
                codes.append(code)
                codebook = codebook.detach() if self.uses_ema else codebook
                both = torch.stack([commitment, codebook])
                if commitment.dim():
                    losses.append(both * active[:, index])
                else:  # No example can be left out of an adapter's scalar.
                    losses.append(both[:, None].expand(2, len(z)))
        by_example = torch.stack(losses).sum(0)  # [2, B]
        if self.average_losses:
            by_example = by_example / active.sum(1)
        commitment_loss, codebook_loss = by_example.mean(1)

        latents = []
        for stages in self.groups.stages:
            first, *others = outputs[stages.start : stages.stop]
            latents.append(sum(others, first))
        result = Quantized(
            latents=torch.stack(latents),
            n_groups=np.searchsorted(self.groups.tiers, n_stages) + 1,
            codes=stack_codes(codes),
            commitment_loss=commitment_loss,
            codebook_loss=codebook_loss.detach() if self.uses_ema else codebook_loss,
            statistics=None,
            draws=draws,
            model_is_training=self._model_is_training,
            projected=projected if self.stages else [z],
            sample_rate=self._sample_rate,
            stage_latents=outputs,
        )
        if self._is_training and update and self.stages and process_count() > 1:
            self._check_for_drift()
        if self._is_training and not self.frozen and (self.uses_ema or self.averages.revive_below):
            result.statistics = self.averages.measure(projected, result.codes, active, draws)
            if update:
                self.all_reduce(result.statistics)
                self.update_codebooks(result.statistics)
        return result

    def update_codebooks(self, statistics: Tensor, accept: Tensor | None = None) -> None:
        """Apply a step's moving averages to the codebooks, and replace unused entries, in place.

        Each is done only if `codebook_update` or `revive_below` asks for it. Nothing changes if
        the statistics are not finite.

        Args:
            statistics: `Quantized.statistics`, summed over a step's micro-batches and processes.
            accept: A boolean scalar on the device. If it is false, nothing changes.
        """
        finite = statistics.isfinite().all()
        self.averages.update(
            self.codebooks, statistics, finite if accept is None else finite & accept
        )

    @torch.no_grad()
    def initialise_codebooks(self, z: Tensor, seed: int = 0) -> None:
        """Fit each stage's projections and codebook to data, by principal components and k-means.

        Args:
            z: The encoder's output [B, D, frames]. Give several times as many frames as a
                codebook has entries.
            seed: The random seed of k-means.
        """
        generator = torch.Generator().manual_seed(seed)
        residual = at_least_float32(z)
        with without_autocast(z):
            for stage in self.stages:
                if implements(stage, StageOnChannels):
                    initialise_stage(stage.stage, residual[:, stage.channels], generator)
                else:
                    initialise_stage(stage, residual, generator)
                residual = residual - stage(residual)[0]
        self.averages.started.fill_(False)

    def _diveq(self, stage: Stage, result: StageResult) -> Tensor:
        """Return the stage's output with DiVeQ's gradients (arXiv 2509.26469).

        For a projected latent v and its entry c, the "detach" form of DiVeQ is

            q = v + |c - v| * sg[(c - v) / |c - v|]

        That is the straight-through estimator, plus the part of a change in c - v that lies along
        c - v. Written so, the value is DAC's to the last bit, and c = v is no singularity.
        """
        entries = stage.decode_code(result.codes)
        error = (entries.detach() if self.uses_ema else entries) - result.projected
        direction = nn.functional.normalize(error.detach(), dim=1)
        lengthening = (direction * (error - error.detach())).sum(1, keepdim=True)
        return stage.out_proj(result.projected + error.detach() + lengthening * direction)

    def _check_for_drift(self) -> None:
        self._calls += 1
        if self._calls.bit_count() > 1:  # Comparing at calls 1, 2, 4 and so on costs nothing.
            return
        tensors = [*cast(nn.Module, self.stages[0]).parameters(), self.averages.counts]
        sample = torch.cat([tensor.detach().flatten()[:16].float() for tensor in tensors])
        own = nn.functional.pad(sample, (0, 1), value=1.0)
        summed = own.clone()
        self.all_reduce(summed)
        if not torch.allclose(summed / summed[-1], own, rtol=1e-5, atol=1e-9, equal_nan=True):
            raise RuntimeError(
                "GroupQuantizer: the processes' weights differ. Start them from the same state and "
                "sum their gradients, as harp_dac.Harp does under DistributedDataParallel. For "
                "independent runs, pass all_reduce=lambda tensor: None."
            )

    def _active_stages(
        self, n_groups: int | Sequence[int] | None, draws: RandomChoices
    ) -> NDArray[np.int64]:
        """Return each example's number of active stages [B]."""
        dropout = self.dropout if self._is_training else 0.0
        if n_groups is not None:
            counts = np.broadcast_to(np.asarray(n_groups), draws.size)
            if counts.min() < 1 or counts.max() > len(self.groups):
                raise ValueError(f"n_groups must lie in 1..{len(self.groups)}, got {n_groups}")
        elif self.dropout_unit == "stage":
            return draws.active_stages(self.groups.n_codebooks, dropout)
        else:
            counts = draws.active_groups(len(self.groups), dropout, self.dropout_unit == "batch")
        return np.asarray(self.groups.tiers)[counts - 1]


def _all_reduce(tensor: Tensor) -> None:
    if process_count() > 1:
        wrapper = DistributedDataParallel._get_active_ddp_module()
        dist.all_reduce(tensor, group=None if wrapper is None else wrapper.process_group)
