"""Run a residual quantizer's stages. Training, `Harp` and coding all use this one loop."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from torch import Tensor

from harp_dac.families.protocols import Stage


class StageResult(NamedTuple):
    """What one stage makes of its input. The fields are in the order of DAC's `VectorQuantize`."""

    output: Tensor  # what it adds to the decoder's input [B, D, frames]
    commitment_loss: Tensor  # [B], or a scalar from which no example can be left out
    codebook_loss: Tensor  # the same
    codes: Tensor  # [B, frames]
    projected: Tensor  # its input, in the space of its codebook [B, d, frames]


Estimator = Callable[[Stage, StageResult], Tensor]
"""A function that returns a stage's `output` with other gradients."""


def _unchanged(x: Tensor) -> Tensor:
    return x


class Branch(NamedTuple):
    """Stages of which each codes what those before it have left, between two projections."""

    stages: Sequence[Stage]
    read: Callable[[Tensor], Tensor] = _unchanged
    write: Callable[[Tensor], Tensor] = _unchanged


class Stages:
    """A quantizer whose `branches` each read the latent. Mimi has two, and the others one.

    Attributes:
        learned: The stages whose codebooks `GroupQuantizer` updates: all, or none if `are_fixed`.
    """

    def __init__(self, *branches: Branch, are_fixed: bool = False):
        self._branches = branches
        self._are_fixed = are_fixed
        self.learned = () if are_fixed else tuple(s for branch in branches for s in branch.stages)

    def run(
        self, z: Tensor, detach_residual: bool = False, estimator: Estimator | None = None
    ) -> Iterator[StageResult]:
        """Quantize `z` [B, D, frames]. A stage runs only when its result is asked for."""
        for branch in self._branches:
            residual = branch.read(z)
            for stage in branch.stages:
                result = StageResult(*stage(residual))
                output = estimator(stage, result) if estimator else result.output
                is_detached = detach_residual or self._are_fixed
                residual = residual - (output.detach() if is_detached else output)
                yield result._replace(output=branch.write(output))

    def embed(self, codes: Tensor) -> Tensor:
        """Return the decoder's input [B, D, frames] for `codes` [B, n, frames]."""
        rows = iter(codes.long().unbind(1))
        parts = []
        for branch in self._branches:
            pairs = zip(branch.stages, rows, strict=False)
            outputs = (stage.out_proj(stage.decode_code(row)) for stage, row in pairs)
            if (first := next(outputs, None)) is not None:
                parts.append(branch.write(sum(outputs, first)))
        return sum(parts[1:], parts[0])

    def guard_updates(
        self, z: Tensor, all_reduce: Callable[[Tensor], object]
    ) -> AbstractContextManager[None]:
        """Return the context for a `run` in training, for stages that may update themselves."""
        return nullcontext()
